"""Refreshes one view. The cursors of a `Database` share it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection

from ivm.errors import Error
from ivm.maintain.options import Options
from ivm.maintain.ring import DeltaTooSlow, Measures, RingKeeper, constants
from ivm.maintain.subscriptions import Rows, Watch
from ivm.planner.plan import Plan
from ivm.storage import algebra, progress
from ivm.storage.catalog import Record
from ivm.storage.connection import Scope, row, transaction
from ivm.storage.health import Surveyor
from ivm.storage.progress import Status

#: Seconds to wait for another thread's refresh. It may itself be waiting for our transaction to end.
_PATIENCE = 30
#: Delta queries give way to a recount when the changes pass this fraction of the rows.
_LARGE_BATCH = 0.25
#: What an expression of the query raises on a bad value.
BAD_VALUE = (duckdb.DataError, duckdb.InvalidInputException, duckdb.NotImplementedException)


class Busy(Error):
    """Another thread has been refreshing the view for a long time."""


class Unsound(Exception):
    """The view needs a repair, or is not there in this snapshot."""


class Maintainer:
    def __init__(self, record: Record, plan: Plan, options: Options, cluster: Any) -> None:
        self.record = record
        self.plan = plan
        self.options = options
        self.ring = RingKeeper(plan, record.layout, options, cluster) if plan.ring else None
        #: Whether a read has taken changes that are not written back yet.
        self.deferred = False
        #: Whether a read has found the log short since a writer last asked.
        self.seen_short = False
        self._lock = threading.RLock()

    @property
    def is_scalar(self) -> bool:
        return not self.plan.grouped and len(self.plan.columns) == 1

    @contextmanager
    def locked(self) -> Iterator[None]:
        if not self._lock.acquire(timeout=_PATIENCE):
            raise Busy(f"view {self.record.name.shown} is being refreshed by another thread; try again")
        try:
            yield
        finally:
            self._lock.release()

    def peek(self, con: DuckDBPyConnection) -> tuple[Measures, Scope] | None:
        """A ring view's measures by one query, if that is enough."""
        if self.ring is None or not self.record.has_triggers:
            return None
        with self.locked():
            if (found := self.ring.peek(con)) is None:
                return None
            measures, peek = found
            self.deferred, self.seen_short = peek.entries > 0, True
            return measures, peek.scope

    def measure(self, con: DuckDBPyConnection) -> Measures:
        """A ring view's measures in the open transaction, which is not written to."""
        assert self.ring is not None
        with self.locked():
            return self.ring.measure(con, *self._look(con), own=False)[0]

    def prime(self, con: DuckDBPyConnection) -> None:
        """Make the counter hold the snapshot of the open transaction. The caller holds the lock."""
        assert self.ring is not None
        self.ring.catch_up(con, *self._look(con), own=False)

    def status(self, con: DuckDBPyConnection) -> Status:
        return progress.status(con, self.record.layout, self.record.pending)

    def output(self, measures: Measures) -> str:
        """A query for a ring view's row."""
        return algebra.output_sql(self.plan, f"({constants(measures)})")

    def stored_output(self) -> str:
        """A query for the view's rows as of the last refresh."""
        return algebra.output_sql(self.plan, self.record.layout.state)

    def refresh(self, con: DuckDBPyConnection, surveyor: Surveyor, watch: Watch | None) -> Measures | None:
        """Bring the stored state up to date, on a connection of ours. Returns a ring view's measures."""
        with self.locked():
            recount = False
            while True:
                try:
                    return self._refresh(con, surveyor, watch, recount)
                except DeltaTooSlow:
                    pass
                except BAD_VALUE:  # perhaps of a row that has left the table
                    if recount:
                        raise
                    recount = True

    def discard(self) -> None:
        if self.ring is not None:
            with self.locked():
                self.ring.live.discard()

    def _refresh(
        self, con: DuckDBPyConnection, surveyor: Surveyor, watch: Watch | None, recount: bool
    ) -> Measures | None:
        record, layout = self.record, self.record.layout
        measures, counted, rows = None, False, None
        with transaction(con):
            if not surveyor.is_sound(record):
                raise Unsound
            if not record.has_triggers:
                progress.stage_difference(con, layout)
            status = progress.status(con, layout, layout.log)
            drifted = recount or self._has_drifted(con, status)
            epoch = status.epoch
            if self.ring is not None:
                measures, counted = self.ring.measure(con, status, layout.log, drifted, own=True)
            if status.entries or drifted:
                if status.changes or drifted:
                    self._store(con, status, drifted, measures)
                epoch = progress.advance(con, record, status, drifted)
            if watch is not None and watch.epoch != epoch:
                rows = self._rows(con, measures)
        self.deferred = False
        if self.ring is not None:
            if counted:
                self.ring.live.rebase(epoch)
            else:
                self.ring.live.discard()
        if watch is not None and rows is not None:
            watch.record(epoch, rows, self.is_scalar)
        return measures

    def _store(
        self, con: DuckDBPyConnection, status: Status, drifted: bool, measures: Measures | None
    ) -> None:
        layout = self.record.layout
        inputs = layout.inputs(layout.log)
        if measures is not None:
            values = ", ".join(f"m{i} = '{value}'::HUGEINT" for i, value in enumerate(measures))
            statements = [f"UPDATE {layout.state} SET {values}"]
        elif drifted or status.changes > _LARGE_BATCH * status.size:
            statements = [
                f"DELETE FROM {layout.state}",
                f"INSERT INTO {layout.state} SELECT * FROM ({algebra.state_sql(self.plan, inputs)})",
            ]
        else:
            if (
                len(self.plan.sources) > 1
            ):  # planning the terms of unchanged tables would take most of the time
                inputs = inputs._replace(changed=row(con, algebra.changed_sql(inputs)))
            statements = algebra.refresh_sql(self.plan, inputs, layout.state)
        for statement in statements:
            con.execute(statement)

    def _rows(self, con: DuckDBPyConnection, measures: Measures | None) -> Rows:
        if measures is not None and self.plan.plain_count:
            return [measures[:1]]
        return con.execute(self.stored_output()).fetchall()

    def _look(self, con: DuckDBPyConnection) -> tuple[Status, str, bool]:
        status = self.status(con)
        return status, self.record.pending, self._has_drifted(con, status)

    def _has_drifted(self, con: DuckDBPyConnection, status: Status) -> bool:
        if status.is_stale or not status.in_doubt:
            return status.is_stale
        return self.record.has_triggers and progress.has_drifted(con, self.record.layout)
