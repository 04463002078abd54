"""Makes `ivm_rings` known: to each of our connections, and to other clients where a view calls it."""

from duckdb import DuckDBPyConnection

from ivm.duck.tokens import Cursor, tokenize
from ivm.operators.search.rings import NAME, macro_sql
from ivm.quoting import fold, quote


def provide(con: DuckDBPyConnection) -> None:
    """A temporary macro needs no write to the database."""
    con.execute(f"CREATE OR REPLACE TEMP MACRO {macro_sql(NAME)}")


def is_in_plain_view(sql: str) -> bool:
    """Whether a statement creates a view that calls the macro, and is not temporary."""
    if not _is_used(sql):
        return False
    cursor = Cursor(tokenize(sql))
    return cursor.accept("create", "view") or cursor.accept("create", "or", "replace", "view")


def _is_used(sql: str) -> bool:
    return NAME in fold(sql) and any(token.is_name and fold(token.name) == NAME for token in tokenize(sql))


def store_if_used(con: DuckDBPyConnection, database: str, sql: str) -> None:
    if _is_used(sql):
        con.execute(f"CREATE MACRO IF NOT EXISTS {macro_sql(quote(database, 'main', NAME))}")
