"""The state of a query that is simply run again: its rows."""

from ivm.planner.plan import Plan, Rerun
from ivm.planner.relations import column_names
from ivm.storage.algebra.inputs import Inputs, any_row, gated


def text(query: Rerun, tables: tuple[str, ...]) -> str:
    return "".join(tables[part] if isinstance(part, int) else part for part in query.parts)


def state(plan: Plan, query: Rerun, tables: tuple[str, ...]) -> str:
    place = ", row_number() OVER () AS place" if query.ordered else ""
    names = ", ".join(column_names(len(plan.columns)))
    return f"SELECT *{place} FROM ({text(query, tables)}) AS _ivm_q({names})"


def current(plan: Plan, query: Rerun, inputs: Inputs, stored: str) -> str:
    changed = any_row(inputs.changes)
    names = ", ".join(column_names(len(plan.columns)) + ["place"] * query.ordered)
    rerun = state(plan, query, tuple(gated(table, changed) for table in inputs.rows))
    return (
        f"SELECT {names} FROM {stored} AS _ivm_s WHERE NOT {changed} "
        f"UNION ALL SELECT * FROM ({rerun}) AS _ivm_r WHERE {changed}"
    )


def refresh(plan: Plan, query: Rerun, inputs: Inputs, stored: str) -> list[str]:
    changed = any_row(inputs.changes)
    rerun = state(plan, query, tuple(gated(table, changed) for table in inputs.rows))
    return [
        f"DELETE FROM {stored} WHERE {changed}",
        f"INSERT INTO {stored} BY NAME SELECT * FROM ({rerun}) AS _ivm_r WHERE {changed}",
    ]
