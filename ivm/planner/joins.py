"""Plans the joins that are not inner. Each side is a block, with the scope of its columns."""

from typing import NamedTuple

from sqlglot import exp

from ivm.duck.syntax import conjuncts
from ivm.operators.expressions import Ref, Sql, alias, gap, roles, substitute
from ivm.operators.lookup import Lookup
from ivm.operators.outer_join import MATCHED, OuterJoin
from ivm.operators.protocol import Operator
from ivm.operators.select import Select
from ivm.operators.union_all import UnionAll
from ivm.planner import subqueries
from ivm.planner.block import Block, outermost
from ivm.planner.context import Context
from ivm.planner.refusals import NotIncremental
from ivm.planner.scopes import Scope, with_values


class Side(NamedTuple):
    block: Block
    scope: Scope


def sealed(side: Side) -> Side:
    """The side with each column computed before the join, so that padding makes even a constant NULL."""
    block, scope = side
    items = list(dict.fromkeys([*scope.star, *(item for _, own in scope.relations for item in own)]))
    values = block.pack([item.value for item in items])
    new = dict(zip(items, with_values(items, values), strict=True))
    relations = [(path, [new[item] for item in own]) for path, own in scope.relations]
    return Side(block, Scope(relations, [new[item] for item in scope.star]))


def plan_join(context: Context, join: exp.Join, sides: list[Block], conditions: list[exp.Expr]) -> Block:
    """A block with the columns of both sealed sides."""
    test: exp.Expr = exp.and_(*conditions, wrap=False) if conditions else exp.true()
    while calls := outermost([test], subqueries.is_call):
        owner = next((side for side in sides if side.roles(calls[0]) <= set(side.inputs)), None)
        if owner is None or not (change := subqueries.hoisted(context, owner, calls[:1])):
            raise NotIncremental("a subquery about both sides of a join that is not inner")
        test = test.transform(change)
        owner.pack()
    block = Block()
    for side in sides[::-1] if join.side == "RIGHT" else sides:
        block.join(side)
    link = tuple(Sql(f"({block.freeze(part)})") for part in conjuncts(test))
    left, right = block.relations
    if not context.is_correlated(block.select([test])) and context.types(block).compares_unions(link):
        # DuckDB's EXISTS finds two that hold a NULL equal, and its joins do not.
        raise NotIncremental("a join that is not inner on a value of type UNION")
    block.pack()
    [both] = block.relations
    assert isinstance(both, Select)
    joined: Operator
    if join.method == "ASOF":
        joined = _as_of(context, join, both, link)
    elif join.kind in ("SEMI", "ANTI"):
        marked = _marked(context, f"{join.kind} JOIN", left, right, link)
        joined = _filtered(marked, both.outputs, is_matched=join.kind == "SEMI")
    else:
        joined = OuterJoin((_marked(context, "an outer join", left, right, link), right), link, both.outputs)
    if join.side == "FULL":
        marked = _marked(context, "an outer join", right, left, tuple(map(_swapped, link)))
        joined = UnionAll((joined, _filtered(marked, tuple(map(_swapped, both.outputs)), is_matched=False)))
    block.wrap(joined)
    return block


def _marked(context: Context, kind: str, left: Operator, right: Operator, link: tuple[Sql, ...]) -> Lookup:
    exists = Sql(f"EXISTS (SELECT 1 FROM {gap(1)} AS {alias(1)} WHERE {' AND '.join(link)})")
    parts = tuple(left.columns), ((MATCHED, exists),), (link,), (frozenset[str](),)
    return context.placed(Lookup((left, right), kind, *parts, witnessed=((1, MATCHED),)))


def _filtered(marked: Lookup, outputs: tuple[Sql, ...], is_matched: bool) -> Select:
    test = Sql(f"{'' if is_matched else 'NOT '}{Ref(0, MATCHED).sql}")
    return Select((marked,), (test,), tuple(Sql("NULL") if 1 in roles(sql) else sql for sql in outputs))


def _as_of(context: Context, join: exp.Join, both: Select, link: tuple[Sql, ...]) -> Select:
    if join.side in ("RIGHT", "FULL") or join.kind in ("SEMI", "ANTI"):
        raise NotIncremental(f"ASOF {join.side or join.kind} JOIN")
    left, right = both.inputs
    found = Sql(f"{alias(1)}._ivm_found IS NOT NULL")
    items = (MATCHED, found), *((f"x{name}", Ref(1, name).sql) for name in right.columns)
    condition = " AND ".join(link)
    tail = f"ASOF LEFT JOIN (SELECT *, true AS _ivm_found FROM {gap(1)}) AS {alias(1)} ON {condition}"
    parts = tuple(left.columns), items, (link,), (frozenset[str](),), tail
    partners = context.placed(Lookup(both.inputs, "ASOF JOIN", *parts))
    outputs = tuple(
        substitute(sql, lambda ref: Ref(0, "x" * ref.role + ref.column).sql) for sql in both.outputs
    )
    return Select((partners,), () if join.side else (Ref(0, MATCHED).sql,), outputs)


def _swapped(sql: Sql) -> Sql:
    return substitute(sql, lambda ref: Ref(1 - ref.role, ref.column).sql)
