"""What the planner hands on: an immutable description of a view, from which all its SQL is generated."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Column:
    name: str
    #: As DuckDB writes it in SQL.
    type: str


@dataclass(frozen=True)
class Source:
    """A base table, with only those columns that the view needs: possibly none."""

    schema: str
    name: str
    columns: tuple[Column, ...]


@dataclass(frozen=True)
class Dependency:
    """A plain view or a macro whose definition is part of the query."""

    kind: Literal["view", "macro"]
    schema: str
    name: str


@dataclass(frozen=True)
class Ring:
    """A query that counters can keep, one counter for each measure."""

    length: Literal[3, 4]
    #: Whether the keys of layers 0 and 2, and of layers 1 and 3, must differ.
    distinct: tuple[bool, bool]
    #: A measure is its counter's count divided by this.
    divisor: int
    #: For each measure, whether a tuple's weight may be negative.
    signed: tuple[bool, ...]
    #: Whether edges have BIGINT keys. If not, they have BLOB keys.
    integer_keys: bool
    #: If set, there are edges of relation 0 only, and relation i is that one, transposed where flips[i].
    flips: tuple[bool, ...] | None


@dataclass(frozen=True)
class Plan:
    algorithm: str
    #: The one database that holds the sources, if there are any.
    database: str | None
    sources: tuple[Source, ...]
    dependencies: tuple[Dependency, ...]
    columns: tuple[Column, ...]
    #: False if the result is always exactly one row.
    grouped: bool
    ring: Ring | None
    #: (label, text) lines for EXPLAIN.
    notes: tuple[tuple[str, str], ...]
    #: Whether the only column is measure 0, a bare count.
    plain_count: bool
