"""A syntax tree to one block: a flat inner join with its conditions, groups and outputs.

The clauses of a SELECT are taken in the order in which they act. Each that is more than a join, a filter or a
projection becomes an operator below the block. Only the last grouping and the LIMIT are left to the caller.
"""

import re
from collections.abc import Callable
from functools import partial

from sqlglot import exp

from ivm.duck.binder import Binder
from ivm.duck.syntax import call_name, conjuncts, render, verbatim
from ivm.errors import Refusal
from ivm.operators.expressions import refs
from ivm.operators.search.rings import COLUMNS, RingsCall
from ivm.operators.values import Values
from ivm.planner import grouping, ordering, sets, subqueries
from ivm.planner.block import Block, outermost, replacing
from ivm.planner.constructs import (
    check_clauses,
    check_expression,
    has_aggregate,
    is_aggregate,
    is_unnest,
    is_window,
)
from ivm.planner.context import Context
from ivm.planner.from_clause import as_rows, plan_from
from ivm.planner.names import Names
from ivm.planner.refusals import NotIncremental
from ivm.planner.scopes import Item, Scope, expand_star, field_of, look_up, operand, pick, resolve
from ivm.planner.stability import Calls, is_clock
from ivm.quoting import fold

Bind = Callable[[exp.Expr], exp.Expr]

#: The values that leave all rows in. DuckDB prints LIMIT ALL as LIMIT NULL.
_NO_LIMITS = {"limit": ("NULL",), "offset": ("NULL", "0")}
_RECURSIVE = re.compile(r'"?recursive"? := true', re.IGNORECASE)


def flatten(
    tree: exp.Expr, names: Names, calls: Calls, binder: Binder, algorithm: str
) -> tuple[Block, Context]:
    context = Context(names, calls, binder, algorithm, _query, _bind)
    return _query(context, tree), context


def _query(context: Context, node: exp.Expr) -> Block:
    if meaning := node.meta.get("rings"):
        [edges] = node.args["with_"].expressions
        return Block.over(RingsCall((_rows(context, edges.this).relation(),), meaning), COLUMNS)
    check_clauses(node)
    if isinstance(node, exp.Select):
        return _select(context, node)
    if isinstance(node, exp.Values):
        rows = [_bind(context, row, Scope()) for row in node.expressions]
        if outermost(rows, subqueries.is_call):
            raise NotIncremental("a subquery in VALUES")
        width = len(rows[0].expressions)
        return Block.over(
            Values(f"(VALUES {', '.join(map(render, rows))})", width), [f"col{at}" for at in range(width)]
        )
    if isinstance(node, exp.Subquery):
        block = _query(context, node.this)
    else:
        block = sets.plan_set_operation(context, node, [_rows(context, each) for each in sets.branches(node)])
    if any(map(node.args.get, ("order", "limit", "offset"))):

        def bind(key: exp.Expr) -> exp.Expr:
            at = sets.sort_position(node, key)
            return _bind(context, key, Scope([], block.outputs)) if at is None else block.values[at]

        as_rows(context, block)
        _order(node, block, bind, [])
        _finish(context, block, None)
    return block


def _rows(context: Context, node: exp.Expr) -> Block:
    return as_rows(context, _query(context, node))


def _select(context: Context, node: exp.Expr) -> Block:
    block, scope, aggregates = Block(), Scope(), has_aggregate(node, context.calls)
    if source := node.args.get("from_"):
        block, scope = plan_from(context, source.this, node.args.get("joins") or [], not aggregates)
    block.has_ordered_input |= bool(block.order)
    if aggregates or node.args.get("joins") or node.args.get("distinct"):
        block.order = []
    aliases: list[Item] = []
    bind = partial(_bind, context, scope=scope, aliases=aliases)
    for item in node.expressions:
        own = item.this if isinstance(item, exp.Alias) else item
        if (fields := _fields(context, block, own, scope, bind)) is not None:
            block.outputs += fields
            continue
        block.outputs.append(
            Item(item.alias or (own.name if isinstance(own, exp.Column) else render(own)), bind(own))
        )
        if item.alias:
            aliases.insert(0, block.outputs[-1])
    if where := node.args.get("where"):
        tests = conjuncts(bind(where.this, is_filter=True))
        (block.conditions if block.groups is None else block.having).extend(tests)
    grouping_sets = _group(context, node, block, bind) if aggregates else None
    keys = set(map(render, block.groups or ()))
    if having := node.args.get("having"):
        block.having = conjuncts(bind(having.this, groups=keys, is_filter=True))
    if qualify := node.args.get("qualify"):
        block.qualify = conjuncts(bind(qualify.this, is_filter=True))
    _order(node, block, bind, aliases)
    distinct = node.args.get("distinct")
    if distinct and (on := distinct.args.get("on")):
        first = [key for each in on.expressions for key in _sort_keys(each, block, bind, aliases)]
        block.outputs += [Item("", key) for key in first]
    _finish(context, block, grouping_sets, is_last=not distinct)
    if distinct and on:
        _first_of_each(block, [block.outputs.pop().value for _ in first])
    elif distinct:
        sets.deduplicate(context, block, block.values, "in ORDER BY and not in SELECT DISTINCT")
    return block


def _fields(context: Context, block: Block, node: exp.Expr, scope: Scope, bind: Bind) -> list[Item] | None:
    """The columns of an item that can stand for several: `*`, `t.*`, `struct.*` or `unnest(struct)`."""
    if isinstance(node, exp.Column) and node.is_star and not node.db and not scope.columns_of([node.table]):
        fields = _of_struct(context, block, bind(exp.Column(this=node.args["table"].copy())))
        scope = Scope([((fold(node.table),), fields or [])])
    if node.is_star and isinstance(node, exp.Star | exp.Column):
        return expand_star(node, scope, bind)
    if call_name(node) not in ("unnest", "unlist"):
        return None
    value, options = bind(node.expressions[0]), [render(option) for option in node.expressions[1:]]
    if len(options) == 1 and _RECURSIVE.fullmatch(options[0]):
        elements = exp.Anonymous(this="unnest", expressions=[value.copy()])
        return _of_struct(context, block, value, True) or _of_struct(context, block, elements, True)
    return None if options else _of_struct(context, block, value)


def _of_struct(context: Context, block: Block, value: exp.Expr, is_deep: bool = False) -> list[Item] | None:
    fields = []
    for name in context.types(block).fields(block.freeze(value)):
        field = field_of(value.copy(), name)
        fields += (is_deep and _of_struct(context, block, field, True)) or [Item(name, field)]
    return fields or None


def _finish(
    context: Context, block: Block, grouping_sets: list[list[exp.Expr]] | None, is_last: bool = True
) -> None:
    """Plan all that lies between WHERE and DISTINCT. A grouping that nothing follows is left as it is."""

    def is_operator(node: exp.Expr) -> bool:
        return subqueries.is_call(node) or is_window(node) or is_unnest(node)

    subqueries.hoist_conditions(context, block)
    if block.groups is not None:
        _hoist_below_groups(context, block, grouping_sets or [])
        if is_last and not (grouping_sets or block.qualify or outermost(block.results, is_operator)):
            return
        grouping.aggregate(context, block, grouping_sets)
        subqueries.hoist_conditions(context, block)
    subqueries.hoist_results(context, block)
    ordering.plan_windows(block)
    subqueries.hoist_results(context, block)
    block.conditions, block.qualify = block.conditions + block.qualify, []
    if change := _unnested(context, block, block.results):
        block.rewrite(change)
        subqueries.hoist_results(context, block)
    if outermost([*block.results, *block.conditions], is_operator):
        raise NotIncremental("a subquery, a window and an UNNEST inside each other")


def _unnested(context: Context, block: Block, roots: list[exp.Expr]) -> Bind | None:
    """Give the block a column for each UNNEST in these. Returns what puts those in."""
    if not (calls := outermost(roots, is_unnest)):
        return None
    if not context.types(block).are_single(list(map(block.freeze, calls))):
        raise NotIncremental("this UNNEST of a struct")
    return replacing(is_unnest, dict(zip(map(render, calls), block.unnest(calls), strict=True)))


def _hoist_below_groups(context: Context, block: Block, grouping_sets: list[list[exp.Expr]]) -> None:
    """Plan the subqueries in keys and in the arguments of aggregates."""
    assert block.groups is not None
    while change := subqueries.hoisted(context, block, block.groups) or _unnested(
        context, block, block.groups
    ):
        block.rewrite(change)
        for keys in (block.groups, *grouping_sets):
            keys[:] = [key.transform(change) for key in keys]
    while change := subqueries.hoisted(context, block, grouping.find_aggregates(context, block)):
        block.rewrite(lambda node: node.transform(change) if is_aggregate(node, context.calls) else node)


def _first_of_each(block: Block, keys: list[exp.Expr]) -> None:
    """DISTINCT ON."""
    order = exp.Order(expressions=[ordered.copy() for ordered in block.order]) if block.order else None
    number = exp.Anonymous(this="row_number", expressions=[])
    window = exp.Window(this=number, partition_by=[key.copy() for key in keys], order=order, over="OVER")
    block.qualify = [exp.Paren(this=exp.EQ(this=window, expression=exp.Literal.number(1)))]
    ordering.plan_windows(block)
    block.conditions, block.qualify = block.conditions + block.qualify, []


def _bind(
    context: Context,
    node: exp.Expr,
    scope: Scope,
    aliases: list[Item] | None = None,
    groups: set[str] | None = None,
    is_filter: bool = False,
) -> exp.Expr:
    """With `groups`, as in HAVING: outside an aggregate, an alias goes before a column that is no key."""

    def alias(column: exp.Column) -> exp.Expr | None:
        item = None if column.table else pick(aliases or [], column.name)
        if item and (found := scope.find([column.name])):
            inside = any(is_aggregate(above, context.calls) for above in _ancestors(column))
            if groups is None or inside or render(found[0].value) in groups:
                return None
        return item.value if item else None

    find, plan = partial(look_up, scope=scope, budget=context.budget, alias=alias), partial(_rows, context)
    root = exp.Paren(this=node.copy())
    for part in [part for part in root.dfs(prune=subqueries.is_subquery) if subqueries.is_subquery(part)]:
        if isinstance(part, exp.Binary):
            is_test = is_filter and all(isinstance(above, exp.Paren | exp.And) for above in _ancestors(part))
            left = _bind(context, part.this, scope, aliases, groups)
            part.replace(subqueries.any_as_calls(context, part, left, plan, find, is_test))
        else:
            part.replace(subqueries.as_call(context, part, plan, find))
    check_expression(root, context.calls)
    resolve(root, scope, lambda column: find(column) or (context.outer and context.outer(column)))
    for clock in [part for part in root.dfs(prune=is_clock) if is_clock(part)]:
        if not context.calls.moves:
            raise Refusal(f"{clock.name} is both the clock and the name of a column; rename that column")
        clock.replace(subqueries.clock_call(context, clock))
    bound: exp.Expr = root.this.pop()
    return bound


def _group(context: Context, node: exp.Expr, block: Block, bind: Bind) -> list[list[exp.Expr]] | None:
    """Set the block's keys. Returns the grouping sets, if there are several."""
    spellings: set[str] = set()

    def keys(written: exp.Expr) -> list[exp.Expr]:
        if isinstance(written, exp.Tuple):
            return [key for each in written.expressions for key in keys(each)]
        spellings.add(fold(render(written)))
        return [block.outputs[int(written.name) - 1].value if written.is_int else bind(written)]

    group = node.args.get("group") or exp.Group()
    if group.args.get("all"):
        plain = [v for v in block.values if not has_aggregate(v, context.calls) and not v.find(exp.Window)]
        block.groups = [value for value in plain if refs(render(value))]
        clauses = [*node.expressions, *filter(None, map(node.args.get, ("order", "qualify")))]
        if not (
            block.groups or node.args.get("having") or any(has_aggregate(c, context.calls) for c in clauses)
        ):
            block.groups = None
        return None
    # DuckDB has spelled out ROLLUP and CUBE, and multiplied all the sets into one list.
    listed = group.find(exp.GroupingSets)
    if listed is None or listed.parent is not group:
        block.groups = keys(exp.Tuple(expressions=[key.copy() for key in group.expressions]))
        return None
    grouping_sets = [keys(each.this if isinstance(each, exp.Paren) else each) for each in listed.expressions]
    block.groups = [key for chosen in grouping_sets for key in chosen]
    if not all(refs(render(key)) or outermost([key], subqueries.is_call) for key in block.groups):
        raise NotIncremental("a constant in a grouping set")
    if len(set(map(block.key_text, block.groups))) < len(spellings):
        raise NotIncremental("a key of grouping sets that is written in two ways")
    return grouping_sets


def _order(node: exp.Expr, block: Block, bind: Bind, aliases: list[Item]) -> None:
    """A SELECT without an order of its own keeps that of its only subquery, as it does in DuckDB."""
    clauses = {key: node.args.get(key) for key in _NO_LIMITS}
    block.limits = {key: c for key, c in clauses.items() if c and render(c.expression) not in _NO_LIMITS[key]}
    if order := node.args.get("order"):
        block.order = [
            exp.Ordered(**{**ordered.copy().args, "this": operand(key.copy())})
            for ordered in order.expressions
            for key in _sort_keys(ordered.this, block, bind, aliases)
        ]


def _sort_keys(key: exp.Expr, block: Block, bind: Bind, aliases: list[Item]) -> list[exp.Expr]:
    if isinstance(key, exp.Columns) and render(key) == "COLUMNS(*)":
        return block.values
    if key.is_int or isinstance(key, exp.PositionalColumn):
        return [block.values[int(key.name) - 1]]
    if isinstance(key, exp.Collate):
        [inner] = _sort_keys(key.this, block, bind, aliases)
        return [exp.Collate(this=operand(inner.copy()), expression=verbatim(render(key.expression)))]
    item = pick(aliases + block.outputs, key.name) if isinstance(key, exp.Column) and not key.table else None
    return [item.value if item else bind(key)]


def _ancestors(node: exp.Expr) -> list[exp.Expr]:
    return [node.parent, *_ancestors(node.parent)] if node.parent else []
