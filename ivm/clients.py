"""What our own clients, such as the command line, need of the API beyond the names that `ivm` exports.

It is no promise to other programs.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial

import duckdb
import numpy as np
import pyarrow as pa

from ivm.counting.columns import as_arrow
from ivm.database import Database
from ivm.duck import connection
from ivm.duck.arrow import registered
from ivm.duck.casts import cast
from ivm.duck.connection import is_aborted, transaction
from ivm.duck.messages import STATUS_COLUMNS, find_holder, is_held_file, is_interrupt
from ivm.duck.names import Name, parse_name
from ivm.duck.references import find_reads, replace_tables
from ivm.duck.tables import Tables
from ivm.duck.tokens import Cursor, Token, is_complete, split_script, tokenize
from ivm.engine import reading
from ivm.engine.maintainer import Busy
from ivm.engine.session import Session
from ivm.engine.streams import ChangeStream
from ivm.errors import ChangeError, shown
from ivm.frontend import statements
from ivm.ingest import stream
from ivm.ingest.runner import Runner
from ivm.ingest.stream import Applied
from ivm.quoting import fold, quote
from ivm.sources.columns import writable
from ivm.sources.feed import Feed, LedgerRow, Position
from ivm.sources.ledger import Ledger
from ivm.view import View

__all__ = [
    "STATUS_COLUMNS", "Applied", "ChangeStream", "Cursor", "Name", "Token", "apply_feed", "find_holder",
    "forget", "full_name", "has_one_row", "in_transaction", "insert_rows", "interrupt", "is_aborted",
    "is_complete",
    "is_held_file", "is_interrupt", "is_query", "is_transient", "parse_name", "position", "position_of",
    "reads_clock", "ready_batches", "refresh_in_background", "running_sources", "split_script",
    "stored_columns", "tokenize", "transaction", "with_wide_counts",
]  # fmt: skip

_QUERIES = {"select", "from", "(", "table", "values", "execute", "call"}
_WRITES = {"insert", "update", "delete", "merge"}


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


def running_sources(db: Database) -> AbstractContextManager[object]:
    """Inside it, all sources are polled in the background. Leave it before the database is closed."""
    return Runner(db._session)


def position(db: Database, place: LedgerRow) -> Position | None:
    return Ledger(db.duckdb, place).position


def forget(db: Database, place: LedgerRow) -> None:
    Ledger(db.duckdb, place).advance(None)


def in_transaction(db: Database) -> bool:
    return is_aborted(db.duckdb) or db._session.in_transaction()


def full_name(view: View) -> Name:
    return view._name


def interrupt(db: Database) -> None:
    """Stop what another thread is running through `db`, also a refresh on its behalf."""
    for session in filter(None, (db._session, vars(db._session).get("background"))):
        with suppress(duckdb.ConnectionException):
            connection.interrupt(session.con)


def stored_columns(db: Database, table: str) -> dict[str, str]:
    """The name and type of each column that is not generated."""
    return {column.name: column.type for column in writable(Tables(db.duckdb, [table]), table).stored}


def insert_rows(db: Database, table: str, rows: pa.Table) -> None:
    """A plain INSERT of some of a table's columns, but a value that its column would round is refused."""
    con, names = db.duckdb, rows.column_names
    wanted = {fold(name): kind for name, kind in stored_columns(db, table).items()}
    numbered = rows.rename_columns([f"c{at}" for at in range(len(names))])
    with registered(con, numbered.append_column("seq", as_arrow(np.arange(len(rows))))) as staged:
        given = staged.types(con)
        casts = [cast(f"c{at}", given[f"c{at}"], wanted[fold(name)]) for at, name in enumerate(names)]
        if tests := [f"WHEN {each.lossy} THEN {at}" for at, each in enumerate(casts) if each.lossy]:
            first = f"SELECT seq, CASE {' '.join(tests)} END AS c FROM {staged.sql} WHERE c >= 0 ORDER BY seq"
            for row, at in con.execute(f"{first} LIMIT 1").fetchall():
                value, kind = shown(rows[at][row].as_py()), wanted[fold(names[at])]
                raise ChangeError(row, f"{value} does not fit the column {quote(names[at])}, of type {kind}")
        values = ", ".join(each.value for each in casts)
        db.execute(f"INSERT INTO {table} ({', '.join(map(quote, names))}) SELECT {values} FROM {staged.sql}")


def with_wide_counts(db: Database, query: str) -> str:
    """The query, with each view that is a count beyond BIGINT replaced by that number."""
    wide = {}
    reads = find_reads(db.duckdb, query)
    for table in reads.tables if reads else ():
        record = statements.lookup(db._session, table.path) if table.replaceable else None
        view = record and View(db._session, record.name)
        if view and view.is_scalar and isinstance(value := view.value, int) and abs(value) >= 2**63:
            kind = "HUGEINT" if abs(value) < 2**127 else "BIGNUM"
            wide[table] = f"(SELECT '{value}'::{kind} AS {quote(view.columns[0])})"
    return replace_tables(query, wide)


def is_query(statement: str) -> bool:
    """Whether its rows are the user's, even if they have the name of a status."""
    words = [token.word for token in tokenize(statement)]
    if words[0] == "with":
        return _WRITES.isdisjoint(words) or "returning" in words
    return words[0] in _QUERIES or "returning" in words


def refresh_in_background(db: Database, committed: Callable[[], None]) -> None:
    """Writers no longer refresh the views that have subscribers. `apply` and the sources call `committed`."""
    db._session.engine.on_commit = committed


def has_one_row(view: View) -> bool:
    """Whether it always has, so that `apply_feed` can trace it."""
    record = view._record()
    maintainer = view._session.maintainer(view._session.healthy(record) or record)
    return maintainer is None or not maintainer.plan.grouped


def reads_clock(view: View) -> bool:
    record = view._session.directory.get(view._name)
    return record is not None and reading.moves(view._session, record)


def ready_batches(changes: ChangeStream, most: int | None) -> list[pa.RecordBatch]:
    return changes._take_ready(most)


def position_of(changes: ChangeStream) -> int:
    """Two streams of one view that `ready_batches` has brought to one position go on alike."""
    return changes._position


def is_transient(error: Exception) -> bool:
    return isinstance(error, Busy | duckdb.TransactionException | duckdb.InterruptException)
