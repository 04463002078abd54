"""What our own clients, such as the command line, need of the API beyond the names that `ivm` exports.

It is no promise to other programs.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial

from ivm.database import Database
from ivm.duck.connection import is_aborted, transaction
from ivm.duck.messages import STATUS_COLUMNS, find_holder, is_held_file, is_interrupt
from ivm.duck.names import Name, parse_name
from ivm.duck.tokens import is_complete, split_script, tokenize
from ivm.engine.session import Session
from ivm.frontend import statements
from ivm.ingest import stream
from ivm.ingest.ledger import Ledger
from ivm.ingest.stream import Applied
from ivm.sources.feed import Feed, LedgerRow, Position
from ivm.view import View

__all__ = [
    "STATUS_COLUMNS", "Applied", "apply_feed", "find_holder", "forget", "full_name", "in_transaction",
    "is_complete", "is_held_file", "is_interrupt", "parse_name", "position", "split_script", "tokenize",
    "transaction",
]  # fmt: skip


def apply_feed(
    feed: Feed,
    turn: Callable[[], AbstractContextManager[Database]],
    report: Callable[[Applied], None],
    table: str | None,
    trace: str | None = None,
    skip_absent: bool = False,
) -> None:
    """Apply a feed to its end. Each batch is applied and reported within a `turn` at the database."""

    @contextmanager
    def session() -> Iterator[Session]:
        with turn() as db, db._lock:
            yield db._session

    traced = None if trace is None else partial(statements.named, name=trace)
    stream.run(feed, stream.Destination(table, skip_absent, traced), session, report)


def position(db: Database, place: LedgerRow) -> Position | None:
    return Ledger(db.duckdb, place).position


def forget(db: Database, place: LedgerRow) -> None:
    Ledger(db.duckdb, place).advance(None)


def in_transaction(db: Database) -> bool:
    return is_aborted(db.duckdb) or db._session.in_transaction()


def full_name(view: View) -> Name:
    return view._name
