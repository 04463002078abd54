"""The exact product of two fixed sparse matrices, a slice at a time: as dense matrices, or edge by edge.

Only vertices that can contribute get a row or a column of a dense matrix, which is what makes the paper's
products rectangular. Entries too large for float64 are cut into limbs, and each pair of limbs is one product.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from ivm.counting.assadi_shah import dense
from ivm.counting.assadi_shah.dense import Floats
from ivm.counting.assadi_shah.hard_paths import HardPath
from ivm.counting.assadi_shah.matrices import EMPTY, Row, Rows, Table, pieces
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.slices import Pace, Steps, read


def multiply(
    left: Rows, right: Rows, into: Table, pace: Pace, cutoff: int | None, *, transposed: bool = False
) -> Steps:
    """Add left·right, or its transpose, to `into`. Neither factor may change until this has finished."""
    if not left or not right:
        return
    meter, first, inner, last = into.meter, _Axis(), _Axis(), _Axis()

    def left_pieces() -> Iterator[tuple[int, Row]]:
        for key, piece in read(meter, left, pace):
            yield key, {x: weight for x, weight in piece.items() if x in right}

    def right_pieces() -> Iterator[tuple[int, Row]]:
        for x in inner.keys:
            for piece in pieces(right[x], pace.piece):
                meter.steps += len(piece)
                yield x, piece

    a, b = _Factor(first, inner), _Factor(inner, last)
    yield from a.survey(left_pieces())
    yield from b.survey(right_pieces())
    if not inner.keys:
        return

    sides = len(first.keys), len(inner.keys), len(last.keys)
    levels = dense.recursion_levels(sides, cutoff)
    n, k, p = (math.ceil(side / 2**levels) * 2**levels for side in sides)
    room = dense.exact_bits(k, levels)
    a.limb_bits = min(a.bits, max(room // 2, room - b.bits))
    b.limb_bits = min(b.bits, room - a.limb_bits)
    cells = len(a.shifts) * n * k + len(b.shifts) * k * p
    operations = cells + len(a.shifts) * len(b.shifts) * dense.operations(n, k, p, levels)
    multiplier = dense.Multiplier(meter, max(pace.piece, operations // pace.product_pieces))

    with meter.holding((cells + n * p) * dense.CELL_BYTES):
        yield from a.pack(left_pieces(), (n, k), multiplier)
        yield from b.pack(right_pieces(), (k, p), multiplier)
        out = np.empty((n, p))
        result, rows, columns = (out.T, last, first) if transposed else (out, first, last)
        for i, j in product(a.shifts, b.shifts):
            yield from multiplier.multiply(a.limbs[i], b.limbs[j], out, levels)
            yield from _unpack(meter, result, rows, columns, into, 1 << (i + j), pace)
    meter.reached[HardPath.STRASSEN] += levels > 0


def multiply_sparse(left: Rows, right: Rows, into: Table, pace: Pace) -> Steps:
    """Add left·right to `into`, in a step for each entry of `left` and for each wedge."""
    for key, piece in read(into.meter, left, pace):
        for x, weight in piece.items():
            for onward in pieces(right.get(x, EMPTY), pace.piece):
                into.add_row(key, onward, weight)
                yield


class _Axis:
    """Numbers the vertices along one side of a dense matrix."""

    def __init__(self) -> None:
        self.keys: list[int] = []
        self.position: dict[int, int] = {}

    def include(self, key: int) -> None:
        if key not in self.position:
            self.position[key] = len(self.keys)
            self.keys.append(key)


class _Factor:
    """A sparse matrix on its way to being Σ limbs[shift]·2^shift."""

    def __init__(self, rows: _Axis, columns: _Axis) -> None:
        self._rows = rows
        self._columns = columns
        self.bits = 0
        self.limb_bits = 0
        self.limbs: dict[int, Floats] = {}

    @property
    def shifts(self) -> range:
        return range(0, self.bits, self.limb_bits)

    def survey(self, entries: Iterator[tuple[int, Row]]) -> Steps:
        for key, piece in entries:
            if piece:
                self._rows.include(key)
                self.bits = max(self.bits, max(map(abs, piece.values())).bit_length())
                for column in piece:
                    self._columns.include(column)
            yield

    def pack(
        self, entries: Iterator[tuple[int, Row]], shape: tuple[int, int], multiplier: dense.Multiplier
    ) -> Steps:
        for shift in self.shifts:
            self.limbs[shift] = np.empty(shape)
            yield from multiplier.clear(self.limbs[shift])
        mask = (1 << self.limb_bits) - 1
        for key, piece in entries:
            if piece:
                at = self._rows.position[key], [self._columns.position[column] for column in piece]
                for shift, limb in self.limbs.items():
                    limb[at] = [w >> shift & mask if w > 0 else -(-w >> shift & mask) for w in piece.values()]
            yield


def _unpack(
    meter: Meter, result: Floats, rows: _Axis, columns: _Axis, into: Table, scale: int, pace: Pace
) -> Steps:
    for i, key in enumerate(rows.keys):
        for start in range(0, len(columns.keys), pace.piece):
            values = result[i, start : start + pace.piece].tolist()
            keys = columns.keys[start : start + pace.piece]
            meter.steps += len(keys)
            into.add_row(key, {j: int(value) for j, value in zip(keys, values, strict=False) if value}, scale)
            yield
