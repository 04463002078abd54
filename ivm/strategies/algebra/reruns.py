"""The state of a query that is simply run again: its rows."""

from ivm.operators.expressions import column_names
from ivm.operators.protocol import Inputs
from ivm.planner.plan import Rerun


def text(query: Rerun, tables: tuple[str, ...]) -> str:
    return "".join(tables[part] if isinstance(part, int) else part for part in query.parts)


def state(query: Rerun, inputs: Inputs) -> str:
    place = ", row_number() OVER () AS place" if query.ordered else ""
    names = ", ".join(column_names(query.width))
    return f"SELECT *{place} FROM ({text(query, inputs.rows)}) AS _ivm_q({names})"
