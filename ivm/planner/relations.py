"""The relations that can be kept incrementally: a small algebra over bags, with its expressions as text.

A scan has its table's columns. Any other relation has columns c0, c1 and so on.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, NewType

from ivm.quoting import quote

#: An expression's SQL, in which columns are spelled by `Ref.sql` so that they can be found again.
Sql = NewType("Sql", str)

_REF = re.compile("\0(\\d+):([^\0]*)\0")


class Ref(NamedTuple):
    """A column of one of the inputs of a `Select`."""

    role: int
    column: str

    @property
    def sql(self) -> Sql:
        return Sql(f"\0{self.role}:{self.column}\0")


@dataclass(frozen=True)
class Scan:
    #: A position in the plan's sources.
    source: int


@dataclass(frozen=True)
class Values:
    rows: str
    width: int


@dataclass(frozen=True)
class Select:
    """An inner join, filtered and projected."""

    inputs: tuple["Relation", ...]
    conditions: tuple[Sql, ...]
    outputs: tuple[Sql, ...]


@dataclass(frozen=True)
class UnionAll:
    inputs: tuple["Relation", ...]


@dataclass(frozen=True)
class Distinct:
    """Of rows that are equal and can be told apart, it has the one whose `spelling` comes first."""

    input: "Relation"
    #: The columns in which that can happen.
    inexact: tuple[int, ...]

    @property
    def spelling(self) -> str:
        return f"[{', '.join(spelling(f'c{at}') for at in self.inexact)}]"


Relation = Scan | Values | Select | UnionAll | Distinct


def refs(sql: str) -> list[Ref]:
    return [Ref(int(role), column) for role, column in _REF.findall(sql)]


def roles(sql: str) -> set[int]:
    return {ref.role for ref in refs(sql)}


def is_ref(sql: str) -> bool:
    return bool(_REF.fullmatch(sql))


def substitute(sql: str, replacement: Callable[[Ref], str]) -> Sql:
    return Sql(_REF.sub(lambda match: replacement(Ref(int(match[1]), match[2])), sql))


def as_role(sql: str, role: int) -> Sql:
    """An expression over one input, moved to another."""
    return substitute(sql, lambda ref: Ref(role, ref.column).sql)


def spelling(value: str) -> str:
    """What tells apart values that SQL calls equal: 'a' and 'A' under a collation, or 0.0 and -0.0."""
    return f"encode(CAST({value} AS VARCHAR))"


def column_names(count: int) -> list[str]:
    return [f"c{position}" for position in range(count)]


def position(column: str) -> int:
    return int(column[1:])


def width(relation: Relation) -> int:
    match relation:
        case Select():
            return len(relation.outputs)
        case Values():
            return relation.width
    return width(inputs(relation)[0])


def inputs(relation: Relation) -> tuple[Relation, ...]:
    match relation:
        case Select() | UnionAll():
            return relation.inputs
        case Distinct():
            return (relation.input,)
    return ()


def walk(relation: Relation) -> Iterator[Relation]:
    yield relation
    for child in inputs(relation):
        yield from walk(child)


def alias(role: int) -> str:
    return f"_ivm_t{role}"


def spell(sql: str) -> str:
    """An expression as DuckDB reads it."""
    return substitute(sql, lambda ref: f"{alias(ref.role)}.{quote(ref.column)}")


def select_sql(items: Sequence[str], tables: Sequence[str], conditions: Sequence[str]) -> str:
    """A SELECT over these FROM items, one for each role."""
    sql = f"SELECT {spell(', '.join(items))}"
    if tables:
        sql += " FROM " + ", ".join(f"{table} AS {alias(role)}" for role, table in enumerate(tables))
    return f"{sql} WHERE {spell(' AND '.join(conditions))}" if conditions else sql


def named(outputs: Sequence[str]) -> list[str]:
    return [f"{output} AS c{position}" for position, output in enumerate(outputs)]


def rows_sql(relation: Relation, tables: Sequence[str]) -> str:
    """A relation as an item of FROM, given one for each source."""
    if isinstance(relation, Scan):
        return tables[relation.source]
    children = [rows_sql(child, tables) for child in inputs(relation)]
    match relation:
        case Values():
            names = ", ".join(column_names(relation.width))
            return f"(SELECT * FROM (VALUES {relation.rows}) AS _ivm_v({names}))"
        case Select():
            return f"({select_sql(named(relation.outputs), children, relation.conditions)})"
        case UnionAll():
            return f"({' UNION ALL '.join(children)})"
        case Distinct(inexact=()):
            return f"(SELECT DISTINCT * FROM {children[0]} AS _ivm_d)"
    names = ", ".join(column_names(width(relation)))
    return f"(SELECT DISTINCT ON ({names}) * FROM {children[0]} AS _ivm_d ORDER BY {relation.spelling} ASC)"
