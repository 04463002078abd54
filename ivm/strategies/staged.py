"""Keeps a tree of operators. Each stage's changes are worked out, stored, and passed to the next."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from duckdb import DuckDBPyConnection

from ivm.capture.pending import Pending
from ivm.counting.keyed import Reload, RingSpec
from ivm.counting.registry import DEFAULT_ALGORITHM
from ivm.duck.arrow import streamed
from ivm.duck.connection import relation, row
from ivm.errors import CountOverflow
from ivm.operators import ring_edges
from ivm.operators.bags import inexact_types, inserted
from ivm.operators.cycles import Cycles
from ivm.operators.expressions import WEIGHT
from ivm.operators.protocol import Inputs, walk
from ivm.operators.scan import may_change
from ivm.operators.search import Searched
from ivm.operators.search.matches import Matches
from ivm.planner.plan import Plan, Stages
from ivm.storage.layout import ViewLayout
from ivm.strategies import algebra
from ivm.strategies.budget import Budget
from ivm.strategies.by_sql import LARGE_BATCH
from ivm.strategies.counter.live import LiveCounter
from ivm.strategies.counter.strategy import constants
from ivm.strategies.options import OTHER_ALGORITHMS, Options
from ivm.strategies.protocol import Quick, Reading, Strategy, ViewChanges
from ivm.strategies.steps.delta import Steps, is_sized
from ivm.strategies.steps.tables import ViewTables

if TYPE_CHECKING:
    from ivm.strategies.search.live import LiveSearch

#: One who asks for an algorithm of the paper wants to see it run.
_WITH_DELTA = (DEFAULT_ALGORITHM, *OTHER_ALGORITHMS)


class StagedStrategy(Strategy):
    def __init__(self, plan: Plan, layout: ViewLayout, options: Options) -> None:
        assert isinstance(plan.query, Stages)
        self._plan, self._layout, self._stages = plan, layout, plan.query.stages
        self._tables = layout.stage_tables(len(self._stages))
        logged = Inputs.of(layout, layout.logged)
        self._logs, self._rows = logged.changes, (*logged.rows, *self._tables)
        self.large_batch, self._budget = LARGE_BATCH, Budget(is_spent=plan.algorithm not in _WITH_DELTA)
        self._known = ViewTables(
            layout, {t: stage.operator.key for t, stage in zip(self._tables, self._stages, strict=True)}
        )
        self._is_sized = [is_sized(stage.operator) for stage in self._stages]
        self._stored = Reading(algebra.output_sql(plan, layout.state))
        algorithm = DEFAULT_ALGORITHM if plan.algorithm in OTHER_ALGORITHMS else plan.algorithm
        self._counters: dict[int, LiveCounter] = {}
        self._searches: dict[int, LiveSearch] = {}
        for number, (operator, _) in enumerate(self._stages):
            if isinstance(operator, Searched):
                from ivm.strategies.search import live  # most views need none of its kernels

                self._searches[number] = live.LiveSearch(operator, options.settings.memory_limit)
            if isinstance(operator, Cycles):
                ring = operator.query.ring
                spec = RingSpec(
                    algorithm, options.settings, ring.length, ring.distinct, ring.signed, ring.flips
                )
                self._counters[number] = LiveCounter(spec, ring.integer_keys, None, None)

    def first_state(self, con: DuckDBPyConnection) -> str:
        for number, table in enumerate(self._tables[:-1]):
            self._known.empty(con, table)
            con.execute(f"INSERT INTO {table} FROM {self._whole(con, number)}")
        return f"FROM {self._whole(con, len(self._stages) - 1)}"

    def read_quickly(self, con: DuckDBPyConnection, watched: Sequence[str]) -> Quick:
        return self._known.read_quickly(con, self._stored, watched)

    def installed(self, con: DuckDBPyConnection) -> None:
        self._known.index(con)

    def refresh(
        self, con: DuckDBPyConnection, pending: Pending, wants_changes: bool
    ) -> tuple[Reading, ViewChanges | None]:
        if not pending.needs_recount and pending.changes <= self.large_batch * max(pending.size, 1):
            self._known.follow(con, pending)
            changes = self._pass_changes(con, pending, wants_changes)
            return self._known.reading(self._stored), changes
        changes = ViewChanges.starting(con, self._stored) if wants_changes else None
        self._known.empty(con, self._layout.state)
        con.execute(f"INSERT INTO {self._layout.state} {self.first_state(con)}")
        for search in self._searches.values():
            search.release()
        return self._stored, changes

    def committed(self, epoch: int) -> None:
        self._known.committed(epoch)
        for counter in self._counters.values():
            counter.rebase(epoch)
        for search in self._searches.values():
            search.committed(epoch)

    def read(self, con: DuckDBPyConnection, pending: Pending, may_fail: bool) -> Reading | None:
        return self._stored if pending.is_empty and not self._plan.moves else None

    def explain(self, con: DuckDBPyConnection, pending: Pending, may_fail: bool) -> dict[str, str]:
        counts = " + ".join(f"(SELECT count(*) FROM {table})" for table in self._tables)
        lines = {"stored rows": f"{row(con, f'SELECT {counts}')[0]:,}"}
        if searches := list(self._searches.values()):
            rows, memory, work = map(sum, zip(*(search.sizes() for search in searches), strict=True))
            lines |= {
                "bound": "; ".join(dict.fromkeys(search.bound for search in searches)),
                "tuples": f"{rows:,}",
                "work": f"{work:,} steps",
                "memory": f"{memory:,} bytes",
                "memory_limit": f"{searches[0].memory_limit:,} bytes",
            }
        return lines

    def close(self) -> None:
        for counter in self._counters.values():
            counter.discard()
        for search in self._searches.values():
            search.discard()

    def _pass_changes(
        self, con: DuckDBPyConnection, pending: Pending, wants_changes: bool
    ) -> ViewChanges | None:
        if not pending.changes and not self._plan.moves and not self._counters and not self._searches:
            return None
        changed, shrunk, changes = list(pending.changed), list(pending.shrunk), list(self._logs)
        scratch = self._known.scratch(con)
        for number, (table, (operator, columns)) in enumerate(zip(self._tables, self._stages, strict=True)):
            inputs = Inputs(self._rows, tuple(changes), tuple(changed), tuple(shrunk), pending.netted)
            delta = Steps(scratch, inputs, table, inexact_types(columns))
            scratch.is_sized = self._is_sized[number]
            delta.is_read = wants_changes or table != self._tables[-1]
            own = self._changes(number, delta, pending)
            scratch.is_sized = True
            changed.append(not delta.is_empty(own))
            shrunk.append(changed[-1] and delta.store(operator, own))
            changes.append(own)
        if wants_changes and changed[-1]:
            return ViewChanges(self._side(own, "-"), self._side(own, "+"), scratch.clear)
        scratch.clear()
        return None

    def _changes(self, number: int, delta: Steps, pending: Pending) -> str:
        """A table of one stage's net changes."""
        con, operator, epoch = delta.scratch.con, self._stages[number].operator, pending.epoch
        is_touched = may_change(operator, delta) or any(part.moves for part in walk(operator))
        native = self._counters.get(number) or self._searches.get(number)
        if native is None:
            return delta.net(operator, delta.of(operator) if is_touched else None)
        rule = operator.body if isinstance(operator, Searched) else operator
        has_rule = isinstance(operator, Cycles) or any(isinstance(part, Matches) for part in walk(rule))
        if is_touched and has_rule and not native.holds(epoch) and self._budget.allows(pending, True):
            native.discard()
            with self._budget.spending(con, pending, True):
                return delta.net(operator, delta.of(rule))
        if isinstance(operator, Cycles):
            if not is_touched and not self._counters[number].is_at(epoch):
                native.discard()
            totals = self._count(con, number, delta.inputs, epoch) if is_touched else None
            return delta.net(operator, totals and operator.moved_to(totals, delta.stored))
        own = delta.net(operator, self._searches[number].changes(con, delta, epoch, delta.is_read))
        self._searches[number].release()
        return own

    def _whole(self, con: DuckDBPyConnection, number: int) -> str:
        if number in self._counters:
            return self._count(con, number, Inputs(self._rows, ()), None)
        if number in self._searches:
            return self._searches[number].rows(con, self._rows)
        return self._stages[number].operator.rows(self._rows)

    def _count(self, con: DuckDBPyConnection, number: int, inputs: Inputs, epoch: int | None) -> str:
        """A ring's totals, by its counter. DuckDB counts where a weight is too wide for that."""
        operator, live = self._stages[number].operator, self._counters[number]
        assert isinstance(operator, Cycles)
        for is_warm in (epoch is not None and live.holds(epoch), False, False):
            with suppress(Reload, CountOverflow):
                if is_warm:
                    live.move(relation(con, ring_edges.changes_sql(operator.query, inputs)).to_arrow_table())
                else:
                    with streamed(con, ring_edges.edges(operator.query, inputs.rows)) as edges:
                        live.load(edges)
                return f"({constants(tuple(n // operator.query.ring.divisor for n in live.counter.counts))})"
        live.discard()
        return operator.rows(inputs.rows)

    def _side(self, changes: str, sign: str) -> Reading:
        """The view's rows for those changes of the last stage that have this sign."""
        signed = f"(SELECT * REPLACE ({sign}{WEIGHT} AS {WEIGHT}) FROM {changes})"
        rows = inserted(signed, self._stages[-1].operator.columns)
        return Reading(algebra.output_sql(self._plan, f"({rows})"))
