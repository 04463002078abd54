"""What a source has to offer: batches of changes, each with the position that it reaches.

`ivm.ingest` commits a batch together with its position, so a crash neither loses nor repeats a change.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.errors import Error

Position = tuple[Any, ...]


class FeedConflict(Error):
    """Another transaction took changes of the same feed. Undo this one and try again."""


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
