"""The `_ivm` schema of a database and the version of its layout."""

from duckdb import DuckDBPyConnection

from ivm.duck.connection import listing_sql
from ivm.duck.versions import remembered
from ivm.errors import Error
from ivm.quoting import quote

SCHEMA = "_ivm"
FORMAT_VERSION = 2


def own(database: str, name: str) -> str:
    """The full name of one of our objects, which no temporary table can shadow."""
    return quote("temp", "main", f"{SCHEMA}_{name}") if database == "temp" else quote(database, SCHEMA, name)


def own_tables(con: DuckDBPyConnection, database: str) -> set[str]:
    """The names of our tables in a database."""
    ours = f"starts_with(table_name, '{SCHEMA}_')" if database == "temp" else f"schema_name = '{SCHEMA}'"
    rows = remembered(con, listing_sql("tables", "table_name", ours, database=database), database)
    return {name.removeprefix(f"{SCHEMA}_") for (name,) in rows}


def check_format(con: DuckDBPyConnection, database: str, may_be_old: bool = False) -> int:
    """The version of a database's `_ivm` schema. That of a later release is refused.

    Only our own upgrade changes it while the database is open, so an old answer serves to refuse.
    """
    sql = f"SELECT max(version) FROM {own(database, 'format')}"
    [(version,)] = remembered(con, sql, database) if may_be_old else con.execute(sql).fetchall()
    if version is None or version > FORMAT_VERSION:
        raise Error(
            f"the views of database {quote(database)} are stored in format {version}, and this release reads "
            f"format {FORMAT_VERSION}; upgrade cyclic-ivm"
        )
    return int(version)


def ensure_schema(con: DuckDBPyConnection, database: str) -> None:
    """Create the schema, in the open transaction, or mark it as ours. Format 1 is a part of format 2."""
    if "format" in own_tables(con, database):
        if check_format(con, database) < FORMAT_VERSION:
            con.execute(f"UPDATE {own(database, 'format')} SET version = {FORMAT_VERSION}")
    elif database != "temp":
        con.execute(f"CREATE SCHEMA IF NOT EXISTS {quote(database, SCHEMA)}")
        con.execute(f"CREATE TABLE {own(database, 'format')} AS SELECT {FORMAT_VERSION} AS version")
