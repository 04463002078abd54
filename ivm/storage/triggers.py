"""The triggers that copy a table's changes into a view's log.

Each entry carries a *mark*: 0 for an UPDATE, and otherwise its transaction's id. `log_checks` says how marks
show that DuckDB may have logged a statement wrongly.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from duckdb import DuckDBPyConnection

from ivm.errors import Error
from ivm.quoting import fold, literal, quote
from ivm.statements.commands import find_writes
from ivm.statements.tokens import tokenize
from ivm.storage.connection import Name, row, searching
from ivm.storage.layout import Layout

EVENTS = ("insert", "delete", "update")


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
        upserted = {fold(path[-1]) for path in find_writes(tokenize(sql))[0]}
        for table in tables:
            by_row = for_each == "ROW" and table == (database, schema, on)
            if by_row or (table.database == database and fold(table.name) in upserted):
                raise Error(
                    f"trigger {quote(trigger)} {'runs for each row of' if by_row else 'upserts into'} "
                    f"{table.shown}, "
                    "which DuckDB refuses on a table with statement triggers; use WITH (capture = 'diff')"
                )


def create(con: DuckDBPyConnection, layout: Layout, index: int) -> None:
    """Start capturing one source. The layout's database must be the connection's default."""
    entries = layout.entries
    old, new = "OLD TABLE AS _ivm_old", "NEW TABLE AS _ivm_new"
    transaction = "system.main.current_transaction_id()"
    bodies = {
        "insert": (new, entries(index, "_ivm_new", 1, transaction)),
        "delete": (old, entries(index, "_ivm_old", -1, transaction)),
        "update": (
            f"{old} {new}",
            f"{entries(index, '_ivm_old', -1, '0')} UNION ALL {entries(index, '_ivm_new', 1, '0')}",
        ),
    }
    log = layout.as_stored().log
    columns = ", ".join(["source", "weight", "mark", *layout.slots[index]])
    for event, (tables, body) in bodies.items():
        con.execute(
            f"CREATE TRIGGER {_name(layout, index, event)} AFTER {event.upper()} ON {layout.table(index)} "
            f"REFERENCING {tables} FOR EACH STATEMENT INSERT INTO {log} ({columns}) {body}"
        )


def exist(con: DuckDBPyConnection, layout: Layout, index: int) -> bool:
    """Whether one source is being captured."""
    (count,) = row(
        con,
        "SELECT count(*) FROM system.main.duckdb_triggers() "
        f"WHERE database_name = {literal(layout.database)} "
        f"AND starts_with(trigger_name, {literal(f'{layout.trigger_prefix}{index}_')})",
    )
    return bool(count == len(EVENTS))


def drop(con: DuckDBPyConnection, layout: Layout, index: int) -> None:
    """Stop capturing one source."""
    for event in EVENTS:
        con.execute(f"DROP TRIGGER {_name(layout, index, event)} ON {layout.table(index)}")


def drop_remaining(con: DuckDBPyConnection, layout: Layout) -> None:
    """Drop whichever of a view's triggers still exist."""
    rows = con.execute(
        f"SELECT database_name, schema_name, table_name, trigger_name FROM system.main.duckdb_triggers() "
        f"WHERE database_name = {literal(layout.database)} "
        f"AND starts_with(trigger_name, {literal(layout.trigger_prefix)})"
    ).fetchall()
    for *table, trigger in rows:
        con.execute(f"DROP TRIGGER {quote(trigger)} ON {quote(*table)}")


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


def cast_doubt(con: DuckDBPyConnection, layout: Layout) -> None:
    """Log an entry that changes nothing, and makes the next reader compare checksums."""
    con.execute(f"INSERT INTO {layout.log} (source, weight, mark) VALUES (-1, 0, 0)")


def _name(layout: Layout, index: int, event: str) -> str:
    return quote(f"{layout.trigger_prefix}{index}_{event}")
