"""Finds the columns that a plan reads, so that only those are captured."""

from collections import defaultdict
from collections.abc import Sequence

from ivm.planner.relations import (
    Distinct,
    Relation,
    Scan,
    Select,
    Sql,
    UnionAll,
    column_names,
    position,
    refs,
    width,
)

_Needs = dict[Relation, set[str]]


def prune(roots: Sequence[Select]) -> tuple[tuple[Select, ...], dict[int, set[str]]]:
    """The relations with NULL for each output that nothing reads, and the columns needed of each source.

    A relation that occurs twice keeps what either place needs, and so is still one relation.
    """
    needs: _Needs = defaultdict(set)
    for root in roots:
        _need(root, set(column_names(width(root))), needs)
    columns = {scan.source: names for scan, names in needs.items() if isinstance(scan, Scan)}
    return tuple(_rebuild_select(root, needs) for root in roots), columns


def _need(relation: Relation, columns: set[str], needs: _Needs) -> None:
    needs[relation] |= columns
    match relation:
        case Select():
            kept = [relation.outputs[position(column)] for column in columns]
            read = [ref for sql in (*kept, *relation.conditions) for ref in refs(sql)]
            for role, child in enumerate(relation.inputs):
                _need(child, {ref.column for ref in read if ref.role == role}, needs)
        case UnionAll():
            for branch in relation.inputs:
                _need(branch, columns, needs)
        case Distinct():
            _need(relation.input, set(column_names(width(relation))), needs)


def _rebuild(relation: Relation, needs: _Needs) -> Relation:
    match relation:
        case Select():
            return _rebuild_select(relation, needs)
        case UnionAll():
            return UnionAll(tuple(_rebuild(branch, needs) for branch in relation.inputs))
        case Distinct():
            return Distinct(_rebuild(relation.input, needs), relation.inexact)
    return relation


def _rebuild_select(select: Select, needs: _Needs) -> Select:
    outputs = [sql if f"c{at}" in needs[select] else Sql("NULL") for at, sql in enumerate(select.outputs)]
    return Select(tuple(_rebuild(child, needs) for child in select.inputs), select.conditions, tuple(outputs))
