"""Whether the database still is as a view's record says. Only the catalog is read, so nothing can fail."""

from collections.abc import Callable, Collection, Iterable
from enum import Enum, auto

from duckdb import DuckDBPyConnection

from ivm.capture import capture_of
from ivm.duck.connection import Prepared, listing, setting_sql, settings
from ivm.duck.names import Name, find
from ivm.planner.plan import Plan
from ivm.quoting import fold, literal
from ivm.storage.catalog import Dependency, Record
from ivm.storage.layout import STORED_VIEW

_MACRO_TEXT = "concat(parameters::VARCHAR, macro_definition)"
_VIEW_TEXT = f"coalesce(nullif(regexp_extract(sql, {literal(STORED_VIEW)}, 1), ''), sql)"
#: For each kind of dependency: the catalog function, the column of its name, and the text that defines it.
CATALOGS = {
    "table": ("system.main.duckdb_tables()", "table_name", "sql"),
    "view": ("system.main.duckdb_views()", "view_name", _VIEW_TEXT),
    "macro": ("system.main.duckdb_functions()", "function_name", _MACRO_TEXT),
}


class Health(Enum):
    HEALTHY = auto()
    #: Something that the view depends on has another definition now, or is missing.
    REDEFINED = auto()
    #: Triggers are missing, so the log may have gaps. Or a release that could miss a fault stored the view.
    UNCAPTURED = auto()
    #: The stored view was dropped, replaced or renamed.
    GONE = auto()


class HealthCheck:
    """Checks views on one connection."""

    def __init__(self, con: DuckDBPyConnection) -> None:
        self._prepared = Prepared(con)
        #: Each view's fingerprint when it last passed the full check, with no temporary object hiding it.
        self._fingerprints: dict[tuple[str, str], list[tuple[str, ...]]] = {}

    def of(self, record: Record) -> Health:
        return self.examine(record)[0]

    def examine(self, record: Record) -> tuple[Health, list[Name]]:
        """The full check. It also gives every table and view, in any database, that has the view's name."""
        rows = self._rows(_definitions_sql, record)
        named = [Name(*row[1:4]) for row in rows if row[0] in ("table", "view")]
        return _diagnose(record, rows), [name for name in named if name.key[2] == record.name.key[2]]

    def is_healthy(self, record: Record) -> bool:
        return self.is_healthy_and_visible(record) or self.of(record) is Health.HEALTHY

    def is_healthy_and_visible(self, record: Record) -> bool:
        """Whether the view can be trusted, and no temporary object has its name.

        Usually a fingerprint tells, at a fraction of the full check's cost. It misses a column added to a
        table, which is harmless to the views that it is used for.
        """
        needs_full_check = not capture_of(record).is_live or record.sees_every_column or record.named("macro")
        fingerprint = None if needs_full_check else sorted(self._rows(_fingerprint_sql, record))
        if fingerprint is not None and fingerprint == self._fingerprints.get(record.key):
            return True
        health, namesakes = self.examine(record)
        if health is not Health.HEALTHY or any(name.database == "temp" for name in namesakes):
            return False
        if fingerprint is not None:
            self._fingerprints[record.key] = fingerprint
        return True

    def is_visible(self, record: Record) -> bool:
        """Whether no temporary object has the view's name, and the connection's settings are the view's."""
        values = [(",".join(record.settings.values()),)] if record.settings else []
        return self._rows(_visibility_sql, record) == values

    def forget(self, kept: set[tuple[str, str]]) -> None:
        """Let go of all views but those with these keys."""
        self._prepared.forget(lambda key: key[0] not in kept)
        self._fingerprints = {key: rows for key, rows in self._fingerprints.items() if key in kept}

    def _rows(self, query: Callable[[Record], str], record: Record) -> list[tuple[str, ...]]:
        """The catalog's functions are bound once when prepared, which saves most of their cost."""
        return self._prepared.rows(
            (record.key, query, record.name, record.dependencies), lambda: query(record)
        )


def current_dependencies(con: DuckDBPyConnection, database: str, plan: Plan) -> frozenset[Dependency]:
    """What a plan relies on, as it is defined now."""
    tables = [Dependency("view" if each.view else "table", each.schema, each.name) for each in plan.sources]
    values = {Dependency("setting", "", *item) for item in settings(con, plan.settings).items()}
    values |= {Dependency("stages", "", "", str(len(plan.stages)))} if plan.stages else set()
    return frozenset(_defined(con, database, [*tables, *plan.dependencies]) | values)


def lacks_dependency(con: DuckDBPyConnection, record: Record) -> bool:
    """Whether nothing has the name of some table, plain view or macro that a view depends on."""
    macros = [used for used in record.dependencies if used.kind == "macro"]
    found = {used[:3] for used in _defined(con, record.name.database, macros)}
    lacks_macro = len(found) < len({used[:3] for used in macros})
    return lacks_macro or any(find(con, name) is None for name in record.named("table", "view"))


def _defined(con: DuckDBPyConnection, database: str, wanted: list[Dependency]) -> set[Dependency]:
    parts = [_entries(kind, names) for kind, names in _names_by_kind(wanted).items() if names]
    return _matching(con.execute(" UNION ALL ".join(parts)).fetchall() if parts else [], database, wanted)


def _names_by_kind(dependencies: Collection[Dependency]) -> dict[str, list[str]]:
    return {kind: [used.name for used in dependencies if used.kind == kind] for kind in CATALOGS}


def find_stored_view(con: DuckDBPyConnection, record: Record) -> Name | None:
    """The stored view, under whichever name it has now."""
    database, is_stored_view = record.name.database, f"{_VIEW_TEXT} = {literal(record.id)}"
    rows = listing(con, "views", "schema_name, view_name", is_stored_view, database=database)
    return Name(database, *rows[0]) if rows else None


def _entries(kind: str, names: Iterable[str]) -> str:
    function, name, text = CATALOGS[kind]
    listed = ", ".join(f"lower({literal(name)})" for name in sorted(set(names)))
    return (
        f"SELECT {literal(kind)}, database_name, schema_name, {name}, {text} FROM {function} "
        f"WHERE lower({name}) IN ({listed})"
    )


def _definitions_sql(record: Record) -> str:
    names, database = _names_by_kind(record.dependencies), literal(record.name.database)
    parts = [
        _entries("table", [record.name.name, *names["table"]]),
        _entries("view", [record.name.name, *names["view"]]),
        f"SELECT 'trigger', database_name, schema_name, table_name, '' FROM system.main.duckdb_triggers() "
        f"WHERE starts_with(trigger_name, {literal(record.layout.trigger_prefix)})",
        *(f"SELECT 'setting', {database}, '', {literal(s)}, {setting_sql(s)}" for s in record.settings),
    ]
    if names["macro"]:
        parts.append(_entries("macro", names["macro"]))
    return " UNION ALL ".join(parts)


def _fingerprint_sql(record: Record) -> str:
    """An object that is replaced gets a new oid. DuckDB narrows these listings by equalities, cheaply."""
    database = literal(record.name.database)
    views = [name[1:] for name in (record.name, *record.named("view"))]
    parts = [
        f"SELECT trigger_name FROM system.main.duckdb_triggers() WHERE database_name = {database} "
        f"AND starts_with(trigger_name, {literal(record.layout.trigger_prefix)})",
        _visibility_sql(record),
        *(
            f"SELECT view_oid::VARCHAR FROM system.main.duckdb_views() WHERE database_name = {database} "
            f"AND schema_name = {literal(schema)} AND view_name = {literal(view)}"
            for schema, view in views
        ),
    ]
    return " UNION ALL ".join(parts)


def _visibility_sql(record: Record) -> str:
    name = f"lower({literal(record.name.name)})"
    parts = [
        f"SELECT {column} FROM {function} WHERE database_name = 'temp' AND lower({column}) = {name}"
        for function, column, _ in (CATALOGS["table"], CATALOGS["view"])
    ]
    if record.settings:
        parts.append(f"SELECT concat_ws(',', {', '.join(map(setting_sql, record.settings))})")
    return " UNION ALL ".join(parts)


def _matching(rows: list[tuple[str, ...]], database: str, wanted: Iterable[Dependency]) -> set[Dependency]:
    keys = {(used.kind, fold(used.schema), fold(used.name)) for used in wanted}
    found = [Dependency(kind, *rest) for kind, home, *rest in rows if home == database]
    return {each for each in found if (each.kind, fold(each.schema), fold(each.name)) in keys}


def _diagnose(record: Record, rows: list[tuple[str, ...]]) -> Health:
    database = record.name.database
    if ("view", *record.name, record.id) not in rows:
        return Health.GONE
    triggers = sum(row[:2] == ("trigger", database) for row in rows)
    if record.is_outdated or triggers != capture_of(record).trigger_count:
        return Health.UNCAPTURED
    wanted = {used for used in record.dependencies if used.kind != "stages"}
    is_unchanged = _matching(rows, database, wanted) == wanted
    return Health.HEALTHY if is_unchanged else Health.REDEFINED
