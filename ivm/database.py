"""A DuckDB connection that also keeps materialized views. See docs/python.md."""

import os
import re
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from html import escape
from typing import Any, Literal, Self, TypedDict, Unpack, cast, overload

import duckdb
import pyarrow as pa
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from ivm.duck.arrow import to_arrow
from ivm.duck.call import Call, make_current
from ivm.duck.connection import is_aborted, retrying
from ivm.duck.names import parse_name
from ivm.engine.engine import Engine, find_clock
from ivm.engine.session import Session
from ivm.errors import Error, InputError, first_line
from ivm.frontend import sources, statements
from ivm.frontend.commands import CreateView
from ivm.frontend.router import Router
from ivm.ingest.stream import Destination, apply_batch
from ivm.sources.columns import key_columns
from ivm.sources.feed import Changes, FeedConflict, OneBatch
from ivm.sources.progress import Bar
from ivm.sources.table.feed import TableFeed
from ivm.view import View

_FETCHING = ("fetch", "to_arrow", "description", "df", "pl", "arrow", "torch", "tf")
_PATH = "SELECT path FROM system.main.duckdb_databases() WHERE database_name = system.main.current_database()"
_ABOUT_A_VIEW = re.compile(r"materialized\s+view", re.IGNORECASE)


class _ApplyOptions(TypedDict, total=False):
    op_column: str | None
    relation_column: str | None
    skip_absent: bool
    key: str | Sequence[str] | None
    columns: Sequence[str | int] | None
    header: bool | None
    delimiter: str | None
    encoding: str | None
    sheet: str | None
    time_format: str | None
    decimal: str | None
    input_format: str | None


def connect(
    database: str | os.PathLike[str] | DuckDBPyConnection = ":memory:",
    read_only: bool = False,
    config: Mapping[str, Any] | None = None,
    *,
    cluster: Any = None,
) -> "Database":
    """Open a DuckDB database, or wrap an open connection, which then stays the caller's to close.

    `read_only` and `config` are as in `duckdb.connect`. `cluster` is the Dask client for views with `shards`.
    """
    if isinstance(database, DuckDBPyConnection):
        if read_only or config:
            raise InputError("read_only and config apply to a path; give them to duckdb.connect instead")
        con = database
    elif isinstance(database, str | os.PathLike):
        con = duckdb.connect(os.fspath(database), read_only, dict(config or {}))
    else:
        raise InputError(f"connect takes a path or a DuckDB connection, not {type(database).__name__}")
    con.abort()
    is_new = isinstance(database, str) and database in ("", ":memory:")
    engine = Engine(cluster, find_clock(con, is_new))
    db = Database(Session(con, engine), owns_connection=con is not database, is_cursor=False)
    try:
        for refusal in db._session.directory.refusals.values():
            raise Error(refusal)
        db._session.repair_all()
    except BaseException:
        db.close()
        raise
    return db


class Database:
    """What `connect` returns. Like a DuckDB connection it serves one thread; `cursor` makes one for another.

    Whatever is not defined here, such as `fetchone`, `df` or `description`, is the DuckDB connection's.
    """

    def __init__(self, session: Session, owns_connection: bool, is_cursor: bool) -> None:
        self._session = session
        self._router = Router(session)
        self._owns_connection = owns_connection
        self._is_cursor = is_cursor
        self._lock = threading.RLock()
        #: The last statement's result, where statements of ours have followed it.
        self._held: DuckDBPyRelation | None = None

    @property
    def duckdb(self) -> DuckDBPyConnection:
        """The plain DuckDB connection underneath."""
        return self._session.con

    def execute(self, sql: Any, parameters: Any = None) -> Self:
        """Run a statement or a script: DuckDB's SQL, and the MATERIALIZED VIEW statements."""
        self._run(sql, "execute", parameters)
        return self

    def executemany(self, sql: Any, parameters: Any = None) -> Self:
        """Run a statement once for each set of parameters."""
        self._run(sql, "executemany", parameters)
        return self

    def sql(self, query: Any, *, alias: str = "", params: Any = None) -> DuckDBPyRelation:
        """DuckDB's lazy relation for a query, exact whenever it is read. Other statements run at once."""
        # As in DuckDB, a statement without a result gives None.
        relation = cast(DuckDBPyRelation, self._run(query, "sql", params))
        return relation.set_alias(alias) if alias and relation is not None else relation

    query = sql

    def register(self, view_name: str, python_object: Any) -> Self:
        """Make a data frame or an Arrow table readable under a name."""
        self._session.con.abort()
        self._session.con.register(view_name, python_object)
        return self

    def append(self, table_name: str, df: Any, *, by_name: bool = False) -> Self:
        """Insert the rows of a data frame."""
        self._session.con.abort()
        self._session.con.append(table_name, df, by_name=by_name)
        self._after_commit()
        return self

    def begin(self) -> Self:
        """Open a transaction."""
        self._session.con.begin()
        return self

    def commit(self) -> Self:
        """Commit the open transaction."""
        with self._router.ending_transaction(commits=True):
            self._session.con.commit()
        self._after_commit()
        return self

    def rollback(self) -> Self:
        """Undo the open transaction."""
        with self._router.ending_transaction(commits=False):
            self._session.con.rollback()
        return self

    def cursor(self) -> "Database":
        """Another connection to the same database, with its own transactions and the same counters."""
        session = Session(self.duckdb.cursor(), self._session.engine)
        return Database(session, owns_connection=True, is_cursor=True)

    duplicate = cursor

    def close(self) -> None:
        """Store what reads have counted, free the counters and close the connection."""
        session = self._session
        try:
            if not self._is_cursor:
                if followers := session.engine.followers:
                    session.engine.followers = None
                    followers.close(ends_memory=self._owns_connection)
                for key in list(session.engine.subscribers):
                    session.engine.end_subscriptions(key)
                session.write_back()
                while session.engine.maintainers:
                    with suppress(Error):
                        session.engine.maintainers.popitem()[1].close()
        finally:
            session.close()
            if self._owns_connection:
                session.con.close()

    def create_view(self, name: str, select: str, **options: object) -> View:
        """CREATE MATERIALIZED VIEW name WITH (options) AS select."""
        if not isinstance(name, str) or not name or not isinstance(select, str):
            raise InputError("create_view takes a name and a SELECT, both as text")
        with self._lock, Bar("materialized view"):
            command = CreateView(parse_name(name), statements.one_select(select), tuple(options.items()))
            return View(self._session, statements.create(self._session, command))

    def view(self, name: str) -> View:
        """The materialized view of this name."""
        return View(self._session, statements.named(self._session, name).name)

    def views(self) -> list[View]:
        """The materialized views of all attached databases."""
        return [View(self._session, record.name) for record in statements.all_views(self._session)]

    @overload
    def apply(
        self, changes: Any, table: str | None = None, trace: None = None, **options: Unpack[_ApplyOptions]
    ) -> int: ...

    @overload
    def apply(
        self,
        changes: Any,
        table: str | None = None,
        trace: str | View = ...,
        **options: Unpack[_ApplyOptions],
    ) -> pa.Table: ...

    def apply(
        self,
        changes: Any,
        table: str | None = None,
        trace: str | View | None = None,
        *,
        op_column: str | None = None,
        relation_column: str | None = None,
        skip_absent: bool = False,
        key: str | Sequence[str] | None = None,
        **file_options: Any,
    ) -> pa.Table | int:
        """Apply ordered changes, Arrow data or a file, to base tables: all of them or none.

        Returns how many were applied; with `trace`, that view's row after each change instead.
        With `key`, changes find their row by those columns. `file_options` are those of docs/files.md.
        """
        for name in file_options.keys() - _ApplyOptions.__optional_keys__:
            raise TypeError(f"apply() got an unexpected keyword argument {name!r}")
        with self._lock, Bar("applying changes"):
            self._session.con.abort()
            view = trace if trace is None or isinstance(trace, View) else self.view(trace)
            if isinstance(changes, str | os.PathLike):
                from ivm.sources.files.changes import Request, read_changes

                request = Request(table, None, op_column, relation_column, key_columns(key))
                batch = read_changes(changes, request, self.duckdb, file_options)
            elif stated := [name for name, value in file_options.items() if value is not None]:
                raise InputError(f"{stated[0]} applies only to a file; leave it out, or give a path")
            else:
                batch = Changes(to_arrow(changes), None, op_column, relation_column, key=key_columns(key))
            to = Destination(table, skip_absent, None if view is None else lambda _: view._record())
            count, skipped, rows = apply_batch(self._session, OneBatch(batch), to)
        if rows is None:
            return count
        return rows.replace_schema_metadata({"skipped": str(skipped)}) if skipped else rows

    def follow(
        self,
        changelog: str,
        order_by: str,
        table: str | None = None,
        *,
        op_column: str | None = None,
        relation_column: str | None = None,
        skip_absent: bool = False,
        key: str | Sequence[str] | None = None,
    ) -> int:
        """Apply the rows of a table of changes that were not applied before, and return how many."""
        feed = TableFeed(changelog, order_by, table, op_column, relation_column, key_columns(key))
        attempt = partial(apply_batch, self._session, feed, Destination(table, skip_absent))
        with self._lock:
            try:
                return attempt().changes
            except (duckdb.TransactionException, FeedConflict):
                if is_aborted(self.duckdb) or self._session.in_transaction():
                    raise
            return retrying(attempt, FeedConflict).changes

    def poll(self, source: str | None = None) -> int:
        """Apply what the sources, or the one named, hold now. Returns the number of changes."""
        with self._lock:
            self._session.con.abort()
            return sources.poll(self._session, source)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        place, views = self._summary()
        return f"<ivm.Database {place}{': ' * bool(views)}{', '.join(name for name, _ in views)}>"

    def _repr_html_(self) -> str:
        place, views = self._summary()
        rows = "".join(f"<tr><td>{escape(name)}</td><td>{escape(how)}</td></tr>" for name, how in views)
        head = "<tr><th>materialized view</th><th>algorithm</th></tr>" * bool(views)
        return f"<table><caption>ivm.Database {escape(place)}</caption>{head}{rows}</table>"

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        """Its file, and its views with their algorithms. It counts nothing, and leaves the current result."""
        try:
            with self.cursor() as other:
                [(path,)] = other.duckdb.execute(_PATH).fetchall()
                views = [
                    (record.name.shown, record.algorithm) for record in statements.all_views(other._session)
                ]
        except (Error, duckdb.Error) as error:
            return f"not readable: {first_line(error)}", []
        return repr(path) if path else "in memory", views

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(DuckDBPyConnection, name):
            raise AttributeError(f"'Database' object has no attribute {name!r}")
        if self._held is not None and name.startswith(_FETCHING):
            held, self._held = self._held, None
            make_current(self._session.con, held)
        return getattr(self._session.con, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *(name for name in dir(DuckDBPyConnection) if name[0] != "_")})

    def _run(
        self, sql: Any, method: Literal["execute", "executemany", "sql"], parameters: Any
    ) -> DuckDBPyRelation | None:
        call = Call(self._session.con, method, parameters, sys._getframe(2))
        is_long = isinstance(sql, str) and _ABOUT_A_VIEW.search(sql)
        with self._lock, Bar("materialized view") if is_long else nullcontext():
            self._held = None
            self._router.run(sql, call)
            self._held = call.relation if method != "sql" else None
        return call.relation

    def _after_commit(self) -> None:
        if self._session.engine.writers_refresh:
            self._session.notify()
        self._session.refresh_long_logs()
