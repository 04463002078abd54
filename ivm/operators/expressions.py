"""Expressions as text, in which the columns of an operator's inputs can be found again."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, NewType

from ivm.quoting import quote

#: An expression's SQL, in which columns are spelled by `Ref.sql` so that they can be found again.
Sql = NewType("Sql", str)

WEIGHT = "_ivm_weight"
SEQ = "_ivm_seq"

_REF = re.compile("\0(\\d+):([^\0]*)\0")
_GAP = re.compile("\0gap (\\d+)\0")
_PARAMETER = re.compile("\0parameter (\\d+)\0")
#: Each refresh writes the same texts again.
_remembered = lru_cache(4096)


class Ref(NamedTuple):
    """A column of one of the inputs of a `Select`."""

    role: int
    column: str

    @property
    def sql(self) -> Sql:
        return Sql(f"\0{self.role}:{self.column}\0")


@_remembered
def refs(sql: str) -> tuple[Ref, ...]:
    return tuple(Ref(int(role), column) for role, column in _REF.findall(sql))


def roles(sql: str) -> set[int]:
    return {ref.role for ref in refs(sql)}


def is_ref(sql: str) -> bool:
    return bool(_REF.fullmatch(sql))


@_remembered
def is_equality(sql: str) -> bool:
    """Whether a condition is `=` between two bare columns."""
    return bool(re.fullmatch(r"\(*x = x\)*", _REF.sub("x", sql)))


def equals_constant(sql: str) -> bool:
    """Whether a condition is `=` between a bare column and a literal."""
    constant = r"(-?[\d.]+|'[^']*'|CAST\('[^']*' AS [\w ]+\))"
    return bool(re.fullmatch(rf"\(*(x = {constant}|{constant} = x)\)*", _REF.sub("x", sql)))


def substitute(sql: str, replacement: Callable[[Ref], str]) -> Sql:
    return Sql(_REF.sub(lambda match: replacement(Ref(int(match[1]), match[2])), sql))


@_remembered
def as_role(sql: str, role: int) -> Sql:
    """An expression over one input, moved to another."""
    return substitute(sql, lambda ref: Ref(role, ref.column).sql)


def column_names(count: int) -> list[str]:
    return [f"c{position}" for position in range(count)]


def position(column: str) -> int:
    return int(column[1:])


def alias(role: int) -> str:
    return f"_ivm_t{role}"


@_remembered
def spell(sql: str, first: str = alias(0)) -> str:
    """An expression as DuckDB reads it, where role 0 is called `first`."""
    return substitute(sql, lambda ref: f"{alias(ref.role) if ref.role else first}.{quote(ref.column)}")


def gap(role: int) -> str:
    """Stands for a whole input, in the text of a query."""
    return f"\0gap {role}\0"


def filled(sql: str, inputs: Sequence[str]) -> str:
    return _GAP.sub(lambda match: inputs[int(match[1])], sql)


def parameter(number: int) -> str:
    """Stands for a value of the outer row, in a correlated subquery."""
    return f"\0parameter {number}\0"


def has_parameter(sql: str) -> bool:
    return bool(_PARAMETER.search(sql))


def with_arguments(sql: str, arguments: Sequence[str]) -> Sql:
    return Sql(_PARAMETER.sub(lambda match: arguments[int(match[1])], sql))


def select_sql(items: Sequence[str], tables: Sequence[str], conditions: Sequence[str]) -> str:
    """A SELECT over these FROM items, one for each role."""
    sql = f"SELECT {spell(', '.join(items))}"
    if tables:
        sql += " FROM " + ", ".join(f"{table} AS {alias(role)}" for role, table in enumerate(tables))
    return f"{sql} WHERE {spell(' AND '.join(conditions))}" if conditions else sql


def named(outputs: Sequence[str]) -> list[str]:
    return [f"{output} AS c{position}" for position, output in enumerate(outputs)]
