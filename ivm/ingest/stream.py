"""The loop that takes a feed's batches to base tables, each in one transaction with its position."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import duckdb
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.connection import all_or_nothing, snapshot
from ivm.engine.session import Session
from ivm.engine.upserts import unblocked
from ivm.ingest import trace
from ivm.ingest.ledger import Ledger
from ivm.ingest.staging import stage
from ivm.sources.feed import Changes, Feed, FeedConflict, LedgerRow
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
    with ExitStack() as search_path, snapshot(con):
        place = feed.ledger_row(con)
        with all_or_nothing(con) if place else nullcontext():
            changes = take(con, feed, place)
            with stage(con, changes, to.table, to.skip_absent, partial(unblocked, session)) as staged:
                length = len(changes.table)
                rows = None if traced is None else trace.by_strategy(session, traced, staged, length)
                # The path is put back after the transaction: a failed one runs no statement.
                databases = {target.database for target in staged.targets}
                search_path.enter_context(session.reaching_logs(databases))
                with all_or_nothing(con):
                    if traced is not None and rows is None:
                        rows = trace.by_writing(session, traced, staged, length)
                    else:
                        staged.write()
    session.notify()
    session.refresh_long_logs()
    return Applied(staged.count, staged.skipped, rows)


def take(con: DuckDBPyConnection, feed: Feed, place: LedgerRow | None) -> Changes:
    """A feed's next batch, recorded as applied in the open transaction."""
    if place is None:
        return feed.take(con, None)
    try:
        ledger = Ledger(con, place)
        changes = feed.take(con, ledger.position)
        ledger.advance(changes.position)
    except duckdb.TransactionException as error:
        raise FeedConflict(
            f"another transaction has applied rows of {place.shown} since this one began; "
            "roll back and follow it again"
        ) from error
    return changes
