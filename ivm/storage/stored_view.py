"""The plain SQL view that any DuckDB client reads: the stored state plus the delta over the log.

A guard comes first. It raises an error if the SQL no longer fits the database. Where the log is in doubt it
compares checksums, and if they differ the view is computed from the tables.
"""

import hashlib
import re

from ivm.planner.plan import Plan
from ivm.quoting import fold, literal
from ivm.storage import algebra
from ivm.storage.catalog import Need, Record
from ivm.storage.health import CATALOGS
from ivm.storage.layout import Layout
from ivm.storage.triggers import EVENTS

_COLLATED_COLUMN = r"[^ ,(]+ VARCHAR COLLATE [^ ,)]+"
_WAY_OUT = "open the database with ivm, which repairs the view"


def stored_sql(record: Record, plan: Plan) -> str:
    layout = record.layout.as_stored()
    guard = f"_ivm_guard AS MATERIALIZED ({_guard(record, layout)})"
    doubt = "EXISTS (SELECT 1 FROM _ivm_guard WHERE doubt)"
    if not record.has_triggers:
        current = algebra.current_sql(plan, layout.inputs("_ivm_log"), layout.state)
        output = algebra.output_sql(plan, f"(SELECT * FROM ({current}) WHERE {doubt})")
        return f"WITH {guard}, _ivm_log AS MATERIALIZED ({layout.difference()}) SELECT * FROM ({output})"

    drift = f"""
        SELECT 1 FROM {layout.progress} AS stored, ({layout.log_checksum()}) AS logged,
            ({layout.table_checksum(doubt)}) AS found
        WHERE {doubt} AND stored.checksum + logged.checksum <> found.checksum"""
    drifted = "EXISTS (SELECT 1 FROM _ivm_drift)"
    state = f"""(
        SELECT * FROM ({algebra.current_sql(plan, layout.inputs(layout.log), layout.state)})
        WHERE NOT {drifted}
        UNION ALL
        SELECT * FROM ({algebra.state_sql(plan, layout.inputs(layout.log, drifted))}) WHERE {drifted})"""
    output = algebra.output_sql(plan, state)
    return f"WITH {guard}, _ivm_drift AS MATERIALIZED ({drift}) SELECT * FROM ({output})"


def signature(sql: str) -> str:
    return hashlib.sha256(sql.encode()).hexdigest()


def _guard(record: Record, layout: Layout) -> str:
    """One row with the column `doubt`, or an error.

    A stored view cannot learn the name of its own database. So with copies of the database attached, it
    asks of all of them together what it would ask of one.
    """
    view = f"materialized view {record.name.shown}"
    lost = "true"
    if record.has_triggers:
        lost = f"""(SELECT count(*) FROM system.main.duckdb_triggers()
            WHERE starts_with(trigger_name, {literal(layout.trigger_prefix)}))
            <> {len(EVENTS) * len(record.sources)} * copies"""
    hidable = ("main", fold(layout.database))
    shadows = [literal(source.name) for source in record.sources if fold(source.schema) in hidable]
    shadowed = f"temporary AND lower(name) IN ({', '.join(f'lower({name})' for name in shadows) or 'NULL'})"

    pinned = [need for need in sorted(record.needs) if need.kind != "table" or record.sees_every_column]
    redefined = [_fewer(need, f"md5(text) = {literal(_md5(need.text))}") for need in pinned]
    retyped = [_types_differ(layout)] + [
        _fewer(
            need,
            f"concat(array_to_string(regexp_extract_all(text, {literal(_COLLATED_COLUMN)}), ',')) = "
            + literal(",".join(re.findall(_COLLATED_COLUMN, need.text))),
        )
        for need in sorted(record.needs)
        if need.kind == "table" and "VARCHAR" in need.text
    ]
    kinds = {"table", "view"} | {need.kind for need in record.needs}
    catalog = " UNION ALL ".join(
        f"SELECT {literal(kind)} AS kind, schema_name, {name} AS name, database_name = 'temp' AS temporary, "
        f"{text if kind == 'table' or any(need.kind == kind for need in pinned) else 'NULL'} AS text "
        f"FROM {function}"
        for kind, (function, name, text) in CATALOGS.items()
        if kind in kinds
    )
    return f"""
        SELECT CASE
            WHEN redefined THEN {_error(f"{view} uses a table, view or macro that was redefined; {_WAY_OUT}")}
            WHEN shadowed AND (lost OR entries > 0)
                THEN {_error(f"{view} cannot be read while a temporary object hides one of its tables")}
            WHEN lost AND retyped THEN {_error(f"{view} uses a column whose type has changed; {_WAY_OUT}")}
            ELSE lost OR lowest_mark < fence END AS doubt
        FROM (
            SELECT *, {lost} AS lost FROM (
                SELECT count(*) FILTER (name = {literal(layout.own_name("log"))}) AS copies,
                    bool_or({shadowed}) AS shadowed,
                    {" OR ".join(redefined) or "false"} AS redefined, {" OR ".join(retyped)} AS retyped
                FROM ({catalog}))
        ), (SELECT count(*) AS entries, min(mark) AS lowest_mark FROM {layout.log}), {layout.progress}"""


def _fewer(need: Need, condition: str) -> str:
    """Whether some copy of the database lacks the object, with this condition."""
    same = f"(kind, schema_name, name) = ({', '.join(map(literal, need[:3]))})"
    return f"count(*) FILTER ({same} AND {condition}) < copies"


def _types_differ(layout: Layout) -> str:
    columns = [f"t{i}.{column}" for i in range(len(layout.sources)) for column in layout.columns(i)]
    if not columns:
        return "false"
    slots = [slot for slots in layout.slots for slot in slots]
    return (
        f"typeof((SELECT row({', '.join(columns)}) FROM {layout.all_tables()} LIMIT 0)) <> "
        f"typeof((SELECT row({', '.join(slots)}) FROM {layout.log} LIMIT 0))"
    )


def _md5(text: str) -> str:
    return hashlib.md5(text.encode(), usedforsecurity=False).hexdigest()


def _error(message: str) -> str:
    return f"system.main.error({literal(message)})"
