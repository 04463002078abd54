"""ALTER and DROP of what views need."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import duckdb
from duckdb import DuckDBPyConnection

from ivm.errors import Error, UnsupportedQuery
from ivm.maintain import lifecycle, upserts
from ivm.maintain.session import Session
from ivm.quoting import fold, quote
from ivm.statements.commands import Alter, Drop
from ivm.statements.references import find_reads, replace_tables
from ivm.statements.tokens import Path
from ivm.storage import triggers
from ivm.storage.catalog import Record
from ivm.storage.connection import Name, all_or_nothing, find, place, scope, searching
from ivm.storage.health import Health


@contextmanager
def altering(session: Session, command: Alter) -> Iterator[None]:
    """Around ALTER TABLE: the table's views come through it, or it is refused."""
    con = session.con
    table = find(con, command.path)
    records = [] if table is None else _standing(session, table)
    if table is None or not records:
        yield
        return
    for record in records:
        if command.action in ("drop", "retype") and _uses(record, table, command.column):
            raise _refusal(f"{command.action} column {quote(command.column or '')} of {table.shown}", record)
    renamed = [_after_rename(con, record, table, command) for record in records]
    captured = upserts.captures(session, table)
    intact = {r.key for r in records if session.surveyor.survey(r).health is not Health.UNCAPTURED}

    installed = []
    with session.changing_catalog(), all_or_nothing(con):
        for record, index in captured:
            triggers.drop(con, record.layout, index)
        yield
        for record, wanted in zip(records, renamed, strict=True):
            try:
                draft = lifecycle.draft_again(con, wanted)
            except (duckdb.CatalogException, duckdb.BinderException, UnsupportedQuery) as error:
                raise _refusal(
                    f"alter {table.shown} in this way", record, lifecycle.first_line(error)
                ) from None
            with lifecycle.changing(con, table.database):
                if record.key in intact and lifecycle.fits(draft, record):
                    lifecycle.renote(con, draft)
                    if record.has_triggers:
                        triggers.create(con, record.layout, record.tables.index(table))
                else:
                    installed.append(lifecycle.create(con, draft, session.shared.cluster, replacing=record))
    for maintainer in installed:
        session.adopt(maintainer)


@contextmanager
def dropping(session: Session, command: Drop, recreated: list[Path]) -> Iterator[None]:
    """Around DROP. A table may go if the script goes on to create it again."""
    con = session.con
    doomed = {}
    for shown, record in _affected(session, command, [] if command.cascade else recreated):
        if not command.cascade:
            raise _refusal(f"drop {shown}", record, "CASCADE drops both, and CREATE OR REPLACE keeps it.")
        doomed[record.key] = record
    if not doomed:
        yield
        return
    with session.changing_catalog(), all_or_nothing(con):
        for record in doomed.values():
            with lifecycle.changing(con, record.name.database):
                lifecycle.drop(con, record)
        yield


def refuse_if_materialized(session: Session, name: Name) -> None:
    view = session.reload().get(name)
    if view is not None and session.surveyor.survey(view).health is not Health.GONE:
        raise Error(f"{name.shown} is a materialized view; use DROP MATERIALIZED VIEW")


def _affected(session: Session, command: Drop, recreated: list[Path]) -> Iterator[tuple[str, Record]]:
    """Each thing that is dropped for good, with each view that needs it."""
    for path in command.paths:
        if command.kind in ("table", "view"):
            if name := find(session.con, path):
                refuse_if_materialized(session, name)
                if command.kind == "view" or not any(_creates(session.con, p, name) for p in recreated):
                    yield from ((name.shown, record) for record in _standing(session, name))
            continue
        here = scope(session.con)
        for record in session.reload().records:
            needs = [Name(record.name.database, need.schema, need.name) for need in record.needs]
            if command.kind == "schema":
                schema = Name(path[0] if len(path) > 1 else here.database, path[-1], "")
                hit = any(name.key[:2] == schema.key[:2] for name in [record.name, *needs])
            else:
                macros = [
                    name for name, need in zip(needs, record.needs, strict=True) if need.kind == "macro"
                ]
                hit = here.resolve(path, macros) is not None
            if hit:
                yield quote(*path), record


def _creates(con: DuckDBPyConnection, path: Path, name: Name) -> bool:
    """Whether CREATE TABLE `path` makes the table `name`."""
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


def _after_rename(con: DuckDBPyConnection, record: Record, table: Name, command: Alter) -> Record:
    """The view with a definition that gives the renamed table or column its old name back."""
    if command.action != "rename" or command.new_name is None:
        return record
    if command.column is None:
        new = quote(table.schema, command.new_name)
    elif _uses(record, table, command.column):
        renaming = f"{quote(command.new_name)} AS {quote(command.column)}"
        new = f"(SELECT * RENAME ({renaming}) FROM {quote(table.schema, table.name)})"
    else:
        return record
    reads = find_reads(con, record.definition)
    with searching(con, lifecycle.search_path(record)):
        references = [
            r for r in (reads.tables if reads else ()) if r.replaceable and find(con, r.path) == table
        ]
    return replace(record, definition=replace_tables(record.definition, dict.fromkeys(references, new)))


def _refusal(action: str, record: Record, detail: str = "") -> Error:
    message = (
        f"cannot {action}: materialized view {record.name.shown} needs it; drop the view first. {detail}"
    )
    return Error(message.rstrip(". "))
