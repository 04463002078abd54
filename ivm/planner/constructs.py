"""Names the constructs that have no delta rule here, so that only `recompute` can keep them."""

from sqlglot import exp

from ivm.duck.bound import SUMMABLE
from ivm.duck.opaque import prefix
from ivm.duck.syntax import call_name, render
from ivm.planner.refusals import NotIncremental
from ivm.planner.stability import Calls

_EXPRESSIONS: dict[type[exp.Expr], str] = {
    exp.Window: "a window function (OVER)",
    exp.Exists: "an EXISTS subquery",
    exp.Query: "a subquery in an expression",
    exp.Columns: "a COLUMNS(...) expression",
    exp.PositionalColumn: "a positional column (#1)",
    exp.Star: "`*` inside an expression",
    exp.Rollup: "ROLLUP, CUBE or GROUPING SETS",
    exp.Cube: "ROLLUP, CUBE or GROUPING SETS",
    exp.GroupingSets: "ROLLUP, CUBE or GROUPING SETS",
}


def check_clauses(query: exp.Expr) -> None:
    if isinstance(query, exp.Except | exp.Intersect | exp.Pivot):
        raise NotIncremental(query.key.upper())
    if not isinstance(query, exp.Select | exp.Union | exp.Subquery | exp.Values):
        raise NotIncremental(f"`{render(query)[:40]}`")
    if not isinstance(query, exp.Select) and (query.args.get("limit") or query.args.get("offset")):
        raise NotIncremental("a LIMIT in a subquery")
    if query.args.get("qualify"):
        raise NotIncremental("QUALIFY on a window function")
    distinct = query.args.get("distinct")
    if isinstance(distinct, exp.Distinct) and distinct.args.get("on"):
        raise NotIncremental("DISTINCT ON")
    if (group := query.args.get("group")) and group.find(exp.Rollup, exp.Cube, exp.GroupingSets):
        raise NotIncremental(_EXPRESSIONS[exp.Rollup])
    for clause in filter(None, (query.args.get("limit"), query.args.get("offset"))):
        if clause.find(exp.Query):
            raise NotIncremental("a subquery in LIMIT or OFFSET")


def check_join(join: exp.Join) -> None:
    method = "" if join.method == "NATURAL" else join.method
    kind = "" if join.kind in ("INNER", "CROSS") else join.kind
    if join.side and not method:
        raise NotIncremental(f"an outer join ({join.side} JOIN)")
    if method or kind:
        raise NotIncremental(f"{method or kind} JOIN")


def check_expression(expression: exp.Expr, calls: Calls) -> None:
    for node in expression.walk():
        for kind, construct in _EXPRESSIONS.items():
            if isinstance(node, kind):
                raise NotIncremental(construct)
        name = call_name(node)
        if name in ("unnest", "unlist", "grouping", "grouping_id"):
            raise NotIncremental(name.upper())
        if name in calls.opaque:
            raise NotIncremental(f"the macro {name}(), which is more than a function of one row,")
        if name in calls.aggregates - SUMMABLE:
            raise NotIncremental(f"the aggregate {name.upper()}")
        if name in SUMMABLE and any(
            prefix(_unordered(argument)) == "DISTINCT" for argument in node.expressions
        ):
            raise NotIncremental(f"{name.upper()}(DISTINCT ...)")


def has_aggregate(node: exp.Expr, calls: Calls, deep: bool = True) -> bool:
    """Whether an expression, or a SELECT in its own clauses, aggregates. Unless `deep`, whether it is one."""
    if not deep:
        return call_name(node.this if isinstance(node, exp.Filter) else node) in calls.aggregates
    if isinstance(node, exp.Select):
        own = [*node.expressions, *filter(None, [node.args.get("order")])]
        return bool(node.args.get("group") or node.args.get("having")) or any(
            has_aggregate(e, calls) for e in own
        )
    return any(call_name(call) in calls.aggregates for call in node.find_all(exp.Anonymous))


def is_one_row(query: exp.Expr, calls: Calls) -> bool:
    """Whether a query is sure to give exactly one row: it aggregates everything, and nothing follows."""
    if not isinstance(query, exp.Select):
        return False
    if any(query.args.get(clause) for clause in ("group", "having", "qualify", "limit", "offset")):
        return False
    own = [
        n
        for item in query.expressions
        for n in item.walk(prune=lambda n: isinstance(n, exp.Query | exp.Window))
    ]
    called = {call_name(node) for node in own}
    if called & (calls.opaque | {"unnest", "unlist"}):
        return False
    return bool(called & calls.aggregates) or not (query.args.get("from_") or query.args.get("where"))


def _unordered(argument: exp.Expr) -> exp.Expr:
    return argument.this if isinstance(argument, exp.Order) else argument
