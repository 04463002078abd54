"""Makes reading views cheap. What is not certain here is left to the stored view, which is always exact."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise

import duckdb
from duckdb import DuckDBPyConnection

from ivm.errors import Error
from ivm.maintain import lifecycle
from ivm.maintain.maintainer import BAD_VALUE, Busy, Maintainer, Unsound
from ivm.maintain.memo import Memo
from ivm.maintain.ring import Measures
from ivm.maintain.session import Session
from ivm.quoting import fold
from ivm.statements.references import Reads, Reference, find_reads, replace_tables
from ivm.statements.tokens import Path, tokenize
from ivm.storage import progress
from ivm.storage.catalog import EMPTY_OVERVIEW, OVERVIEW, REVISION, Record
from ivm.storage.connection import Scope, find, scope, snapshot
from ivm.storage.health import Health

_BEFORE_A_TABLE = {"from", "join", "using", "table", "copy", "summarize", "pivot", "unpivot", ",", "."}

_reads: Memo[Reads | None] = Memo()
_built_in: set[str] = set()


def prepare(session: Session, sql: str, lazy: bool, has_parameters: bool) -> str:
    """Get ready for one statement, and return what to run for it. A `lazy` one may run at any later time."""
    if not session.directory.mentions_view(sql):
        return sql
    reads = _reads.get(sql, partial(find_reads, session.con))
    if reads is None:
        tokens = tokenize(sql)
        names = [token.name for before, token in pairwise(tokens) if before.word in _BEFORE_A_TABLE]
        with suppress(Error):  # the name may mean something else
            _refresh(session, names)
        return sql

    # Measures stand for a view only if they are of the snapshot that the rest of the statement will read.
    alone = len({table.path for table in reads.tables}) == 1 and all(t.replaceable for t in reads.tables)
    alone = alone and not lazy and _all_built_in(session.con, reads.functions)
    if alone and (found := measure_quickly(session, reads.tables[0].path)):
        maintainer, measures = found
        plain = maintainer.plan.plain_count and not has_parameters and not reads.functions
        prepared = (
            session.repeated_reads.statement(sql, reads, maintainer.plan, measures[0]) if plain else None
        )
        return prepared or replace_tables(
            sql, dict.fromkeys(reads.tables, f"({maintainer.output(measures)})")
        )

    replacements = _overview(session, reads)
    in_transaction = session.in_transaction()
    may_stand_in = alone or (not lazy and in_transaction)
    queries: dict[tuple[str, str], str | None] = {}
    others = []
    for table in reads.tables:
        named = session.directory.named(table.path[-1]) if table.replaceable else []
        looked_at = [r for r in named if may_stand_in or in_transaction or not session.can_write(r)]
        if (record := _meant(session, table.path, looked_at)) is None:
            others.append(table.path[-1])
            continue
        if record.key not in queries:
            if (current := sound(session, record)) is None:
                queries[record.key] = own_select(session, record)
            else:
                queries[record.key] = stand_in(session, current) if may_stand_in else None
        if query := queries[record.key]:
            replacements[table] = f"({query})"
    _refresh(session, others)
    return replace_tables(sql, replacements)


def measure_quickly(session: Session, path: Path) -> tuple[Maintainer, Measures] | None:
    """The measures of the ring view that `path` means, in two small statements, if nothing is unusual.

    The view's health is looked at last, so that it vouches for the log as it was read. To read a log that is
    not there would abort the user's transaction, so the directory must be known to be right.
    """
    records = session.directory.named(path[-1])
    if len(records) != 1 or not session.is_settled() or records[0].name.key in session.shared.watches:
        return None
    maintainer = session.shared.maintainers.get(records[0].key)
    with suppress(Busy):
        if (
            maintainer is not None
            and may_evaluate(session, maintainer)
            and (found := _peek(session, maintainer))
        ):
            measures, here = found
            if here.tries_first(path, records[0].name) and session.surveyor.is_in_plain_sight(records[0]):
                return maintainer, measures
    return None


def stand_in(session: Session, record: Record) -> str | None:
    """A query that is cheaper than the stored view, which was just seen to be sound.

    Outside a transaction, it gives the view as of some moment after this call began.
    """
    maintainer = session.maintainer(record)
    if maintainer is not None and maintainer.ring is not None:
        found = measure(session, record)
        return None if found is None else maintainer.output(found[1])
    if maintainer is None or not session.can_write(record):
        _refresh_one(session, record)
    elif session.in_transaction():
        if record.has_triggers and maintainer.status(session.con).is_current:
            return maintainer.stored_output()
    else:
        with suppress(Busy, Unsound, duckdb.TransactionException, *BAD_VALUE):
            session.refresh(record)
            return maintainer.stored_output()
    return None


def measure(session: Session, record: Record) -> tuple[Maintainer, Measures] | None:
    """The measures of a ring view, just seen to be sound, as the user's connection sees it now."""
    maintainer = session.maintainer(record)
    if maintainer is not None and maintainer.ring is not None and may_evaluate(session, maintainer):
        with suppress(Busy, Unsound, *BAD_VALUE):
            if (measures := _measures(session, record, maintainer)) is not None:
                return maintainer, measures
    return None


def may_evaluate(session: Session, maintainer: Maintainer) -> bool:
    """Whether the plan's expressions may run on the user's connection. An error would abort a transaction."""
    return not maintainer.plan.may_fail or not session.in_transaction()


def own_select(session: Session, record: Record) -> str | None:
    """What to read for a view that awaits a repair, unless the stored view will do."""
    con = session.con
    only_outdated = (
        record.is_outdated
        and session.surveyor.survey(replace(record, signature=REVISION)).health is Health.SOUND
    )
    if only_outdated and not (record.has_triggers and progress.has_drifted(con, record.layout)):
        return None
    with suppress(Error):
        return lifecycle.select_sql(lifecycle.draft_again(con, record))
    return None


def sound(session: Session, record: Record) -> Record | None:
    """The view as it is after any repair, or None if its log cannot be trusted."""
    if session.surveyor.is_sound(record):
        return record
    current = session.reload().get(record.name)
    if current is not None and not session.surveyor.is_sound(current):
        if not session.can_write(current) or session.in_transaction():
            return None
        current = session.repair(current)
    return current if current is not None and session.surveyor.is_sound(current) else None


def _measures(session: Session, record: Record, maintainer: Maintainer) -> Measures | None:
    if session.can_write(record) and not session.in_transaction():
        if record.name.key not in session.shared.watches and (found := _peek(session, maintainer)):
            return found[0] if session.surveyor.is_sound(record) else None
        with suppress(duckdb.TransactionException):
            return session.refresh(record)
    with snapshot(session.con):
        return maintainer.measure(session.con) if session.surveyor.is_sound(record) else None


def _peek(session: Session, maintainer: Maintainer) -> tuple[Measures, Scope] | None:
    try:
        return maintainer.peek(session.con)
    except duckdb.Error as error:
        if isinstance(error, duckdb.InterruptException) or _is_aborted(session.con):
            raise
        return None


def _is_aborted(con: DuckDBPyConnection) -> bool:
    try:
        con.execute("SELECT 1").fetchall()
    except duckdb.Error:
        return True
    return False


def _meant(session: Session, path: Path, records: list[Record]) -> Record | None:
    """The one of these views that a name means."""
    for record in records:
        survey = session.surveyor.survey(record)
        if (
            survey.health is not Health.GONE
            and scope(session.con).resolve(path, survey.namesakes) == record.name
        ):
            return record
        if survey.health is Health.GONE and (current := sound(session, record)) not in (None, record):
            return _meant(session, path, [current] if current else [])
    return None


def _refresh(session: Session, names: Iterable[str]) -> None:
    records = {record.key: record for name in names for record in session.directory.read_through(name)}
    for record in records.values():
        _refresh_one(session, record)


def _refresh_one(session: Session, record: Record) -> None:
    if session.can_write(record) and not session.in_transaction():
        with suppress(Busy, duckdb.TransactionException, *BAD_VALUE):
            session.refresh_or_repair(record)


def _overview(session: Session, reads: Reads) -> dict[Reference, str]:
    """Bring `ivm_views` up to date. Where there are no views it does not exist, and reads as empty."""
    tables = [table for table in reads.tables if fold(table.path[-1]) == OVERVIEW and table.replaceable]
    if tables:
        session.repair_all()
        session.write_back()
    return {table: f"({EMPTY_OVERVIEW})" for table in tables if find(session.con, table.path) is None}


def _all_built_in(con: DuckDBPyConnection, functions: frozenset[str]) -> bool:
    """A user's macro, like a table function, could read a table."""
    if functions and not _built_in:
        rows = con.execute(
            "SELECT DISTINCT function_name FROM system.main.duckdb_functions() WHERE internal"
        ).fetchall()
        _built_in.update(name for (name,) in rows)
    return functions <= _built_in
