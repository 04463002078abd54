"""The view `ivm_views`, which lists a database's materialized views."""

from duckdb import DuckDBPyConnection

from ivm.capture import capture_of
from ivm.duck.connection import listing, listing_sql
from ivm.duck.repeated import again
from ivm.quoting import literal, quote
from ivm.storage import catalog
from ivm.storage.catalog import Record
from ivm.storage.format import SCHEMA, own, own_tables

OVERVIEW = "ivm_views"
EMPTY_OVERVIEW = (
    "SELECT '' AS name, '' AS definition, '' AS algorithm, 0::BIGINT AS pending_changes, "
    "NULL::TIMESTAMP AS last_refresh, '' AS capture, '' AS options, '' AS schema_name, "
    "'' AS last_error LIMIT 0"
)
SOURCES = "ivm_sources"
#: What each of our lists reads as in a database that does not have it.
EMPTY = {
    OVERVIEW: EMPTY_OVERVIEW,
    SOURCES: "SELECT '' AS name, '' AS type, '' AS position, 0::DOUBLE AS lag, '' AS last_error LIMIT 0",
}


def publish(con: DuckDBPyConnection, database: str) -> None:
    """Rewrite `ivm_views` after a change to the list, or clear away what is ours if the list is empty."""
    records = catalog.load(con, database)
    errors = own(database, "errors")
    con.execute(f"CREATE TABLE IF NOT EXISTS {errors} (id VARCHAR, message VARCHAR)")
    con.execute(f"DELETE FROM {errors} WHERE id NOT IN (SELECT id FROM {own(database, 'views')})")
    overview = quote(database, "main", OVERVIEW)
    if overview_is_ours(con, database, OVERVIEW):
        creation = f"CREATE OR REPLACE VIEW {overview} AS {_overview(records)}"
        con.execute(creation if records else f"DROP VIEW IF EXISTS {overview}")
    if not records and own_tables(con, database) == {"errors", "format", "views"}:
        for table in ("errors", "views", "format"):
            con.execute(f"DROP TABLE {own(database, table)}")
        con.execute(f"DROP SCHEMA {quote(database, SCHEMA)}")


def store_error(con: DuckDBPyConnection, record: Record, message: str | None) -> None:
    """Set what `ivm_views` shows as a view's last error, in the open transaction."""
    database = record.name.database
    if "errors" not in own_tables(con, database):
        publish(con, database)
    con.execute(f"DELETE FROM {own(database, 'errors')} WHERE id = {literal(record.id)}")
    if message is not None:
        con.execute(f"INSERT INTO {own(database, 'errors')} VALUES (?, ?)", [record.id, message])


def overview_is_ours(con: DuckDBPyConnection, database: str, name: str) -> bool:
    """False if the user has something else of that name."""
    place = {"database": database, "schema": "main"}
    if ours := listing(con, "views", f"contains(sql, '{SCHEMA}.')", view=name, **place):
        return bool(ours[0][0])
    others = (listing_sql(f"{k}s", "1", f"lower({k}_name) = '{name}'", **place) for k in ("table", "view"))
    return not again(con, " UNION ALL ".join(others)).fetchall()


def _overview(records: list[Record]) -> str:
    parts = [
        f"SELECT {literal(record.id)} AS id, {capture.backlog_sql} AS pending_changes, last_refresh "
        f"FROM {capture.layout.progress}"
        for record in records
        for capture in [capture_of(record, is_stored=True)]
    ]
    return (
        "SELECT name, definition, algorithm, pending_changes, last_refresh, capture, options, schema_name, "
        f"last_error FROM {quote(SCHEMA, 'views')} JOIN ({' UNION ALL '.join(parts)}) USING (id) "
        f"LEFT JOIN (SELECT id, max(message) AS last_error "
        f"FROM {quote(SCHEMA, 'errors')} GROUP BY id) USING (id) "
        "ORDER BY schema_name, name"
    )
