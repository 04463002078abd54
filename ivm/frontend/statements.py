"""CREATE, REFRESH, EXPLAIN, ALTER and DROP MATERIALIZED VIEW."""

from contextlib import suppress
from dataclasses import replace

from ivm.duck.connection import BAD_VALUE, retrying, settings, snapshot
from ivm.duck.names import Name, find, parse_name, place
from ivm.duck.settings import MEANING_SETTINGS
from ivm.duck.tokens import Path, split_script
from ivm.engine import install
from ivm.engine.drafts import Draft, draft_again, draft_new, draft_or_refuse
from ivm.engine.maintainer import Maintainer
from ivm.engine.overview import OVERVIEW
from ivm.engine.selects import run_select
from ivm.engine.session import Session
from ivm.errors import Error, InputError, RecomputeWarning, UnsupportedQuery, warn
from ivm.frontend.commands import CreateView, DropView, RenameView
from ivm.frontend.renames import Renames
from ivm.quoting import fold, quote
from ivm.storage.catalog import Record
from ivm.storage.format import SCHEMA
from ivm.strategies.options import check_options


def lookup(session: Session, path: Path) -> Record | None:
    """The materialized view that a name means."""
    name = find(session.con, path)
    return None if name is None else _at(session, name)


def require(session: Session, path: Path) -> Record:
    if (record := lookup(session, path)) is None:
        raise InputError(f"there is no materialized view {quote(*path)}; SELECT * FROM {OVERVIEW} lists them")
    return record


def named(session: Session, name: str) -> Record:
    """The view that a name given through Python means."""
    if not isinstance(name, str):
        raise InputError(f"a view's name is text, not {type(name).__name__}")
    path = parse_name(name)
    for record in session.directory.named(path[-1]):
        if (glance := session.health.glance([record])) and glance.scope.tries_first(path, record.name):
            return record
    return lookup(session, path) or lookup(session, (name,)) or require(session, path)


def all_views(session: Session) -> list[Record]:
    session.reload()
    session.repair_all()
    return [r for r in session.directory.records if session.exists(r)]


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
    is_current = session.directory_is_current()
    with session.changing_catalog():
        if find(con, name) is not None:
            if command.if_exists == "keep":
                return name
            if _at(session, name) is None:
                raise InputError(f"{name.shown} exists and is no materialized view; choose another name")
            if command.if_exists == "fail":
                raise InputError(f"materialized view {name.shown} exists; use OR REPLACE or IF NOT EXISTS")
        old = (session.directory if is_current else session.reload()).get(name)
        _check_writable(session, name, "create")
        if options.grid is not None and session.engine.cluster is None:
            raise InputError(
                "shards needs a Dask cluster; open the database with ivm.connect(..., cluster=client)"
            )
        _check_settings(session, name)
        if session.directory.mentions_view(command.select):
            session.repair_all()
            old = session.directory.get(name)
        draft = draft_new(con, name, command.select, options)
        if any(each.key == name.key for each in _all_below(session, draft.record)):
            raise UnsupportedQuery(f"cannot maintain {name.shown}: it would read itself; choose another name")
        if draft.plan.reruns:
            warn(
                f"materialized view {name.shown} is kept by `recompute`: {draft.plan.reruns} is run again on "
                "its whole input whenever that changes",
                RecomputeWarning,
            )
        maintainers = _install(session, draft, old)
    for maintainer in maintainers:
        session.register(maintainer)
    return name


def _all_below(session: Session, record: Record) -> list[Name]:
    return [view for each in [record, *session.directory.below(record)] for view in each.views]


def _install(session: Session, draft: Draft, old: Record | None) -> list[Maintainer]:
    """A view is refused for a bad value only if its SELECT fails on it too."""
    con, cluster, database = session.con, session.engine.cluster, draft.record.name.database
    above = _above(session, old) if old else []

    def with_those_above(may_fail: bool) -> list[Maintainer]:
        own = install.create(con, draft, cluster, replacing=old, may_fail=may_fail)
        return [own, *(_refit(session, record, f"replace {draft.record.name.shown}") for record in above)]

    if not draft.plan.may_fail or not session.in_transaction():
        with suppress(*BAD_VALUE if draft.plan.may_fail else ()), install.changing(con, database):
            return with_those_above(may_fail=True)
    with install.changing(con, database):
        run_select(con, [*session.below(draft.record), draft])
        return with_those_above(may_fail=False)


def _above(session: Session, record: Record) -> list[Record]:
    """The views built on one, from the bottom up, but for those that another client has dropped."""
    return [upper for upper in session.directory.built_on([record]) if session.exists(upper)]


def _refit(session: Session, record: Record, action: str) -> Maintainer:
    """Install a view again, over lower views that have just changed."""
    draft = draft_or_refuse(session.con, record, action)
    return install.create(session.con, draft, session.engine.cluster, replacing=record)


def rename(session: Session, command: RenameView) -> None:
    record = lookup(session, command.path) if command.missing_ok else require(session, command.path)
    if record is None:
        return
    _check_writable(session, record.name, "rename")
    name = record.name._replace(name=command.new_name)
    _check_name(name)
    if find(session.con, name) not in (None, record.name):
        raise InputError(f"cannot rename {record.name.shown}: {name.shown} exists; choose another name")
    current = session.healthy(record)
    kept = current and session.maintainer(current)
    above = _above(session, record)
    with session.changing_catalog(), install.changing(session.con, name.database):
        if current and kept:
            install.rename(session.con, current, kept.plan, name)
        else:
            draft = draft_again(session.con, replace(record, name=name))
            install.create(session.con, draft, session.engine.cluster, replacing=record)
        for upper in above:
            renamed = Renames(upper).with_table(record.name, name).applied(session.con, upper)
            _refit(session, renamed, f"rename {record.name.shown}")
    if subscribers := session.engine.subscribers.get(record.name.key):
        session.engine.subscribers[name.key] = subscribers
        if not session.in_transaction() and name.key != record.name.key:
            del session.engine.subscribers[record.name.key]


def drop(session: Session, command: DropView) -> None:
    record = lookup(session, command.path) if command.missing_ok else require(session, command.path)
    if record is None:
        return
    _check_writable(session, record.name, "drop")
    session.reload()
    if (above := _above(session, record)) and not command.cascade:
        raise Error(
            f"cannot drop {record.name.shown}: materialized view {above[0].name.shown} needs it; "
            "drop that view first, or add CASCADE to drop both"
        )
    with session.changing_catalog(), install.changing(session.con, record.name.database):
        for each in [*reversed(above), record]:
            install.drop(session.con, each)
    for each in [] if session.in_transaction() else [record, *above]:
        session.engine.end_subscriptions(each.name.key, f"materialized view {each.name.shown} was dropped")
    session.reload()


def refresh(session: Session, record: Record) -> None:
    """Take in what is committed. The user's open transaction is no part of that, and reads its own writes."""
    _check_writable(session, record.name, "refresh")
    try:
        retrying(lambda: session.refresh_or_repair(record))
    except BAD_VALUE:  # until that value leaves the tables, readers run the SELECT
        con = session.background.con
        run_select(con, [*session.below(record), draft_again(con, record)])


def explain(session: Session, record: Record) -> list[tuple[str, str]]:
    """Lines about a view. This loads its counter, if it has one."""
    record = session.healthy(record) or record
    lines = {"algorithm": record.algorithm}
    con, maintainer, may_fail = session.con, session.maintainer(record), not session.in_transaction()
    with suppress(*BAD_VALUE), snapshot(con):
        if maintainer is None or not session.health.is_healthy(record):
            lines["state"] = "awaits a repair, and is read by SQL alone"
        else:
            pending = maintainer.pending(con)
            lines = dict(maintainer.plan.notes) | lines
            lines["capture"] = record.capture
            lines["base tables"] = ", ".join(t.shown for t in record.tables if t not in record.views)
            lines["views below"] = ", ".join(view.shown for view in record.views)
            lines["timezone"] = maintainer.plan.timezone or ""
            lines["pending changes"] = f"{pending.changes:,}"
            with maintainer.strategy() as strategy:
                lines |= strategy.explain(con, pending, may_fail)
    split = [(label, text.split("\n") if label == "operators" else [text]) for label, text in lines.items()]
    return [("view", record.name.shown), *((label, line) for label, texts in split for line in texts if line)]


def _at(session: Session, name: Name) -> Record | None:
    if refusal := session.directory.refusals.get(name.database):
        raise Error(refusal)
    record = session.directory.get(name)
    if record is None or not session.exists(record):
        record = session.reload().get(name)
    if record is None or not session.exists(record):
        session.repair_all()  # another client may have renamed a view to this
        record = session.directory.get(name)
    return None if record is None or not session.exists(record) else record


def _check_name(name: Name) -> None:
    if fold(name.name) == OVERVIEW or fold(name.schema) == SCHEMA:
        raise InputError(f"the name {name.shown} is reserved; choose another")


def _check_settings(session: Session, name: Name) -> None:
    """Refreshes run on another connection, which has to read the query alike."""
    ours, others = (settings(con, MEANING_SETTINGS) for con in (session.con, session.background.con))
    for setting in (setting for setting in ours if ours[setting] != others[setting]):
        raise UnsupportedQuery(
            f"cannot maintain {name.shown}: {setting} is set for this connection alone; use SET GLOBAL, "
            "or RESET it"
        )


def _check_writable(session: Session, name: Name, action: str) -> None:
    if name.database in session.directory.read_only:
        raise Error(f"cannot {action} {name.shown}: database {quote(name.database)} is open read-only")
