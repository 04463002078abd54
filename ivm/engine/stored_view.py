"""The plain SQL view that any DuckDB client reads: the stored state plus the delta over the log.

A guard comes first. It raises an error if the SQL no longer fits the database. Then the view runs its own
SELECT instead, if the log is wrong or long, if the reader's settings give the query another meaning, or if
the delta could fail on a pair of rows that were never in the tables together.

A view on the clock, or over other materialized views, always runs its SELECT.
"""

import hashlib
import re

from ivm.capture import capture_of, checks
from ivm.capture.protocol import Capture
from ivm.duck.connection import setting_sql
from ivm.duck.gates import gated, only_if
from ivm.duck.settings import PARSER_SETTINGS, UTC_NAMES
from ivm.engine.health import CATALOGS
from ivm.operators.protocol import Inputs
from ivm.planner.plan import Plan
from ivm.quoting import fold, literal
from ivm.storage.catalog import REVISION, Dependency, Record
from ivm.storage.layout import ViewLayout
from ivm.strategies import algebra

_COLLATED_COLUMN = r"[^ ,(]+ VARCHAR COLLATE [^ ,)]+"
_WAY_OUT = "open the database with ivm, which repairs the view"


def stored_sql(record: Record, plan: Plan) -> str:
    capture = capture_of(record, is_stored=True)
    layout, log = capture.layout, capture.pending_sql
    takes_changes = plan.algorithm != "recompute" and not plan.may_fail
    always = plan.moves or bool(layout.lower)
    ctes = {"_ivm_guard": _guard(record, capture, always)}
    if always:
        ctes["_ivm_rerun"] = "SELECT 1 FROM _ivm_guard WHERE lost"
    else:
        if log != layout.log:  # a query, which is to run only once
            ctes["_ivm_log"], log = f"FROM {log}", "_ivm_log"
        ctes |= _status(record, capture, log, takes_changes)
    rerun = "EXISTS (SELECT 1 FROM _ivm_rerun)"
    if plan.timezone:  # SQL cannot set a time zone for one query
        zone = literal(plan.timezone)
        same = ", ".join(map(literal, UTC_NAMES)) if plan.timezone in UTC_NAMES else zone
        message = f"materialized view {record.name.shown} has to be computed in its own time zone; "
        rerun = (
            f"(SELECT CASE WHEN count(*) = 0 THEN false WHEN {setting_sql('TimeZone')} IN ({same}) THEN true "
            f"ELSE {_error(f'{message}SET TimeZone = {zone} to read it')} END FROM _ivm_rerun)"
        )

    state = layout.state
    if takes_changes:
        ctes["_ivm_taken"] = f"FROM {gated(log, f'NOT {rerun}')}"
        state = f"({algebra.current_sql(plan, Inputs.of(layout, '_ivm_taken'), state)})"
    tables = {f"_ivm_table{at}": gated(table, rerun) for at, table in enumerate(layout.written)}
    definitions = [f"{name} AS MATERIALIZED ({sql})" for name, sql in ctes.items()]
    definitions += [f"{name} AS NOT MATERIALIZED {sql}" for name, sql in tables.items()]
    return (
        f"WITH {', '.join(definitions)} "
        f"SELECT * FROM ({algebra.output_sql(plan, state, gate=f'NOT {rerun}')}) "
        f"UNION ALL {only_if(f'({algebra.select_sql(plan, tuple(tables))})', rerun)}"
    )


def signature(sql: str) -> str:
    return REVISION + hashlib.sha256(sql.encode()).hexdigest()


def _status(record: Record, capture: Capture, log: str, takes_changes: bool) -> dict[str, str]:
    """The CTEs up to `_ivm_rerun`, which has a row if the state cannot be used."""
    reasons = ["is_stale", "is_long" if takes_changes else "changes > 0", *_changed_settings(record).values()]
    # `rerun` is made to depend on the guard, or DuckDB could leave the guard out.
    status = (
        f"SELECT CASE WHEN lost IS NOT NULL THEN {' OR '.join(reasons)} END AS rerun, "
        "lost OR needs_checksum AS needs_checksum "
        f"FROM _ivm_guard POSITIONAL JOIN ({checks.summary_sql(capture.layout, log)})"
    )
    mismatch = capture.mismatch_sql("EXISTS (SELECT 1 FROM _ivm_status WHERE needs_checksum AND NOT rerun)")
    return {
        "_ivm_status": status,
        "_ivm_rerun": f"SELECT 1 FROM _ivm_status WHERE rerun UNION ALL {mismatch}",
    }


def _guard(record: Record, capture: Capture, always_reruns: bool) -> str:
    """One row that says whether triggers were `lost`, or an error.

    A stored view cannot learn the name of its own database. So with copies of the database attached, it
    asks of all of them together what it would ask of one.
    """
    view, layout = f"materialized view {record.name.shown}", capture.layout
    lost = "true"  # without triggers, nothing shows that a table was replaced
    if capture.is_live and not always_reruns:
        lost = f"""(SELECT count(*) FROM system.main.duckdb_triggers()
            WHERE {layout.has_trigger})
            <> {capture.trigger_count} * copies"""
    hidable = ("main", fold(layout.database))
    shadows = [literal(source.name) for source in record.sources if fold(source.schema) in hidable]
    shadowed = f"temporary AND lower(name) IN ({', '.join(f'lower({name})' for name in shadows) or 'NULL'})"

    fixed = ("view", "macro", "table") if record.sees_every_column else ("view", "macro")
    pinned = [used for used in sorted(record.dependencies) if used.kind in fixed]
    by_name = {view.key[1:] for view in record.views}
    pinned = [u for u in pinned if u.kind != "view" or (fold(u.schema), fold(u.name)) not in by_name]
    redefined = [_fewer(used, f"md5(text) = {literal(_md5(used.text))}") for used in pinned]
    retyped = [_types_differ(layout)] + [
        _fewer(
            used,
            f"concat(array_to_string(regexp_extract_all(text, {literal(_COLLATED_COLUMN)}), ',')) = "
            + literal(",".join(re.findall(_COLLATED_COLUMN, used.text))),
        )
        for used in sorted(record.dependencies)
        if used.kind == "table" and "VARCHAR" in used.text
    ]
    pinned_kinds = {used.kind for used in pinned}
    kinds = {"table", "view"} | {used.kind for used in record.dependencies}
    catalog = " UNION ALL ".join(
        f"SELECT {literal(kind)} AS kind, schema_name, {name} AS name, database_name = 'temp' AS temporary, "
        f"{text if kind == 'table' or kind in pinned_kinds else 'NULL'} AS text "
        f"FROM {function}" + " WHERE database_name = 'temp'" * (kind != "table" and kind not in pinned_kinds)
        for kind, (function, name, text) in CATALOGS.items()
        if kind in kinds
    )
    reparsed = "".join(
        f"WHEN {changed} THEN {_error(f'{view} was made under another {name}; RESET it, or {_WAY_OUT}')} "
        for name, changed in _changed_settings(record).items()
        if name in PARSER_SETTINGS
    )
    return f"""
        SELECT CASE {reparsed}
            WHEN redefined THEN {_error(f"{view} uses a table, view or macro that was redefined; {_WAY_OUT}")}
            WHEN shadowed AND (missing OR entries > 0)
                THEN {_error(f"{view} cannot be read while a temporary object hides one of its tables")}
            WHEN missing AND retyped THEN {_error(f"{view} uses a column whose type has changed; {_WAY_OUT}")}
            ELSE missing END AS lost
        FROM (
            SELECT *, {lost} AS missing FROM (
                SELECT count(*) FILTER (name = {literal(layout.own_name("log"))}) AS copies,
                    bool_or({shadowed}) AS shadowed,
                    {" OR ".join(redefined) or "false"} AS redefined, {" OR ".join(retyped)} AS retyped
                FROM ({catalog}))
        ) POSITIONAL JOIN (SELECT count(*) AS entries FROM {layout.logged})"""


def _changed_settings(record: Record) -> dict[str, str]:
    """For each setting that matters to the view: a condition for the reader having another value."""
    return {name: f"{setting_sql(name)} <> {literal(value)}" for name, value in record.settings.items()}


def _fewer(used: Dependency, condition: str) -> str:
    """Whether some copy of the database lacks the object, with this condition."""
    same = f"(kind, schema_name, name) = ({', '.join(map(literal, used[:3]))})"
    return f"count(*) FILTER ({same} AND {condition}) < copies"


def _types_differ(layout: ViewLayout) -> str:
    columns = [f"t{i}.{column}" for i in layout.captured for column in layout.columns(i)]
    if not columns:
        return "false"
    slots = [slot for i in layout.captured for slot in layout.slots[i]]
    # Without their tables' names, so that DuckDB's error names a column that is gone.
    selects = {
        i: f"SELECT {', '.join(layout.columns(i)) or 1} FROM {layout.table(i)}" for i in layout.captured
    }
    tables = ", ".join(f"({select}) AS t{i}" for i, select in selects.items())
    return (
        f"typeof((SELECT row({', '.join(columns)}) FROM {tables} LIMIT 0)) <> "
        f"typeof((SELECT row({', '.join(slots)}) FROM {layout.log} LIMIT 0))"
    )


def _md5(text: str) -> str:
    return hashlib.md5(text.encode(), usedforsecurity=False).hexdigest()


def _error(message: str) -> str:
    return f"system.main.error({literal(message)})"
