"""Keeps a tree of operators. Each stage's changes are worked out, stored, and passed to the next."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from duckdb import DuckDBPyConnection

from ivm.capture.pending import Pending
from ivm.counting.keyed import Reload, RingSpec
from ivm.counting.registry import DEFAULT_ALGORITHM
from ivm.duck.arrow import streamed
from ivm.duck.connection import relation, row
from ivm.duck.repeated import again
from ivm.errors import CountOverflow
from ivm.operators import ring_edges
from ivm.operators.bags import inserted, listed, netted, same
from ivm.operators.cycles import Cycles
from ivm.operators.expressions import WEIGHT, spelling
from ivm.operators.protocol import Delta, Inputs, walk
from ivm.operators.scan import may_change
from ivm.operators.search import Searched
from ivm.planner.plan import Plan, Stage, Stages
from ivm.quoting import quote
from ivm.storage.layout import ViewLayout
from ivm.strategies import algebra
from ivm.strategies.by_sql import LARGE_BATCH
from ivm.strategies.counter.live import LiveCounter
from ivm.strategies.counter.strategy import constants
from ivm.strategies.options import OTHER_ALGORITHMS, Options
from ivm.strategies.protocol import NeedsRecount, Reading, Rows, Strategy, ViewChanges

if TYPE_CHECKING:
    from ivm.strategies.search.live import LiveSearch


class StagedStrategy(Strategy):
    def __init__(self, plan: Plan, layout: ViewLayout, options: Options) -> None:
        assert isinstance(plan.query, Stages)
        self._plan, self._layout, self._stages = plan, layout, plan.query.stages
        self._tables = layout.stage_tables(len(self._stages))
        logged = Inputs.of(layout, layout.logged)
        self._logs, self._rows = logged.changes, (*logged.rows, *self._tables)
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
            con.execute(f"DELETE FROM {table}; INSERT INTO {table} FROM {self._whole(con, number)}")
        return f"FROM {self._whole(con, len(self._stages) - 1)}"

    def refresh(
        self, con: DuckDBPyConnection, pending: Pending, wants_changes: bool
    ) -> tuple[Reading, ViewChanges | None]:
        if not pending.needs_recount and pending.changes <= LARGE_BATCH * max(pending.size, 1):
            return self._stored, self._pass_changes(con, pending, wants_changes)
        changes = ViewChanges.starting(con, self._stored) if wants_changes else None
        state = self._layout.state
        con.execute(f"DELETE FROM {state}; INSERT INTO {state} {self.first_state(con)}")
        for search in self._searches.values():
            search.release()
        return self._stored, changes

    def committed(self, epoch: int) -> None:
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
        changed, shrunk = list(pending.changed), list(pending.shrunk)
        changes, temporary = list(self._logs), []
        for number, stage in enumerate(self._stages):
            inputs = Inputs(self._rows, tuple(changes), tuple(changed), tuple(shrunk))
            own, count, lost = quote("temp", "main", f"_ivm_changes{number}"), 0, 0
            is_read = wants_changes or number + 1 < len(self._stages)
            if (sql := self._changes(con, number, inputs, pending.epoch, is_read)) is not None:
                [(count,)] = again(con, f"CREATE OR REPLACE TEMP TABLE {own} AS {sql}").fetchall()
                temporary.append(own)
            if number in self._searches:
                self._searches[number].release()
            if count:
                lost = _store(lambda sql: again(con, sql).fetchall(), stage, self._tables[number], own)
            changed.append(bool(count))
            shrunk.append(bool(lost))
            changes.append(own if count else f"(SELECT *, 0 AS {WEIGHT} FROM {self._tables[number]} LIMIT 0)")
        if wants_changes and changed[-1]:
            return ViewChanges(self._side(own, "-"), self._side(own, "+"), tuple(temporary))
        for table in temporary:
            con.execute(f"DROP TABLE {table}")
        return None

    def _changes(
        self, con: DuckDBPyConnection, number: int, inputs: Inputs, epoch: int, is_read: bool
    ) -> str | None:
        """A query for one stage's net changes, or None if it has none."""
        operator, columns = self._stages[number]
        delta = Delta(inputs, "netted", self._tables[number], [c.name for c in columns if not c.exact])
        is_touched = may_change(operator, delta) or any(part.moves for part in walk(operator))
        if isinstance(operator, Cycles):
            totals = self._count(con, number, inputs, epoch) if is_touched else None
            if not is_touched and not self._counters[number].is_at(epoch):
                self._counters[number].discard()
            changes = totals and operator.moved_to(totals, delta.stored)
        elif number in self._searches:
            changes = self._searches[number].changes(con, delta, epoch, is_read)
        else:
            changes = delta.of(operator) if is_touched else None
        return changes and delta.statement(netted(changes, operator.columns, delta.inexact))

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


def _store(run: Callable[[str], Rows], stage: Stage, table: str, changes: str) -> int:
    """Add net changes to a stage's table. Returns the number of rows that it has lost."""
    columns = stage.operator.columns
    [(lost, greatest)] = run(f"SELECT -sum(least({WEIGHT}, 0)), max({WEIGHT}) FROM {changes}")
    if lost:
        inexact = [column.name for column in stage.columns if not column.exact]
        tests = [f"{spelling(f'_ivm_s.{c}')} IS NOT DISTINCT FROM {spelling(f'_ivm_d.{c}')}" for c in inexact]
        matches = " AND ".join([f"{WEIGHT} < 0", same(columns, "_ivm_s", "_ivm_d"), *tests])
        copies = f"""
            SELECT _ivm_s.rowid FROM {table} AS _ivm_s JOIN {changes} AS _ivm_d ON {matches}
            QUALIFY row_number() OVER (PARTITION BY _ivm_d.rowid) <= -{WEIGHT}"""
        rows = f"USING {changes} AS _ivm_d WHERE {matches}"
        rows = rows if stage.operator.is_unique else f"WHERE rowid IN ({copies})"
        if run(f"DELETE FROM {table} AS _ivm_s {rows}") != [(lost,)]:
            raise NeedsRecount(f"{table} lacks a row that was to leave it")
    if greatest > 0:
        once = f"SELECT {listed(columns)} FROM {changes} WHERE {WEIGHT} > 0"
        run(f"INSERT INTO {table} {once if greatest == 1 else inserted(changes, columns)}")
    return int(lost)
