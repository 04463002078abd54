"""Tells whether a catalog has changed, so that what was read from it need not be read again.

DuckDB has a version for each catalog, and does not show it. But it binds a prepared statement again when the
version is another than at PREPARE, and `current_query_id()` gets its value when it is bound.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection

from ivm.duck.connection import is_aborted, open_transaction
from ivm.duck.plans import forget_plans, with_values
from ivm.duck.repeated import again, known, prepared
from ivm.quoting import quote

#: What a statement raises if its table has been dropped, or its database detached.
GONE = (duckdb.CatalogException, duckdb.BinderException)

_TEMPORARY = quote("temp", "main", "_ivm_temporary") + "()"
_MOST_REMEMBERED = 200


def watch(con: DuckDBPyConnection, table_of: Callable[[str], str | None]) -> None:
    """A statement depends on a catalog through something in it, and fails if that is gone.

    So `table_of` names a table of a database only if that is sure to be there, or an error would do no harm.
    """
    own = known(con)
    own.table_of = table_of
    if open_transaction(con) is None:
        con.execute(f"CREATE TEMP MACRO IF NOT EXISTS {_TEMPORARY} AS 1")
        own.has_macro = True


def version(con: DuckDBPyConnection, databases: tuple[str, ...], *values: str) -> tuple[Any, ...] | None:
    """A number that stays the same as long as these catalogs do, in the connection's snapshot.

    The values of some expressions follow it, as text. None if the catalogs are not watched.
    """
    if (seen := known(con).steady) is None:
        return _version(con, databases, values)
    if (databases, values) not in seen:
        seen[databases, values] = _version(con, databases, values)
    return seen[databases, values]


@contextmanager
def steady(con: DuckDBPyConnection) -> Iterator[None]:
    """Ask for each version only once, in a transaction that calls `unsteady` before it makes a table."""
    known(con).steady = {}
    try:
        yield
    finally:
        unsteady(con)


def unsteady(con: DuckDBPyConnection) -> None:
    known(con).steady = None


def _version(
    con: DuckDBPyConnection, databases: tuple[str, ...], values: Sequence[str]
) -> tuple[Any, ...] | None:
    own = known(con)
    tables = [own.table_of(database) for database in databases if database != "temp"]
    if None in tables or ("temp" in databases and not own.has_macro):
        return None
    parts = [f"(SELECT 1 FROM {table})" for table in tables] + [_TEMPORARY] * ("temp" in databases)
    # What `typeof` looks at is bound, and is no part of the plan.
    items = [f"${at + 1}::VARCHAR" for at in range(len(values))] + [f"typeof({part})" for part in parts]
    sql = f"SELECT system.main.current_query_id(), {', '.join(items)}"
    texts = [value if value.endswith("::VARCHAR") else f"({value})::VARCHAR" for value in values]
    try:
        [found] = prepared(con, sql, *texts).fetchall()
        if own.versions.setdefault(sql, found[0]) != found[0]:
            forget_plans(con, quote(databases[-1]))
            [found] = prepared(con, sql, *texts, anew=True).fetchall()
            own.versions[sql] = found[0]
    except GONE:
        if is_aborted(con):
            raise
        return None
    return tuple(found[: 1 + len(values)])


def stamped(
    con: DuckDBPyConnection, query: Callable[..., str], watched: Sequence[str], *values: str, temp: bool
) -> list[Any]:
    """`with_values`, where the query's first place is for a *stamp*.

    Two runs have one stamp only if its catalog, the values of the `watched` expressions, and perhaps the
    temporary catalog are the same. It is NULL if that cannot be told.
    """
    if temp and not known(con).has_macro:
        return with_values(con, partial(query, "NULL"), *values).fetchall()
    bound = "system.main.current_query_id()" + f" || typeof({_TEMPORARY})" * temp
    if not watched:
        return with_values(con, partial(query, f"({bound})::VARCHAR"), *values).fetchall()
    joined = f"system.main.concat_ws('\x1f', {', '.join(watched)})"  # each argument takes time to bind
    return with_values(
        con, lambda text, *rest: query(f"{bound} || ' ' || {text}::VARCHAR", *rest), joined, *values
    ).fetchall()


def remembered(con: DuckDBPyConnection, sql: str, database: str) -> list[Any]:
    """The rows of a query that reads nothing but one catalog."""
    now = version(con, (database,))
    return again(con, sql).fetchall() if now is None else remembered_under(con, sql, now)


def remembered_under(con: DuckDBPyConnection, sql: str, now: tuple[Any, ...]) -> list[Any]:
    """The rows of a query that depends on nothing but what this `version` covers."""
    memory = known(con).remembered
    if sql not in memory or memory[sql][0] != now:
        if len(memory) >= _MOST_REMEMBERED:
            memory.clear()
        memory[sql] = now, again(con, sql).fetchall()
    return memory[sql][1]
