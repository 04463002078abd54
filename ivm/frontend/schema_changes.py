"""ALTER, DROP and CREATE of what views need.

A view comes through such a statement, or the statement is refused. But a name may be left empty for a while:
until the end of the open transaction, or until a later statement of the script fills it.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import duckdb
from duckdb import DuckDBPyConnection

from ivm.capture import triggers
from ivm.duck.connection import all_or_nothing, open_transaction
from ivm.duck.names import Name, find, place, scope
from ivm.duck.tokens import Path
from ivm.engine import install
from ivm.engine.drafts import UNFIT, draft_again
from ivm.engine.health import CATALOGS, Health, lacks_dependency
from ivm.engine.session import Session
from ivm.errors import Error, first_line
from ivm.frontend.commands import Alter, Drop
from ivm.frontend.displaced import (
    Displaced,
    Moves,
    after_column_rename,
    after_rename,
    following,
    plain_view_names,
    uses,
)
from ivm.quoting import fold, quote
from ivm.storage import catalog
from ivm.storage.catalog import Record


@contextmanager
def altering(session: Session, displaced: Displaced, command: Alter, later: list[Path]) -> Iterator[None]:
    """Around ALTER. `later` are the names that the rest of the script fills."""
    table = find(session.con, command.path)
    if table is None:
        yield
        return
    displaced.enter(open_transaction(session.con))
    records = _standing(session, table)
    for record in records:
        if command.action == "drop" and uses(record, table, command.column):
            raise _refusal(f"drop column {quote(command.column or '')} of {table.shown}", record)
    moves, recounted = {}, set()
    if command.action == "rename" and command.column is None:
        new = table._replace(name=command.new_name or "")
        waiting = _waiting_for(session, displaced, new)
        for record in records:
            if plain_view_names(record, table) and new.key != table.key:
                _leave_without(session, displaced, record, table, f"rename {table.shown}", later)
        records = list({record.key: record for record in [*records, *waiting]}.values())
        moves = {record.key: after_rename(displaced, record, table, new) for record in records}
        recounted = {record.key for record in waiting}
    elif command.action == "rename":
        moves = {r.key: after_column_rename(session.con, displaced, r, table, command) for r in records}
    elif command.action == "retype":  # its USING clause may give a column any values
        recounted = {record.key for record in records if uses(record, table, command.column)}
    with _replanning(
        session, displaced, records, moves, recounted, table, f"alter {table.shown} in this way"
    ):
        yield


@contextmanager
def creating(session: Session, displaced: Displaced, path: Path) -> Iterator[None]:
    """Around CREATE of a table or a plain view, whose name a rename may just have left empty."""
    displaced.enter(open_transaction(session.con))
    name, moves = place(session.con, path), displaced.moves
    records = [record for record in _waiting_for(session, displaced, name) if record.name.key in moves]
    after = {record.key: after_rename(displaced, record, name, name) for record in records}
    with _replanning(
        session, displaced, records, after, set(after), name, f"create {name.shown} in this way"
    ):
        yield


@contextmanager
def dropping(session: Session, displaced: Displaced, command: Drop, later: list[Path]) -> Iterator[None]:
    """Around DROP."""
    con = session.con
    displaced.enter(open_transaction(con))
    doomed = {}
    for name, shown, record in _affected(session, command):
        if command.cascade:
            doomed[record.key] = record
        else:
            _leave_without(session, displaced, record, name, f"drop {shown}", later)
    if not doomed:
        yield
        return
    with session.changing_catalog(), all_or_nothing(con):
        for record in doomed.values():
            with install.changing(con, record.name.database):
                install.drop(con, record)
        yield


def check_commit(session: Session, displaced: Displaced) -> None:
    """Refuse to commit while a view lacks what this transaction took from it. The transaction stays open."""
    if not displaced.broken:
        return
    try:
        displaced.enter(open_transaction(session.con))
    except duckdb.TransactionException:  # it is aborted, and commits nothing
        return
    for record in session.reload().records:
        action = displaced.broken.get(record.name.key)
        if action and lacks_dependency(session.con, record):
            raise Error(
                f"cannot commit, and {action}: materialized view {record.name.shown} needs it; "
                "put another in its place, drop the view, or roll back"
            )


def refuse_if_materialized(session: Session, name: Name) -> None:
    view = session.reload().get(name)
    if view is not None and session.exists(view):
        raise Error(f"{name.shown} is a materialized view; use DROP MATERIALIZED VIEW")


@contextmanager
def _replanning(
    session: Session,
    displaced: Displaced,
    records: list[Record],
    moves: Mapping[tuple[str, str], Moves],
    recounted: set[tuple[str, str]],
    table: Name,
    action: str,
) -> Iterator[None]:
    """Run a statement without the views' triggers on `table`, and then fit the views to what it has left."""
    if not records:
        yield
        return
    con, installed = session.con, []
    intact = {r.key for r in records if session.health.of(r) is not Health.UNCAPTURED} - recounted
    with session.changing_catalog(), all_or_nothing(con):
        sources = {record.key: record.tables.index(table) for record in records if table in record.tables}
        paused = {r.key for r in records if r.key in sources and triggers.drop(con, r.layout, sources[r.key])}
        yield
        for record in records:
            wanted = following(con, record, moves[record.key]) if record.key in moves else record
            if record.name.key in displaced.broken and lacks_dependency(con, wanted):
                with install.changing(con, table.database):
                    catalog.update(con, wanted)  # it is repaired once it has all that it needs
                continue
            try:
                draft = draft_again(con, wanted)
            except UNFIT as error:
                raise _refusal(action, record, first_line(error)) from None
            with install.changing(con, table.database):
                if record.key in intact and draft.fits(record):
                    catalog.update(con, draft.record)
                    if record.key in paused:
                        triggers.create(con, record.layout, sources[record.key])
                else:
                    installed.append(install.create(con, draft, session.engine.cluster, replacing=record))
    displaced.moves |= {record.name.key: moves[record.key] for record in records if record.key in moves}
    for maintainer in installed:
        session.register(maintainer)


def _leave_without(
    session: Session, displaced: Displaced, record: Record, name: Name | None, action: str, later: list[Path]
) -> None:
    """Let a statement take something from a view, if there is time to put another in its place."""
    moves = displaced.moves.get(record.name.key)
    names = [name, *(old for old, now in (moves.names if moves else {}).items() if now == name)]
    is_refilled = any(_fills(session.con, path, each) for path in later for each in names if each)
    if not is_refilled and (name is None or displaced.transaction is None):
        raise _refusal(
            action, record, "CASCADE drops both, and CREATE OR REPLACE keeps it." * action.startswith("drop")
        )
    displaced.broken[record.name.key] = action


def _waiting_for(session: Session, displaced: Displaced, name: Name) -> list[Record]:
    """The views that would read something of this name."""
    moves = displaced.moves
    vacated = [key for key in moves if any(old.key == name.key for old in moves[key].names)]
    return [*_standing(session, name), *(r for r in session.directory.records if r.name.key in vacated)]


def _affected(session: Session, command: Drop) -> Iterator[tuple[Name | None, str, Record]]:
    """Each thing that is dropped, with each view that needs it. A schema has no `Name`."""
    for path in command.paths:
        if command.kind in ("table", "view"):
            if name := find(session.con, path):
                refuse_if_materialized(session, name)
                yield from ((name, name.shown, record) for record in _standing(session, name))
            continue
        here = scope(session.con)
        for record in session.reload().records:
            if command.kind == "schema":
                schema = Name(path[0] if len(path) > 1 else here.database, path[-1], "")
                if any(name.key[:2] == schema.key[:2] for name in [record.name, *record.named(*CATALOGS)]):
                    yield None, quote(*path), record
            elif macro := here.resolve(path, record.named("macro")):
                yield macro, quote(*path), record


def _fills(con: DuckDBPyConnection, path: Path, name: Name) -> bool:
    """Whether something that is made under `path` is called `name`."""
    try:
        return fold(path[-1]) == fold(name.name) and place(con, path).key == name.key
    except duckdb.CatalogException:  # in a schema that the script has yet to create
        return False


def _standing(session: Session, name: Name) -> list[Record]:
    """The views that need something, but for those that another client has dropped."""
    records = session.reload().needing(name)
    return [record for record in records if session.exists(record)]


def _refusal(action: str, record: Record, detail: str = "") -> Error:
    message = (
        f"cannot {action}: materialized view {record.name.shown} needs it; drop the view first. {detail}"
    )
    return Error(message.rstrip(". "))
