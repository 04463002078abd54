"""What a source has to offer: batches of changes, each with the position that it reaches.

`ivm.ingest` commits a batch together with its position, so a crash neither loses nor repeats a change.
"""

from collections.abc import Callable, Mapping
from enum import IntEnum
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from ivm.duck.tables import Keys, Table
from ivm.errors import Error, InputError

Position = tuple[Any, ...]
Mask = NDArray[np.bool_]


class Op(IntEnum):
    """What a change does. Those above 0 leave a row."""

    DELETE = -1
    INSERT = 1
    UPDATE = 2
    UPSERT = 3
    #: An insert that takes what it leaves unchanged from the row that the change before it deletes.
    MOVE = 4
    TRUNCATE = -2

    @property
    def word(self) -> str:
        """For a column of ops. Users are not offered the last two."""
        return "ivm " * (self in (Op.MOVE, Op.TRUNCATE)) + self.name.lower()


#: What a column of ops may say, in lower case.
OPS = {
    **dict.fromkeys(["i", "+", "1", "+1"], Op.INSERT),
    **dict.fromkeys(["d", "-", "-1"], Op.DELETE),
    "u": Op.UPDATE,
    **{op.word: op for op in Op},
}


class FeedConflict(Error):
    """Another transaction took changes of the same feed. Undo this one and try again."""


class RefusedChange(InputError):
    """The change in row `row` of a batch, which came from `place`, cannot be applied."""

    def __init__(self, place: str, row: int, cause: str) -> None:
        super().__init__(place, row, cause)
        self.place, self.row, self.cause = place, row, cause

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}"


class Violation(InputError):
    """Some change of a batch breaks a constraint. DuckDB does not say which."""


class LedgerRow(NamedTuple):
    """Where a feed's position is kept: a row of a table in schema `_ivm`."""

    database: str
    table: str
    #: The text columns that identify the row, with their values.
    key: dict[str, str]
    #: The columns of the position, with their types.
    columns: dict[str, str]
    #: The feed's name in an error.
    shown: str
    #: Whether the row is known to be there, with NULLs until the feed has a position.
    exists: bool = False


class Replica(NamedTuple):
    """A table as it is in the open transaction."""

    table: Table
    keys: Keys


class Changes(NamedTuple):
    """One batch. docs/changes.md describes its columns."""

    table: pa.Table
    #: Where a row, counted from 0, came from, such as "edges.csv, line 12".
    locate: Callable[[int], str] | None = None
    op_column: str | None = None
    relation_column: str | None = None
    #: A column that only orders the changes.
    order_by: str | None = None
    position: Position | None = None
    #: The columns by which a change finds its row. None compares whole rows.
    key: tuple[str, ...] | None = None
    #: By column, the rows that hold NULL there only because they say nothing of it.
    unchanged: Mapping[str, Mask] = MappingProxyType({})
    #: Whether these are Debezium's events. They find their row by the primary key unless there is a `key`,
    #: and may repeat what was done before.
    are_events: bool = False
    #: The table that all rows change, if it is a copy of one in which they have been made already.
    replica: Replica | None = None
    #: Whether this is only a part: `take` has another for the same transaction. The last has the position.
    more: bool = False

    def between(self, start: int, stop: int) -> "Changes":
        locate = self.locate
        return self._replace(
            table=self.table[start:stop],
            locate=locate and (lambda row: locate(start + row)),
            unchanged={name: mask[start:stop] for name, mask in self.unchanged.items()},
        )


class Feed(Protocol):
    def wait(self) -> bool:
        """Block until there is another batch, with no hold on the database. False if none will come."""

    def ledger_row(self, con: DuckDBPyConnection) -> LedgerRow | None:
        """None for a feed that cannot be resumed."""

    def take(self, con: DuckDBPyConnection, position: Position | None) -> Changes:
        """That batch, in the transaction that will commit it. `position` is what the ledger holds there."""


class OneBatch:
    """Changes that are all at hand, as a feed."""

    def __init__(self, changes: Changes) -> None:
        self._changes, self._is_taken = changes, False

    def wait(self) -> bool:
        return not self._is_taken

    def ledger_row(self, con: DuckDBPyConnection) -> None:
        return None

    def take(self, con: DuckDBPyConnection, position: Position | None) -> Changes:
        self._is_taken = True
        return self._changes
