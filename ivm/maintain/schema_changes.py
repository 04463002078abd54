"""ALTER, DROP and CREATE of what views need.

A view comes through such a statement, or the statement is refused. But a name may be left empty for a while:
until the end of the open transaction, or until a later statement of the script fills it.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import duckdb
from duckdb import DuckDBPyConnection

from ivm.errors import Error, UnsupportedQuery
from ivm.maintain import lifecycle, upserts
from ivm.maintain.displaced import Moves
from ivm.maintain.session import Session
from ivm.quoting import fold, quote
from ivm.statements.commands import Alter, Drop
from ivm.statements.references import find_reads, replace_tables
from ivm.statements.tokens import Path, tokenize
from ivm.storage import triggers
from ivm.storage.catalog import Record
from ivm.storage.connection import Name, Scope, all_or_nothing, find, open_transaction, place, scope
from ivm.storage.health import Health, missing_needs


@contextmanager
def altering(session: Session, command: Alter, later: list[Path]) -> Iterator[None]:
    """Around ALTER. `later` are the names that the rest of the script fills."""
    table = find(session.con, command.path)
    if table is None:
        yield
        return
    session.displaced.enter(open_transaction(session.con))
    records = _standing(session, table)
    for record in records:
        if command.action == "drop" and _uses(record, table, command.column):
            raise _refusal(f"drop column {quote(command.column or '')} of {table.shown}", record)
    moves, recounted = {}, set()
    if command.action == "rename" and command.column is None:
        new = table._replace(name=command.new_name or "")
        waiting = _waiting_for(session, new)
        for record in records:
            if _plain_view_names(record, table) and new.key != table.key:
                _leave_without(session, record, table, f"rename {table.shown}", later)
        records = list({record.key: record for record in [*records, *waiting]}.values())
        moves = {record.key: _after_rename(session, record, table, new) for record in records}
        recounted = {record.key for record in waiting}
    elif command.action == "rename":
        moves = {r.key: _after_column_rename(session, r, table, command) for r in records}
    elif command.action == "retype":  # its USING clause may give a column any values
        recounted = {record.key for record in records if _uses(record, table, command.column)}
    with _replanning(session, records, moves, recounted, table, f"alter {table.shown} in this way"):
        yield


@contextmanager
def creating(session: Session, path: Path) -> Iterator[None]:
    """Around CREATE of a table or a plain view, whose name a rename may just have left empty."""
    session.displaced.enter(open_transaction(session.con))
    name, moves = place(session.con, path), session.displaced.moves
    records = [record for record in _waiting_for(session, name) if record.name.key in moves]
    after = {record.key: _after_rename(session, record, name, name) for record in records}
    with _replanning(session, records, after, set(after), name, f"create {name.shown} in this way"):
        yield


@contextmanager
def dropping(session: Session, command: Drop, later: list[Path]) -> Iterator[None]:
    """Around DROP."""
    con = session.con
    session.displaced.enter(open_transaction(con))
    doomed = {}
    for name, shown, record in _affected(session, command):
        if command.cascade:
            doomed[record.key] = record
        else:
            _leave_without(session, record, name, f"drop {shown}", later)
    if not doomed:
        yield
        return
    with session.changing_catalog(), all_or_nothing(con):
        for record in doomed.values():
            with lifecycle.changing(con, record.name.database):
                lifecycle.drop(con, record)
        yield


def check_commit(session: Session) -> None:
    """Refuse to commit while a view lacks what this transaction took from it. The transaction stays open."""
    if not session.displaced.broken:
        return
    try:
        session.displaced.enter(open_transaction(session.con))
    except duckdb.TransactionException:  # it is aborted, and commits nothing
        return
    for record in session.reload().records:
        action = session.displaced.broken.get(record.name.key)
        if action and missing_needs(session.con, record):
            raise Error(
                f"cannot commit, and {action}: materialized view {record.name.shown} needs it; "
                "put another in its place, drop the view, or roll back"
            )


def refuse_if_materialized(session: Session, name: Name) -> None:
    view = session.reload().get(name)
    if view is not None and session.surveyor.survey(view).health is not Health.GONE:
        raise Error(f"{name.shown} is a materialized view; use DROP MATERIALIZED VIEW")


@contextmanager
def _replanning(
    session: Session,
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
    captured = upserts.captures(session, table)
    intact = {
        r.key for r in records if session.surveyor.survey(r).health is not Health.UNCAPTURED
    } - recounted
    with session.changing_catalog(), all_or_nothing(con):
        for record, index in captured:
            triggers.drop(con, record.layout, index)
        yield
        for record in records:
            wanted = _following(con, record, moves[record.key]) if record.key in moves else record
            if record.name.key in session.displaced.broken and missing_needs(con, wanted):
                with lifecycle.changing(con, table.database):
                    lifecycle.renote(con, wanted)  # it is repaired once it has all that it needs
                continue
            try:
                draft = lifecycle.draft_again(con, wanted)
            except (duckdb.CatalogException, duckdb.BinderException, UnsupportedQuery) as error:
                raise _refusal(action, record, lifecycle.first_line(error)) from None
            with lifecycle.changing(con, table.database):
                if record.key in intact and lifecycle.fits(draft, record):
                    lifecycle.renote(con, draft.record)
                    if record.has_triggers and table in record.tables:
                        triggers.create(con, record.layout, record.tables.index(table))
                else:
                    installed.append(lifecycle.create(con, draft, session.shared.cluster, replacing=record))
    session.displaced.moves |= {
        record.name.key: moves[record.key] for record in records if record.key in moves
    }
    for maintainer in installed:
        session.adopt(maintainer)


def _leave_without(
    session: Session, record: Record, name: Name | None, action: str, later: list[Path]
) -> None:
    """Let a statement take something from a view, if there is time to put another in its place."""
    moves = session.displaced.moves.get(record.name.key)
    names = [name, *(old for old, now in (moves.names if moves else {}).items() if now == name)]
    is_refilled = any(_fills(session.con, path, each) for path in later for each in names if each)
    if not is_refilled and (name is None or session.displaced.transaction is None):
        raise _refusal(
            action, record, "CASCADE drops both, and CREATE OR REPLACE keeps it." * action.startswith("drop")
        )
    session.displaced.broken[record.name.key] = action


def _waiting_for(session: Session, name: Name) -> list[Record]:
    """The views that would read something of this name."""
    moves = session.displaced.moves
    vacated = [key for key in moves if any(old.key == name.key for old in moves[key].names)]
    return [*_standing(session, name), *(r for r in session.directory.records if r.name.key in vacated)]


def _moves(session: Session, record: Record) -> Moves:
    moves = session.displaced.moves.get(record.name.key)
    return Moves(moves.record, dict(moves.names)) if moves else Moves(record)


def _after_rename(session: Session, record: Record, old: Name, new: Name) -> Moves:
    """The view follows `old` to its new name, and a name that it was written with to whatever takes that."""
    moves = _moves(session, record)
    written = {name: moves.names.get(name, name) for name in _relations(moves.record)}
    moves.names = {
        name: new if now.key == old.key else now
        for name, now in written.items()
        if name.key != new.key and (now.key == old.key or now != name)
    }
    return moves


def _after_column_rename(session: Session, record: Record, table: Name, command: Alter) -> Moves:
    """The definition gives the column its old name back."""
    moves = _moves(session, record)
    if _uses(record, table, command.column):
        renaming = f"{quote(command.new_name or '')} AS {quote(command.column or '')}"
        queries = {
            name: f"(SELECT * RENAME ({renaming}) FROM {quote(name.schema, name.name)})"
            for name in moves.record.tables
            if moves.names.get(name, name) == table
        }
        moves.record = replace(moves.record, definition=_rewritten(session.con, moves.record, queries))
    return moves


def _following(con: DuckDBPyConnection, record: Record, moves: Moves) -> Record:
    """The view with the names that its tables have now."""
    written = moves.record
    names = {old: quote(now.schema, now.name) for old, now in moves.names.items()}
    needs = set()
    for need in written.needs:
        name = Name(record.name.database, need.schema, need.name)
        is_moved = name in moves.names and not _plain_view_names(written, name)
        needs.add(need._replace(name=moves.names[name].name) if is_moved else need)
    return replace(record, definition=_rewritten(con, written, names), needs=frozenset(needs))


def _rewritten(con: DuckDBPyConnection, record: Record, replacements: Mapping[Name, str]) -> str:
    reads = find_reads(con, record.definition)
    home = Scope(record.name.database, ",".join(quote(*place) for place in lifecycle.search_path(record)))
    meant = {table: home.resolve(table.path, _relations(record)) for table in (reads.tables if reads else ())}
    return replace_tables(
        record.definition,
        {
            table: replacements[name]
            for table, name in meant.items()
            if table.replaceable and name and name in replacements
        },
    )


def _relations(record: Record) -> list[Name]:
    kinds = ("table", "view")
    return [Name(record.name.database, need.schema, need.name) for need in record.needs if need.kind in kinds]


def _plain_view_names(record: Record, table: Name) -> bool:
    """Whether the view reads this through a plain view, whose text no rename changes."""
    others = [
        need.text for need in record.needs if need.kind == "view" and (need.schema, need.name) != table[1:]
    ]
    return any(
        token.is_name and fold(token.name) == table.key[2] for text in others for token in tokenize(text)
    )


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
            needs = {Name(record.name.database, need.schema, need.name): need.kind for need in record.needs}
            if command.kind == "schema":
                schema = Name(path[0] if len(path) > 1 else here.database, path[-1], "")
                if any(name.key[:2] == schema.key[:2] for name in [record.name, *needs]):
                    yield None, quote(*path), record
            elif macro := here.resolve(path, [name for name, kind in needs.items() if kind == "macro"]):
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
    return [record for record in records if session.surveyor.survey(record).health is not Health.GONE]


def _uses(record: Record, table: Name, column: str | None) -> bool:
    columns = record.sources[record.tables.index(table)].columns if table in record.tables else ()
    return any(fold(used.name) == fold(column or "") for used in columns)


def _refusal(action: str, record: Record, detail: str = "") -> Error:
    message = (
        f"cannot {action}: materialized view {record.name.shown} needs it; drop the view first. {detail}"
    )
    return Error(message.rstrip(". "))
