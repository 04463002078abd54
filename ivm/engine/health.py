"""Whether the database still is as a view's record says. Only the catalog is read."""

from collections.abc import Collection, Iterable, Sequence
from enum import Enum, auto
from functools import partial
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
        self._stamps: dict[tuple[str, str], tuple[str, Record]] = {}

    def of(self, record: Record) -> Health:
        version, *_ = self._version((record.name.database,), [record])
        if self._passed.get(record.key) == (version, record):
            return Health.HEALTHY
        health = _diagnose(record, again(self._con, _definitions_sql(record)).fetchall())
        if health is Health.HEALTHY and version is not None:
            self._passed[record.key] = version, record
        return health

    def exists(self, record: Record) -> bool:
        """Whether it is anything but gone. That rests on no setting, and so is quicker to tell."""
        [query] = _entries(record.name.database, [Dependency("view", *record.name[1:])])
        return _stored_view(record) in versions.remembered(self._con, query, record.name.database)

    def is_healthy(self, record: Record, stamp: str | None = None) -> bool:
        """`stamp` is that of a statement in the open transaction, and covers the view's settings."""
        if stamp and self._stamps.get(record.key) == (stamp, record):
            return True
        if (is_healthy := self.of(record) is Health.HEALTHY) and stamp:
            self._stamps[record.key] = stamp, record
        return is_healthy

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
        for known in (self._passed, self._visible, self._stamps):
            for key in known.keys() - kept:
                del known[key]

    def _version(self, databases: tuple[str, ...], records: Sequence[Record], *texts: str) -> tuple[Any, ...]:
        """With the values of `texts`. The version is None under other settings than those of the views."""
        wanted = sorted({item for record in records for item in record.settings.items()})
        found = versions.version(self._con, databases, *texts, *(setting_sql(name) for name, _ in wanted))
        if found is None or list(found[1 + len(texts) :]) != [value for _, value in wanted]:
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
    parts = _entries(database, wanted)
    return _matching(con.execute(" UNION ALL ".join(parts)).fetchall() if parts else [], wanted)


def find_stored_view(con: DuckDBPyConnection, record: Record) -> Name | None:
    """The stored view, under whichever name it has now."""
    database, is_stored_view = record.name.database, f"{_VIEW_TEXT} = {literal(record.id)}"
    views = partial(listing, con, "views", "schema_name, view_name", is_stored_view, database=database)
    rows = views(view=record.name.name) or views()
    return Name(database, *rows[0]) if rows else None


def _entries(database: str, wanted: Collection[Dependency]) -> list[str]:
    """Queries for these objects. DuckDB narrows a listing by equalities, and is slow to print a view."""
    parts = []
    for kind, (function, name, text) in CATALOGS.items():
        names = sorted({literal(used.name) for used in wanted if used.kind == kind})
        tests = [f"lower({name}) IN (lower({'), lower('.join(names)}))"] * bool(names)
        if kind == "view":
            tests = [f"{name} = {each}" for each in names]
        items = f"{literal(kind)}, schema_name, {name}, {text}"
        parts += [
            f"SELECT {items} FROM {function} WHERE database_name = {literal(database)} AND {test}"
            for test in tests
        ]
    return parts


def _definitions_sql(record: Record) -> str:
    database = record.name.database
    parts = [
        *_entries(database, [Dependency("view", *record.name[1:]), *record.dependencies]),
        "SELECT 'trigger', '', '', '' FROM system.main.duckdb_triggers() "
        f"WHERE database_name = {literal(database)} AND {record.layout.has_trigger}",
        *(f"SELECT 'setting', '', {literal(name)}, {setting_sql(name)}" for name in record.settings),
    ]
    return " UNION ALL ".join(parts)


def _hiding_sql(record: Record) -> str:
    """A row for a temporary object that has the view's name."""
    name = f"lower({literal(record.name.name)})"
    return " UNION ALL ".join(
        f"SELECT 1 FROM {function} WHERE database_name = 'temp' AND lower({column}) = {name}"
        for function, column, _ in (CATALOGS["table"], CATALOGS["view"])
    )


def _matching(rows: list[tuple[str, ...]], wanted: Iterable[Dependency]) -> set[Dependency]:
    keys = {(used.kind, fold(used.schema), fold(used.name)) for used in wanted}
    found = map(Dependency._make, rows)
    return {each for each in found if (each.kind, fold(each.schema), fold(each.name)) in keys}


def _stored_view(record: Record) -> tuple[str, ...]:
    return "view", *record.name[1:], record.id


def _diagnose(record: Record, rows: list[tuple[str, ...]]) -> Health:
    if _stored_view(record) not in rows:
        return Health.GONE
    triggers = sum(row[0] == "trigger" for row in rows)
    if record.is_outdated or triggers != capture_of(record).trigger_count:
        return Health.UNCAPTURED
    wanted = {used for used in record.dependencies if used.kind not in ("stages", "pool")}
    is_unchanged = _matching(rows, wanted) == wanted
    return Health.HEALTHY if is_unchanged else Health.REDEFINED
