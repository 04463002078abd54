"""The native index of each kind of search, behind one protocol.

They take rows of an input's cells and then a weight, and give Arrow batches that end in a weight.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import pyarrow as pa

from ivm.counting import search
from ivm.counting.columns import as_arrow
from ivm.counting.patterns.kernels import CornerCounter, Matcher
from ivm.counting.protocol import Ints
from ivm.errors import CountOverflow
from ivm.operators.expressions import WEIGHT
from ivm.operators.search import Search
from ivm.operators.search.corners import Corners
from ivm.operators.search.matches import Matches
from ivm.operators.search.rings import Rings
from ivm.strategies.search.cells import Cells

Sink = Callable[[pa.RecordBatch], object]
Changes = list[tuple[int, Ints]]

_GREATEST = np.iinfo(np.int64).max


class Kernel(Protocol):
    @property
    def memory(self) -> int: ...

    @property
    def work(self) -> int: ...

    def watch(self, watcher: Callable[[], object], /) -> None: ...


class Index(Protocol):
    kernels: Sequence[Kernel]

    def load(self, table: int, rows: Ints) -> None:
        """Make changes without a search."""

    def change(self, changes: Changes, sink: Sink) -> None: ...

    def everything(self, sink: Sink) -> None: ...

    def empty(self) -> pa.RecordBatch:
        """A batch without rows."""

    @property
    def rows(self) -> int: ...

    @property
    def keys(self) -> int:
        """How many it holds that may have outlived their rows."""
        return 0


def new_index(operator: Search, cells: Cells) -> Index:
    if isinstance(operator, Matches):
        return _MatchIndex(operator, cells)
    if isinstance(operator, Rings):
        return _RingIndex(operator, cells)
    assert isinstance(operator, Corners)
    return _CornerIndex(operator, cells)


class _MatchIndex(Index):
    def __init__(self, operator: Matches, cells: Cells) -> None:
        self._operator, self._cells = operator, cells
        self._matcher = Matcher(operator.pattern, cells.texts)
        self.kernels = [self._matcher]

    rows = property(lambda self: self._matcher.rows)

    def load(self, table: int, rows: Ints) -> None:
        self._matcher.change(table, self._without_nulls(table, rows), None)

    def change(self, changes: Changes, sink: Sink) -> None:
        for table, rows in changes:
            self._matcher.change(table, self._without_nulls(table, rows), lambda m: sink(self._batch(m)))

    def everything(self, sink: Sink) -> None:
        self._matcher.everything(lambda matches: sink(self._batch(matches)))

    def empty(self) -> pa.RecordBatch:
        return self._batch(np.empty((0, len(self._operator.carried) + 1), np.int64))

    def _without_nulls(self, table: int, rows: Ints) -> Ints:
        is_null = rows[:, :-2] == self._cells.null
        if is_null.any():
            rows = rows.copy()
            rows[:, -2] &= ~np.bitwise_or.reduce(is_null * np.array(self._operator.compared[table]), axis=1)
        return rows

    def _batch(self, matches: Ints) -> pa.RecordBatch:
        carried = enumerate(self._operator.carried)
        columns = {f"c{at}": self._cells.decode(matches[:, at], value.cell) for at, value in carried}
        return _batch(columns, matches[:, -1])


class _RingIndex(Index):
    """An edge's extra cells are packed into its id."""

    def __init__(self, operator: Rings, cells: Cells) -> None:
        self._operator, self._cells, self._search = operator, cells, search.Search(operator.rules)
        rules, [self._kinds] = operator.rules, operator.cells
        self._compared = 2 + rules.times + 2 * rules.amounts
        self.kernels = [self._search]

    rows = property(lambda self: self._search.edges)

    def load(self, table: int, rows: Ints) -> None:
        self._search.load(self._edges(rows))

    def change(self, changes: Changes, sink: Sink) -> None:
        for _, rows in changes:
            if any(self._operator.lists):
                self._search.find(self._edges(rows), lambda piece: sink(self._batch(piece)))
            else:
                counts = self._search.apply(self._edges(rows))
                lengths = counts.nonzero()[1] + self._operator.rules.min_length
                sink(_batch({"c0": as_arrow(lengths)}, counts[counts != 0]))

    def everything(self, sink: Sink) -> None:
        if any(self._operator.lists):
            self._search.everything(lambda piece: sink(self._batch(piece)))
            return
        if max(totals := self._search.everything()) > _GREATEST:
            raise CountOverflow(f"there are {max(totals):,} rings of one length, which does not fit int64")
        counts = np.array(totals, np.int64)
        sink(_batch({"c0": as_arrow(np.flatnonzero(counts))}, counts[counts != 0]))

    def empty(self) -> pa.RecordBatch:
        none = np.empty(0, np.int64)
        return self._batch(search.Piece(none, none, np.empty(0, np.int32), none, none, none, none))

    def _edges(self, rows: Ints) -> search.Edges:
        if (is_null := rows[:, : self._compared] == self._cells.null).any():
            rows = rows[~is_null.any(axis=1)]
        compared = [
            _in_order(rows[:, at]) if kind == "DOUBLE" else np.ascontiguousarray(rows[:, at])
            for at, kind in enumerate(self._kinds[: self._compared])
        ]
        rules, extras = self._operator.rules, rows[:, self._compared : -1]
        return search.Edges(
            compared[0],
            compared[1],
            compared[2] if rules.times else None,
            compared[-2] if rules.amounts else None,
            compared[-1] if rules.amounts else None,
            np.ascontiguousarray(self._cells.pack(extras)) if rules.ids else None,
            np.ascontiguousarray(rows[:, -1]),
        )

    def _batch(self, piece: search.Piece) -> pa.RecordBatch:
        cells = [piece.vertices, piece.vertices, piece.times, piece.amounts, piece.amounts]
        if not self._operator.rules.times:
            del cells[2]
        del cells[self._compared :]
        if extras := len(self._kinds) - self._compared:
            cells += list(self._cells.unpack(piece.ids, extras).T)
        offsets = np.concatenate([np.zeros(1, np.int32), piece.ends])
        columns = {"c0": as_arrow(np.diff(offsets).astype(np.int64))}
        for at, each in enumerate(self._operator.lists, 1):
            if each is not None:
                values = self._cells.decode(cells[each[0]], each[1].cell)
                columns[f"c{at}"] = pa.ListArray.from_arrays(as_arrow(offsets), values)
        return _batch(columns, piece.diff)


class _CornerIndex(Index):
    """A counter for each measure."""

    def __init__(self, operator: Corners, cells: Cells) -> None:
        self._operator, self._cells = operator, cells
        self._counters = [CornerCounter(operator.ring, cells.texts) for _ in operator.measures]
        self._is_merged, self.kernels = True, self._counters

    rows = property(lambda self: self._merged()[0].rows)
    keys = property(lambda self: self._merged()[0].keys)

    def load(self, table: int, rows: Ints) -> None:
        self._is_merged = False
        for at, counter in enumerate(self._counters):
            counter.append(table, self._weighted(rows, at))

    def change(self, changes: Changes, sink: Sink) -> None:
        for at, counter in enumerate(self._merged()):
            for table, rows in changes:
                counter.change(table, self._weighted(rows, at))
            sink(self._batch(counter.gained(), at))

    def everything(self, sink: Sink) -> None:
        for at, counter in enumerate(self._merged()):
            counter.count()
            sink(self._batch(counter.gained(), at))

    def empty(self) -> pa.RecordBatch:
        return self._batch(np.empty((0, 3), np.int64), 0)

    def _merged(self) -> list[CornerCounter]:
        for counter in () if self._is_merged else self._counters:
            counter.merge()
        self._is_merged = True
        return self._counters

    def _weighted(self, rows: Ints, measure: int) -> Ints:
        rows = rows[(rows[:, 0] != self._cells.null) & (rows[:, 1] != self._cells.null)]
        weight, copies = rows[:, 2 + measure], rows[:, -1]
        if len(rows) and np.abs(weight.astype(np.float64) * copies).max() >= _GREATEST:
            raise CountOverflow("a weight does not fit int64")
        return np.column_stack([rows[:, 0], rows[:, 1], weight * copies])

    def _batch(self, gained: Ints, measure: int) -> pa.RecordBatch:
        columns = {"c0": self._cells.decode(gained[:, 0], self._operator.corner.cell)}
        for at in range(len(self._counters)):
            own = gained if at == measure else np.zeros_like(gained)
            columns |= {f"high{at}": as_arrow(own[:, 1]), f"low{at}": as_arrow(own[:, 2])}
        return _batch(columns, np.ones(len(gained), np.int64))


def _batch(columns: dict[str, pa.Array], weights: Ints) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([*columns.values(), as_arrow(weights)], [*columns, WEIGHT])


def _in_order(bits: Ints) -> Ints:
    """Doubles as integers that compare as they do in SQL: both zeros are equal, and NaN is the greatest."""
    return np.where(np.isnan(bits.view(np.float64)), _GREATEST, np.where(bits < 0, ~_GREATEST - bits, bits))
