"""Transactions and name resolution on a DuckDB connection.

Any failed statement aborts an open transaction, so nothing here learns by trying.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple, Protocol

import duckdb
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from ivm.quoting import fold, literal, quote
from ivm.statements.tokens import Cursor, Path, tokenize

#: Select-list items for the two fields of a `Scope`.
SCOPE_SQL = "system.main.current_database(), system.main.current_setting('search_path')"


class Transacting(Protocol):
    """A DuckDB connection, or a `Database`."""

    def begin(self) -> object: ...
    def commit(self) -> object: ...
    def rollback(self) -> object: ...


class Name(NamedTuple):
    """The full name of a table or a view."""

    database: str
    schema: str
    name: str

    @property
    def key(self) -> tuple[str, str, str]:
        return fold(self.database), fold(self.schema), fold(self.name)

    @property
    def shown(self) -> str:
        """As an error message gives it."""
        return quote(self.name) if self.schema == "main" else quote(self.schema, self.name)


class Scope(NamedTuple):
    """What decides the meaning of a name that is not complete."""

    database: str
    search_path: str

    def schemas(self) -> list[tuple[str, str]]:
        """The (database, schema) pairs in which a bare name is sought, after the temporary ones."""
        paths = Cursor(tokenize(self.search_path)).paths() if self.search_path else ()
        listed = [(path[0] if len(path) > 1 else self.database, path[-1]) for path in paths]
        return [*listed, (self.database, "main")]

    def resolve(self, path: Path, among: Iterable[Name]) -> Name | None:
        """The object that `path` means. `among` must hold every object that has its last part as name."""
        objects = {name.key: name for name in among}
        return next(filter(None, (objects.get(name.key) for name in self._candidates(path))), None)

    def tries_first(self, path: Path, name: Name) -> bool:
        """Whether only a temporary object could keep `path` from meaning `name`."""
        keys = [other.key for other in self._candidates(path) if fold(other.database) != "temp"]
        return keys[:1] == [name.key]

    def _candidates(self, path: Path) -> list[Name]:
        searched = [("temp", "main"), *self.schemas()]
        if len(path) == 1:
            places = searched
        elif len(path) == 2:
            places = [place for place in searched if fold(path[0]) == fold(place[1])]
            places += [(self.database, path[0])]
            places += [place for place in searched if fold(path[0]) == fold(place[0])]
            places += [(path[0], "main")]
        else:
            places = [(path[0], ".".join(path[1:-1]))]
        return [Name(*place, path[-1]) for place in places]


def row(con: DuckDBPyConnection, sql: str) -> tuple[Any, ...]:
    """The only row of a query. Fetching all of a result ends its statement's transaction."""
    [only] = con.execute(sql).fetchall()
    return tuple(only)


def relation(con: DuckDBPyConnection, sql: str) -> DuckDBPyRelation:
    """A query to be read as Arrow. DuckDB makes none while the last result is open, so that is dropped."""
    con.abort()
    return con.sql(sql)


def scope(con: DuckDBPyConnection) -> Scope:
    return Scope(*row(con, f"SELECT {SCOPE_SQL}"))


def setting_sql(name: str) -> str:
    """A setting's value, as text."""
    return f"system.main.current_setting({literal(name)})::VARCHAR"


def settings(con: DuckDBPyConnection, names: Sequence[str]) -> dict[str, str]:
    return (
        dict(zip(names, row(con, f"SELECT {', '.join(map(setting_sql, names))}"), strict=True))
        if names
        else {}
    )


def find(con: DuckDBPyConnection, path: Path) -> Name | None:
    """The table or view that `path` means on this connection."""
    wanted = f"lower({literal(path[-1])})"
    rows = con.execute(f"""
        SELECT database_name, schema_name, table_name FROM system.main.duckdb_tables()
        WHERE lower(table_name) = {wanted}
        UNION ALL
        SELECT database_name, schema_name, view_name FROM system.main.duckdb_views()
        WHERE lower(view_name) = {wanted}""").fetchall()
    return scope(con).resolve(path, map(Name._make, rows))


def place(con: DuckDBPyConnection, path: Path) -> Name:
    """Where CREATE puts an object called `path`."""
    here = scope(con)
    rows = con.execute("SELECT database_name, schema_name FROM system.main.duckdb_schemas()").fetchall()
    names = [Name(database, schema, path[-1]) for database, schema in rows if database != "temp"]
    if name := here.resolve(path, names):
        return name
    raise duckdb.CatalogException(f"Catalog Error: Schema with name {quote(*path[:-1])} does not exist!")


def transaction_id(con: DuckDBPyConnection) -> int:
    return int(row(con, "SELECT system.main.current_transaction_id()")[0])


def open_transaction(con: DuckDBPyConnection) -> int | None:
    """The id of the transaction that BEGIN opened on this connection, if there is one."""
    first = transaction_id(con)
    return first if transaction_id(con) == first else None


@contextmanager
def transaction(con: Transacting) -> Iterator[None]:
    """A transaction of our own, on a connection that has none open."""
    try:
        con.begin()
        yield
        con.commit()
    except BaseException:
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
    if open_transaction(con) is None:
        with transaction(con):
            yield
        return
    try:
        yield
    except BaseException:
        _abort_transaction(con)
        raise


@contextmanager
def searching(con: DuckDBPyConnection, schemas: Iterable[tuple[str, str]]) -> Iterator[None]:
    """Resolve names in these (database, schema) pairs for a while."""
    here, wanted = scope(con), list(schemas)
    if here.schemas() == wanted:
        yield
        return
    _set_search_path(con, wanted)
    try:
        yield
    finally:
        try:
            _set_search_path(con, here.schemas())
        except duckdb.TransactionException:
            # An aborted transaction runs no SET, and ROLLBACK undoes none. So it is swapped for another.
            con.rollback()
            _set_search_path(con, here.schemas())
            con.begin()
            _abort_transaction(con)


def _abort_transaction(con: DuckDBPyConnection) -> None:
    with suppress(duckdb.Error):
        con.execute("SELECT system.main.error('a statement failed midway')").fetchall()


def _set_search_path(con: DuckDBPyConnection, schemas: list[tuple[str, str]]) -> None:
    listed = schemas[:-1] or schemas  # the last one, the database's `main`, is always searched
    con.execute(f"SET search_path = {literal(','.join(quote(*pair) for pair in listed))}")
