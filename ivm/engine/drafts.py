"""Plans a view's definition against the database as it is now."""

from dataclasses import replace
from typing import NamedTuple

import duckdb
from duckdb import DuckDBPyConnection

from ivm.capture import capture_of
from ivm.duck.binder import Binder
from ivm.duck.connection import current_zone, time_zone
from ivm.duck.names import Name, find, scope, searching
from ivm.duck.references import find_reads, replace_tables
from ivm.engine.health import current_dependencies
from ivm.engine.stored_view import signature, stored_sql
from ivm.errors import Error, InputError, UnsupportedQuery, first_line
from ivm.planner import plan_view
from ivm.planner.plan import Plan
from ivm.quoting import fold, quote
from ivm.storage.catalog import Record
from ivm.strategies.options import Options, check_options

#: What planning raises when a stored definition no longer fits its tables.
UNFIT = (duckdb.CatalogException, duckdb.BinderException, UnsupportedQuery)


class Draft(NamedTuple):
    """A view that is planned and not yet installed."""

    record: Record
    plan: Plan
    options: Options

    def fits(self, record: Record) -> bool:
        """Whether the objects installed for `record` are those that this draft would install."""
        return self.record.signature == record.signature and self.record.sources == record.sources


def draft_new(con: DuckDBPyConnection, name: Name, select: str, options: Options) -> Draft:
    """Plan a user's definition, whose names mean what they do on this connection."""
    zone = _zone(con, options.timezone)
    plan = plan_view(name.name, select, Binder(con), options.algorithm, zone)
    if plan.timezone or options.timezone:
        options = check_options({**options.given, "timezone": zone})
    if plan.database is not None and plan.database != name.database:
        raise UnsupportedQuery(
            f"cannot maintain {name.shown}: its tables are in database {quote(plan.database)} and it "
            f"is not; call it {quote(plan.database, name.name)}"
        )
    if options.grid is not None and plan.ring is None:
        raise InputError(
            f"shards applies to views that a counter keeps, and {name.shown} needs {plan.algorithm}"
        )
    schemas = [schema for database, schema in scope(con).schemas() if fold(database) == fold(name.database)]
    blank = Record("", name, select, "", options.capture, "", options.given, tuple(schemas), (), frozenset())
    portable = _without_database(con, select, name.database)
    if portable == select:
        draft = _draft(con, blank, plan, options)
    else:
        draft = draft_again(con, replace(blank, definition=portable))
    capture_of(draft.record).check_possible(con)
    return draft


def draft_again(con: DuckDBPyConnection, record: Record) -> Draft:
    """Plan a stored definition against the tables as they are now."""
    options = check_options(record.options)
    with searching(con, search_path(record)):
        plan = plan_view(
            record.name.name, record.definition, Binder(con), options.algorithm, options.timezone
        )
    return _draft(con, record, plan, options)


def draft_or_refuse(con: DuckDBPyConnection, record: Record, action: str, cause: str = "") -> Draft:
    """The same after a change to what the view needs, which is refused if the view no longer fits."""
    try:
        return draft_again(con, record)
    except UNFIT as error:
        raise refusal(f"{action} in this way", record, cause or first_line(error)) from None


def refusal(action: str, record: Record, detail: str = "") -> Error:
    message = f"cannot {action}: materialized view {record.name.shown} needs it; drop the view first"
    return Error(f"{message}. {detail}".rstrip(". "))


def _zone(con: DuckDBPyConnection, given: str | None) -> str:
    """A zone as DuckDB spells it. By default it is the connection's."""
    if given is None:
        return current_zone(con)
    try:
        with con.cursor() as scratch, time_zone(scratch, given):
            return current_zone(scratch)
    except duckdb.Error:
        raise InputError(f"there is no timezone {given!r}; pg_timezone_names() lists them") from None


def _draft(con: DuckDBPyConnection, record: Record, plan: Plan, options: Options) -> Draft:
    name = record.name
    schemas = {fold(source.schema) for source in plan.sources}
    if fold(name.schema) != fold(name.database) and fold(name.database) in schemas:
        raise UnsupportedQuery(
            f"cannot maintain {name.shown}: DuckDB's views reach schema {quote(name.database)}, which is "
            "called like its database, only from inside it; create the view in that schema"
        )
    dependencies = current_dependencies(con, record.name.database, plan)
    if plan.sources == record.sources:
        dependencies |= {used for used in record.dependencies if used.kind == "pool"}
    record = replace(record, algorithm=plan.algorithm, sources=plan.sources, dependencies=dependencies)
    if record.id:
        record = replace(record, signature=signature(stored_sql(record, plan)))
    return Draft(record, plan, options)


def search_path(record: Record) -> list[tuple[str, str]]:
    """A schema that held nothing of the view's may have been dropped since."""
    used = {"main", *(fold(used.schema) for used in record.dependencies)}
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
