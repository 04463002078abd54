"""Finds the measures of a ring view in a snapshot, by the cheapest of three ways.

They are: the SQL delta, for a cold process and few changes; the counter, change by change; and a recount.
"""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import duckdb
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.counting.keyed import Reload, RingSpec
from ivm.counting.registry import DEFAULT_ALGORITHM
from ivm.errors import CountOverflow, Error
from ivm.maintain.live import LiveCounter
from ivm.maintain.options import Options
from ivm.planner.plan import Plan
from ivm.storage import algebra
from ivm.storage.connection import relation, row
from ivm.storage.layout import Layout
from ivm.storage.peek import SHORT_LOG, Peek, Peeker
from ivm.storage.progress import Status

Measures = tuple[int, ...]

_BATCH_ROWS = 1 << 18
_LOAD_ATTEMPTS = 3
#: Rough costs in seconds: of loading one row into a counter, and of planning a delta query.
_LOAD_COST = 2e-7
_DELTA_COST = 0.02
#: A delta query that cannot be interrupted is tried for this many changes at most.
_FEW_CHANGES = 4
#: One that can is tried for up to this fraction of the rows.
_SOME_CHANGES = 0.001


class DeltaTooSlow(Exception):
    """The delta query was interrupted, which aborted the transaction. The next try will load the counter."""


class RingKeeper:
    """Not thread-safe: its maintainer holds a lock around it."""

    def __init__(self, plan: Plan, layout: Layout, options: Options, cluster: Any) -> None:
        ring = plan.ring
        assert ring is not None
        self._plan, self._layout, self._divisor = plan, layout, ring.divisor
        self.spec = RingSpec(
            plan.algorithm, options.settings, ring.length, ring.distinct, ring.signed, ring.flips
        )
        self.live = LiveCounter(self.spec, ring.integer_keys, cluster, options.grid)
        #: A sharded view may be larger than this machine: without its cluster, DuckDB does the counting.
        self.has_counter = options.grid is None or cluster is not None
        #: Seconds spent on delta queries. Once they would have paid for a counter, it is loaded.
        self._rent = 0.0 if plan.algorithm == DEFAULT_ALGORITHM and options.grid is None else math.inf
        self._peeker: Peeker | None = None
        self._changes_sql: dict[str, str] = {}

    def peek(self, con: DuckDBPyConnection) -> tuple[Measures, Peek] | None:
        """The measures, if the log is short and trusted, and either empty or of the counter's epoch."""
        if self._peeker is None:
            self._peeker = Peeker(con, self._plan, self._layout)
        if (peek := self._peeker.peek(con)) is None:
            return None
        if self.live.holds(peek.epoch):
            with suppress(Reload, CountOverflow):
                self.live.move_to_rows(peek.edges)
                return self._counted(), peek
        elif not peek.entries:
            epoch, *stored = row(
                con, f"SELECT epoch, s.* FROM {self._layout.progress}, {self._layout.state} AS s"
            )
            if epoch == peek.epoch:
                return tuple(stored), peek
        return None

    def first(self, con: DuckDBPyConnection) -> Measures:
        """The measures of the tables, for a view that has no state yet."""
        if self.has_counter:
            with suppress(CountOverflow):
                self._load(con)
                return self._counted()
        return row(con, algebra.state_sql(self._plan, self._layout.inputs(self._layout.log)))

    def measure(
        self, con: DuckDBPyConnection, status: Status, log: str, drifted: bool, own: bool
    ) -> tuple[Measures, bool]:
        """The measures in the open transaction, and whether the counter now holds its snapshot.

        In a transaction of our `own`, a query may be interrupted, and a write-back is to follow.
        """
        warm = self.live.holds(status.epoch)
        if not drifted and not warm:
            if not status.changes:
                return row(con, f"SELECT * FROM {self._layout.state}"), False
            if (measures := self._try_delta(con, status, log, own)) is not None:
                return measures, False
        if self.has_counter:
            with suppress(CountOverflow):  # of one tuple's weight
                self.catch_up(con, status, log, drifted, own)
                return self._counted(), True
        return row(con, algebra.state_sql(self._plan, self._layout.inputs(log))), False

    def catch_up(self, con: DuckDBPyConnection, status: Status, log: str, drifted: bool, own: bool) -> None:
        """Make the counter hold the snapshot of the open transaction."""
        if not drifted and self.live.holds(status.epoch) and status.changes <= status.size + SHORT_LOG:
            with suppress(Reload):
                self.live.move(self._changes(con, log))
                return
        self._load(con)
        if not drifted and not own:
            self.live.rebase(status.epoch, self._changes(con, log))

    def divided(self, counts: tuple[int, ...]) -> Measures:
        return tuple(count // self._divisor for count in counts)

    @contextmanager
    def all_edges(self, con: DuckDBPyConnection) -> Iterator[Iterator[pa.RecordBatch]]:
        """The reader is closed however the block ends: while it is open, DuckDB refuses even a rollback."""
        sql = algebra.edges_sql(self._plan, self._layout.inputs(self._layout.log))
        with relation(con, sql).to_arrow_reader(_BATCH_ROWS) as reader:
            yield _batches(reader)

    def _counted(self) -> Measures:
        return self.divided(self.live.counter.counts)

    def _load(self, con: DuckDBPyConnection) -> None:
        for attempt in range(1, _LOAD_ATTEMPTS + 1):
            try:
                with self.all_edges(con) as edges:
                    self.live.load(edges)
                return
            except Reload as error:
                if attempt == _LOAD_ATTEMPTS:
                    raise Error(f"the counter could not be loaded in {attempt} attempts: {error}") from error

    def _changes(self, con: DuckDBPyConnection, log: str) -> pa.Table:
        return relation(con, self._edge_changes(log)).to_arrow_table()

    def _edge_changes(self, log: str) -> str:
        if log not in self._changes_sql:
            self._changes_sql[log] = algebra.edge_changes_sql(self._plan, self._layout.inputs(log))
        return self._changes_sql[log]

    def _try_delta(self, con: DuckDBPyConnection, status: Status, log: str, own: bool) -> Measures | None:
        allowed = _LOAD_COST * status.size - self._rent if self.has_counter else math.inf
        interruptible = own and self.has_counter
        most = _SOME_CHANGES * status.size if own or not self.has_counter else 0
        if allowed < _DELTA_COST or status.changes > max(most, _FEW_CHANGES):
            return None
        sql = algebra.current_sql(self._plan, self._layout.inputs(log), self._layout.state)
        start = time.perf_counter()
        try:
            if not interruptible:
                return row(con, sql)
            with _time_limit(con, allowed):
                return row(con, sql)
        except DeltaTooSlow:
            self._rent = math.inf
            raise
        finally:
            self._rent += time.perf_counter() - start


def constants(measures: Measures) -> str:
    """A ring view's state as a query."""
    return "SELECT " + ", ".join(f"'{value}'::HUGEINT AS m{i}" for i, value in enumerate(measures))


def _batches(reader: pa.RecordBatchReader) -> Iterator[pa.RecordBatch]:
    """Arrow's stream interface turns an error of DuckDB's into an OSError."""
    try:
        yield from reader
    except (OSError, pa.ArrowException) as error:
        raise duckdb.InvalidInputException(str(error)) from None


@contextmanager
def _time_limit(con: DuckDBPyConnection, seconds: float) -> Iterator[None]:
    fired = threading.Event()

    def interrupt() -> None:
        fired.set()
        con.interrupt()

    timer = threading.Timer(seconds, interrupt)
    timer.daemon = True
    timer.start()
    try:
        yield
    except duckdb.InterruptException:
        if not fired.is_set():
            raise
    finally:
        timer.cancel()
        timer.join()
    if fired.is_set():
        raise DeltaTooSlow
