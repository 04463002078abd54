"""Makes reading views cheap. Whatever is not certain here is left to the stored view, which is always exact."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise

import duckdb
from duckdb import DuckDBPyConnection

from ivm.errors import Error
from ivm.maintain.maintainer import Busy, Maintainer, Unsound
from ivm.maintain.ring import Measures
from ivm.maintain.session import Session
from ivm.quoting import fold
from ivm.statements.references import Reads, Reference, find_reads, replace_tables
from ivm.statements.tokens import tokenize
from ivm.storage.catalog import EMPTY_OVERVIEW, OVERVIEW, Record
from ivm.storage.connection import find, scope, snapshot
from ivm.storage.health import Health

_BEFORE_A_TABLE = {"from", "join", "using", "table", "copy", "summarize", "pivot", "unpivot", ",", "."}
_WRITING_WORDS = {"insert", "update", "delete", "merge"}
_REMEMBERED_STATEMENTS = 256

_parsed: dict[str, Reads | None] = {}
_built_in: set[str] = set()


def prepare(session: Session, sql: str, lazy: bool) -> str:
    """Get ready for one statement, and return what to run for it. A `lazy` one may run at any later time."""
    reads = _reads(session.con, sql)
    if reads is None:
        tokens = tokenize(sql)
        names = [token.name for before, token in pairwise(tokens) if before.word in _BEFORE_A_TABLE]
        with suppress(Error):  # the name may mean something else
            _refresh(session, names)
        return sql

    replacements = _overview(session, reads)
    views = {} if lazy else _views(session, reads)
    # Measures stand for a view only if they are of the snapshot that the rest of the statement will read.
    alone = len(views) == len(reads.tables) and len({record.key for record in views.values()}) == 1
    if views and ((alone and _all_built_in(session.con, reads.functions)) or session.in_transaction()):
        for record in {record.key: record for record in views.values()}.values():
            if found := measure(session, record):
                query = f"({found[0].output(found[1])})"
                replacements |= {table: query for table in views if views[table] is record}
    else:
        views = {}
    _refresh(session, [table.path[-1] for table in reads.tables if table not in views])
    return replace_tables(sql, replacements)


def measure(session: Session, record: Record) -> tuple[Maintainer, Measures] | None:
    """The measures of a ring view, just seen to be sound, as the user's connection sees it now.

    Any other view is refreshed, if that can be done.
    """
    maintainer = session.maintainer(record)
    if maintainer is None or maintainer.ring is None:
        _refresh_one(session, record)
        return None
    try:
        measures = _measures(session, record, maintainer)
    except (Busy, Unsound):
        return None
    return None if measures is None else (maintainer, measures)


def sound(session: Session, record: Record) -> Record | None:
    """The view as it is after any repair, or None if its log cannot be trusted."""
    if session.surveyor.survey(record).health is Health.SOUND:
        return record
    current = session.reload().get(record.name)
    if current is not None and session.surveyor.survey(current).health is not Health.SOUND:
        if not session.can_write(current) or session.in_transaction():
            return None
        current = session.repair(current)
    if current is None or session.surveyor.survey(current).health is not Health.SOUND:
        return None
    return current


def is_query(session: Session, sql: str) -> bool:
    return _reads(session.con, sql) is not None and _WRITING_WORDS.isdisjoint(t.word for t in tokenize(sql))


def _measures(session: Session, record: Record, maintainer: Maintainer) -> Measures | None:
    watched = record.name.key in session.shared.watches
    try:
        measures = None if watched else maintainer.peek(session.con)
    except duckdb.InterruptException:
        raise
    except duckdb.Error:
        if _is_aborted(session.con):
            raise
        measures = None
    if measures is not None:
        # Outside a transaction, capture may have been lost since the first look.
        return measures if session.surveyor.survey(record).health is Health.SOUND else None
    if session.can_write(record) and not session.in_transaction():
        with suppress(duckdb.TransactionException):
            return session.refresh(record)
    with snapshot(session.con):
        if session.surveyor.survey(record).health is Health.SOUND:
            return maintainer.measure(session.con)
    return None


def _is_aborted(con: DuckDBPyConnection) -> bool:
    try:
        con.execute("SELECT 1").fetchall()
    except duckdb.Error:
        return True
    return False


def _views(session: Session, reads: Reads) -> dict[Reference, Record]:
    """The references that mean a sound view, and that a subquery could stand for."""
    views = {}
    for table in reads.tables:
        for record in session.directory.named(table.path[-1]) if table.replaceable else ():
            survey = session.surveyor.survey(record)
            obvious = (
                len(table.path) == 1 and record.name.schema == "main" and not session.directory.has_attached
            )
            if obvious and len(survey.namesakes) == 1:
                meant = survey.namesakes[0] == record.name
            else:
                meant = scope(session.con).resolve(table.path, survey.namesakes) == record.name
            current = (record if survey.health is Health.SOUND else sound(session, record)) if meant else None
            if current is not None:
                views[table] = current
    return views


def _refresh(session: Session, names: Iterable[str]) -> None:
    records = {record.key: record for name in names for record in session.directory.read_through(name)}
    for record in records.values():
        _refresh_one(session, record)


def _refresh_one(session: Session, record: Record) -> None:
    if session.can_write(record) and not session.in_transaction():
        with suppress(Busy, duckdb.TransactionException):
            session.refresh_or_repair(record)


def _overview(session: Session, reads: Reads) -> dict[Reference, str]:
    """Bring `ivm_views` up to date. Where there are no views it does not exist, and reads as empty."""
    tables = [table for table in reads.tables if fold(table.path[-1]) == OVERVIEW and table.replaceable]
    if tables:
        session.repair_all()
        session.write_back()
    return {table: f"({EMPTY_OVERVIEW})" for table in tables if find(session.con, table.path) is None}


def _reads(con: DuckDBPyConnection, sql: str) -> Reads | None:
    try:
        return _parsed[sql]
    except KeyError:
        if len(_parsed) >= _REMEMBERED_STATEMENTS:
            _parsed.clear()
        reads = _parsed[sql] = find_reads(con, sql)
        return reads


def _all_built_in(con: DuckDBPyConnection, functions: frozenset[str]) -> bool:
    """A user's macro, like a table function, could read a table."""
    if functions and not _built_in:
        rows = con.execute(
            "SELECT DISTINCT function_name FROM system.main.duckdb_functions() WHERE internal"
        ).fetchall()
        _built_in.update(name for (name,) in rows)
    return functions <= _built_in
