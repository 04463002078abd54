"""The state of a query that is simply run again: its rows."""

from ivm.operators.expressions import column_names
from ivm.operators.protocol import Inputs
from ivm.planner.plan import Rerun


def state(query: Rerun, inputs: Inputs) -> str:
    place = ", row_number() OVER () AS place" if query.ordered else ""
    names = ", ".join(column_names(query.width))
    return f"SELECT *{place} FROM ({query.text(inputs.rows)}) AS _ivm_q({names})"
