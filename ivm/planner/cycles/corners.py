"""Finds the ring in a join: its order, the keys of its layers, and how the query compares them.

Operator i of the ring joins layer i to layer i + 1. A layer whose key has one part is a *corner*.
"""

from dataclasses import dataclass, field
from itertools import permutations
from typing import NamedTuple

from sqlglot import exp

from ivm.duck.bound import Bound
from ivm.duck.failures import NORMALISERS
from ivm.duck.numbers import SMALL_INTEGERS
from ivm.duck.syntax import bare
from ivm.operators.expressions import Ref, Sql, is_ref, refs, roles, substitute
from ivm.planner.block import Block
from ivm.planner.expression_types import Types
from ivm.planner.refusals import NotARing
from ivm.quoting import quote

_OPERATORS: dict[type[exp.Expr], str] = {
    exp.EQ: "=",
    exp.NEQ: "!=",
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
}
_NOT_CASTABLE = ("ENUM", "LIST", "ARRAY", "STRUCT", "TUPLE", "MAP", "UNION", "VARIANT", "NULL")
_LONGEST_LIST = 16
_ALWAYS = ("(1 = 1)", "TRUE")


class Key(NamedTuple):
    """An expression over one relation, as DuckDB compares it: with its casts and collations applied."""

    sql: Sql
    type: str
    #: Whether it is a bare column whose equal values are identical.
    plain: bool

    @property
    def role(self) -> int:
        return refs(self.sql)[0].role


class Comparison(NamedTuple):
    """Of the keys of two layers."""

    first: int
    operator: str
    second: int


@dataclass
class RingLayout:
    #: The role of each relation of the ring.
    order: tuple[int, ...]
    #: For each layer, the parts of its key: in the relation before it, and in the one after.
    layers: list[list[tuple[Key, Key]]]
    #: Sets of expressions that the join makes equal, each with one key a role.
    classes: list[dict[int, Key]]
    #: By role.
    filters: dict[int, list[Sql]]
    comparisons: list[Comparison] = field(default_factory=list)

    def localise(self, sql: Sql) -> tuple[int, Sql] | None:
        """A role that has all that an expression needs, and the expression over that role's columns."""
        used = roles(sql)
        for role in sorted(self.order, key=lambda role: role not in used):
            moved = substitute(sql, lambda ref, role=role: self._twin(ref, role))  # type: ignore[misc]
            if roles(moved) <= {role}:
                return role, moved
        return None

    def is_key(self, sql: Sql) -> bool:
        return any(key.sql == sql for members in self.classes for key in members.values())

    def _twin(self, ref: Ref, role: int) -> Sql:
        for members in self.classes:
            own, other = members.get(ref.role), members.get(role)
            if own and other and own.sql == ref.sql and own.plain and other.plain and own.type == other.type:
                return other.sql
        return ref.sql


def find_layout(block: Block, types: Types) -> RingLayout:
    count = len(block.inputs)
    if count not in (3, 4):
        raise NotARing(f"it joins {count} relation{'s' * (count != 1)}, and a counter keeps rings of 3 or 4")
    compared, others = split_conditions(block, types)
    filters: dict[int, list[Sql]] = {role: [] for role in range(count)}
    joins = [(a, b) for _, a, operator, b in compared if operator == "=" and a.role != b.role]
    classes = equal_keys(joins, filters)
    order = _order(count, [set(members) for members in classes])
    layers = [
        sorted((members[before], members[role]) for members in classes if {before, role} <= set(members))
        for before, role in zip(order[-1:] + order, order, strict=False)
    ]
    layout = RingLayout(order, layers, classes, filters)
    corners = {key.sql: at for at, parts in enumerate(layers) if len(parts) == 1 for key in parts[0]}
    for text, a, operator, b in compared:
        if operator == "=" and a.role != b.role:
            continue
        if a.sql in corners and b.sql in corners and corners[a.sql] != corners[b.sql]:
            layout.comparisons.append(Comparison(corners[a.sql], operator, corners[b.sql]))
        else:
            others.append(text)
    for text in others:
        _place(text, layout, block)
    return layout


def shown(sql: str, block: Block) -> str:
    """An expression under the query's own names, for a message."""
    names = [name for name, _ in block.inputs.values()]
    return substitute(sql, lambda ref: f"{names[ref.role]}.{ref.column}")


def split_conditions(block: Block, types: Types) -> tuple[list[tuple[Sql, Key, str, Key]], list[Sql]]:
    """The conditions that compare two keys, and the others."""
    candidates, others = [], []
    for condition in (part for whole in block.conditions for part in _spell_out(whole, block, types)):
        node, text = bare(condition), block.freeze(condition)
        if type(node) in _OPERATORS:
            pair = block.freeze(node.this), block.freeze(node.expression)
            if all(len(roles(side)) == 1 for side in pair):
                candidates.append((text, _OPERATORS[type(node)], pair))
                continue
        if text not in _ALWAYS:
            others.append(text)
    compared = []
    bindings = types.comparisons([pair for _, _, pair in candidates])
    for (text, operator, pair), bound in zip(candidates, bindings, strict=True):
        keys = [as_compared(*side) for side in zip(pair, bound.arguments, strict=False)]
        if len(keys) == 2 and keys[0] and keys[1]:
            compared.append((text, keys[0], operator, keys[1]))
        elif operator == "=" and roles(pair[0]) != roles(pair[1]):
            raise NotARing(f"{shown(text, block)} compares nested values that need a cast or a collation")
        else:
            others.append(text)
    return compared, others


def _spell_out(condition: exp.Expr, block: Block, types: Types) -> list[exp.Expr]:
    """`NOT a = b` as `<>`, and `a NOT IN (b, c)` too if its columns all compare in the same way."""
    negation = bare(condition)
    test = bare(negation.this) if isinstance(negation, exp.Not) else None
    if isinstance(test, exp.EQ):
        return [exp.Paren(this=exp.NEQ(this=test.this.copy(), expression=test.expression.copy()))]
    if not isinstance(test, exp.In) or len(test.expressions) > _LONGEST_LIST:
        return [condition]
    columns = [block.freeze(column) for column in (test.this, *test.expressions)]
    if not all(map(is_ref, columns)):
        return [condition]
    types.learn(columns)
    kinds = {"" if types[column].type in SMALL_INTEGERS else types[column] for column in columns}
    if len(kinds) > 1:
        return [condition]
    return [exp.Paren(this=exp.NEQ(this=test.this.copy(), expression=c.copy())) for c in test.expressions]


def as_compared(operand: Sql, bound: Bound) -> Key | None:
    if not bound.function:
        return Key(operand, bound.type, is_ref(operand) and bound.exact)
    inner = as_compared(operand, bound.arguments[0]) if len(bound.arguments) == 1 else None
    if inner is None:
        return None
    if bound.function != "cast":
        known = NORMALISERS.fullmatch(bound.function)
        return Key(Sql(f"{quote(bound.function)}({inner.sql})"), bound.type, False) if known else None
    if inner.type in SMALL_INTEGERS and bound.type in SMALL_INTEGERS:
        return inner
    if bound.type in _NOT_CASTABLE:
        return None
    return Key(Sql(f"CAST({inner.sql} AS {bound.type})"), bound.type, False)


def equal_keys(joins: list[tuple[Key, Key]], filters: dict[int, list[Sql]]) -> list[dict[int, Key]]:
    """Where a class has two keys of one relation, their equality becomes a filter on it."""
    sets: list[set[Key]] = []
    for pair in joins:
        touched = [keys for keys in sets if not keys.isdisjoint(pair)]
        sets = [keys for keys in sets if keys not in touched] + [set(pair).union(*touched)]
    classes = []
    for keys in sets:
        members: dict[int, Key] = {}
        for key in sorted(keys):
            if (first := members.setdefault(key.role, key)) != key:
                filters[key.role].append(Sql(f"({first.sql} = {key.sql})"))
        classes.append(members)
    return classes


def _order(count: int, spans: list[set[int]]) -> tuple[int, ...]:
    """Each two neighbours need a key of their own. One that more share is part of each layer's key."""
    pairs = {frozenset(span) for span in spans if len(span) == 2}
    for rest in permutations(range(1, count)):
        order = (0, *rest)
        if pairs == {frozenset((order[at - 1], order[at])) for at in range(count)}:
            return order
    if len(pairs) > count:
        raise NotARing("its equalities join relations across the ring too")
    raise NotARing("its equalities do not close a ring through all its relations")


def _place(condition: Sql, layout: RingLayout, block: Block) -> None:
    if not refs(condition):
        for filters in layout.filters.values():
            filters.append(condition)
    elif local := layout.localise(condition):
        layout.filters[local[0]].append(local[1])
    else:
        raise NotARing(f"{shown(condition, block)} spans several relations, and is no comparison of corners")
