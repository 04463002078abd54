"""Queries and transactions on a DuckDB connection.

Any failed statement aborts an open transaction, so nothing here learns by trying.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from itertools import pairwise
from typing import Any, Protocol, TypeVar
from weakref import WeakKeyDictionary, ref

import duckdb
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from ivm.duck.repeated import again, known, prepared
from ivm.quoting import literal

#: What an expression raises on a bad value.
BAD_VALUE = (duckdb.DataError, duckdb.InvalidInputException, duckdb.NotImplementedException)

#: Seconds between the tries of a transaction that conflicts with another.
_RETRIES = (0.01, 0.05, 0.25, 1.0)

_interrupts: WeakKeyDictionary[DuckDBPyConnection, int] = WeakKeyDictionary()

T = TypeVar("T")
TRANSACTION_SQL = "system.main.current_transaction_id()"


class TooSlow(Exception):
    """A query passed its `time_limit`."""


class Transacting(Protocol):
    """A DuckDB connection, or a `Database`."""

    def begin(self) -> object: ...
    def commit(self) -> object: ...
    def rollback(self) -> object: ...


def row(con: DuckDBPyConnection, sql: str) -> tuple[Any, ...]:
    """The only row of a query. Fetching all of a result ends its statement's transaction."""
    [only] = con.execute(sql).fetchall()
    return tuple(only)


def listing(con: DuckDBPyConnection, kind: str, columns: str, where: str = "true", **names: str) -> list[Any]:
    """Rows of a catalog function, such as duckdb_tables(). `schema="s"` asks for `schema_name = 's'`."""
    return again(con, listing_sql(kind, columns, where, **names)).fetchall()


def listing_sql(kind: str, columns: str, where: str = "true", **names: str) -> str:
    tests = " AND ".join([where, *(f"{part}_name = {literal(name)}" for part, name in names.items())])
    return f"SELECT {columns} FROM system.main.duckdb_{kind}() WHERE {tests}"


def relation(con: DuckDBPyConnection, sql: str) -> DuckDBPyRelation:
    """A query to be read as Arrow. DuckDB makes none while the last result is open, so that is dropped."""
    con.abort()
    return con.sql(sql)


def setting_sql(name: str) -> str:
    """A setting's value, as text."""
    return f"{value_sql(name)}::VARCHAR"


def value_sql(setting: str) -> str:
    return f"system.main.current_setting({literal(setting)})"


def holds(con: DuckDBPyConnection, condition: str) -> bool:
    """Whether a condition that reads no table is true now."""
    return bool(prepared(con, "SELECT $1::BOOLEAN", condition).fetchall()[0][0])


def may_set_sql(name: str) -> str:
    """A condition: the setting is not locked."""
    allowed = f"system.main.contains(system.main.current_setting('allowed_configs'), {literal(name)})"
    return f"NOT system.main.current_setting('lock_configuration') OR {allowed}"


def settings(con: DuckDBPyConnection, names: Sequence[str]) -> dict[str, str]:
    items = ", ".join(f"${at + 1}::VARCHAR" for at in range(len(names)))
    [values] = prepared(con, f"SELECT {items}", *map(setting_sql, names)).fetchall() if names else [()]
    return dict(zip(names, values, strict=True))


def open_transaction(con: DuckDBPyConnection) -> int | None:
    """The id of the transaction that BEGIN opened on this connection, if there is one."""
    first = transaction_id(con)
    return first if first == transaction_id(con) else None


def transaction_id(con: DuckDBPyConnection) -> int:
    """Inside a prepared statement, the function would keep its first value."""
    return int(prepared(con, "SELECT $1::UBIGINT", TRANSACTION_SQL).fetchall()[0][0])


def later_transaction_id(con: DuckDBPyConnection) -> int:
    """One that is above those of all transactions so far."""
    own = known(con)
    own.spare = own.spare or con.cursor()
    return transaction_id(own.spare)


def interrupt(con: DuckDBPyConnection) -> None:
    """Stop the statement that another thread is running, or a search between two statements."""
    _interrupts[con] = _interrupts.get(con, 0) + 1
    con.interrupt()


def interruption(con: DuckDBPyConnection) -> Callable[[], None]:
    """A function that raises once the connection has been interrupted."""
    before, weak = _interrupts.get(con, 0), ref(con)

    def check() -> None:
        if (own := weak()) is not None and _interrupts.get(own, 0) != before:
            raise duckdb.InterruptException("INTERRUPT Error: Interrupted!")

    return check


def is_aborted(con: DuckDBPyConnection) -> bool:
    try:
        row(con, "SELECT 1")
    except duckdb.Error:
        return True
    return False


def share_instance(one: DuckDBPyConnection, other: DuckDBPyConnection) -> bool:
    """Whether two connections are to one running database, which numbers its connections in order."""
    numbers: list[int] = []
    for con in (one, other, one, other, one):
        with con.cursor() as cursor:
            numbers += row(cursor, "SELECT system.main.current_connection_id()")
    return all(earlier < later for earlier, later in pairwise(numbers))


def retrying(attempt: Callable[[], T], *conflicts: type[Exception]) -> T:
    """Run a transaction again, a few times, while it conflicts with another."""
    for pause in _RETRIES:
        with suppress(duckdb.TransactionException, *conflicts):
            return attempt()
        time.sleep(pause)
    return attempt()


@contextmanager
def transaction(con: Transacting) -> Iterator[None]:
    """A transaction of our own, on a connection that has none open."""
    try:
        con.begin()
        yield
        con.commit()
    except BaseException:
        if isinstance(con, DuckDBPyConnection):
            known(con).trust = 0  # temporary tables are rolled back too
        with suppress(duckdb.Error):  # a failed COMMIT has already ended it
            con.rollback()
        raise


@contextmanager
def snapshot(con: DuckDBPyConnection) -> Iterator[None]:
    """Several statements in one transaction: the open one, or else our own."""
    with transaction(con) if open_transaction(con) is None else nullcontext():
        yield


@contextmanager
def all_or_nothing(con: DuckDBPyConnection) -> Iterator[None]:
    """Several statements that fail as one of DuckDB's does: undone, or with the open transaction aborted."""
    with transaction(con) if open_transaction(con) is None else aborting(con):
        yield


@contextmanager
def aborting(con: DuckDBPyConnection) -> Iterator[None]:
    """`all_or_nothing`, where a transaction is known to be open."""
    try:
        yield
    except BaseException:
        abort_transaction(con)
        raise


@contextmanager
def restoring(con: DuckDBPyConnection, restore: Callable[[], object]) -> Iterator[None]:
    """Put a setting back afterwards, whatever happens."""

    def put_back() -> None:
        try:
            restore()
        except duckdb.TransactionException:
            # An aborted transaction runs no SET, and ROLLBACK undoes none. So it is swapped for another.
            con.rollback()
            restore()
            con.begin()
            abort_transaction(con)

    try:
        yield
    finally:
        try:
            put_back()
        except BaseException:  # Ctrl-C or a time limit may have hit that very statement
            put_back()
            raise


@contextmanager
def time_zone(con: DuckDBPyConnection, zone: str | None) -> Iterator[None]:
    """Read TIMESTAMPTZ in this zone for a while, if one is given."""
    if zone is None or (own := current_zone(con)) == zone:
        yield
        return

    def restore() -> None:
        con.execute("RESET SESSION TimeZone")  # so that it follows the global setting again
        if current_zone(con) != own:
            con.execute(f"SET SESSION TimeZone = {literal(own)}")

    con.execute(f"SET SESSION TimeZone = {literal(zone)}")
    with restoring(con, restore):
        yield


def current_zone(con: DuckDBPyConnection) -> str:
    return settings(con, ["TimeZone"])["TimeZone"]


def abort_transaction(con: DuckDBPyConnection) -> None:
    with suppress(duckdb.Error):
        con.execute("SELECT system.main.error('a statement failed midway')").fetchall()


@contextmanager
def time_limit(con: DuckDBPyConnection, seconds: float) -> Iterator[None]:
    """Raises `TooSlow` if the block takes longer. That aborts the open transaction."""
    fired = threading.Event()

    def stop() -> None:
        fired.set()
        con.interrupt()

    timer = threading.Timer(seconds, stop)
    timer.daemon = True
    timer.start()
    try:
        yield
    except duckdb.InterruptException:
        if not fired.is_set():
            raise
    finally:
        timer.cancel()
        timer.join()
    if fired.is_set():
        raise TooSlow
