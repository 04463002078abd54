"""One view in this process: its strategy, the lock around it, and the transaction of a refresh."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from duckdb import DuckDBPyConnection

from ivm.capture import capture_of
from ivm.capture.pending import Pending
from ivm.duck.connection import BAD_VALUE, TooSlow, transaction
from ivm.duck.names import Scope
from ivm.engine.health import HealthCheck
from ivm.engine.subscriptions import Subscribers
from ivm.errors import Error
from ivm.planner.plan import Plan
from ivm.storage.catalog import Record
from ivm.strategies import choose_strategy
from ivm.strategies.algebra import select_sql
from ivm.strategies.options import Options
from ivm.strategies.protocol import NeedsRecount, Reading, Strategy, ViewChanges

#: Seconds to wait for another thread's refresh. It may itself be waiting for our transaction to end.
_PATIENCE = 30
#: The epoch of rows that are those of no stored state.
_NO_EPOCH = -1


class Busy(Error):
    """Another thread has been refreshing the view for a long time."""


class NeedsRepair(Exception):
    """The view is not as its record says, or is not there in this snapshot."""


class Maintainer:
    def __init__(self, record: Record, plan: Plan, options: Options, cluster: Any) -> None:
        self.record = record
        self.plan = plan
        self.capture = capture_of(record)
        #: Whether a read has taken in changes that are not stored yet.
        self.has_unstored_changes = False
        #: Whether a read has found the log short since a writer last asked.
        self.log_was_short = False
        self._strategy = choose_strategy(plan, record.layout, options, cluster)
        self._lock = threading.RLock()

    @property
    def is_scalar(self) -> bool:
        return not self.plan.grouped and len(self.plan.columns) == 1

    @contextmanager
    def strategy(self) -> Iterator[Strategy]:
        """The strategy, for one thread at a time."""
        if not self._lock.acquire(timeout=_PATIENCE):
            raise Busy(f"view {self.record.name.shown} is being refreshed by another thread; try again")
        try:
            yield self._strategy
        finally:
            self._lock.release()

    def pending(self, con: DuckDBPyConnection) -> Pending:
        return Pending(con, self.capture, self.capture.pending_sql)

    def read_quickly(self, con: DuckDBPyConnection) -> tuple[Reading, Scope] | None:
        with self.strategy() as strategy:
            if not self.capture.is_live or (found := strategy.read_quickly(con)) is None:
                return None
            self.has_unstored_changes, self.log_was_short = found[2] > 0, True
            return found[:2]

    def refresh(
        self, con: DuckDBPyConnection, health: HealthCheck, subscribers: Subscribers | None
    ) -> Reading:
        """Bring the stored state up to date, on a connection of ours."""
        with self.strategy():
            recount = False
            while True:
                try:
                    return self._refresh(con, health, subscribers, recount)
                except TooSlow:
                    pass
                except (NeedsRecount, *BAD_VALUE):  # perhaps of a row that has left the table
                    if recount:
                        raise
                    recount = True

    def record_select(self, con: DuckDBPyConnection, subscribers: Subscribers) -> None:
        """Give subscribers the SELECT's rows, while a bad value that it never meets keeps the state stale."""
        with self.strategy(), suppress(*BAD_VALUE):
            rows = con.execute(select_sql(self.plan, self.record.layout.tables)).fetchall()
            subscribers.record(_NO_EPOCH, ViewChanges.between(subscribers.rows, rows), self.is_scalar)

    def close(self) -> None:
        with self.strategy() as strategy:
            strategy.close()

    def _refresh(
        self, con: DuckDBPyConnection, health: HealthCheck, subscribers: Subscribers | None, recount: bool
    ) -> Reading:
        with transaction(con):
            if not health.is_healthy(self.record):
                raise NeedsRepair
            self.capture.fill_log(con)
            pending = Pending(con, self.capture, self.record.layout.log)
            pending.needs_recount = recount or pending.needs_recount
            in_step = subscribers is not None and subscribers.epoch == pending.epoch
            reading, changes = self._strategy.refresh(con, pending, wants_changes=in_step)
            has_moved = pending.entries or pending.needs_recount or self.plan.moves
            epoch = pending.consume() if has_moved else pending.epoch
            if subscribers is not None and not in_step:  # a repair or another `Database` has moved the state
                changes = ViewChanges.between(subscribers.rows, reading.rows(con))
        self.has_unstored_changes = False
        self._strategy.committed(epoch)
        if subscribers is not None and changes is not None:
            subscribers.record(epoch, changes, self.is_scalar)
        return reading
