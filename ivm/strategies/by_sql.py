"""Keeps a view's state by SQL alone: the algorithms `delta` and `recompute`."""

from duckdb import DuckDBPyConnection

from ivm.capture.pending import Pending
from ivm.duck.repeated import again
from ivm.operators.protocol import Inputs
from ivm.planner.plan import JoinQuery, Plan, Rerun
from ivm.quoting import quote
from ivm.storage.layout import ViewLayout
from ivm.strategies import algebra
from ivm.strategies.algebra import joins
from ivm.strategies.protocol import Reading, Strategy, ViewChanges

#: A delta query gives way to a recount when the changes pass this fraction of the rows.
LARGE_BATCH = 0.25
_BOUNDS = {
    "delta": "the size of the join of the changes with the tables",
    "recompute": "one run of the query, whenever its tables have changed",
}
_DELTA = quote("temp", "main", "_ivm_delta")


class SqlStrategy(Strategy):
    def __init__(self, plan: Plan, layout: ViewLayout) -> None:
        self._plan, self._state = plan, layout.state
        self._inputs = Inputs.of(layout, layout.logged)
        self._stored = Reading(algebra.output_sql(plan, layout.state))

    def first_state(self, con: DuckDBPyConnection) -> str:
        return algebra.state_sql(self._plan, self._inputs)

    def refresh(
        self, con: DuckDBPyConnection, pending: Pending, wants_changes: bool
    ) -> tuple[Reading, ViewChanges | None]:
        plan, state, inputs, affected = self._plan, self._state, self._inputs, self._stored
        temporary = []
        most = 0 if isinstance(plan.query, Rerun) else LARGE_BATCH * pending.size
        if pending.needs_recount or pending.changes > most or plan.moves:
            statements = [f"DELETE FROM {state}", f"INSERT INTO {state} FROM ({self.first_state(con)})"]
        elif not pending.changes:
            return self._stored, None
        else:
            inputs = inputs._replace(changed=pending.changed)
            statements = algebra.refresh_sql(plan, inputs, state)
            # Under a LIMIT, a group that no change touches may come or go too.
            if (
                wants_changes
                and isinstance(plan.query, JoinQuery)
                and plan.output.group_keys
                and not plan.output.limit
            ):
                con.execute(f"CREATE OR REPLACE TEMP TABLE {_DELTA} AS {joins.delta(plan.query, inputs)}")
                temporary.append(_DELTA)
                statements = [joins.add(plan.query, state, f"FROM {_DELTA}")]
                affected = Reading(
                    algebra.output_sql(plan, joins.touched(plan.output.group_keys, state, _DELTA))
                )
        changes = ViewChanges.starting(con, affected, *temporary) if wants_changes else None
        for statement in statements:
            again(con, statement).fetchall()
        return self._stored, changes

    def read(self, con: DuckDBPyConnection, pending: Pending, may_fail: bool) -> Reading | None:
        return self._stored if pending.is_empty and not self._plan.moves else None

    def explain(self, con: DuckDBPyConnection, pending: Pending, may_fail: bool) -> dict[str, str]:
        return {
            "bound": _BOUNDS[self._plan.algorithm],
            "memory": "none: the state is a table of the database",
        }
