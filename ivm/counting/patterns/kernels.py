"""The native indexes. After any exception, one can only be thrown away.

>>> from ivm.counting.patterns import Index, Role
>>> there, back = Role(0, ((0, 0), (1, 1))), Role(0, ((0, 1), (1, 0)))
>>> matcher = Matcher(Pattern((2,), (there, back), (Index(0, 0, 1, 0b11),), outputs=(0, 1)), Texts())
>>> matcher.change(0, np.array([[7, 8, 0b11, 1], [8, 7, 0b11, 2]]), lambda rows: print(rows.tolist()))
[[8, 7, 2], [7, 8, 2]]
"""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from ivm.counting.cores import cores
from ivm.counting.patterns import CornerRing, Pattern
from ivm.counting.patterns._patterns import CornerKernel, MatchKernel, TextsKernel
from ivm.counting.protocol import Ints
from ivm.counting.search import PIECE_VALUES

Sink = Callable[[Ints], object]


class Texts(TextsKernel):
    """Numbers strings of bytes from 0."""

    def numbers(self, column: pa.Array) -> Ints:
        """Those of NULLs mean nothing."""
        if not len(column):
            return np.empty(0, np.int64)
        column = column.cast(pa.large_binary())
        _, offsets, data = column.buffers()
        ends = np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset)
        return np.frombuffer(self.intern(ends, np.frombuffer(data or b"", np.uint8)), np.int64)

    def buffers(self, numbers: Ints) -> list[pa.Buffer]:
        """The offsets and bytes of a large Arrow array. A negative number stands for an empty text."""
        return list(map(pa.py_buffer, self.spell(np.ascontiguousarray(numbers))))


class Matcher(MatchKernel):
    """A sink is given matches in pieces of bounded size: for each, the pattern's outputs and a weight."""

    def __init__(self, pattern: Pattern, texts: Texts) -> None:
        slots = 1 + max(slot for role in pattern.roles for _, slot in role.fills)
        parts = pattern.widths, pattern.roles, pattern.indexes, pattern.tests, pattern.gaps, pattern.outputs
        super().__init__(texts, *parts, slots, cores(), PIECE_VALUES)
        self._width = len(pattern.outputs) + 1

    def change(self, table: int, rows: Ints, sink: Sink | None) -> None:
        """A row is its cells, a bit for each role that it may take, and its weight. No sink, no search."""
        self.change_into(table, np.ascontiguousarray(rows), sink and self._of_bytes(sink))

    def everything(self, sink: Sink) -> None:
        """List all matches, on all cores."""
        self.list_into(self._of_bytes(sink))

    def _of_bytes(self, sink: Sink) -> Callable[[bytes], object]:
        return lambda cells: sink(np.frombuffer(cells, np.int64).reshape(-1, self._width))


class CornerCounter(CornerKernel):
    def __init__(self, ring: CornerRing, texts: Texts) -> None:
        super().__init__(texts, ring.sides, ring.opposite, cores())

    def gained(self) -> Ints:
        """Since the last call: rows of a key, and the high and the low 64 bits of what its sum gained."""
        return np.frombuffer(self.gained_rows(), np.int64).reshape(-1, 3)
