"""Plans FROM. An inner join of subqueries that only join, filter and project melts into one block."""

import re
from dataclasses import replace
from itertools import count

from sqlglot import exp

from ivm.duck.syntax import bare, call_name, conjuncts, render, verbatim
from ivm.duck.tokens import Path
from ivm.operators.expressions import is_ref, refs
from ivm.operators.scan import Scan
from ivm.operators.values import Values
from ivm.planner import grouping, ordering, sets, subqueries
from ivm.planner.block import Block
from ivm.planner.constructs import has_aggregate
from ivm.planner.context import Context, Subquery
from ivm.planner.joins import Side, plan_join, sealed
from ivm.planner.refusals import NotIncremental
from ivm.planner.scopes import Item, Scope, look_up, operand, pick, with_values
from ivm.planner.verbatim import plan_pivot, plan_recursion
from ivm.quoting import fold

MAX_JOIN = 16
MAX_SCANS = 64
_FLAT = re.compile(
    r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|BOOLEAN|VARCHAR|UUID|DATE|DECIMAL\([\d, ]+\)"
).fullmatch


def plan_from(context: Context, first: exp.Expr, joins: list[exp.Join], may_aggregate: bool = False) -> Side:
    """With `may_aggregate`, a subquery that stands alone may leave its grouping to the block."""
    left = _item(context, first, Side(Block(), Scope()), may_aggregate and not joins)
    for join in joins:
        left = _join(context, left, join)
        if len(left.block.inputs) > MAX_JOIN:
            raise NotIncremental(f"a join of more than {MAX_JOIN} relations")
    return left


def as_rows(context: Context, block: Block) -> Block:
    """A block that can be part of a join. GROUP BY without an aggregate is a way to write DISTINCT."""
    if block.groups and not block.having and not grouping.find_aggregates(context, block):
        keys = list({block.key_text(key): key for key in block.groups}.values())
        sets.deduplicate(context, block, keys, "outside an aggregate and outside GROUP BY")
        block.groups = None
    elif block.groups is not None:
        grouping.aggregate(context, block)
    ordering.plan_limit(block)
    return block


def _join(context: Context, left: Side, join: exp.Join) -> Side:
    if join.method == "POSITIONAL":
        raise NotIncremental("POSITIONAL JOIN")
    is_inner = not (join.side or join.method == "ASOF" or join.kind in ("SEMI", "ANTI"))
    right = _item(context, join.this, left, False, join)
    if right.block is left.block and not is_inner:  # a lateral subquery, which has been tested and padded
        return Side(left.block, left.scope + right.scope)
    if not is_inner:
        subqueries.hoist_conditions(context, left.block)
        subqueries.hoist_conditions(context, right.block)
        left, right = sealed(left), sealed(right)
    shared = [name.name for name in join.args.get("using") or ()]
    if join.method == "NATURAL":
        shared = [item.name for item in left.scope.star if pick(right.scope.star, item.name)]
    scope, conditions = left.scope + right.scope, []
    for name in shared:
        one, other = pick(left.scope.star, name), pick(right.scope.star, name)
        assert one is not None and other is not None
        first, second = (operand(context.budget.copy(item.value)) for item in (one, other))
        comparison = exp.GTE if join.method == "ASOF" and name is shared[-1] else exp.EQ
        conditions.append(exp.Paren(this=comparison(this=first, expression=second)))
        both = exp.Anonymous(this="COALESCE", expressions=[first.copy(), second.copy()])
        merged = {"RIGHT": Item(one.name, other.value), "FULL": Item(one.name, both)}.get(join.side, one)
        scope.star = [merged if item is one else item for item in scope.star if item is not other]
    written = conjuncts(context.bind(context, on, scope)) if (on := join.args.get("on")) else []
    tests: list[exp.Expr] = [*conditions, *written]
    if not is_inner:
        block = plan_join(context, join, [left.block, right.block], tests)
        return Side(block, left.scope if join.kind in ("SEMI", "ANTI") else scope)
    if right.block is not left.block:
        left.block.join(right.block)
    left.block.conditions += tests
    return Side(left.block, scope)


def _item(context: Context, node: exp.Expr, left: Side, alone: bool, join: exp.Join | None = None) -> Side:
    """One item of FROM. If it is lateral, it is planned into the block on its left."""
    outer, scans, is_lateral = context.outer, context.scans, False

    def find(column: exp.Column) -> exp.Expr | None:
        nonlocal is_lateral
        value = look_up(column, left.scope, context.budget)
        is_lateral |= value is not None
        return value

    with context.inside(find) as arguments:
        side = _own_item(context, node, alone)
        if is_lateral and join and join.side == "LEFT" and (on := join.args.get("on")) and not _is_true(on):
            side.block.conditions += conjuncts(context.bind(context, on, side.scope))
    if not arguments:
        return side
    if not is_lateral:
        context.scans = scans  # it reads only the queries around this one, whose parameters it shares
        with context.seeing(outer):
            return _own_item(context, node, alone)
    if len(side.scope.relations) != 1:
        raise NotIncremental("a lateral reference in a join in parentheses")
    return Side(left.block, _lateral(context, left.block, side, arguments, join))


def _lateral(
    context: Context, block: Block, side: Side, arguments: list[exp.Expr], join: exp.Join | None
) -> Scope:
    """Each row on the left gets the list of its partners, which is then unnested."""
    assert join is not None
    if join.kind in ("SEMI", "ANTI") or join.method == "ASOF" or (join.side and not join.args.get("on")):
        raise NotIncremental("a lateral join that is neither inner nor LEFT JOIN ... ON")
    subqueries.hoist_conditions(context, side.block)
    subqueries.hoist_conditions(context, block)
    [(path, items)] = side.scope.relations
    rows = side.block.select(item.value for item in items)
    if (lists := subqueries.unnested_lists(rows, arguments)) and not join.side:
        values = block.unnest(lists)
    else:
        form = "(SELECT list(_ivm_partner) FROM {} AS _ivm_partner)"
        partners = subqueries.call(
            context, Subquery("LATERAL", form, rows, frozenset(rows.columns)), arguments
        )
        change = subqueries.hoisted(context, block, [partners])
        assert change is not None
        listed = f"coalesce({render(change(partners))}, [NULL])" if join.side else render(change(partners))
        [partner] = block.unnest([verbatim(f"unnest({listed})")])
        values = [verbatim(f"({render(partner)}).{name}") for name in rows.columns]
    items = with_values(items, values)
    return Scope([(path, items)], items)


def _own_item(context: Context, node: exp.Expr, alone: bool) -> Side:
    """sqlglot hangs the joins in parentheses on their first item."""
    if joins := node.args.get("joins"):
        node.args["joins"] = None
        try:
            return plan_from(context, node, joins)
        finally:
            node.args["joins"] = joins
    pivots = node.args.get("pivots") or []
    if isinstance(node, exp.Subquery | exp.Table) and _is_join(node.this):
        if node.alias or pivots:
            raise NotIncremental("a join in parentheses with an alias or a PIVOT")
        return _own_item(context, node.this, alone)
    inner, path = _read(context, node)
    values = [*inner.values, *inner.having]
    if pivots or inner.limits or not (alone and any(has_aggregate(value, context.calls) for value in values)):
        inner = as_rows(context, inner)
    path = node.meta.get("path") or ((node.alias,) if node.alias else path)
    inner.outputs = renamed(inner.outputs, node.alias_column_names)
    for pivot in pivots:
        inner, path = plan_pivot(context, pivot, inner), (pivot.alias or "unnamed_pivot",)
    if call_name(node.this) and len(inner.outputs) == 1 and node.alias and not node.alias_column_names:
        inner.outputs = [Item(node.alias, inner.values[0], other_name=call_name(node.this))]
    if _blurs_keys(node, inner):
        as_rows(context, inner)
        inner.outputs = with_values(inner.outputs, inner.pack(inner.values))
    inner.inputs = {role: (name or "".join(path[-1:]), r) for role, (name, r) in inner.inputs.items()}
    items, inner.outputs = inner.outputs, []
    return Side(inner, Scope([(tuple(map(fold, path)), items)], items))


def _blurs_keys(node: exp.Expr, inner: Block) -> bool:
    """Whether the GROUP BY above a subquery would mean something else if its columns were spelled out.

    ALL skips a constant, though not a column that holds one. A grouping set makes a column NULL, though not
    another with the same value.
    """
    group = node.parent_select and node.parent_select.args.get("group")
    if not group:
        return False
    texts = list(map(render, inner.values))
    if group.find(exp.GroupingSets):
        return len(set(filter(is_ref, texts))) < len(texts)
    return bool(group.args.get("all")) and not all(map(refs, texts))


def _read(context: Context, node: exp.Expr) -> tuple[Block, Path]:
    target = context.names.target(node)
    if isinstance(target, int):
        context.scans += 1
        if context.scans > MAX_SCANS:
            raise NotIncremental(f"a query that reads tables in more than {MAX_SCANS} places")
        table = context.names.tables[target]
        block = Block.over(Scan(target, table.columns), [column.name for column in table.columns])
        block.outputs = [
            replace(item, may_have_fields=not _FLAT(column.type))
            for item, column in zip(block.outputs, table.columns, strict=True)
        ]
        return block, table.entry.path
    if target is not None:
        with context.seeing(None):
            if any(context.names.target(table) is target for table in target.find_all(exp.Table)):
                inner = plan_recursion(
                    context, target, lambda table: as_rows(context, _read(context, table)[0])
                )
            else:
                inner = context.query(context, target.this)
        inner.outputs = renamed(inner.outputs, target.alias_column_names)
        return inner, (target.alias,)
    if isinstance(node, exp.Table) and (name := call_name(node.this)):
        return _table_function(context, node), (name,)
    query = node.this if isinstance(node, exp.Subquery | exp.Table) else node
    return context.query(context, query), ("unnamed_subquery",)


def _table_function(context: Context, node: exp.Expr) -> Block:
    """unnest, range or generate_series. The last two also give lists, which serves where they are lateral."""
    name, call = call_name(node.this), context.bind(context, node.this, Scope())
    if name == "unnest" and len(call.expressions) > 1:
        raise NotIncremental("UNNEST with options in FROM")
    names = [name, *["ordinality"] * bool(node.args.get("ordinality"))]
    if not subqueries.needs_more(call):
        return Block.over(Values(render(call) + " WITH ORDINALITY" * (len(names) - 1), len(names)), names)
    block = Block(outputs=[Item("", operand(call.expressions[0]) if name == "unnest" else call)])
    subqueries.hoist_results(context, block)
    values = render(block.values[0])
    lists = [values, f"generate_series(1, len({values}))"][: len(names)]
    columns = block.unnest([verbatim(f"unnest({each})") for each in lists])
    block.outputs = list(map(Item, names, columns))
    return block


def _is_true(condition: exp.Expr) -> bool:
    return render(bare(condition)).upper() in ("TRUE", "(1 = 1)")


def _is_join(node: object) -> bool:
    return isinstance(node, exp.Table | exp.Subquery | exp.Values) and bool(node.args.get("joins"))


def renamed(items: list[Item], given: list[str]) -> list[Item]:
    """The columns under their new names. A name that is taken gets a number, as DuckDB gives it one."""
    result: list[Item] = []
    for at, item in enumerate(items):
        base = given[at] if at < len(given) else item.name
        candidates = (f"{base}_{number}" if number else base for number in count())
        result.append(
            replace(item, name=next(name for name in candidates if not pick(result, name)), other_name="")
        )
    return result
