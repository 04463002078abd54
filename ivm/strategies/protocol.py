"""What a way to keep a view has to offer. Its caller holds a lock, and has a transaction open."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.capture.pending import Pending
from ivm.operators.protocol import Inputs
from ivm.quoting import quote

Rows = list[tuple[Any, ...]]

_BEFORE = quote("temp", "main", "_ivm_before")


class NeedsRecount(Exception):
    """The changes do not fit the stored state. The refresh is undone, and the state computed afresh."""


class Reading(NamedTuple):
    """A view in one snapshot."""

    #: A query for its rows that is cheaper than the stored view.
    query: str
    #: Its value, if that is a bare count. It may be too large for the query's BIGINT.
    number: int | None = None
    #: A bound on the stored rows that the query reads, if it reads nothing else.
    size: float = math.inf
    #: An epoch at which those rows were as they are, if that is known.
    epoch: int | None = None

    def rows(self, con: DuckDBPyConnection) -> Rows:
        return con.execute(self.query).fetchall() if self.number is None else [(self.number,)]


class Quick(NamedTuple):
    #: None if the view needs a refresh.
    reading: Reading | None = None
    #: Those of the log.
    entries: int = 0
    #: That of the statement, for what the caller has `watched`: see `duck/versions.py`.
    stamp: str | None = None
    #: The id of the statement's transaction, if it was asked for.
    transaction: int | None = None


class ViewChanges(NamedTuple):
    """Some rows of a view were `before`, and are `after`. Both may hold rows that did not change."""

    before: Reading
    after: Reading
    #: For the caller, when it has read them and before it commits.
    release: Callable[[], object] = lambda: None

    @classmethod
    def starting(cls, con: DuckDBPyConnection, rows: Reading) -> "ViewChanges":
        """Keep a copy of these rows, which are about to change."""
        con.execute(f"CREATE OR REPLACE TEMP TABLE {_BEFORE} AS FROM ({rows.query})")
        drop = partial(con.execute, f"DROP TABLE {_BEFORE}")
        return cls(Reading(f"FROM {_BEFORE}"), Reading(f"FROM ({rows.query})"), drop)


class Strategy(Protocol):
    """The methods that return None here are for a strategy that holds the view in memory."""

    #: A log of more than this share of the sources' rows is not worth reading: the state is computed afresh.
    large_batch: float = math.inf

    def first_state(self, con: DuckDBPyConnection) -> str:
        """A query for the state of a view that has none yet."""

    def refresh(
        self, con: DuckDBPyConnection, pending: Pending, wants_changes: bool
    ) -> tuple[Reading, ViewChanges | None]:
        """Bring the stored state up to date. Its changes are None if there are none, or none are wanted.

        After `TooSlow` it is called again, in a new transaction.
        """

    def read(self, con: DuckDBPyConnection, pending: Pending, may_fail: bool) -> Reading | None:
        """The view without a write, or None if the stored view is as good.

        Unless it `may_fail`, it evaluates no expression that can: an error would abort a user's transaction.
        """

    def explain(self, con: DuckDBPyConnection, pending: Pending, may_fail: bool) -> dict[str, str]:
        """Lines for EXPLAIN."""

    def installed(self, con: DuckDBPyConnection) -> None:
        """The tables of a new view have been made."""
        return

    def committed(self, epoch: int) -> None:
        """The result of `first_state` or `refresh` is now stored under this epoch."""
        return

    def read_quickly(self, con: DuckDBPyConnection, watched: Sequence[str]) -> Quick:
        """The view by one statement, which needs no transaction, if its log is short enough."""

    def verify(self, con: DuckDBPyConnection, pending: Pending) -> bool | None:
        """Whether a recount agrees, where that is quicker than the view's SELECT."""
        return None

    def trace(
        self, con: DuckDBPyConnection, pending: Pending, changes: Inputs, length: int
    ) -> pa.Table | None:
        """The view's row after each of some ordered changes that are about to be written."""
        return None

    def close(self) -> None:
        """Free what is held in memory."""
        return
