"""Debezium's change events as inserts and deletes.

An event comes as {"schema", "payload"}, as the payload alone, or flattened to its row with `__op` or
`__deleted`. Its numbers arrive here as bytes. Whatever cannot be applied exactly raises a ValueError.
"""

import base64
from collections.abc import Callable
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

import pyarrow as pa

from ivm.sources.files.batch import Batch, Ints, shown

Json = dict[str, Any]

#: Debezium's own names for these in a flattened event, which no column of the row has.
OP, TABLE, TIME = "__op", "__table", "__ts_ms"

_EPOCH = datetime(1970, 1, 1)
_NO_OLD_ROW = "so its old row cannot be deleted; capture whole rows (in PostgreSQL: REPLICA IDENTITY FULL)"
_TIMES: dict[str, Callable[[int], object]] = {
    "Date": lambda days: (_EPOCH + timedelta(days)).date(),
    "Timestamp": lambda ticks: _EPOCH + timedelta(milliseconds=ticks),
    "MicroTimestamp": lambda ticks: _EPOCH + timedelta(microseconds=ticks),
    "NanoTimestamp": lambda ticks: f"{_EPOCH + timedelta(seconds=ticks // 10**9)}.{ticks % 10**9:09}",
    "Time": lambda ticks: (_EPOCH + timedelta(milliseconds=ticks)).time(),
    "MicroTime": lambda ticks: (_EPOCH + timedelta(microseconds=ticks)).time(),
}


def is_event(value: Any) -> bool:
    if not isinstance(value, dict):
        return False
    images = [value[name] for name in ("before", "after") if name in value]
    if "op" in value and images and all(isinstance(image, dict | None) for image in images):
        return True
    return _is_wrapped(value) or OP in value or "__deleted" in value


def rows(event: Json) -> list[Json]:
    """The rows that an event deletes and inserts, in that order."""
    schema = None
    if _is_wrapped(event):
        if event["payload"] is None:
            return []
        schema, event = event.get("schema"), event["payload"]
    if OP in event or "__deleted" in event or ("op" not in event and schema and _is_row(schema)):
        return [_flattened(event, schema)]
    op = event.get("op")
    if op == "m" or (op is None and _is_bookkeeping(event)):
        return []
    if op == "t":
        raise ValueError(
            "a truncate event does not list its rows; empty the table with SQL and go on after it"
        )
    if op not in ("c", "r", "u", "d"):
        raise ValueError(
            f"the event has {'no op' if op is None else f'op {shown(op)}'}; expected c, r, u or d"
        )
    source = event["source"] if isinstance(event.get("source"), dict) else {}
    about = {TABLE: source.get("table"), TIME: source.get("ts_ms", event.get("ts_ms"))}
    changes = []
    for image, sign, ops in (("before", "delete", "ud"), ("after", "insert", "cru")):
        if op not in ops:
            continue
        if not isinstance(row := event.get(image), dict):
            raise ValueError(
                f'the event has no "{image}" row' + (f", {_NO_OLD_ROW}" if sign == "delete" else "")
            )
        changes.append({**_decoded(row, _fields(schema).get(image)), OP: sign, **about})
    return changes


def batch(table: pa.Table, places: Ints, source: str) -> Batch:
    names = table.column_names
    has_table = TABLE in names and table[TABLE].null_count < len(table)
    return Batch(
        table,
        places,
        source,
        op_column=OP if OP in names else None,
        relation_column=TABLE if has_table else None,
        extras=tuple(name for name in names if name.startswith("__")),
    )


def _is_wrapped(event: Json) -> bool:
    if not ("payload" in event and event.keys() <= {"schema", "payload"}):
        return False
    return isinstance(event["payload"], dict | None)


def _is_bookkeeping(event: Json) -> bool:
    """A heartbeat, a transaction's boundary or a change of schema."""
    return event.keys() == {"ts_ms"} or event.get("status") in ("BEGIN", "END") or "ddl" in event


def _is_row(schema: Any) -> bool:
    return isinstance(schema, dict) and not str(schema.get("name")).startswith("io.debezium.connector")


def _flattened(event: Json, schema: Any) -> Json:
    op = event.get(OP, "c")
    if op == "u":
        raise ValueError("a flattened update lacks the old row; turn off ExtractNewRecordState")
    if op not in ("c", "r", "d"):
        raise ValueError(f"the event has op {shown(op)}; expected c, r or d")
    deleted = op == "d" or event.get("__deleted") in (True, "true")
    return {**_decoded(event, schema), OP: "delete" if deleted else "insert"}


def _fields(schema: Any) -> dict[str, Json]:
    fields = schema.get("fields") if isinstance(schema, dict) else None
    return (
        {str(item.get("field")): item for item in fields if isinstance(item, dict)}
        if isinstance(fields, list)
        else {}
    )


def _decoded(row: Json, schema: Any) -> Json:
    """Dates travel as counts since 1970, and decimals and bytes in base 64. Only the schema tells."""
    for name, field in _fields(schema).items():
        if (value := row.get(name)) is None:
            continue
        kind = str(field.get("name")).rpartition(".")[2]
        try:
            if kind in _TIMES and isinstance(value, bytes):
                row[name] = str(_TIMES[kind](int(value)))
            elif kind == "Decimal" and isinstance(value, str):
                row[name] = _decimal(value, field["parameters"]["scale"])
            elif kind == "VariableScaleDecimal":
                row[name] = _decimal(value["value"], value["scale"])
            elif field.get("type") == "bytes":
                row[name] = "".join(f"\\x{byte:02X}" for byte in base64.b64decode(value, validate=True))
        except (ArithmeticError, KeyError, TypeError, ValueError):
            raise ValueError(f"field {shown(name)} does not hold what the event's schema says") from None
    return row


def _decimal(unscaled: str, scale: str | bytes) -> str:
    digits = int.from_bytes(base64.b64decode(unscaled, validate=True), signed=True)
    return format(Decimal(f"{digits}E{-int(scale)}"), "f")
