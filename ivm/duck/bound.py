"""What a `Binder` says of tables, functions and expressions."""

from dataclasses import dataclass
from typing import Literal

from ivm.duck.tokens import Path


@dataclass(frozen=True)
class Entry:
    """A table or a plain view."""

    database: str
    #: Outermost first: schemas can nest.
    schemas: Path
    name: str
    #: The CREATE statement of a view; None for a table.
    definition: str | None = None

    @property
    def path(self) -> Path:
        return self.database, *self.schemas, self.name


@dataclass(frozen=True)
class Function:
    """All the overloads of one function."""

    database: str
    schema: str
    name: str
    #: `client` is a function that a program registered, such as a Python UDF.
    kind: Literal["scalar", "aggregate", "macro", "client"]
    #: Whether no overload is sure to give the same result in every query.
    unstable: bool = False
    #: Whether some overload is not. For most functions, that is the one that takes a TIMESTAMPTZ.
    partly_unstable: bool = False
    #: The bodies of a macro.
    bodies: tuple[str, ...] = ()


@dataclass(frozen=True)
class Bound:
    """An expression as DuckDB bound it, with its implicit casts and collations spelled out."""

    #: As in SQL for a decimal, and otherwise without parameters: ENUM, LIST, STRUCT.
    type: str
    #: The function called, `cast`, or "" for anything else.
    function: str = ""
    arguments: tuple["Bound", ...] = ()
    collation: str = ""
    #: The types that are nested in this one, at any depth, and COLLATE if one of them has a collation.
    nested: frozenset[str] = frozenset()
    #: The same types, each after the names of the fields that lead to it.
    fields: frozenset[tuple[str, ...]] = frozenset()
    #: The value of a constant: text, an integer, or (months, days, microseconds) for an interval.
    value: object = None
    #: Whether it is a TRY_CAST, or stands inside TRY.
    tried: bool = False
    #: JSON is a VARCHAR under another name.
    is_json: bool = False

    @property
    def exact(self) -> bool:
        """Whether values that compare equal cannot be told apart."""
        return not self.collation and not ({self.type} | self.nested) & _INEXACT


@dataclass(frozen=True)
class Binding:
    """A bound query."""

    #: Its select list, if it ends in a projection.
    outputs: tuple[Bound, ...]
    #: Every call and cast, anywhere in it.
    calls: tuple[Bound, ...]
    tables: frozenset[Path]
    #: The types of all its expressions, and those nested in them.
    types: frozenset[str]


SUMMABLE = frozenset({"count_star", "count", "sum", "avg", "mean", "count_if", "countif"})
_INEXACT = frozenset({"COLLATE", "INTERVAL", "FLOAT", "DOUBLE", "VARIANT"})
#: The table functions whose rows follow from their arguments alone.
SEQUENCES = frozenset({"unnest", "range", "generate_series"})
