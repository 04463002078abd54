"""Reads a join's conditions again, and tells whether its equalities close a cycle."""

from collections import Counter
from itertools import permutations
from typing import NamedTuple

from sqlglot import exp

from ivm.counting.patterns import MAX_ROLES
from ivm.duck.numbers import magnitude
from ivm.duck.syntax import bare, conjuncts, parse_query, verbatim
from ivm.errors import Refusal
from ivm.operators.expressions import Ref, Sql, alias, has_parameter, refs, roles, spell
from ivm.operators.select import Select
from ivm.planner.block import Block
from ivm.planner.context import Context
from ivm.planner.cycles.corners import Key, equal_keys, split_conditions
from ivm.planner.expression_types import Types
from ivm.planner.refusals import NotARing, NotIncremental


class Join(NamedTuple):
    select: Select
    #: Its conditions as trees, over the same roles.
    block: Block
    types: Types
    #: Sets of expressions that it makes equal, each with one key a role.
    classes: list[dict[int, Key]]
    #: The conditions on one relation, by role.
    filters: dict[int, list[Sql]]
    #: The other comparisons between two relations, and all the remaining conditions.
    compared: list[tuple[Sql, Key, str, Key]]
    others: list[Sql]


def cyclic_join(context: Context, select: Select) -> Join | None:
    """None unless the search should take this join."""
    equalities = [sql for sql in select.conditions if " = " in sql and len(roles(sql)) > 1]
    if context.algorithm == "delta" or len(equalities) < 2 or len(select.inputs) > MAX_ROLES:
        return None
    has_table = bool(select.scanned)
    if not has_table or has_parameter(select.rows(context.names.quoted_tables)):
        return None
    try:
        join = _read(context, select)
    except (Refusal, NotARing, NotIncremental):
        return None
    is_asked_for = context.algorithm == "search"
    if cycle := _cycle(join.classes):
        return join if is_asked_for or not _is_snowflake(join, cycle) else None
    return join if _has_ring_of_two(join.classes, is_asked_for) else None


def _read(context: Context, select: Select) -> Join:
    block = Block({role: ("", relation) for role, relation in enumerate(select.inputs)})
    types, aliases = context.types(block), {alias(role): role for role in block.inputs}
    tree = parse_query(f"SELECT {spell(', '.join(select.conditions))}", context.binder)
    for column in list(tree.find_all(exp.Column)):
        if len(column.parts) > 1 and column.parts[0].name in aliases:
            if len(column.parts) > 2:
                raise NotARing("a field of a struct")
            column.replace(verbatim(Ref(aliases[column.table], column.name).sql))
    conditions = [part for whole in tree.expressions for part in conjuncts(whole)]
    block.conditions = [part for whole in conditions for part in _between(whole, block, types)]
    compared, others = split_conditions(block, types)
    filters: dict[int, list[Sql]] = {role: [] for role in block.inputs}
    classes = equal_keys([(a, b) for _, a, op, b in compared if op == "=" and a.role != b.role], filters)
    for text in [*(text for text, *_ in compared), *others]:
        if len(roles(text)) < 2:
            filters[min(roles(text), default=0)].append(text)
    tests = [test for test in compared if test[2] != "=" and len(roles(test[0])) > 1]
    return Join(select, block, types, classes, filters, tests, [t for t in others if len(roles(t)) > 1])


def _between(condition: exp.Expr, block: Block, types: Types) -> list[exp.Expr]:
    """BETWEEN casts its three operands to one type. It is two comparisons where that changes neither."""
    node = bare(condition)
    if not isinstance(node, exp.Between) or len(block.roles(node)) < 2:
        return [condition]
    operands = [node.this, node.args["low"], node.args["high"]]
    types.learn(texts := list(map(block.freeze, operands)))
    kinds = [(types[text].type, types[text].collation) for text in texts]
    are_alike = len(set(kinds)) == 1 or {kind for kind, _ in kinds} == {"DATE", "TIMESTAMP"}
    if not (are_alike or all(magnitude(kind) for kind, _ in kinds) or kinds[0][0] == "DOUBLE"):
        return [condition]
    value, low, high = operands
    tests = (
        exp.GTE(this=value.copy(), expression=low.copy()),
        exp.LTE(this=value.copy(), expression=high.copy()),
    )
    return [exp.Paren(this=test) for test in tests]


def _cycle(classes: list[dict[int, Key]]) -> set[int]:
    """The roles that are left if one drops each key that only one relation has, and each relation whose keys
    another has too (the reduction of Graham, Yu and Özsoyoğlu)."""
    joined = sorted({role for members in classes for role in members})
    keys = {role: {at for at, members in enumerate(classes) if role in members} for role in joined}
    while True:
        shared = Counter(key for own in keys.values() for key in own)
        keys = {role: {key for key in own if shared[key] > 1} for role, own in keys.items()}
        covered = [(len(keys[one]), -one) for one, other in permutations(keys, 2) if keys[one] <= keys[other]]
        if not covered:
            return {role for role, own in keys.items() if own}
        del keys[-min(covered)[1]]


def _is_snowflake(join: Join, cycle: set[int]) -> bool:
    """A warehouse's join of facts with dimensions, and with those of a dimension. Two dimensions that share a
    key close a cycle, but each fact has one match, so holding the tables in memory would gain little."""
    tables = join.select.inputs
    near = cycle.union(*(members for members in join.classes if cycle & members.keys()))
    has_far = any(members.keys() - near for members in join.classes)
    return has_far and len(set(tables)) == len(tables) and not (join.compared or join.others)


def _has_ring_of_two(classes: list[dict[int, Key]], is_asked_for: bool) -> bool:
    """Two relations with two keys in common are a join on a pair of columns, unless those are crossed."""

    def column(key: Key) -> str:
        return refs(key.sql)[0].column

    return any(
        is_asked_for or column(one[a]) == column(other[b]) != column(one[b]) == column(other[a])
        for one, other in permutations(classes, 2)
        for a, b in permutations(one.keys() & other.keys(), 2)
    )
