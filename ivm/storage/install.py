"""Puts a view's objects into a database and takes them out, in the open transaction.

The view's database must be the connection's default.
"""

from duckdb import DuckDBPyConnection

from ivm.quoting import quote
from ivm.storage import catalog, progress, triggers
from ivm.storage.catalog import Record
from ivm.storage.health import find_stored_view


def install(con: DuckDBPyConnection, record: Record, state: str, stored_view: str, is_stale: bool) -> int:
    """Install a view whose first state is the query `state`. Returns that state's epoch."""
    layout = record.layout
    catalog.add(con, record)
    con.execute(f"CREATE TABLE {layout.state} AS {state}")
    con.execute(f"CREATE TABLE {layout.log} AS {layout.empty_log()}")
    epoch = progress.create(con, layout, is_stale)
    if record.has_triggers:
        for index, table in enumerate(record.tables):
            triggers.shut_out_older_transactions(con, table)
            triggers.create(con, layout, index)
        # Others may have committed since this transaction's snapshot, unlogged.
        triggers.cast_doubt(con, layout)
    else:
        con.execute(f"CREATE TABLE {layout.seen} AS {layout.empty_log()}")
        progress.see_tables(con, layout)
    con.execute(f"CREATE VIEW {quote(*record.name)} AS {stored_view}")
    return epoch


def uninstall(con: DuckDBPyConnection, record: Record) -> None:
    """Remove whatever is left of a view."""
    layout = record.layout
    if name := find_stored_view(con, record):
        con.execute(f"DROP VIEW {quote(*name)}")
    triggers.drop_remaining(con, layout)
    with triggers.keeping_users_triggers(con, record.name.database):
        con.execute(f"DROP TABLE IF EXISTS {layout.log} CASCADE")
    for table in (layout.state, layout.progress, layout.seen):
        con.execute(f"DROP TABLE IF EXISTS {table}")
    catalog.remove(con, record)
