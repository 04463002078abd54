"""Finds the measures of a ring view in a snapshot, by the cheapest of three ways.

They are: the SQL delta, for a cold process and few changes; the counter, change by change; and a recount.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.capture.pending import Pending
from ivm.counting.columns import as_arrow
from ivm.counting.keyed import KeyedCounter, Reload, RingCounter, RingSpec, integers
from ivm.counting.protocol import Ints
from ivm.counting.registry import DEFAULT_ALGORITHM
from ivm.duck.arrow import registered, streamed
from ivm.duck.connection import relation, row
from ivm.duck.plans import as_written
from ivm.errors import CountOverflow, Error
from ivm.operators.expressions import SEQ
from ivm.operators.protocol import Inputs
from ivm.planner.plan import Plan
from ivm.storage.layout import ViewLayout
from ivm.strategies import algebra
from ivm.strategies.budget import Budget
from ivm.strategies.counter.live import LiveCounter
from ivm.strategies.counter.short_log import SHORT_LOG, ShortLogReader
from ivm.strategies.options import Options
from ivm.strategies.protocol import Quick, Reading, Strategy, ViewChanges

Measures = tuple[int, ...]
T = TypeVar("T")

_LOAD_ATTEMPTS = 3


class CounterStrategy(Strategy):
    def __init__(self, plan: Plan, layout: ViewLayout, options: Options, cluster: Any) -> None:
        ring = plan.ring
        assert ring is not None
        self._plan, self._layout, self._options, self._divisor = plan, layout, options, ring.divisor
        self._spec = RingSpec(
            plan.algorithm, options.settings, ring.length, ring.distinct, ring.signed, ring.flips
        )
        self._live = LiveCounter(self._spec, ring.integer_keys, cluster, options.grid)
        #: A sharded view may be larger than this machine: without its cluster, DuckDB does the counting.
        self._has_counter = options.grid is None or cluster is not None
        is_plain = plan.algorithm == DEFAULT_ALGORITHM and options.grid is None
        self._budget = Budget(is_spent=not is_plain, can_load=self._has_counter)
        #: Whether the counter holds the snapshot that was last measured.
        self._is_counted = False
        self._inputs = Inputs.of(layout, layout.logged)
        self._changes_sql = cache(lambda log: algebra.edge_changes_sql(plan, Inputs.of(layout, log)))

    @cached_property
    def _short_log(self) -> ShortLogReader:
        return ShortLogReader(self._plan, self._layout)

    def first_state(self, con: DuckDBPyConnection) -> str:
        return constants(self._count(con, partial(self._load, con)))

    def refresh(
        self, con: DuckDBPyConnection, pending: Pending, wants_changes: bool
    ) -> tuple[Reading, ViewChanges | None]:
        reading = self._reading(measures := self._measure(con, pending, is_refresh=True))
        if not pending.changes and not pending.needs_recount:
            return reading, None
        changes = ViewChanges(self._reading(self._stored(con)), reading) if wants_changes else None
        values = ", ".join(f"m{at} = ${at + 1}::VARCHAR::HUGEINT" for at in range(len(measures)))
        as_written(con, f"UPDATE {self._layout.state} SET {values}", *measures)
        return reading, changes

    def committed(self, epoch: int) -> None:
        if self._is_counted:
            self._live.rebase(epoch)
        else:
            self._live.discard()

    def read(self, con: DuckDBPyConnection, pending: Pending, may_fail: bool) -> Reading | None:
        if self._plan.may_fail and not may_fail:
            return self._reading(self._stored(con)) if pending.is_empty else None
        return self._reading(self._measure(con, pending, is_refresh=False))

    def read_quickly(self, con: DuckDBPyConnection, watched: Sequence[str]) -> Quick:
        if (log := self._short_log.read(con, watched)) is None:
            return Quick()
        if self._live.holds(log.epoch):
            with suppress(Reload, CountOverflow):
                self._live.move_to_rows(log.edges)
                return Quick(self._reading(self._divided(self._live.counter)), log.entries, log.stamp)
        elif not log.entries:
            layout = self._layout
            epoch, *stored = as_written(
                con, f"SELECT epoch, s.* FROM {layout.progress}, {layout.state} AS s"
            ).fetchall()[0]
            if epoch == log.epoch:
                return Quick(self._reading(tuple(stored)))
        return Quick()

    def explain(self, con: DuckDBPyConnection, pending: Pending, may_fail: bool) -> dict[str, str]:
        if not self._has_counter:
            return {"shards": "no cluster is connected, so DuckDB does the counting"}
        if self._plan.may_fail and not may_fail:
            return {}
        self._catch_up(con, pending, is_refresh=False)
        counter = self._live.counter
        return {
            **counter.describe(),
            "tuples": f"{counter.tuples:,}",
            "work": f"{counter.work:,} steps",
            "memory": f"{counter.memory:,} bytes",
            "memory_limit": f"{self._options.settings.memory_limit:,} bytes",
        }

    def verify(self, con: DuckDBPyConnection, pending: Pending) -> bool | None:
        """By a new counter's bulk load."""
        if self._options.grid is None and not self._plan.may_fail:
            kept = self._stored(con) if pending.is_empty else self._measure(con, pending, is_refresh=False)
            fresh = KeyedCounter(replace(self._spec, algorithm=DEFAULT_ALGORITHM))
            with suppress(CountOverflow), streamed(con, algebra.edges_sql(self._plan, self._inputs)) as edges:
                fresh.load(edges)
                return kept == self._divided(fresh)
        return None

    def trace(
        self, con: DuckDBPyConnection, pending: Pending, changes: Inputs, length: int
    ) -> pa.Table | None:
        if not self._has_counter:
            return None
        edges = relation(con, algebra.edge_changes_sql(self._plan, changes, ordered=True)).to_arrow_table()
        ends = np.cumsum(np.bincount(integers(edges.column("seq")), minlength=length), dtype=np.int64)

        def attempt() -> list[Ints]:
            self._catch_up(con, pending, is_refresh=False)
            return self._live.trace(edges.drop_columns("seq"), ends)

        measures = [as_arrow(count // self._divisor) for count in _reloading(attempt)]
        if self._plan.plain_count:
            return pa.table({self._plan.columns[0].name: measures[0]})
        states = {f"m{i}": measure for i, measure in enumerate(measures)}
        wide = ", ".join(f"{name}::HUGEINT AS {name}" for name in states)
        with registered(con, pa.table(states | {SEQ: as_arrow(np.arange(length))})) as rows:
            query = algebra.output_sql(self._plan, f"(SELECT {wide}, {SEQ} FROM {rows.sql})", carry=SEQ)
            in_order = relation(con, f"SELECT * FROM ({query}) ORDER BY {SEQ} ASC")
            return in_order.to_arrow_table().drop_columns(SEQ)

    def close(self) -> None:
        self._live.discard()

    def _measure(self, con: DuckDBPyConnection, pending: Pending, is_refresh: bool) -> Measures:
        """A refresh has a transaction of its own, whose queries may be interrupted, and stores the result."""
        self._is_counted = False
        if not pending.needs_recount and not self._live.holds(pending.epoch):
            if not pending.changes:
                return self._stored(con)
            if (measures := self._try_delta(con, pending, is_refresh)) is not None:
                return measures
        return self._count(con, partial(self._catch_up, con, pending, is_refresh))

    def _count(self, con: DuckDBPyConnection, fill_counter: Callable[[], None]) -> Measures:
        if self._has_counter:
            with suppress(CountOverflow):  # of one tuple's weight
                fill_counter()
                self._is_counted = True
                return self._divided(self._live.counter)
        return row(con, algebra.state_sql(self._plan, self._inputs))

    def _catch_up(self, con: DuckDBPyConnection, pending: Pending, is_refresh: bool) -> None:
        """Make the counter hold the snapshot of the open transaction."""

        def changes() -> pa.Table:
            return relation(con, self._changes_sql(pending.log)).to_arrow_table()

        is_warm = not pending.needs_recount and self._live.holds(pending.epoch)
        if is_warm and not pending.changes and self._live.is_at(pending.epoch):
            return
        if is_warm and pending.changes <= pending.size + SHORT_LOG:
            with suppress(Reload):
                is_short = pending.entries <= SHORT_LOG and pending.log == self._layout.logged
                if is_short and (log := self._short_log.read(con, is_checked=True)):
                    self._live.move_to_rows(log.edges)
                else:
                    self._live.move(changes())
                return
        self._load(con)
        if not pending.needs_recount and not is_refresh:
            self._live.rebase(pending.epoch, changes())

    def _load(self, con: DuckDBPyConnection) -> None:
        def attempt() -> None:
            with streamed(con, algebra.edges_sql(self._plan, self._inputs)) as edges:
                self._live.load(edges)

        _reloading(attempt)

    def _try_delta(self, con: DuckDBPyConnection, pending: Pending, is_refresh: bool) -> Measures | None:
        if not self._budget.allows(pending, is_refresh):
            return None
        sql = algebra.current_sql(self._plan, Inputs.of(self._layout, pending.log), self._layout.state)
        with self._budget.spending(con, pending, is_refresh):
            return row(con, sql)

    def _stored(self, con: DuckDBPyConnection) -> Measures:
        return row(con, f"SELECT * FROM {self._layout.state}")

    def _divided(self, counter: RingCounter) -> Measures:
        return tuple(count // self._divisor for count in counter.counts)

    def _reading(self, measures: Measures) -> Reading:
        query = algebra.output_sql(self._plan, f"({constants(measures)})")
        return Reading(query, measures[0] if self._plan.plain_count else None)


def constants(measures: Measures) -> str:
    """A ring view's state as a query."""
    return "SELECT " + ", ".join(f"'{value}'::HUGEINT AS m{i}" for i, value in enumerate(measures))


def _reloading(attempt: Callable[[], T]) -> T:
    """A counter asks for a reload when it has lost a shard, or its tuples have outgrown its form."""
    for _ in range(_LOAD_ATTEMPTS):
        try:
            return attempt()
        except Reload as error:
            cause = error
    raise Error(f"the counter could not be loaded in {_LOAD_ATTEMPTS} attempts: {cause}") from cause
