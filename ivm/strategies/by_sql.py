"""Keeps a view's state by SQL alone: the algorithms `delta` and `recompute`."""

from collections.abc import Sequence

from duckdb import DuckDBPyConnection

from ivm.capture.pending import Pending
from ivm.duck.repeated import again
from ivm.operators import cycles
from ivm.operators.protocol import Inputs
from ivm.operators.ring_edges import RingQuery
from ivm.operators.sums import Sums
from ivm.planner.plan import JoinQuery, Plan, Rerun
from ivm.storage.layout import ViewLayout
from ivm.strategies import algebra
from ivm.strategies.algebra import joins
from ivm.strategies.protocol import Quick, Reading, Strategy, ViewChanges
from ivm.strategies.steps.delta import Steps, is_sized
from ivm.strategies.steps.tables import ViewTables

#: A delta query gives way to a recount when the changes pass this fraction of the rows.
LARGE_BATCH = 0.25
_BOUNDS = {
    "delta": "the size of the join of the changes with the tables",
    "recompute": "one run of the query, whenever its tables have changed",
}


class SqlStrategy(Strategy):
    def __init__(self, plan: Plan, layout: ViewLayout) -> None:
        self._plan, self._state = plan, layout.state
        self.large_batch = 0 if isinstance(plan.query, Rerun) else LARGE_BATCH
        self._inputs = Inputs.of(layout, layout.logged)
        self._stored = Reading(algebra.output_sql(plan, layout.state))
        self._is_sized = isinstance(plan.query, JoinQuery) and is_sized(plan.query.sums)
        self._tables = ViewTables(
            layout, {layout.state: plan.query.sums.key if isinstance(plan.query, JoinQuery) else ()}
        )

    def first_state(self, con: DuckDBPyConnection) -> str:
        return algebra.state_sql(self._plan, self._inputs)

    def read_quickly(self, con: DuckDBPyConnection, watched: Sequence[str]) -> Quick:
        return self._tables.read_quickly(con, self._stored, watched)

    def installed(self, con: DuckDBPyConnection) -> None:
        self._tables.index(con)

    def refresh(
        self, con: DuckDBPyConnection, pending: Pending, wants_changes: bool
    ) -> tuple[Reading, ViewChanges | None]:
        plan, state = self._plan, self._state
        is_whole = pending.needs_recount or pending.changes > self.large_batch * pending.size or plan.moves
        inputs = self._inputs._replace(changed=pending.changed, shrunk=pending.shrunk, netted=pending.netted)
        if not is_whole and isinstance(plan.query, JoinQuery):
            self._tables.follow(con, pending)
            changes = self._add(con, plan.query.sums, inputs, wants_changes) if pending.changes else None
            return self._tables.reading(self._stored), changes
        if not is_whole and not pending.changes:
            return self._stored, None
        changes = ViewChanges.starting(con, self._stored) if wants_changes else None
        if is_whole:
            self._tables.empty(con, state)
            again(con, f"INSERT INTO {state} FROM ({self.first_state(con)})").fetchall()
        else:
            assert isinstance(plan.query, RingQuery)
            again(con, cycles.refresh(plan.query, inputs, state)).fetchall()
        return self._stored, changes

    def committed(self, epoch: int) -> None:
        self._tables.committed(epoch)

    def read(self, con: DuckDBPyConnection, pending: Pending, may_fail: bool) -> Reading | None:
        return self._stored if pending.is_empty and not self._plan.moves else None

    def explain(self, con: DuckDBPyConnection, pending: Pending, may_fail: bool) -> dict[str, str]:
        return {
            "bound": _BOUNDS[self._plan.algorithm],
            "memory": "none: the state is a table of the database",
        }

    def _add(
        self, con: DuckDBPyConnection, sums: Sums, inputs: Inputs, wants_changes: bool
    ) -> ViewChanges | None:
        state, output, changes = self._state, self._plan.output, None
        scratch = self._tables.scratch(con)
        scratch.is_sized = self._is_sized
        delta = Steps(scratch, inputs, state, {})
        terms = sums.terms(delta)
        if terms and not sums.keys and not wants_changes:
            delta.add(sums, f"({sums.summed(terms)})")
        elif added := sums.added(terms, delta):
            if wants_changes:
                # Under a LIMIT, a group that no change touches may come or go too.
                groups = state if output.limit else joins.touched(output.group_keys, delta, added)
                rows = f"FROM ({algebra.output_sql(self._plan, groups)})"
                before = Reading(f"FROM {delta.few(rows)}")
                changes = ViewChanges(before, Reading(rows), scratch.clear)
            delta.add(sums, added)
        if changes is None:
            scratch.clear()
        return changes
