"""Plans, installs and removes views."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import duckdb
from duckdb import DuckDBPyConnection

from ivm.errors import Error, InputError, UnsupportedQuery
from ivm.maintain.maintainer import Maintainer
from ivm.maintain.options import Options, check_options
from ivm.maintain.ring import constants
from ivm.planner import plan_view
from ivm.planner.plan import Plan
from ivm.quoting import fold, quote
from ivm.statements.references import find_reads, replace_tables
from ivm.storage import algebra, catalog, install, triggers
from ivm.storage.binder import Binder
from ivm.storage.catalog import Record
from ivm.storage.connection import Name, all_or_nothing, find, row, scope, searching
from ivm.storage.health import Health, Surveyor, find_stored_view, needs_of
from ivm.storage.stored_view import signature, stored_sql


class Draft(NamedTuple):
    """A view that is planned and not yet installed."""

    record: Record
    plan: Plan
    options: Options


def draft_new(con: DuckDBPyConnection, name: Name, select: str, options: Options) -> Draft:
    """Plan a user's definition, whose names mean what they do on this connection."""
    plan = plan_view(name.name, select, Binder(con), options.algorithm)
    if plan.database not in (None, name.database):
        raise UnsupportedQuery(
            f"cannot maintain {name.shown}: its tables are in database {quote(plan.database or '')} and it "
            "is not; "
            f"call it {quote(plan.database or '', name.name)}"
        )
    if options.grid is not None and plan.ring is None:
        raise InputError(
            f"shards applies to views that a counter keeps, and {name.shown} needs {plan.algorithm}"
        )
    if options.capture == "triggers":
        triggers.check_supported(con, name.database)
        triggers.check_compatible(con, tuple(Name(name.database, s.schema, s.name) for s in plan.sources))
    schemas = [schema for database, schema in scope(con).schemas() if fold(database) == fold(name.database)]
    blank = Record("", name, select, "", options.capture, "", options.given, tuple(schemas), (), frozenset())
    portable = _without_database(con, select, name.database)
    if portable != select:
        return draft_again(con, replace(blank, definition=portable))
    return _draft(con, blank, plan, options)


def draft_again(con: DuckDBPyConnection, record: Record) -> Draft:
    """Plan a stored definition against the tables as they are now."""
    options = check_options(record.options)
    with searching(con, search_path(record)):
        plan = plan_view(record.name.name, record.definition, Binder(con), options.algorithm, is_stored=True)
    return _draft(con, record, plan, options)


def fits(draft: Draft, record: Record) -> bool:
    """Whether the objects installed for `record` are those that the draft would install."""
    return draft.record.signature == record.signature and draft.record.sources == record.sources


@contextmanager
def changing(con: DuckDBPyConnection, database: str) -> Iterator[None]:
    """A change to the views of a database, whole or not at all."""
    here = scope(con)
    schemas = here.schemas() if here.database == database else [(database, "main")]
    with searching(con, schemas), all_or_nothing(con):
        yield


def create(
    con: DuckDBPyConnection, draft: Draft, cluster: Any, replacing: Record | None, may_fail: bool = False
) -> Maintainer:
    """Install a draft under a new id, inside `changing`.

    A state that could raise an error is left to the first refresh, unless this call `may_fail`.
    """
    is_stale = draft.plan.may_fail and not may_fail
    record = replace(draft.record, id=secrets.token_hex(6), last_error=None)
    sql = stored_sql(record, draft.plan)
    record = replace(record, signature=signature(sql))
    maintainer = Maintainer(record, draft.plan, draft.options, cluster)
    try:
        inputs = record.layout.inputs(record.layout.log)
        if is_stale:
            empty = tuple(f"(FROM {table} LIMIT 0)" for table in inputs.rows)
            state = algebra.state_sql(draft.plan, inputs._replace(rows=empty))
        elif maintainer.ring is not None:
            state = constants(maintainer.ring.first(con))
        else:
            state = algebra.state_sql(draft.plan, inputs)
        if replacing is not None:
            install.uninstall(con, replacing)
        epoch = install.install(con, record, state, sql, is_stale)
        catalog.publish(con, record.name.database)
    except BaseException:
        maintainer.discard()
        raise
    if maintainer.ring is not None:
        maintainer.ring.live.rebase(epoch)
    return maintainer


def drop(con: DuckDBPyConnection, record: Record) -> None:
    """Remove a view, inside `changing`."""
    install.uninstall(con, record)
    catalog.publish(con, record.name.database)


def select_sql(draft: Draft) -> str:
    """The view's own SELECT, with names that mean the same under any search path."""
    layout = draft.record.layout
    select = algebra.select_sql(draft.plan, tuple(map(layout.table, range(len(layout.sources)))))
    return f"SELECT * FROM ({select}) AS _ivm_q({', '.join(quote(c.name) for c in draft.plan.columns)})"


def run_select(con: DuckDBPyConnection, draft: Draft) -> None:
    """Raise whatever error the view's own SELECT raises."""
    row(con, f"SELECT max(system.main.hash(*COLUMNS(*))) FROM ({select_sql(draft)})")


def rename(con: DuckDBPyConnection, record: Record, plan: Plan, name: Name) -> None:
    """Give a sound view another name in its schema, inside `changing`."""
    renamed = replace(record, name=name)
    sql = stored_sql(renamed, plan)
    con.execute(f"DROP VIEW {quote(*record.name)}; CREATE VIEW {quote(*name)} AS {sql}")
    renote(con, replace(renamed, signature=signature(sql)))


def renote(con: DuckDBPyConnection, record: Record) -> None:
    """Store another record for what is installed."""
    catalog.remove(con, record)
    catalog.add(con, record)


def repair(con: DuckDBPyConnection, surveyor: Surveyor, stale: Record, cluster: Any) -> Maintainer | None:
    """Mend a view on a connection of ours. Returns its maintainer, if it had to be installed again."""
    with changing(con, stale.name.database):
        record = next((record for record in catalog.load_all(con)[0] if record.key == stale.key), None)
        if record is None:
            return None
        health = surveyor.survey(record).health
        name = find_stored_view(con, record) if health is Health.GONE else record.name
        if name is None:
            drop(con, record)
            return None
        try:
            draft = draft_again(con, replace(record, name=name))
        except (duckdb.CatalogException, duckdb.BinderException, UnsupportedQuery) as error:
            raise Error(
                f"materialized view {name.shown} no longer fits its tables; restore them, or drop the view. "
                f"{first_line(error)}"
            ) from None
        if health in (Health.SOUND, Health.RESHAPED) and fits(draft, record):
            if health is Health.RESHAPED:
                renote(con, draft.record)
            return None
        if record.has_triggers:
            triggers.check_supported(con, name.database)
        return create(con, draft, cluster, replacing=record)


def first_line(error: BaseException) -> str:
    return str(error).partition("\n")[0]


def _draft(con: DuckDBPyConnection, record: Record, plan: Plan, options: Options) -> Draft:
    name = record.name
    if fold(name.schema) != fold(name.database) and any(
        fold(s.schema) == fold(name.database) for s in plan.sources
    ):
        raise UnsupportedQuery(
            f"cannot maintain {name.shown}: DuckDB's views reach schema {quote(name.database)}, "
            "which is called "
            "like its database, only from inside it; create the view in that schema"
        )
    needs = needs_of(con, record.name.database, plan)
    record = replace(record, algorithm=plan.algorithm, sources=plan.sources, needs=needs)
    if record.id:
        record = replace(record, signature=signature(stored_sql(record, plan)))
    return Draft(record, plan, options)


def search_path(record: Record) -> list[tuple[str, str]]:
    """A schema that held nothing of the view's may have been dropped since."""
    used = {"main", *(fold(need.schema) for need in record.needs)}
    schemas = [schema for schema in record.search_path[:-1] if fold(schema) in used or not record.sources]
    return [(record.name.database, schema) for schema in [*schemas, "main"]]


def _without_database(con: DuckDBPyConnection, select: str, database: str) -> str:
    """The definition without its database's name, which changes when the file's does."""
    if fold(database) not in fold(select) or (reads := find_reads(con, select)) is None:
        return select
    replacements = {}
    for table in reads.tables:
        if len(table.path) > 1 and fold(table.path[0]) == fold(database) and table.replaceable:
            name = find(con, table.path)
            if name is not None and fold(name.schema) != fold(database):
                replacements[table] = quote(name.schema, name.name)
    return replace_tables(select, replacements)
