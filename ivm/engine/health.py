"""Whether the database still is as a view's record says. Only the catalog is read."""

from collections.abc import Collection, Iterable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from duckdb import DuckDBPyConnection

from ivm.capture import capture_of
from ivm.duck import versions
from ivm.duck.connection import TRANSACTION_SQL, listing, setting_sql, settings
from ivm.duck.names import SCOPE_ITEMS, Name, Scope, find
from ivm.duck.repeated import again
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


class Glance(NamedTuple):
    """A user's connection, on which a view was found healthy and not hidden by a temporary object."""

    scope: Scope
    #: The id of the transaction that looked.
    transaction: int


class HealthCheck:
    """Checks views on one connection. One that has passed need not again, until the catalog changes."""

    def __init__(self, con: DuckDBPyConnection) -> None:
        self._con = con
        #: By a record's key: the version of its catalog when it passed, and of that with the temporary one.
        self._passed: dict[tuple[str, str], tuple[int, Record]] = {}
        self._visible: dict[tuple[str, str], tuple[int, Sequence[Record]]] = {}

    def of(self, record: Record) -> Health:
        version, *_ = self._version((record.name.database,), [record])
        if self._passed.get(record.key) == (version, record):
            return Health.HEALTHY
        health = self.examine(record)[0]
        if health is Health.HEALTHY and version is not None:
            self._passed[record.key] = version, record
        return health

    def is_healthy(self, record: Record) -> bool:
        return self.of(record) is Health.HEALTHY

    def examine(self, record: Record) -> tuple[Health, list[Name]]:
        """The full check. It also gives every table and view, in any database, that has the view's name."""
        rows = again(self._con, _definitions_sql(record)).fetchall()
        named = [Name(*row[1:4]) for row in rows if row[0] in ("table", "view")]
        return _diagnose(record, rows), [name for name in named if name.key[2] == record.name.key[2]]

    def glance(self, stack: Sequence[Record]) -> Glance | None:
        """One small statement for a view, which comes last, and those below it. None if in doubt."""
        record = stack[-1]
        version, *rest = self._version((record.name.database, "temp"), stack, TRANSACTION_SQL, *SCOPE_ITEMS)
        if version is None:
            return None
        if self._visible.get(record.key) != (version, stack):
            if not all(map(self.is_healthy, stack)) or again(self._con, _hiding_sql(record)).fetchall():
                return None
            self._visible[record.key] = version, stack
        return Glance(Scope(*rest[1:]), int(rest[0]))

    def forget(self, kept: set[tuple[str, str]]) -> None:
        """Let go of all views but those with these keys."""
        self._passed = {key: value for key, value in self._passed.items() if key in kept}
        self._visible = {key: value for key, value in self._visible.items() if key in kept}

    def _version(self, databases: tuple[str, ...], records: Sequence[Record], *texts: str) -> tuple[Any, ...]:
        """With the values of `texts`. The version is None under other settings than those of the views."""
        wanted = sorted({item for record in records for item in record.settings.items()})
        settings = [f"concat_ws(',', {', '.join(setting_sql(name) for name, _ in wanted)})"] * bool(wanted)
        found = versions.version(self._con, databases, *texts, *settings)
        if found is None or (wanted and found[-1] != ",".join(value for _, value in wanted)):
            return (None,)
        return found[: 1 + len(texts)]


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
        f"WHERE {record.layout.has_trigger}",
        *(f"SELECT 'setting', {database}, '', {literal(s)}, {setting_sql(s)}" for s in record.settings),
    ]
    if names["macro"]:
        parts.append(_entries("macro", names["macro"]))
    return " UNION ALL ".join(parts)


def _hiding_sql(record: Record) -> str:
    """A row for a temporary object that has the view's name."""
    name = f"lower({literal(record.name.name)})"
    return " UNION ALL ".join(
        f"SELECT 1 FROM {function} WHERE database_name = 'temp' AND lower({column}) = {name}"
        for function, column, _ in (CATALOGS["table"], CATALOGS["view"])
    )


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
    wanted = {used for used in record.dependencies if used.kind not in ("stages", "pool")}
    is_unchanged = _matching(rows, database, wanted) == wanted
    return Health.HEALTHY if is_unchanged else Health.REDEFINED
