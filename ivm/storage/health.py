"""Whether the database still is as a view's record says. Only the catalog is read, so nothing can fail."""

import secrets
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum, auto

import duckdb
from duckdb import DuckDBPyConnection

from ivm.planner.plan import Plan
from ivm.quoting import fold, literal
from ivm.storage.catalog import Need, Record
from ivm.storage.connection import Name, setting_sql, settings
from ivm.storage.triggers import EVENTS

#: For each kind of need: the catalog function, the column of its name, and the text that defines it.
CATALOGS = {
    "table": ("system.main.duckdb_tables()", "table_name", "sql"),
    "view": ("system.main.duckdb_views()", "view_name", "sql"),
    "macro": (
        "system.main.duckdb_functions()",
        "function_name",
        "concat(parameters::VARCHAR, macro_definition)",
    ),
}


class Health(Enum):
    SOUND = auto()
    #: Something that the view needs has another definition now, or is missing.
    RESHAPED = auto()
    #: Triggers are missing, so the log may have gaps. Or a release that could miss a fault stored the view.
    UNCAPTURED = auto()
    #: The stored view was dropped, replaced or renamed.
    GONE = auto()


@dataclass(frozen=True)
class Survey:
    health: Health
    #: Every table and view, in any database, that has the view's name.
    namesakes: tuple[Name, ...]


class Surveyor:
    """Looks at views' health on one connection."""

    def __init__(self, con: DuckDBPyConnection) -> None:
        self._con = con
        self._statements: dict[tuple[str, tuple[str, str]], duckdb.Statement] = {}
        #: What a glance showed when the view was last surveyed, and found sound and not hidden.
        self._familiar: dict[tuple[str, str], list[tuple[str, ...]]] = {}

    def survey(self, record: Record) -> Survey:
        return _diagnose(record, self._rows(_survey_sql, record))

    def is_sound(self, record: Record) -> bool:
        return self.is_in_plain_sight(record) or self.survey(record).health is Health.SOUND

    def is_in_plain_sight(self, record: Record) -> bool:
        """Whether the view can be trusted, and no temporary object has its name.

        Usually a glance tells, at a fraction of a survey's cost. It misses a column added to a table, which
        is harmless to the views that it is used for.
        """
        by_glance = record.has_triggers and not record.sees_every_column
        by_glance = by_glance and all(need.kind != "macro" for need in record.needs)
        glance = sorted(self._rows(_glance_sql, record)) if by_glance else None
        if glance is not None and glance == self._familiar.get(record.key):
            return True
        survey = self.survey(record)
        if survey.health is not Health.SOUND or any(name.database == "temp" for name in survey.namesakes):
            return False
        if glance is not None:
            self._familiar[record.key] = glance
        return True

    def forget(self, kept: set[tuple[str, str]]) -> None:
        """Let go of all views but those with these keys."""
        for query, key in list(self._statements):
            if key not in kept:
                self._con.execute(self._statements.pop((query, key)).query.replace("EXECUTE", "DEALLOCATE"))
                self._familiar.pop(key, None)

    def _rows(self, query: Callable[[Record], str], record: Record) -> list[tuple[str, ...]]:
        """Catalog functions are bound once when prepared, which saves most of their cost."""
        key = query.__name__, record.key
        if key not in self._statements:
            name = f"_ivm_{secrets.token_hex(6)}"
            self._con.execute(f"PREPARE {name} AS {query(record)}")
            [self._statements[key]] = self._con.extract_statements(f"EXECUTE {name}")
        return self._con.execute(self._statements[key]).fetchall()


def needs_of(con: DuckDBPyConnection, database: str, plan: Plan) -> frozenset[Need]:
    """What a plan relies on, as it is defined now."""
    wanted = [Need("table", source.schema, source.name, "") for source in plan.sources]
    wanted += [Need(item.kind, item.schema, item.name, "") for item in plan.dependencies]
    pinned = frozenset(Need("setting", "", *item) for item in settings(con, plan.settings).items())
    if not wanted:
        return pinned
    parts = [
        _entries(kind, [need.name for need in wanted if need.kind == kind])
        for kind in {need.kind for need in wanted}
    ]
    return pinned | _matching(con.execute(" UNION ALL ".join(parts)).fetchall(), database, wanted)


def missing_needs(con: DuckDBPyConnection, record: Record) -> bool:
    """Whether nothing has the name of some table, plain view or macro that a view needs."""
    names = [need.name for need in record.needs if need.kind in CATALOGS]
    kinds = {"table", "view"} | {need.kind for need in record.needs if need.kind in CATALOGS}
    rows = (
        con.execute(" UNION ALL ".join(_entries(kind, names) for kind in kinds)).fetchall() if names else []
    )
    found = {(kind == "macro", *Name(*name).key) for kind, *name, _ in rows}
    return any(
        (need.kind == "macro", *Name(record.name.database, need.schema, need.name).key) not in found
        for need in record.needs
        if need.kind in CATALOGS
    )


def find_stored_view(con: DuckDBPyConnection, record: Record) -> Name | None:
    """The stored view, under whichever name it has now."""
    rows = con.execute(
        f"SELECT database_name, schema_name, view_name FROM system.main.duckdb_views() "
        f"WHERE database_name = {literal(record.name.database)} AND {_is_stored_view(record)}"
    ).fetchall()
    return Name(*rows[0]) if rows else None


def _is_stored_view(record: Record) -> str:
    return f"contains(sql, {literal(record.layout.own_name('state'))})"


def _entries(kind: str, names: Iterable[str], text: str | None = None) -> str:
    function, name, own_text = CATALOGS[kind]
    listed = ", ".join(f"lower({literal(name)})" for name in sorted(set(names)))
    return (
        f"SELECT {literal(kind)}, database_name, schema_name, {name}, {text or own_text} FROM {function} "
        f"WHERE lower({name}) IN ({listed})"
    )


def _survey_sql(record: Record) -> str:
    names = {kind: [need.name for need in record.needs if need.kind == kind] for kind in CATALOGS}
    parts = [
        _entries("table", [record.name.name, *names["table"]]),
        _entries(
            "view",
            [record.name.name, *names["view"]],
            f"CASE WHEN {_is_stored_view(record)} THEN {literal(record.id)} ELSE sql END",
        ),
        f"SELECT 'trigger', database_name, schema_name, table_name, '' FROM system.main.duckdb_triggers() "
        f"WHERE starts_with(trigger_name, {literal(record.layout.trigger_prefix)})",
    ]
    parts += [
        f"SELECT 'setting', {literal(record.name.database)}, '', {literal(name)}, {setting_sql(name)}"
        for name in record.settings
    ]
    if names["macro"]:
        parts.append(_entries("macro", names["macro"]))
    return " UNION ALL ".join(parts)


def _glance_sql(record: Record) -> str:
    """An object that is replaced gets a new oid. DuckDB narrows these listings by equalities, cheaply."""
    database, name = literal(record.name.database), f"lower({literal(record.name.name)})"
    views = [record.name[1:], *((need.schema, need.name) for need in record.needs if need.kind == "view")]
    parts = [
        f"SELECT trigger_name FROM system.main.duckdb_triggers() WHERE database_name = {database} "
        f"AND starts_with(trigger_name, {literal(record.layout.trigger_prefix)})",
        *(
            f"SELECT {column} FROM {function} WHERE database_name = 'temp' AND lower({column}) = {name}"
            for function, column, _ in (CATALOGS["table"], CATALOGS["view"])
        ),
        *(
            f"SELECT view_oid::VARCHAR FROM system.main.duckdb_views() WHERE database_name = {database} "
            f"AND schema_name = {literal(schema)} AND view_name = {literal(view)}"
            for schema, view in views
        ),
    ]
    if record.settings:
        parts.append(f"SELECT concat_ws(',', {', '.join(map(setting_sql, record.settings))})")
    return " UNION ALL ".join(parts)


def _matching(rows: list[tuple[str, ...]], database: str, wanted: Iterable[Need]) -> frozenset[Need]:
    keys = {(need.kind, fold(need.schema), fold(need.name)) for need in wanted}
    return frozenset(
        Need(kind, schema, name, text)
        for kind, home, schema, name, text in rows
        if home == database and (kind, fold(schema), fold(name)) in keys
    )


def _diagnose(record: Record, rows: list[tuple[str, ...]]) -> Survey:
    database = record.name.database
    triggers = sum(row[:2] == ("trigger", database) for row in rows)
    if ("view", *record.name, record.id) not in rows:
        health = Health.GONE
    elif record.is_outdated or (record.has_triggers and triggers != len(EVENTS) * len(record.sources)):
        health = Health.UNCAPTURED
    elif _matching(rows, database, record.needs) != record.needs:
        health = Health.RESHAPED
    else:
        health = Health.SOUND
    namesakes = [
        Name(*row[1:4]) for row in rows if row[0] in ("table", "view") and fold(row[3]) == record.name.key[2]
    ]
    return Survey(health, tuple(namesakes))
