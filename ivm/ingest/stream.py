"""The loop that takes a feed's batches to base tables, each in one transaction with its position."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import duckdb
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.connection import aborting, snapshot
from ivm.duck.versions import steady
from ivm.engine.session import Session
from ivm.engine.upserts import unblocked
from ivm.ingest import trace
from ivm.ingest.routing import only_table, truncations
from ivm.ingest.staging import stage
from ivm.quoting import quote
from ivm.sources.feed import Changes, Feed, FeedConflict, LedgerRow, RefusedChange
from ivm.sources.ledger import Ledger
from ivm.sources.table.feed import TableFeed
from ivm.storage.catalog import Record


@dataclass(frozen=True)
class Destination:
    #: None where each change names its table.
    table: str | None = None
    skip_absent: bool = False
    #: The view whose row after each change is wanted.
    trace: Callable[[Session], Record] | None = None


class Applied(NamedTuple):
    changes: int
    #: The deletes that found no row.
    skipped: int
    trace: pa.Table | None


def run(
    feed: Feed,
    to: Destination,
    turn: Callable[[], AbstractContextManager[Session]],
    report: Callable[[Applied], None],
) -> None:
    """Apply a feed to its end. Each batch is applied and reported within a `turn` at the database."""
    while feed.wait():
        with turn() as session:
            report(apply_batch(session, feed, to))


def apply_batch(session: Session, feed: Feed, to: Destination) -> Applied:
    """A fault found before the first write leaves a user's transaction usable, unless a ledger moved."""
    con = session.con
    traced = None if to.trace is None else trace.traceable(session, to.trace(session))
    with (
        ExitStack() as search_path,
        snapshot(con),
        steady(con) if isinstance(feed, TableFeed) else nullcontext(),
    ):
        place = feed.ledger_row(con)
        with aborting(con) if place else nullcontext():
            writer = _Writer(session, to, traced, search_path)
            for changes in parts(con, feed, place):
                writer.write(changes)
    session.notify()
    session.refresh_long_logs()
    return Applied(writer.count, writer.skipped, pa.concat_tables(writer.traces) if writer.traces else None)


def parts(con: DuckDBPyConnection, feed: Feed, place: LedgerRow | None) -> Iterator[Changes]:
    """A feed's next batch, recorded as applied in the open transaction."""
    if place is None:
        yield feed.take(con, None)
        return
    try:
        ledger = Ledger(con, place)
        while (changes := feed.take(con, ledger.position)).more:
            yield changes
        ledger.advance(changes.position)
    except duckdb.TransactionException as error:
        raise FeedConflict(
            f"another transaction has applied rows of {place.shown} since this one began; "
            "roll back and follow it again"
        ) from error
    yield changes


class _Writer:
    """Writes the parts of one batch."""

    def __init__(
        self, session: Session, to: Destination, traced: Record | None, search_path: ExitStack
    ) -> None:
        self._session, self._to, self._traced = session, to, traced
        self._search_path, self._reached = search_path, set[str]()
        self.count = self.skipped = 0
        self.traces: list[pa.Table] = []

    def write(self, changes: Changes) -> None:
        if not changes.table.num_columns:  # the feed has only moved on
            return
        cuts = truncations(changes)
        if not cuts:
            self._stage(changes)
            return
        with aborting(self._session.con):
            for start, stop in pairwise(sorted({0, len(changes.table), *cuts, *(cut + 1 for cut in cuts)})):
                try:
                    (self._truncate if start in cuts else self._stage)(changes.between(start, stop))
                except RefusedChange as error:
                    raise RefusedChange(error.place, start + error.row, error.cause) from None

    def _stage(self, changes: Changes) -> None:
        session, traced, length = self._session, self._traced, len(changes.table)
        table, unblock = self._to.table, partial(unblocked, session)
        with stage(session.con, changes, table, self._to.skip_absent, unblock) as staged:
            rows = None if traced is None else trace.by_strategy(session, traced, staged, length)
            self._reach({target.database for target in staged.targets})
            with aborting(session.con):
                if traced is not None and rows is None:
                    rows = trace.by_writing(session, traced, staged, length)
                else:
                    staged.write()
        self.count += staged.count
        self.skipped += staged.skipped
        self.traces += [] if rows is None else [rows]

    def _truncate(self, change: Changes) -> None:
        con = self._session.con
        table = only_table(con, change, self._to.table)
        self._reach({table.name.database})
        con.execute(f"DELETE FROM {quote(*table.name)}").fetchall()
        self.count += 1
        self.traces += [] if self._traced is None else [trace.current(self._session, self._traced)]

    def _reach(self, databases: set[str]) -> None:
        """The path is put back after the transaction: a failed one runs no statement."""
        self._search_path.enter_context(self._session.reaching_logs(databases - self._reached))
        self._reached |= databases
