"""A view's changes as Arrow batches, for those who would rather wait for them than be called."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import duckdb
import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.arrow import exactly, registered
from ivm.duck.connection import relation
from ivm.duck.spelling import spelling
from ivm.engine.session import Session
from ivm.engine.subscriptions import Audience
from ivm.errors import Error
from ivm.quoting import quote
from ivm.strategies.protocol import Reading, ViewChanges

#: A stream that has waited this many seconds refreshes the view, for plain clients' writes and the clock.
PATIENCE = 1.0
#: The batches that were sent are summed up once they have twice the view's rows, and this many more.
_SLACK = 10_000
#: A batch takes about as much memory as this many rows, whatever it holds.
_BATCH_COST = 50


class ChangeStream:
    """What `View.changes` returns. As a context manager, it closes itself on exit."""

    def __init__(self, poll: Callable[[], None], closed: Callable[["ChangeStream"], None]) -> None:
        self._poll, self._closed = poll, closed
        self._batches: deque[pa.RecordBatch] = deque()
        self._arrived = threading.Condition()
        self._has_started = self._has_ended = False
        self._reason: str | None = None
        #: How many of the view's batches of changes the batches taken so far stand for.
        self._position = 0

    def close(self) -> None:
        """End the iteration, from any thread. Closing again does nothing."""
        self._end(None)
        with self._arrived:
            self._batches.clear()
        self._closed(self)

    def __iter__(self) -> "ChangeStream":
        return self

    def __next__(self) -> pa.RecordBatch:
        while True:
            with self._arrived:
                if self._arrived.wait_for(lambda: self._batches or self._has_ended, PATIENCE):
                    if self._batches:
                        return self._batches.popleft()
                    raise Error(self._reason) if self._reason else StopIteration
            self._poll()

    def __enter__(self) -> "ChangeStream":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _take_ready(self, most: int | None) -> list[pa.RecordBatch]:
        """The batches that need no waiting for."""
        with self._arrived:
            if self._has_ended and not self._batches:
                raise Error(self._reason or "the stream is closed")
            taken = [self._batches.popleft() for _ in range(len(self._batches))[:most]]
            self._position += len(taken)
            return taken

    def _put(self, batch: pa.RecordBatch) -> None:
        with self._arrived:
            if not self._has_ended:
                self._batches.append(batch)
                self._arrived.notify_all()

    def _end(self, reason: str | None) -> None:
        with self._arrived:
            self._has_ended, self._reason = True, reason
            self._arrived.notify_all()


class _News(NamedTuple):
    changes: pa.Table | None
    #: The view's rows after them, if a new stream needs those, or the batches sent have grown too many.
    rows: pa.Table | None
    #: Why there can be no news.
    failure: str = ""


class _TooWide(Exception):
    """A value does not fit its Arrow type."""


class Streams(Audience):
    def __init__(self, session: Session, view: str) -> None:
        super().__init__()
        self._view = view
        self._session = Session(session.con.cursor(), session.engine)
        self._polling = threading.RLock()
        #: They sum to the view's rows.
        self._sent: list[pa.Table] = []
        self._room = self._count = 0

    def fetch(self, con: DuckDBPyConnection, changes: ViewChanges | None) -> _News:
        try:
            sides = [_weighted(con, changes.before, -1), _weighted(con, changes.after, 1)] if changes else []
        except _TooWide as error:
            return _News(None, None, str(error))
        net = [_summed(con, sides)] if sides else []
        needs_rows = self._room < 0 or not all(stream._has_started for stream in self.members)
        return _News(net[0] if net else None, _summed(con, self._sent + net) if needs_rows else None)

    def catch_up(self, con: DuckDBPyConnection, view: Reading) -> _News:
        try:
            rows = _summed(con, [_weighted(con, view, 1)])
        except _TooWide as error:
            return _News(None, None, str(error))
        if not self._sent or rows.schema != self._sent[0].schema:
            return _News(None, rows)
        undone = [_with_diff(table, -table.columns[-1].to_numpy()) for table in self._sent]
        return _News(_summed(con, [*undone, rows]), rows)

    def record(self, news: _News, is_scalar: bool) -> None:
        changes, rows, failure = news
        if failure:
            self.epoch = self.heard = None
            for stream in self.members:
                stream._end(f"the changes of materialized view {self._view} cannot be sent: {failure}")
            return
        self._count += bool(changes)
        for stream in self.members:
            if not stream._has_started:
                if rows is not None:
                    stream._has_started, stream._position = True, self._count - 1
                    stream._put(_batch(rows))
            elif rows is not None and rows.schema != self._sent[0].schema:
                stream._end(f"materialized view {self._view} has other columns now; call changes() again")
            elif changes:
                stream._put(_batch(changes))
        if rows is not None:
            self._sent, self._room = [rows], len(rows) + _SLACK
        elif changes:
            self._sent.append(changes)
            self._room -= len(changes) + _BATCH_COST

    def poll(self) -> None:
        """Refresh the views that have listeners, unless that was done a moment ago."""
        with self._polling, suppress(Error, duckdb.Error):
            if self.members and time.monotonic() - self._session.engine.last_notified >= PATIENCE:
                self._session.notify()

    def end(self, reason: str | None = None) -> None:
        members, self.members = self.members, []
        for stream in members:
            stream._end(reason)
        with self._polling:
            self._session.close()
            self._session.con.close()


def _weighted(con: DuckDBPyConnection, view: Reading, weight: int) -> pa.Table:
    """Arrow makes the decimals, since an error of DuckDB's would undo the refresh."""
    found = relation(con, view.query)
    huge = [at for at, kind in enumerate(found.types) if kind.id == "hugeint"]
    rows = exactly(found)
    for at in huge:
        name = rows.column_names[at]
        try:
            rows = rows.set_column(at, name, rows.column(at).cast(pa.decimal128(38, 0)))
        except pa.ArrowInvalid:
            raise _TooWide(f"column {quote(name)} has a number of 39 digits; cast it to VARCHAR") from None
    return rows.append_column("diff", pa.array(np.full(len(rows), weight, np.int64)))


def _with_diff(table: pa.Table, diff: object) -> pa.Table:
    return table.set_column(table.num_columns - 1, "diff", pa.array(diff, pa.int64()))


def _summed(con: DuckDBPyConnection, tables: list[pa.Table]) -> pa.Table:
    """Each row once, without those that cancel. DuckDB only picks the rows, so their Arrow types stay."""
    table = pa.concat_tables(tables).combine_chunks()
    names = [f"c{at}" for at in range(table.num_columns - 1)]
    numbered = table.rename_columns([*names, "diff"]).append_column("place", pa.array(np.arange(len(table))))
    with registered(con, numbered) as rows:
        picked = relation(
            con,
            f"SELECT min(place) AS first, sum(diff)::BIGINT AS net FROM {rows.sql} "
            f"GROUP BY {', '.join([*names, *map(spelling, names)])} HAVING net <> 0 ORDER BY first ASC",
        ).to_arrow_table()
    return _with_diff(table.take(picked["first"]), picked["net"].to_numpy())


def _batch(table: pa.Table) -> pa.RecordBatch:
    columns = [column.combine_chunks() for column in table.columns]
    return pa.RecordBatch.from_arrays(columns, schema=table.schema)
