"""Tells the kinds of call apart, and names the constructs that no operator has a rule for."""

import re

from sqlglot import exp

from ivm.duck.syntax import call_name, render
from ivm.planner.refusals import NotIncremental
from ivm.planner.stability import Calls

_EXPRESSIONS: dict[type[exp.Expr], str] = {
    exp.Columns: "a COLUMNS(...) expression",
    exp.Star: "`*` inside an expression",
}
_UNORDERED = re.compile(
    r"count.*|sum.*|avg|mean|min|max|median|quantile.*|(std|var|covar|regr|corr|bool|bit).*"
)


def check_clauses(query: exp.Expr) -> None:
    if not isinstance(query, exp.Select | exp.SetOperation | exp.Subquery | exp.Values):
        raise NotIncremental(f"`{render(query)[:40]}`")
    for clause in filter(None, (query.args.get("limit"), query.args.get("offset"))):
        if clause.find(exp.Query, exp.Column):
            raise NotIncremental("a subquery or a column in LIMIT or OFFSET")


def check_expression(expression: exp.Expr, calls: Calls) -> None:
    for node in expression.walk():
        if construct := _EXPRESSIONS.get(type(node)):
            raise NotIncremental(construct)
        is_own_macro = isinstance(node.parent, exp.Dot) and node.arg_key == "expression"
        if (name := call_name(node)) in calls.opaque and (is_own_macro or not is_unnest(node)):
            raise NotIncremental(f"the macro {name}(), which holds a window or an UNNEST,")


def called(node: exp.Expr) -> exp.Expr:
    """A call without its FILTER and its schema."""
    call = node.this if isinstance(node, exp.Filter) else node
    return call.expression if isinstance(call, exp.Dot) else call


def is_aggregate(node: exp.Expr, calls: Calls) -> bool:
    """Whether a node is the call of an aggregate over groups, and not over a window."""
    name = call_name(called(node))
    while node.parent and (called(node.parent) is called(node)):
        node = node.parent
    is_windowed = isinstance(node.parent, exp.Window) and node.arg_key == "this"
    return (name in calls.aggregates or name in ("grouping", "grouping_id")) and not is_windowed


def ignores_order(node: exp.Expr) -> bool:
    """Whether an aggregate gives the same result in any order of its rows, as far as rounding allows."""
    return bool(_UNORDERED.fullmatch(call_name(called(node))) or node.find(exp.Order))


def is_window(node: exp.Expr) -> bool:
    return isinstance(node, exp.Window)


def is_unnest(node: exp.Expr) -> bool:
    return call_name(node) in ("unnest", "unlist", "generate_subscripts", "regexp_split_to_table")


def has_aggregate(node: exp.Expr, calls: Calls) -> bool:
    """Whether an expression, or a SELECT in its own clauses, aggregates."""
    if isinstance(node, exp.Select):
        own = [*node.expressions, *filter(None, map(node.args.get, ("order", "qualify")))]
        grouped = bool(node.args.get("group") or node.args.get("having"))
        return grouped or any(has_aggregate(each, calls) for each in own)
    return any(is_aggregate(part, calls) for part in node.walk(prune=lambda n: isinstance(n, exp.Query)))


def is_one_row(query: exp.Expr, calls: Calls) -> bool:
    """Whether a query is sure to give exactly one row: it aggregates everything, and nothing follows."""
    if not isinstance(query, exp.Select):
        return False
    if any(query.args.get(clause) for clause in ("group", "having", "qualify", "limit", "offset")):
        return False
    own = [n for item in query.expressions for n in item.walk(prune=lambda n: isinstance(n, exp.Query))]
    if any(is_unnest(node) or call_name(node) in calls.opaque for node in own):
        return False
    return has_aggregate(query, calls) or not (query.args.get("from_") or query.args.get("where"))
