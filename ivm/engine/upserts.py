"""Runs the writes that DuckDB refuses on a table with triggers.

In one transaction: the triggers are dropped, the statement runs, the difference that it made is logged, and
the triggers are put back. That costs a scan of the table.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from duckdb import DuckDBPyConnection

from ivm.capture import capture_of, triggers
from ivm.duck.connection import all_or_nothing, listing
from ivm.duck.names import Name, find
from ivm.duck.writes import Writes
from ivm.engine.install import changing
from ivm.engine.session import Session
from ivm.quoting import literal, quote
from ivm.storage.layout import ViewLayout


def blocked(session: Session, writes: Writes) -> list[Name]:
    """The tables that a statement writes in a way that DuckDB refuses because of our triggers."""
    con, is_dependency = session.con, session.directory.is_dependency
    updated = [path for path in writes.updated if is_dependency(path[-1]) and _has_referrer(con, path[-1])]
    tables = {find(con, path) for path in [*writes.blocked, *updated] if is_dependency(path[-1])}
    return sorted(table for table in tables if table is not None and _captured(session, table))


def unblocked(session: Session, table: Name) -> AbstractContextManager[None]:
    """Around one such write of ours."""
    return logged_by_comparison(session, [table]) if _captured(session, table) else nullcontext()


@contextmanager
def logged_by_comparison(session: Session, tables: list[Name]) -> Iterator[None]:
    con = session.con
    paused: list[tuple[ViewLayout, int, str]] = []
    with session.catalog_locked(), all_or_nothing(con):
        for layout, index in [source for table in tables for source in _captured(session, table)]:
            if triggers.drop(con, layout, index):
                copy = quote("temp", "main", f"_ivm_before_{len(paused)}")
                con.execute(f"CREATE TEMP TABLE {copy} AS {layout.entries(index, layout.table(index), -1)}")
                paused.append((layout, index, copy))
        yield
        for layout, index, copy in paused:
            difference = layout.netted([f"FROM {copy}", layout.entries(index, layout.table(index), 1)])
            # Marked as an UPDATE is: a concurrent transaction may delete the same rows.
            con.execute(f"INSERT INTO {layout.log} BY NAME SELECT * REPLACE (0 AS mark) FROM ({difference})")
            con.execute(f"DROP TABLE {copy}")
            with changing(con, layout.database):
                triggers.create(con, layout, index)


def _captured(session: Session, table: Name) -> list[tuple[ViewLayout, int]]:
    """The views that capture a table by triggers, each with the table's position among its sources."""
    records = session.directory.dependents(table)
    if any(not session.health.is_healthy(record) for record in records):
        records = session.reload().dependents(table)
    return [(r.layout, r.tables.index(table)) for r in records if table in r.tables and capture_of(r).is_live]


def _has_referrer(con: DuckDBPyConnection, name: str) -> bool:
    """Whether a foreign key refers to a table of this name."""
    return bool(listing(con, "constraints", "1", f"lower(referenced_table) = lower({literal(name)})"))
