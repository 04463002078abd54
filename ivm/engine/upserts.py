"""Runs the writes that DuckDB refuses on a table with triggers.

In one transaction: the triggers are dropped, the statement runs, the difference that it made is logged, and
the triggers are put back. That costs a scan of the table, unless it is known which rows may change.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from ivm.capture import capture_of, checks, pools, triggers
from ivm.duck.connection import TRANSACTION_SQL, all_or_nothing, listing_sql
from ivm.duck.names import Name, find
from ivm.duck.versions import remembered
from ivm.duck.writes import Writes
from ivm.engine.install import changing
from ivm.engine.session import Session
from ivm.quoting import literal, quote
from ivm.storage.layout import ViewLayout


def blocked(session: Session, writes: Writes) -> list[Name]:
    """The tables that a statement writes in a way that DuckDB refuses because of our triggers."""
    con, is_dependency = session.con, session.directory.is_dependency
    updated = [path for path in writes.updated if _has_referrer(session, path[-1])]
    tables = {find(con, path) for path in [*writes.blocked, *updated] if is_dependency(path[-1])}
    return sorted(table for table in tables if table is not None and _captured(session, table))


def unblocked(session: Session, table: Name) -> AbstractContextManager[None]:
    """Around one such write of ours."""
    return logged_by_comparison(session, [table]) if _captured(session, table) else nullcontext()


@contextmanager
def logged_by_comparison(session: Session, tables: list[Name], rows: str | None = None) -> Iterator[None]:
    """`rows` is a query for all the rows that change, before the write and after it."""
    con = session.con
    paused: list[tuple[ViewLayout, int, str]] = []
    with session.catalog_locked(), all_or_nothing(con):
        for layout, index in [tap for table in tables for tap in _captured(session, table)]:
            if triggers.drop(con, layout, index):
                copy = quote("temp", "main", f"_ivm_before_{len(paused)}")
                before = layout.entries(index, rows or layout.table(index), -1)
                con.execute(f"CREATE TEMP TABLE {copy} AS {before}")
                paused.append((layout, index, copy))
        yield
        for layout, index, copy in paused:
            parts = [f"FROM {copy}", layout.entries(index, rows or layout.table(index), 1)]
            # A concurrent transaction may delete the same rows. Netted entries would not show that.
            mark = f"{TRANSACTION_SQL} | {checks.UPDATED}::UBIGINT" if rows else "0"
            entries = " UNION ALL ".join(parts) if rows else layout.netted(parts)
            con.execute(
                f"INSERT INTO {layout.log} BY NAME SELECT * REPLACE ({mark} AS mark) FROM ({entries})"
            )
            con.execute(f"DROP TABLE {copy}")
            with changing(con, layout.database):
                triggers.create(con, layout, index)


def _captured(session: Session, table: Name) -> list[pools.Tap]:
    """The triggers that views have on a table."""
    records = session.directory.dependents(table)
    if any(not session.health.is_healthy(record) for record in records):
        records = session.reload().dependents(table)
    layouts = [
        (r.layout, r.tables.index(table)) for r in records if table in r.tables and capture_of(r).is_live
    ]
    by_log = {layout.pools.get(index, layout).id: (layout, index) for layout, index in layouts}
    return [pools.tap(session.con, *each) for each in by_log.values()]


def _has_referrer(session: Session, name: str) -> bool:
    """Whether a view may need a table of this name, and a foreign key refers to one."""
    refers = f"lower(referenced_table) = lower({literal(name)})"
    return session.directory.is_dependency(name) and any(
        remembered(session.con, listing_sql("constraints", "1", refers, database=database), database)
        for database in session.directory.with_views
    )
