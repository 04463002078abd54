"""The state of a query that is simply run again: its rows."""

from ivm.duck.gates import any_row, gated
from ivm.operators.expressions import column_names
from ivm.operators.protocol import Inputs
from ivm.planner.plan import Rerun


def text(query: Rerun, tables: tuple[str, ...]) -> str:
    return "".join(tables[part] if isinstance(part, int) else part for part in query.parts)


def state(query: Rerun, inputs: Inputs) -> str:
    place = ", row_number() OVER () AS place" if query.ordered else ""
    names = ", ".join(column_names(query.width))
    return f"SELECT *{place} FROM ({text(query, inputs.rows)}) AS _ivm_q({names})"


def current(query: Rerun, inputs: Inputs, stored: str) -> str:
    return (
        f"SELECT * FROM {stored} WHERE NOT {any_row(inputs.changes)} UNION ALL {_if_changed(query, inputs)}"
    )


def refresh(query: Rerun, inputs: Inputs, stored: str) -> list[str]:
    return [
        f"DELETE FROM {stored} WHERE {any_row(inputs.changes)}",
        f"INSERT INTO {stored} {_if_changed(query, inputs)}",
    ]


def _if_changed(query: Rerun, inputs: Inputs) -> str:
    changed = any_row(inputs.changes)
    rerun = state(query, inputs._replace(rows=tuple(gated(table, changed) for table in inputs.rows)))
    return f"SELECT * FROM ({rerun}) AS _ivm_r WHERE {changed}"
