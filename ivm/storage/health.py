"""Whether the database still is as a view's record says. Only the catalog is read, so nothing can fail."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto

from duckdb import DuckDBPyConnection

from ivm.planner.plan import Plan
from ivm.quoting import fold, literal
from ivm.storage.catalog import Need, Record
from ivm.storage.connection import Name
from ivm.storage.triggers import EVENTS

#: For each kind of need: the catalog function, the column of its name, and the text that defines it.
CATALOGS = {
    "table": ("system.main.duckdb_tables()", "table_name", "sql"),
    "view": ("system.main.duckdb_views()", "view_name", "sql"),
    "macro": ("system.main.duckdb_functions()", "function_name", "concat(parameters, macro_definition)"),
}


class Health(Enum):
    SOUND = auto()
    #: Something that the view needs has another definition now, or is missing.
    RESHAPED = auto()
    #: Triggers are missing, so the log may have gaps.
    UNCAPTURED = auto()
    #: The stored view was dropped, replaced or renamed.
    GONE = auto()


@dataclass(frozen=True)
class Survey:
    health: Health
    #: Every table and view, in any database, that has the view's name.
    namesakes: tuple[Name, ...]


class Surveyor:
    """Looks at views' health on one connection. Prepared, that takes a quarter of the time."""

    def __init__(self, con: DuckDBPyConnection) -> None:
        self._con = con
        self._prepared: dict[tuple[str, str], str] = {}
        self._last: tuple[Record, object, Survey] | None = None

    def survey(self, record: Record) -> Survey:
        if (statement := self._prepared.get(record.key)) is None:
            statement = f"_ivm_survey_{record.id}"
            self._con.execute(f"PREPARE {statement} AS {_survey_sql(record)}")
            self._prepared[record.key] = statement
        rows = self._con.execute(f"EXECUTE {statement}").fetchall()
        if self._last is None or self._last[0] is not record or self._last[1] != rows:
            self._last = record, rows, _diagnose(record, rows)
        return self._last[2]


def needs_of(con: DuckDBPyConnection, database: str, plan: Plan) -> frozenset[Need]:
    """What a plan relies on, as it is defined now."""
    wanted = [Need("table", source.schema, source.name, "") for source in plan.sources]
    wanted += [Need(item.kind, item.schema, item.name, "") for item in plan.dependencies]
    if not wanted:
        return frozenset()
    parts = [
        _entries(kind, [need.name for need in wanted if need.kind == kind])
        for kind in {need.kind for need in wanted}
    ]
    return _matching(con.execute(" UNION ALL ".join(parts)).fetchall(), database, wanted)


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
    if names["macro"]:
        parts.append(_entries("macro", names["macro"]))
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
    elif record.has_triggers and triggers != len(EVENTS) * len(record.sources):
        health = Health.UNCAPTURED
    elif _matching(rows, database, record.needs) != record.needs:
        health = Health.RESHAPED
    else:
        health = Health.SOUND
    namesakes = [
        Name(*row[1:4]) for row in rows if row[0] in ("table", "view") and fold(row[3]) == record.name.key[2]
    ]
    return Survey(health, tuple(namesakes))
