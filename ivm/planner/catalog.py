"""What the planner may ask about a database. Only `check_syntax` and `columns` raise its errors."""

from dataclasses import dataclass
from typing import Literal, Protocol

Path = tuple[str, ...]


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


class Catalog(Protocol):
    def check_syntax(self, sql: str) -> None:
        """Raise the database's own error if the text does not parse."""

    def canonical(self, sql: str) -> str | None:
        """One SELECT as DuckDB prints it, fully parenthesised; None if the text is something else.

        Raises RecursionError if the tree is too deep to print.
        """

    def columns(self, select: str) -> list[tuple[str, str]]:
        """The names and types of a query's columns."""

    def bind(self, select: str) -> Binding | str:
        """The query as DuckDB binds it, or the reason why it does not."""

    def casts(self, text: str, kind: str) -> bool:
        """Whether a text can be cast to a type."""

    def find(self, path: Path, inside: Entry | None) -> Entry | None:
        """What a name in FROM means, in the query itself or inside a view."""

    def functions(self, name: str) -> tuple[Function, ...]:
        """The functions of this name in any schema, those that a bare name reaches first."""


_INEXACT = frozenset({"COLLATE", "INTERVAL", "FLOAT", "DOUBLE", "VARIANT"})
