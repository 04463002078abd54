"""Where DuckDB has no triggers, and how ours get along with a user's and with older transactions."""

from collections.abc import Iterator
from contextlib import contextmanager

from duckdb import DuckDBPyConnection

from ivm.duck.connection import row
from ivm.duck.names import Name, searching
from ivm.duck.tokens import tokenize
from ivm.duck.writes import find_writes
from ivm.errors import Error
from ivm.quoting import fold, literal, quote


def check_supported(con: DuckDBPyConnection, database: str) -> None:
    """Refuse a file that is in the format of DuckDB 1.x."""
    (version,) = row(
        con,
        f"SELECT tags['storage_version'] FROM system.main.duckdb_databases() "
        f"WHERE database_name = {literal(database)}",
    )
    if version is not None and version.startswith(("v0.", "v1.")):
        raise Error(
            f"database {quote(database)} is in the storage format of DuckDB {version}, "
            "which has no triggers; "
            "use WITH (capture = 'diff'), or upgrade the file with ATTACH ... (STORAGE_VERSION 'v2.0.0'), "
            "after which DuckDB 1.x cannot open it"
        )


def check_compatible(con: DuckDBPyConnection, tables: tuple[Name, ...]) -> None:
    """Refuse where DuckDB would not run a user's trigger together with ours."""
    rows = con.execute(
        "SELECT database_name, schema_name, table_name, trigger_name, for_each, sql "
        "FROM system.main.duckdb_triggers() WHERE NOT starts_with(trigger_name, '_ivm_')"
    ).fetchall()
    for database, schema, on, trigger, for_each, sql in rows:
        upserted = {fold(path[-1]) for path in find_writes(tokenize(sql)).blocked}
        for table in tables:
            by_row = for_each == "ROW" and table == (database, schema, on)
            if by_row or (table.database == database and fold(table.name) in upserted):
                raise Error(
                    f"trigger {quote(trigger)} {'runs for each row of' if by_row else 'upserts into'} "
                    f"{table.shown}, "
                    "which DuckDB refuses on a table with statement triggers; use WITH (capture = 'diff')"
                )


@contextmanager
def keeping_users_triggers(con: DuckDBPyConnection, database: str) -> Iterator[None]:
    """A user's trigger that writes a captured table depends on the log, and would be dropped with it."""
    listing = (
        "SELECT schema_name, sql FROM system.main.duckdb_triggers() "
        f"WHERE database_name = {literal(database)} "
        "AND NOT starts_with(trigger_name, '_ivm_') ORDER BY trigger_oid"
    )
    before = con.execute(listing).fetchall()
    yield
    after = con.execute(listing).fetchall() if before else []
    for schema, sql in before:
        if (schema, sql) not in after:
            with searching(con, [(database, schema), (database, "main")]):
                con.execute(sql)


def shut_out_older_transactions(con: DuckDBPyConnection, table: Name) -> None:
    """Make the writes of transactions that cannot see the new triggers fail, rather than go unlogged.

    Any ALTER does that, and setting the comment to what it is changes nothing else.
    """
    (comment,) = row(
        con,
        f"SELECT comment FROM system.main.duckdb_tables() WHERE database_name = {literal(table.database)} "
        f"AND schema_name = {literal(table.schema)} AND table_name = {literal(table.name)}",
    )
    con.execute(f"COMMENT ON TABLE {quote(*table)} IS {'NULL' if comment is None else literal(comment)}")
