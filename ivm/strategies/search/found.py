"""Takes what an index finds, a piece at a time, and makes one query of it.

A few rows stay in Arrow. More go to a temporary table as they come, already filtered and summed.
"""

from contextlib import ExitStack
from itertools import count

import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.counting.columns import as_numpy
from ivm.duck.arrow import registered
from ivm.duck.connection import row
from ivm.errors import MemoryLimitError
from ivm.operators.expressions import WEIGHT
from ivm.operators.search import Searched
from ivm.quoting import quote

#: The bytes that are gathered for one statement.
_CHUNK = 1 << 24
_BYTES_A_SUM = 16
_numbers = count()


class Found:
    def __init__(
        self, con: DuckDBPyConnection, stage: Searched, tables: tuple[str, ...], memory_limit: int
    ) -> None:
        self._con, self._stage, self._tables, self._limit = con, stage, tables, memory_limit
        self._batches: list[pa.RecordBatch] = []
        #: Of the batches, as they are and with each row as often as its weight says.
        self._bytes = self._listed_bytes = 0.0
        self._table = ""
        #: The table's rows, now and when they were last summed.
        self._rows = self._summed_rows = 0
        self._open = ExitStack()

    @property
    def is_empty(self) -> bool:
        return not self._batches and not self._table

    def __call__(self, batch: pa.RecordBatch) -> None:
        if not len(batch):
            return
        self._batches.append(batch)
        self._bytes += (size := batch.get_total_buffer_size())
        if not self._stage.is_summed:
            self._listed_bytes += size * abs(as_numpy(batch[WEIGHT]).astype(float)).mean()
        if self._bytes > _CHUNK or max(self._bytes, self._listed_bytes) > self._limit:
            self._spill()

    def terms(self, empty: pa.RecordBatch) -> str:
        """A query, which is good until `close`."""
        if self._table:
            if self._batches:
                self._spill()
            return f"FROM {self._table}"
        rows = self._open.enter_context(
            registered(self._con, pa.Table.from_batches(self._batches or [empty]))
        )
        return self._stage.terms(rows.sql, self._tables)

    def close(self) -> None:
        self._open.close()
        if self._table:
            self._con.execute(f"DROP TABLE IF EXISTS {self._table}")

    def _spill(self) -> None:
        con, stage, rows = self._con, self._stage, pa.Table.from_batches(self._batches)
        row_bytes, self._batches = self._bytes / len(rows), []
        self._bytes = self._listed_bytes = 0
        with registered(con, rows) as found:
            terms = stage.compacted(stage.terms(found.sql, self._tables))
            if not self._table:
                self._table = quote("temp", "main", f"_ivm_found{next(_numbers)}")
                con.execute(f"CREATE TEMP TABLE {self._table} AS FROM ({terms}) LIMIT 0")
            self._rows += row(con, f"INSERT INTO {self._table} {terms}")[0]
        if not stage.is_summed:
            self._check(row(con, f"SELECT sum(abs({WEIGHT})) FROM {self._table}")[0] or 0, row_bytes)
        elif self._rows > 2 * self._summed_rows:
            summed = stage.compacted(f"FROM {self._table}")
            [self._rows] = row(con, f"CREATE OR REPLACE TEMP TABLE {self._table} AS {summed}")
            self._summed_rows = self._rows
            self._check(self._rows, _BYTES_A_SUM * len(stage.columns))

    def _check(self, rows: int, row_bytes: float) -> None:
        if rows * row_bytes > self._limit:
            what = "groups" if self._stage.is_summed else "rows"
            raise MemoryLimitError(
                f"cannot list the matches of {self._stage.search.shape}: the first {rows:,} {what} take more "
                f"than memory_limit, {self._limit:,} bytes; narrow the view with a shorter span, fewer "
                "lengths or a filter, count the matches in it instead of listing them, or raise memory_limit"
            )
