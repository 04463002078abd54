"""The index that this process keeps for one stage, and how it relates to what is stored.

It holds the inputs of one epoch. A refresh takes it out of that epoch, and only its commit gives it the next.
So after a rollback, an error or another process's refresh, it is loaded again.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import duckdb
import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.counting.protocol import Ints
from ivm.counting.search import AbsentEdge
from ivm.duck.arrow import streamed
from ivm.duck.connection import interruption, relation
from ivm.duck.repeated import again
from ivm.errors import CountOverflow
from ivm.operators.bags import weighted
from ivm.operators.expressions import WEIGHT
from ivm.operators.protocol import Delta, Inputs
from ivm.operators.scan import may_change
from ivm.operators.search import Searched
from ivm.operators.search.corners import Corners
from ivm.operators.sums import Sums
from ivm.strategies.algebra import joins
from ivm.strategies.protocol import NeedsRecount
from ivm.strategies.search.cells import Cells
from ivm.strategies.search.found import Found
from ivm.strategies.search.indexes import Changes, Index, new_index

#: Fewer keys than this are never worth a reload.
_FEW_KEYS = 1 << 16


class LiveSearch:
    """The SQL that it returns is good until `release`."""

    def __init__(self, stage: Searched, memory_limit: int) -> None:
        self._stage, self._search, self.memory_limit = stage, stage.search, memory_limit
        self._held: tuple[Index, Cells] | None = None
        self._epoch: int | None = None
        self._found: Found | None = None
        self._loaded_keys = 0

    def rows(self, con: DuckDBPyConnection, tables: tuple[str, ...]) -> str:
        """The stage's rows from scratch, as an item of FROM."""
        self.discard()
        if may_change(self._stage, Delta(Inputs(tables, ()), "raw")):
            with self._searching(con, tables) as found:
                index, _ = self._load(con, tables)
                index.everything(found)
                return self._stage.rows_of(found.terms(index.empty()))
        return self._stage.rows(tables)

    def changes(self, con: DuckDBPyConnection, delta: Delta, epoch: int, is_read: bool) -> str | None:
        """The stage's changes since this epoch, as an item of FROM. None if there are none to store.

        Unless something reads its changes, sums are added to the stored ones at once, which is far quicker.
        """
        if self._epoch != epoch or self._has_many_dead_keys():
            self.discard()
        self._found = None
        if not may_change(self._stage, delta):
            return None
        inputs, self._epoch = delta.inputs, None
        with self._searching(con, inputs.rows) as found:
            is_cold = self._held is None
            index, cells = self._held or self._load(con, inputs.rows)
            _watch(con, index)
            changes = self._read_changes(con, inputs, cells)
            for table, rows in reversed(changes) if is_cold else ():
                index.load(table, np.column_stack([rows[:, :-1], -rows[:, -1]]))
            index.change(changes, found)
            if found.is_empty:
                return None
            terms, sums = found.terms(index.empty()), self._stage.body
            if is_read or not isinstance(sums, Sums):
                return self._stage.changes_of(terms, delta)
            added = sums.added(terms, delta)
            if added:
                again(con, joins.add(sums, delta, added)).fetchall()
            return None
        return self._stage.changes(delta)

    def holds(self, epoch: int) -> bool:
        return self._held is not None and self._epoch == epoch

    def release(self) -> None:
        """Called in the transaction that the SQL ran in."""
        found, self._found = self._found, None
        if found is not None:
            found.close()

    def committed(self, epoch: int) -> None:
        self._epoch = epoch
        self.release()  # that of `rows`, for a new view

    def discard(self) -> None:
        self._held = self._epoch = self._found = None

    @property
    def bound(self) -> str:
        return "O(m) a change, by corner" if isinstance(self._search, Corners) else "what the search explores"

    def sizes(self) -> tuple[int, int, int]:
        """The rows held, their bytes, and the steps taken. Zero until this process has seen a change."""
        if self._held is None:
            return 0, 0, 0
        index, cells = self._held
        memory = cells.texts.memory + sum(kernel.memory for kernel in index.kernels)
        return index.rows, memory, sum(kernel.work for kernel in index.kernels)

    @contextmanager
    def _searching(self, con: DuckDBPyConnection, tables: tuple[str, ...]) -> Iterator[Found]:
        """The block is left quietly where a sum is too wide for the counter, and DuckDB has to take over."""
        self._found = Found(con, self._stage, tables, self.memory_limit)
        try:
            yield self._found
        except BaseException as error:
            with suppress(duckdb.Error):  # in an aborted transaction, the rollback drops what was made
                self.release()
            self.discard()
            if isinstance(error, AbsentEdge):
                raise NeedsRecount("the index lacks a row that was to leave it") from None
            if not (isinstance(error, CountOverflow) and isinstance(self._search, Corners)):
                raise

    def _load(self, con: DuckDBPyConnection, tables: tuple[str, ...]) -> tuple[Index, Cells]:
        cells = Cells()
        _watch(con, index := new_index(self._search, cells))
        for table, select in enumerate(self._search.inputs):
            with streamed(con, f"FROM {select.rows(tables)}") as batches:
                for batch in batches:
                    index.load(table, self._encode(cells, table, batch.columns, [np.ones(len(batch), int)]))
        self._held, self._loaded_keys = (index, cells), len(cells.texts)
        return self._held

    def _read_changes(self, con: DuckDBPyConnection, inputs: Inputs, cells: Cells) -> Changes:
        """Netted, and with all deletes first, so that no match is found that never was."""
        changes = []
        for table, select in enumerate(self._search.inputs):
            if may_change(select, delta := Delta(inputs, "raw")):
                sql = delta.statement(weighted(delta.of(select), select.columns, f"CAST({WEIGHT} AS BIGINT)"))
                for batch in relation(con, sql).to_arrow_table().combine_chunks().to_batches():
                    changes.append((table, self._encode(cells, table, batch.columns, [])))
        tables = sorted({table for table, _ in changes})
        nets = [(t, _netted(np.concatenate([rows for own, rows in changes if own == t]))) for t in tables]
        parts = [(table, rows[sign * rows[:, -1] > 0]) for sign in (-1, 1) for table, rows in nets]
        return [(table, rows) for table, rows in parts if len(rows)]

    def _encode(self, cells: Cells, table: int, columns: list[pa.Array], more: list[Ints]) -> Ints:
        kinds = [*self._search.cells[table], "BIGINT"]
        return np.column_stack([*map(cells.encode, columns, kinds), *more])

    def _has_many_dead_keys(self) -> bool:
        """Keys outlive their rows. If they have doubled, and are twice the cells held, most of them have."""
        if self._held is None:
            return False
        index, cells = self._held
        most = 2 * max(index.rows * max(map(len, self._search.cells)), self._loaded_keys)
        return max(len(cells.texts), index.keys) > max(most, _FEW_KEYS)


def _watch(con: DuckDBPyConnection, index: Index) -> None:
    for kernel in index.kernels:
        kernel.watch(interruption(con))


def _netted(rows: Ints) -> Ints:
    if rows[:, -1].min(initial=0) >= 0:
        return rows
    rows = rows[np.lexsort(rows[:, :-1].T)]
    starts = np.flatnonzero(np.concatenate([[True], (rows[1:, :-1] != rows[:-1, :-1]).any(axis=1)]))
    return np.column_stack([rows[starts, :-1], np.add.reduceat(rows[:, -1], starts)])
