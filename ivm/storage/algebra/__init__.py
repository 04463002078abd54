"""The SQL that a plan stands for. It names base tables only through `Inputs`.

A view's *state* is what is stored of it: measures m0..mk by keys g0..gj, or the rows of a query that is
rerun. Where a function takes a `state`, that is an item of FROM.
"""

from ivm.planner.plan import JoinQuery, Plan, RingQuery
from ivm.quoting import quote
from ivm.storage.algebra import edges, joins, reruns, rings
from ivm.storage.algebra.changes import Changes
from ivm.storage.algebra.inputs import Inputs, any_row, only_if

__all__ = [
    "Inputs",
    "changed_sql",
    "current_sql",
    "edge_changes_sql",
    "edges_sql",
    "output_sql",
    "refresh_sql",
    "select_sql",
    "state_sql",
]


def state_sql(plan: Plan, inputs: Inputs) -> str:
    """The state, from the tables alone."""
    query = plan.query
    if isinstance(query, RingQuery):
        return rings.state(query, inputs)
    if isinstance(query, JoinQuery):
        return joins.state(query, inputs)
    return reruns.state(plan, query, inputs.rows)


def current_sql(plan: Plan, inputs: Inputs, state: str) -> str:
    """The state, from a stored one and the changes since."""
    query = plan.query
    if isinstance(query, RingQuery):
        sums = ", ".join(f"_ivm_s.{name} + _ivm_d.{name} AS {name}" for name in rings.measures(query))
        return f"SELECT {sums} FROM {state} AS _ivm_s, ({rings.delta(plan, query, inputs)}) AS _ivm_d"
    if isinstance(query, JoinQuery):
        return joins.current(plan, query, inputs, state)
    return reruns.current(plan, query, inputs, state)


def changed_sql(inputs: Inputs) -> str:
    """One row, for `Inputs.changed`. There must be at least one source."""
    return f"SELECT {', '.join(any_row([changes]) for changes in inputs.changes)}"


def refresh_sql(plan: Plan, inputs: Inputs, state: str) -> list[str]:
    """Statements that add the changes to the table `state`, in one transaction."""
    query = plan.query
    if isinstance(query, RingQuery):
        return [joins.add_to_row(state, rings.delta(plan, query, inputs), rings.measures(query))]
    if isinstance(query, JoinQuery):
        return [joins.refresh(plan, query, inputs, state)]
    return reruns.refresh(plan, query, inputs, state)


def select_sql(plan: Plan, tables: tuple[str, ...]) -> str:
    """The view's own SELECT, over these tables."""
    return reruns.text(plan.select, tables)


def output_sql(plan: Plan, state: str, carry: str | None = None, gate: str | None = None) -> str:
    """The view's rows, or none unless `gate` holds.

    `carry` is a column of `state` that tells several states apart; it comes out last.
    """
    output = plan.output
    carried = [quote(carry)] if carry else []
    if output.merge_measures:
        keys = [*output.merge_keys, *carried]
        groups = f" GROUP BY {', '.join(str(at + 1) for at in range(len(keys)))}" if keys else ""
        live = " HAVING sum(_ivm_p.m0) > 0" if output.merge_keys else ""
        state = f"(SELECT {', '.join([*keys, *output.merge_measures])} FROM {state} AS _ivm_p{groups}{live})"
    state = only_if(state, gate) if gate else state
    items = [
        f"{item} AS {quote(column.name)}" for item, column in zip(output.items, plan.columns, strict=True)
    ]
    where = f" WHERE {' AND '.join(output.conditions)}" if output.conditions else ""
    return f"SELECT {', '.join(items + carried)} FROM {state} AS _ivm_s{where} {output.tail}".rstrip()


def edges_sql(plan: Plan, inputs: Inputs) -> str:
    """All of a ring's edges, as (relation, left, right, w0..wk)."""
    assert isinstance(plan.query, RingQuery)
    return edges.edges(plan.query, inputs.rows)


def edge_changes_sql(plan: Plan, inputs: Inputs, ordered: bool = False) -> str:
    """The changes of a ring's edges.

    If `ordered`, the changes have `_ivm_seq`, the rows are those before them, and the result ends in `seq`.
    """
    assert isinstance(plan.query, RingQuery)
    changes = Changes(
        plan.sources, inputs, "ordered" if ordered else "units" if edges.may_fail(plan.query) else "raw"
    )
    sql = changes.statement(edges.edge_changes(plan.query, changes))
    return f"SELECT * FROM ({sql}) AS _ivm_e ORDER BY seq ASC" if ordered else sql
