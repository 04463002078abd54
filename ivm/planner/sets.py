"""Plans DISTINCT, UNION, EXCEPT and INTERSECT."""

from dataclasses import replace

from sqlglot import exp

from ivm.duck.syntax import render, verbatim
from ivm.operators.distinct import Distinct
from ivm.operators.protocol import Operator
from ivm.operators.union_all import UnionAll
from ivm.planner import grouping
from ivm.planner.block import Block
from ivm.planner.context import Context
from ivm.planner.expression_types import inexact_columns
from ivm.planner.scopes import Item, pick
from ivm.quoting import fold


def branches(node: exp.Expr) -> list[exp.Expr]:
    """A chain of UNIONs is cast to one type at once. One in parentheses has a type of its own."""
    is_chain = isinstance(node, exp.Union) and isinstance(node.this, exp.Union)
    return [*(branches(node.this) if is_chain else [node.this]), node.expression]


def plan_set_operation(context: Context, node: exp.Expr, sides: list[Block]) -> Block:
    names = [item.name for item in sides[0].outputs]
    if node.args.get("by_name"):
        for side in sides[1:]:
            names += [item.name for item in side.outputs if fold(item.name) not in map(fold, names)]
        for side in sides:
            side.outputs = [pick(side.outputs, name) or Item(name, exp.Null()) for name in names]
    if isinstance(node, exp.Union):
        union = _union(sides)
        block = Block.over(distinct(context, union) if node.args.get("distinct") else union, names)
        block.has_ordered_input = any(side.order for side in sides)
        return block

    # Count each row on both sides.
    marked = [
        replace(side, outputs=[*side.outputs, Item("", verbatim(str(at)))]) for at, side in enumerate(sides)
    ]
    block = Block.over(_union(marked), [*names, ""])
    origin = block.outputs.pop().value
    block.groups = block.values
    left, right = (
        exp.Anonymous(this="count", expressions=[verbatim(f"nullif({render(origin)}, {other})")])
        for other in (1, 0)
    )
    block.outputs += [Item("", left), Item("", right)]
    grouping.aggregate(context, block)
    on_right, on_left = (render(block.outputs.pop().value) for _ in range(2))
    is_except = isinstance(node, exp.Except)
    if node.args.get("distinct"):
        block.conditions.append(verbatim(f"({on_left} > 0 AND {on_right} {'=' if is_except else '>'} 0)"))
    else:
        copies = f"{on_left} - {on_right}" if is_except else f"least({on_left}, {on_right})"
        block.unnest([verbatim(f"unnest(range({copies}))")])
    return block


def sort_position(node: exp.Expr, key: exp.Expr) -> int | None:
    """ORDER BY may name a column of a set operation as any of its SELECTs spells it."""
    if isinstance(node, exp.Subquery):
        return sort_position(node.this, key)
    if isinstance(node, exp.SetOperation):
        found = (sort_position(branch, key) for branch in branches(node) if not node.args.get("by_name"))
        return next((at for at in found if at is not None), None)
    for at, item in enumerate(node.expressions if isinstance(node, exp.Select) else ()):
        if item.is_star:
            break
        is_named = isinstance(key, exp.Column) and not key.table and fold(key.name) == fold(item.output_name)
        if is_named or render(item.unalias()) == render(key):
            return at
    return None


def deduplicate(context: Context, block: Block, keys: list[exp.Expr], place: str) -> None:
    """Make the block one that reads each combination of these values once."""
    rows = replace(block, outputs=[Item("", key) for key in keys])
    once = Block.over(distinct(context, rows.relation()), [""] * len(keys))
    grouping.regroup(block, once, dict(zip(map(block.key_text, keys), once.values, strict=True)), place)


def distinct(context: Context, relation: Operator) -> Distinct:
    if context.is_correlated(relation):  # then it is only ever run as a whole
        return Distinct((relation,), ())
    return Distinct((relation,), inexact_columns(relation, context.names.quoted_tables, context.binder))


def _union(sides: list[Block]) -> UnionAll:
    return UnionAll(tuple(side.relation() for side in sides))
