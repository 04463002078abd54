"""Where DuckDB has no triggers, and how ours get along with a user's and with older transactions."""

from collections.abc import Iterator
from contextlib import contextmanager

from duckdb import DuckDBPyConnection

from ivm.duck.connection import listing
from ivm.duck.names import Name, searching
from ivm.duck.tokens import tokenize
from ivm.duck.writes import find_writes
from ivm.errors import Error
from ivm.quoting import fold, literal, quote

USERS_OWN = "NOT starts_with(trigger_name, '_ivm_')"


def check_supported(con: DuckDBPyConnection, database: str) -> None:
    """Refuse a file that is in the format of DuckDB 1.x."""
    [(version,)] = listing(con, "databases", "tags['storage_version']", database=database)
    if version is not None and version.startswith(("v0.", "v1.")):
        raise Error(
            f"database {quote(database)} is in the storage format of DuckDB {version}, which has no "
            "triggers; use WITH (capture = 'diff'), or upgrade the file with ATTACH ... (STORAGE_VERSION "
            "'v2.0.0'), after which DuckDB 1.x cannot open it"
        )


def check_compatible(con: DuckDBPyConnection, tables: tuple[Name, ...]) -> None:
    """Refuse where DuckDB would not run a user's trigger together with ours."""
    columns = "database_name, schema_name, table_name, trigger_name, for_each, sql"
    for database, schema, on, trigger, for_each, sql in listing(con, "triggers", columns, USERS_OWN):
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
    before = listing(con, "triggers", "trigger_oid, schema_name, sql", USERS_OWN, database=database)
    yield
    after = listing(con, "triggers", "schema_name, sql", USERS_OWN, database=database) if before else []
    for _, schema, sql in sorted(before):
        if (schema, sql) not in after:
            with searching(con, [(database, schema), (database, "main")]):
                con.execute(sql)


def shut_out_older_transactions(con: DuckDBPyConnection, tables: list[Name]) -> None:
    """Make the writes of transactions that cannot see the new triggers fail, rather than go unlogged.

    Any ALTER does that, and setting the comment to what it is changes nothing else.
    """
    for *table, comment in listing(con, "tables", "database_name, schema_name, table_name, comment"):
        if tuple(table) in tables:
            con.execute(
                f"COMMENT ON TABLE {quote(*table)} IS {'NULL' if comment is None else literal(comment)}"
            )
