"""The SQL that a plan stands for. It names base tables only through `Inputs`.

A view's *state* is what is stored of it: measures m0..mk by keys g0..gj, or the rows of a query that is
rerun. Where a function takes a `state`, that is an item of FROM.
"""

from ivm.duck.gates import only_if
from ivm.operators import cycles, ring_edges
from ivm.operators.protocol import Inputs
from ivm.operators.ring_edges import RingQuery
from ivm.planner.plan import JoinQuery, Plan, Rerun, Stages
from ivm.quoting import quote
from ivm.strategies.algebra import joins, reruns

#: Each has the function `state`, and those that take changes also `current`.
_RULES = {RingQuery: cycles, JoinQuery: joins, Rerun: reruns}


def state_sql(plan: Plan, inputs: Inputs) -> str:
    """The state, from the tables alone. Those of a plan with stages include the stages'."""
    if isinstance(plan.query, Stages):
        return f"FROM {plan.query.stages[-1].operator.rows(inputs.rows)}"
    return str(_RULES[type(plan.query)].state(plan.query, inputs))


def current_sql(plan: Plan, inputs: Inputs, state: str) -> str:
    """The state, from a stored one and the changes since."""
    return str(_RULES[type(plan.query)].current(plan.query, inputs, state))


def select_sql(plan: Plan, tables: tuple[str, ...]) -> str:
    """The view's own SELECT, over these tables."""
    return plan.select.text(tables)


def named_select_sql(plan: Plan, tables: tuple[str, ...]) -> str:
    """The same, with the view's names for its columns."""
    names = ", ".join(quote(column.name) for column in plan.columns)
    return f"SELECT * FROM ({select_sql(plan, tables)}) AS _ivm_q({names})"


def output_sql(plan: Plan, state: str, carry: str | None = None, gate: str | None = None) -> str:
    """The view's rows, or none unless `gate` holds.

    `carry` is a column of `state` that tells several states apart; it comes out last.
    """
    output = plan.output
    carried = [quote(carry)] if carry else []
    if output.merge_measures:
        keys = [*(f"{key} AS g{at}" for at, key in enumerate(output.shown_keys)), *carried]
        by = [*(f"_ivm_p.{key}" for key in output.group_keys), *carried]
        groups = f" GROUP BY {', '.join(by)}" if keys else ""
        live = " HAVING sum(_ivm_p.m0) > 0" if output.group_keys else ""
        state = f"(SELECT {', '.join([*keys, *output.merge_measures])} FROM {state} AS _ivm_p{groups}{live})"
    state = only_if(state, gate) if gate else state
    items = [
        f"{item} AS {quote(column.name)}" for item, column in zip(output.items, plan.columns, strict=True)
    ]
    where = f" WHERE {' AND '.join(output.conditions)}" if output.conditions else ""
    tail = f"{where} {output.order} {output.limit}".rstrip()
    return f"SELECT {', '.join(items + carried)} FROM {state} AS _ivm_s{tail}"


def edges_sql(plan: Plan, inputs: Inputs) -> str:
    """All of a ring's edges, as (relation, left, right, w0..wk)."""
    assert isinstance(plan.query, RingQuery)
    return ring_edges.edges(plan.query, inputs.rows)


def edge_changes_sql(plan: Plan, inputs: Inputs, ordered: bool = False) -> str:
    """The changes of a ring's edges.

    If `ordered`, the changes have `_ivm_seq`, the rows are those before them, and the result ends in `seq`.
    """
    assert isinstance(plan.query, RingQuery)
    return ring_edges.changes_sql(plan.query, inputs, ordered)
