"""One view in this process: its plan, its strategy, and the lock around that."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from duckdb import DuckDBPyConnection

from ivm.capture import capture_of
from ivm.capture.pending import Pending
from ivm.duck.connection import value_sql
from ivm.duck.names import SCOPE_ITEMS
from ivm.errors import Error
from ivm.planner.plan import Plan
from ivm.storage.catalog import Record
from ivm.strategies import choose_strategy
from ivm.strategies.options import Options
from ivm.strategies.protocol import Quick, Strategy

#: Seconds to wait for another thread's refresh. It may itself be waiting for our transaction to end.
_PATIENCE = 30


class Busy(Error):
    """Another thread has been refreshing the view for a long time."""


class NeedsRepair(Exception):
    """The view is not as its record says, or is not there in this snapshot."""


class Maintainer:
    def __init__(self, record: Record, plan: Plan, options: Options, cluster: Any) -> None:
        self.record = record
        self.plan = plan
        self.capture = capture_of(record)
        self._is_logged = self.capture.is_live and not record.layout.lower
        #: Whether a read has taken in changes that are not stored yet.
        self.has_unstored_changes = False
        #: Whether a read has found the log short since a writer last asked.
        self.log_was_short = False
        self._settings = tuple(map(value_sql, record.settings))
        self._counted: str | None = None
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

    def pending(self, con: DuckDBPyConnection, log: str | None = None) -> Pending:
        log = log or self.capture.pending_sql
        return Pending(con, self.capture, log, self._strategy.large_batch, self._settings, self._counted)

    def read_quickly(self, con: DuckDBPyConnection, is_stamped: bool = False) -> Quick:
        """The stamp covers all that the view's health and the meaning of its name rest on."""
        with self.strategy() as strategy:
            watched = (*SCOPE_ITEMS, *self._settings) if is_stamped else ()
            found = strategy.read_quickly(con, watched) if self._is_logged else Quick()
            if found.reading:
                self.has_unstored_changes, self.log_was_short = found.entries > 0, True
            return found

    def stored(self, pending: Pending, epoch: int) -> None:
        """A refresh has been committed."""
        self.has_unstored_changes, self._counted = False, pending.counted
        self._strategy.committed(epoch)

    def close(self) -> None:
        with self.strategy() as strategy:
            strategy.close()
