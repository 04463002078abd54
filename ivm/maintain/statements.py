"""CREATE, REFRESH, EXPLAIN, ALTER and DROP MATERIALIZED VIEW."""

import time
from contextlib import suppress
from dataclasses import replace

import duckdb

from ivm.errors import Error, InputError, UnsupportedQuery
from ivm.maintain import lifecycle, reading
from ivm.maintain.maintainer import BAD_VALUE, Maintainer
from ivm.maintain.options import check_options
from ivm.maintain.session import Session
from ivm.planner.settings import MEANING_SETTINGS
from ivm.quoting import fold, quote
from ivm.statements.commands import CreateView, DropView, RenameView
from ivm.statements.tokens import Path, split_script
from ivm.storage.catalog import OVERVIEW, Record
from ivm.storage.connection import Name, find, place, settings, snapshot
from ivm.storage.format import SCHEMA
from ivm.storage.health import Health

#: Seconds between the tries of a refresh that conflicts with another.
_RETRIES = (0.01, 0.05, 0.25, 1.0)
_SQL_BOUNDS = {
    "delta": "the size of the join of the changes with the tables",
    "recompute": "one run of the query, whenever its tables have changed",
}


def lookup(session: Session, path: Path) -> Record | None:
    """The materialized view that a name means."""
    name = find(session.con, path)
    return None if name is None else _at(session, name)


def require(session: Session, path: Path) -> Record:
    if (record := lookup(session, path)) is None:
        raise InputError(f"there is no materialized view {quote(*path)}; SELECT * FROM {OVERVIEW} lists them")
    return record


def all_views(session: Session) -> list[Record]:
    session.reload()
    session.repair_all()
    return [r for r in session.directory.records if session.surveyor.survey(r).health is not Health.GONE]


def one_select(text: str) -> str:
    """A definition given through Python, without any semicolon at its end."""
    found = split_script(text)
    if len(found) != 1:
        raise UnsupportedQuery(f"a view is defined by one SELECT, and this text has {len(found)} statements")
    return found[0]


def create(session: Session, command: CreateView) -> Name:
    con = session.con
    options = check_options(dict(command.options))
    name = place(con, command.path)
    _check_name(name)
    with session.changing_catalog():
        if find(con, name) is not None:
            if command.if_exists == "keep":
                return name
            if _at(session, name) is None:
                raise InputError(f"{name.shown} exists and is no materialized view; choose another name")
            if command.if_exists == "fail":
                raise InputError(f"materialized view {name.shown} exists; use OR REPLACE or IF NOT EXISTS")
        old = session.reload().get(name)
        _check_writable(session, name, "create")
        if options.grid is not None and session.shared.cluster is None:
            raise InputError(
                "shards needs a Dask cluster; open the database with ivm.connect(..., cluster=client)"
            )
        _check_settings(session, name)
        draft = lifecycle.draft_new(con, name, command.select, options)
        maintainer = _install(session, draft, old)
    session.adopt(maintainer)
    return name


def _install(session: Session, draft: lifecycle.Draft, old: Record | None) -> Maintainer:
    """A view is refused for a bad value only if its SELECT fails on it too."""
    con, cluster = session.con, session.shared.cluster
    if not draft.plan.may_fail or not session.in_transaction():
        with (
            suppress(*BAD_VALUE if draft.plan.may_fail else ()),
            lifecycle.changing(con, draft.record.name.database),
        ):
            return lifecycle.create(con, draft, cluster, replacing=old, may_fail=True)
    with lifecycle.changing(con, draft.record.name.database):
        lifecycle.run_select(con, draft)
        return lifecycle.create(con, draft, cluster, replacing=old)


def rename(session: Session, command: RenameView) -> None:
    record = lookup(session, command.path) if command.missing_ok else require(session, command.path)
    if record is None:
        return
    _check_writable(session, record.name, "rename")
    name = record.name._replace(name=command.new_name)
    _check_name(name)
    if find(session.con, name) not in (None, record.name):
        raise InputError(f"cannot rename {record.name.shown}: {name.shown} exists; choose another name")
    current = reading.sound(session, record)
    kept = current and session.maintainer(current)
    with session.changing_catalog(), lifecycle.changing(session.con, name.database):
        if current and kept:
            lifecycle.rename(session.con, current, kept.plan, name)
        else:
            draft = lifecycle.draft_again(session.con, replace(record, name=name))
            lifecycle.create(session.con, draft, session.shared.cluster, replacing=record)
    if watch := session.shared.watches.get(record.name.key):
        session.shared.watches[name.key] = watch
        if not session.in_transaction() and name.key != record.name.key:
            del session.shared.watches[record.name.key]


def drop(session: Session, command: DropView) -> None:
    record = lookup(session, command.path) if command.missing_ok else require(session, command.path)
    if record is not None:
        _check_writable(session, record.name, "drop")
        with session.changing_catalog(), lifecycle.changing(session.con, record.name.database):
            lifecycle.drop(session.con, record)
        if not session.in_transaction():
            session.shared.watches.pop(record.name.key, None)
        session.reload()


def refresh(session: Session, record: Record) -> None:
    """Take in what is committed. The user's open transaction is no part of that, and reads its own writes."""
    _check_writable(session, record.name, "refresh")
    try:
        for pause in _RETRIES:
            try:
                session.refresh_or_repair(record)
                return
            except duckdb.TransactionException:
                time.sleep(pause)
        session.refresh_or_repair(record)
    except BAD_VALUE:  # until that value leaves the tables, readers run the SELECT
        lifecycle.run_select(session.spare.con, lifecycle.draft_again(session.spare.con, record))


def explain(session: Session, record: Record) -> list[tuple[str, str]]:
    """Lines about a view. This loads its counter, if it has one."""
    record = reading.sound(session, record) or record
    lines = {"view": record.name.shown, "algorithm": record.algorithm}
    maintainer = session.maintainer(record)
    may_load = maintainer is not None and reading.may_evaluate(session, maintainer)
    with suppress(*BAD_VALUE), snapshot(session.con):
        if maintainer is None or not session.surveyor.is_sound(record):
            return [*lines.items(), ("state", "awaits a repair, and is read by SQL alone")]
        notes = maintainer.plan.notes
        lines["capture"] = record.capture
        lines["base tables"] = ", ".join(table.shown for table in record.tables)
        lines["pending changes"] = f"{maintainer.status(session.con).changes:,}"
        ring = maintainer.ring
        if ring is None:
            lines["bound"] = _SQL_BOUNDS[record.algorithm]
            lines["memory"] = "none: the state is a table of the database"
        elif not ring.has_counter:
            lines["shards"] = "no cluster is connected, so DuckDB does the counting"
        elif may_load:
            with maintainer.locked():
                maintainer.prime(session.con)
                counter = ring.live.counter
                lines |= counter.describe()
                lines["tuples"] = f"{counter.tuples:,}"
                lines["work"] = f"{counter.work:,} steps"
                lines["memory"] = f"{counter.memory:,} bytes"
            lines["memory_limit"] = f"{maintainer.options.settings.memory_limit:,} bytes"
    first, *rest = lines.items()
    return [first, *notes, *rest]


def _at(session: Session, name: Name) -> Record | None:
    if refusal := session.directory.refusals.get(name.database):
        raise Error(refusal)
    record = session.directory.get(name)
    if record is None or session.surveyor.survey(record).health is Health.GONE:
        record = session.reload().get(name)
    if record is None or session.surveyor.survey(record).health is Health.GONE:
        session.repair_all()  # another client may have renamed a view to this
        record = session.directory.get(name)
    return None if record is None or session.surveyor.survey(record).health is Health.GONE else record


def _check_name(name: Name) -> None:
    if fold(name.name) == OVERVIEW or fold(name.schema) == SCHEMA:
        raise InputError(f"the name {name.shown} is reserved; choose another")


def _check_settings(session: Session, name: Name) -> None:
    """Refreshes run on another connection, which has to read the query alike."""
    ours, others = (settings(con, MEANING_SETTINGS) for con in (session.con, session.spare.con))
    for setting in (setting for setting in ours if ours[setting] != others[setting]):
        raise UnsupportedQuery(
            f"cannot maintain {name.shown}: {setting} is set for this connection alone; use SET GLOBAL, "
            "or RESET it"
        )


def _check_writable(session: Session, name: Name, action: str) -> None:
    if name.database in session.directory.read_only:
        raise Error(f"cannot {action} {name.shown}: database {quote(name.database)} is open read-only")
