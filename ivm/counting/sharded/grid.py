"""Which shards of a p × q grid hold a tuple (HyperCube).

Two layers of the ring are its *corners*. A cycle's key in one corner picks its row and its key in the other
picks its column, so exactly one shard holds all of its tuples. A tuple goes to every shard that its cycles
might pick.

Keys are hashed into buckets, and the buckets are dealt to the rows by their tuples, so a hub gets a row
nearly to itself. A bucket too large for one row is *split*: the rows form an a × b grid of their own, and
its cycles pick their place in it by the two layers next to the corner.
"""

import heapq
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ivm.counting import keys
from ivm.counting.keyed import integers
from ivm.counting.protocol import Ints
from ivm.errors import InputError

Grid = tuple[int, int]
Floats = NDArray[np.float64]
Buckets = NDArray[np.uint16]
Masks = NDArray[np.unsignedinteger[Any]]

#: A set of rows is one machine word.
LONGEST_SIDE = 64
_BUCKET_BITS = 10
BUCKETS = 1 << _BUCKET_BITS
_GRID = re.compile(r"\s*(\d{1,9})\s*[x×]\s*(\d{1,9})\s*", re.IGNORECASE | re.ASCII)


def parse_grid(text: object) -> Grid:
    """The rows and columns of a `shards` option.

    >>> parse_grid("2x3")
    (2, 3)
    """
    if isinstance(text, str) and (match := _GRID.fullmatch(text)):
        rows, columns = map(int, match.groups())
        if 1 <= rows <= LONGEST_SIDE and 1 <= columns <= LONGEST_SIDE:
            return rows, columns
    raise InputError(
        f"shards {text!r} is not a grid; give rows x columns such as '2x2', each 1 to {LONGEST_SIDE}"
    )


class Hashed(NamedTuple):
    """Tuples, with a bucket in place of each key."""

    relation: NDArray[np.int8]
    left: Buckets
    right: Buckets

    def census(self, length: int) -> Ints:
        """How many tuples each bucket has, indexed by side (left, right), relation and bucket."""
        start = self.relation.astype(np.int64) * BUCKETS
        counts = [np.bincount(start + side, minlength=length * BUCKETS) for side in (self.left, self.right)]
        return np.array(counts).reshape(2, length, BUCKETS)


def buckets(column: pa.ChunkedArray) -> Buckets:
    """The bucket of each key of an integer or a binary column."""
    if pa.types.is_integer(column.type):
        return _mix(integers(column))
    distinct, codes, _ = keys.encode(column, column[:0])
    return _mix(np.fromiter(map(zlib.crc32, distinct), np.int64, len(distinct)))[codes]


def _mix(values: Ints) -> Buckets:
    # One multiplication alone would send keys of some strides to a few buckets.
    mixed = values.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(32)
    mixed *= np.uint64(0xD6E8FEB86659FD93)
    return (mixed >> np.uint64(64 - _BUCKET_BITS)).astype(np.uint16)


@dataclass(frozen=True)
class Axis:
    """The rows, or the columns."""

    size: int
    corner: int
    #: The relations that leave and enter the corner.
    outgoing: int
    incoming: int
    #: For each bucket, its line, or -a if it is split over a × (size / a).
    place: Ints
    #: The tuples expected in a shard of the fullest line, of those two relations.
    load: float

    def masks(self, tuples: Hashed) -> Masks:
        """For each tuple, a bit for each line that needs it."""
        every_line = (1 << self.size) - 1
        word = np.min_scalar_type(every_line)
        masks = np.full(len(tuples.relation), every_line, dtype=word)
        lines = np.arange(self.size)
        bits = np.array([1 << line for line in range(self.size)], dtype=word)
        bit = bits[np.maximum(self.place, 0)]
        leaving, entering = (tuples.left, tuples.right), (tuples.right, tuples.left)
        for relation, (near, far) in ((self.outgoing, leaving), (self.incoming, entering)):
            own = tuples.relation == relation
            masks = np.where(own, bit.take(near), masks)
            for bucket in np.flatnonzero(self.place < 0):
                a = -int(self.place[bucket])
                digit = lines % a if relation == self.outgoing else lines // a
                choices = np.zeros(int(digit.max()) + 1, dtype=word)
                np.add.at(choices, digit, bits)
                split = own & (near == bucket)
                masks[split] = choices[far[split] % len(choices)]
        return masks


@dataclass(frozen=True)
class Placement:
    rows: Axis
    columns: Axis

    def route(self, tuples: Hashed) -> Iterator[tuple[int, Ints]]:
        """Each shard that gets any of the tuples, numbered row by row, with their positions in order."""
        row_masks, column_masks = self.rows.masks(tuples), self.columns.masks(tuples)
        for row in range(self.rows.size):
            in_row = np.flatnonzero((row_masks & (1 << row)) != 0)
            masks = column_masks[in_row]
            for column in range(self.columns.size if len(in_row) else 0):
                if len(positions := in_row.compress((masks & (1 << column)) != 0)):
                    yield row * self.columns.size + column, positions

    def describe(self) -> str:
        split = sum(int((axis.place < 0).sum()) for axis in (self.rows, self.columns))
        return (
            f"{self.rows.size}x{self.columns.size}: rows by layer {self.rows.corner + 1}, "
            f"columns by layer {self.columns.corner + 1}, {split} hub{'s' * (split != 1)} split"
        )


def plan(grid: Grid, census: Ints) -> Placement:
    """The placement whose fullest shard is smallest, for tuples with this census."""
    length = census.shape[1]
    steps = (2,) if length == 4 else (1, 2)
    corners = [(first, (first + step) % length) for first in range(length) for step in steps]
    if grid[0] == grid[1]:
        corners = [pair for pair in corners if pair[0] < pair[1]]
    return min((_candidate(grid, census, *pair) for pair in corners), key=lambda found: found[0])[1]


def _candidate(grid: Grid, census: Ints, first: int, second: int) -> tuple[float, Placement]:
    rows = _axis(grid[0], census, first, second, grid[1])
    columns = _axis(grid[1], census, second, first, grid[0])
    # In a triangle one relation joins the corners, and both axes have counted it.
    twice = {rows.outgoing, rows.incoming} & {columns.outgoing, columns.incoming}
    doubled = sum(census[0, relation].sum() for relation in twice) / (grid[0] * grid[1])
    return float(rows.load + columns.load - doubled), Placement(rows, columns)


def _axis(size: int, census: Ints, corner: int, other_corner: int, other_size: int) -> Axis:
    length = census.shape[1]
    outgoing, incoming = corner, (corner - 1) % length
    leaving = census[0, outgoing] / (other_size if (corner + 1) % length == other_corner else 1)
    entering = census[1, incoming] / (other_size if incoming == other_corner else 1)
    too_large = int((leaving + entering > (leaving + entering).sum() / size).sum())
    deals = [_deal(size, leaving, entering, splits) for splits in {0, too_large}]
    load, place = min(deals, key=lambda deal: deal[0])
    return Axis(size, corner, outgoing, incoming, place, load)


def _deal(size: int, leaving: Floats, entering: Floats, splits: int) -> tuple[float, Ints]:
    """Split the largest buckets, and give the others, largest first, each to the emptiest line."""
    loads = leaving + entering
    order = np.argsort(-loads, kind="stable").tolist()
    place, everywhere = np.zeros(BUCKETS, dtype=np.int64), 0.0
    for bucket in order[:splits]:
        shapes = [a for a in range(1, size + 1) if size % a == 0]
        share, a = min((leaving[bucket] / a + entering[bucket] * a / size, a) for a in shapes)
        place[bucket], everywhere = -a, everywhere + share
    # Counting one tuple more in each bucket spreads the empty ones evenly, for the tuples to come.
    lines, weights, dealt = [(0.0, line) for line in range(size)], (loads + 1).tolist(), order[splits:]
    for bucket in dealt:
        load, line = lines[0]
        place[bucket] = line
        heapq.heapreplace(lines, (load + weights[bucket], line))
    return everywhere + np.bincount(place[dealt], loads[dealt]).max(), place
