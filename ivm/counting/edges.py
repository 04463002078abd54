"""Edge rows as NumPy arrays, and what is done to them on the way to a counter."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ivm.counting.interruptible import interruptibly
from ivm.counting.protocol import Ints

#: Up to this many rows, a Python loop beats the fixed cost of a dozen NumPy calls.
_FEW_ROWS = 48


class Rows(NamedTuple):
    """One counter's changes, in the order of its arguments."""

    relation: Ints
    left: Ints
    right: Ints
    weight: Ints

    def take(self, which: Ints | NDArray[np.bool_] | slice) -> "Rows":
        return Rows(self.relation[which], self.left[which], self.right[which], self.weight[which])


def may_wrap(weight: Ints) -> bool:
    """Whether sums of these weights come anywhere near the end of int64."""
    return max(int(weight.max()), -int(weight.min())) * len(weight) >= 1 << 56


def group_numbers(ends: Ints, rows: int) -> Ints:
    """For each row, how many of `ends` lie at or before it."""
    return np.cumsum(np.bincount(ends, minlength=rows + 1)[:rows], dtype=np.int64)


def replicate(rows: Rows, flips: tuple[bool, ...]) -> Rows:
    """Each row once for every relation of the ring, transposed where the ring says so."""
    shape = (len(rows.left), len(flips))
    relation, left, right = (np.empty(shape, dtype=np.int64) for _ in range(3))
    for i, flip in enumerate(flips):
        relation[:, i] = i
        left[:, i], right[:, i] = (rows.right, rows.left) if flip else (rows.left, rows.right)
    return Rows(relation.ravel(), left.ravel(), right.ravel(), rows.weight.repeat(len(flips)))


def additions_first(rows: Rows, ends: Ints) -> Rows:
    """Reorder each group so that no weight dips below the lower of its values before and after the group."""
    removes = rows.weight < 0
    within_group = np.ones(len(removes) + 1, dtype=bool)
    within_group[ends] = False
    if not (removes[:-1] & ~removes[1:] & within_group[1:-1]).any():
        return rows
    places = 2 * group_numbers(ends, len(removes)) + removes
    return interruptibly(len(places), lambda: rows.take(np.argsort(places, kind="stable")))


def is_symmetric(left: Ints, right: Ints, weight: Ints, ends: Ints | None = None) -> bool:
    """Whether the rows sum to a symmetric matrix; with `ends`, whether each group of them does.

    >>> left, right = np.array([1, 2, 2, 5]), np.array([2, 1, 1, 5])
    >>> is_symmetric(left, right, np.array([2, 1, 1, 7])), is_symmetric(left, right, np.array([1, 1, 1, 7]))
    (True, False)
    """
    if ends is None and len(left) <= _FEW_ROWS:
        return _few_are_symmetric(left.tolist(), right.tolist(), weight.tolist())
    return interruptibly(len(left), lambda: _many_are_symmetric(left, right, weight, ends))


def _many_are_symmetric(left: Ints, right: Ints, weight: Ints, ends: Ints | None) -> bool:
    counted = (left != right) & (weight != 0)
    columns = [np.minimum(left, right), np.maximum(left, right)]
    if ends is not None:
        columns.insert(0, group_numbers(ends, len(left)))
    above = left < right
    if not counted.all():
        columns, above, weight = [column[counted] for column in columns], above[counted], weight[counted]
    if not len(weight):
        return True
    cell = _pack(columns)
    if weight.min() >= -1 and weight.max() <= 1:
        raises = above == (weight > 0)
        return np.array_equal(np.sort(cell[raises]), np.sort(cell[~raises]))
    exact = weight.astype(object) if may_wrap(weight) else weight
    order = np.argsort(cell)
    # Every cell's sum is zero if and only if the running sum is zero after each cell.
    running = np.cumsum(np.where(above, exact, -exact)[order])
    return not running[-1] and not running[np.flatnonzero(np.diff(cell[order]))].any()


def _few_are_symmetric(left: list[int], right: list[int], weight: list[int]) -> bool:
    net: dict[tuple[int, int], int] = {}
    for u, v, w in zip(left, right, weight, strict=True):
        if u < v:
            net[u, v] = net.get((u, v), 0) + w
        elif v < u:
            net[v, u] = net.get((v, u), 0) - w
    return not any(net.values())


def _pack(columns: list[Ints]) -> Ints:
    """One number a row, equal exactly where the rows are equal."""
    packed, size = _from_zero(columns[0])
    for column in columns[1:]:
        digit, base = _from_zero(column)
        if size * base >= 1 << 63:
            packed, size = _ranks(packed)
        packed, size = packed * base + digit, size * base
    return packed


def _from_zero(column: Ints) -> tuple[Ints, int]:
    """The column renumbered into range(size), with a size of at most 2^31 or its length."""
    low, high = int(column.min()), int(column.max())
    return (column - low, high - low + 1) if high - low < 1 << 31 else _ranks(column)


def _ranks(column: Ints) -> tuple[Ints, int]:
    values, ranks = np.unique(column, return_inverse=True)
    return ranks, len(values)
