"""Runs the writes that DuckDB refuses on a table with triggers.

In one transaction: the triggers are dropped, the statement runs, the difference that it made is logged, and
the triggers are put back. That costs a scan of the table.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from duckdb import DuckDBPyConnection

from ivm.maintain.lifecycle import changing
from ivm.maintain.session import Session
from ivm.quoting import literal, quote
from ivm.statements.commands import Other
from ivm.storage import triggers
from ivm.storage.catalog import Record
from ivm.storage.connection import Name, all_or_nothing, find, row

#: A view, and the position of one of its sources.
Capture = tuple[Record, int]


def blocked(session: Session, command: Other) -> list[Capture]:
    """The captures whose triggers are in the statement's way."""
    con, directory = session.con, session.directory
    upserted = [find(con, path) for path in command.upserted if directory.is_needed(path[-1])]
    updated = [
        find(con, path)
        for path in command.updated
        if directory.is_needed(path[-1]) and _has_referrer(con, path[-1])
    ]
    tables = {table for table in upserted + updated if table is not None}
    return [capture for table in sorted(tables) for capture in captures(session, table)]


def captures(session: Session, table: Name) -> list[Capture]:
    """The captures of a table by triggers, as far as they exist."""
    records = session.directory.needing(table)
    if any(not session.surveyor.is_sound(record) for record in records):
        records = session.reload().needing(table)
    return [
        (record, record.tables.index(table))
        for record in records
        if table in record.tables and triggers.exist(session.con, record.layout, record.tables.index(table))
    ]


@contextmanager
def logged_by_comparison(session: Session, found: list[Capture]) -> Iterator[None]:
    con = session.con
    copies = [quote("temp", "main", f"_ivm_before_{number}") for number in range(len(found))]
    with session.catalog_turn(), all_or_nothing(con):
        for (record, index), copy in zip(found, copies, strict=True):
            layout = record.layout
            con.execute(f"CREATE TEMP TABLE {copy} AS {layout.entries(index, layout.table(index), -1)}")
            triggers.drop(con, layout, index)
        yield
        for (record, index), copy in zip(found, copies, strict=True):
            layout = record.layout
            difference = layout.netted(
                [f"SELECT * FROM {copy}", layout.entries(index, layout.table(index), 1)]
            )
            # Marked as an UPDATE is: a concurrent transaction may delete the same rows.
            con.execute(f"INSERT INTO {layout.log} BY NAME SELECT * REPLACE (0 AS mark) FROM ({difference})")
            con.execute(f"DROP TABLE {copy}")
            with changing(con, record.name.database):
                triggers.create(con, layout, index)


def _has_referrer(con: DuckDBPyConnection, name: str) -> bool:
    """Whether a foreign key refers to a table of this name."""
    (count,) = row(
        con,
        "SELECT count(*) FROM system.main.duckdb_constraints() "
        f"WHERE lower(referenced_table) = lower({literal(name)})",
    )
    return bool(count)
