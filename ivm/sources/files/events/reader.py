"""Debezium's change events as rows with an op.

An event comes as {"schema", "payload"}, as the payload alone, or flattened to its row. Its numbers arrive
here as bytes. Whatever is no event raises a ValueError.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import pyarrow as pa

from ivm.sources.feed import Op
from ivm.sources.files.batch import Batch, Ints, shown
from ivm.sources.files.events.replays import Replays, Seen
from ivm.sources.files.events.types import PLACEHOLDERS, Json, type_of

#: Debezium's own names for these in a flattened event, which no column of the row has.
OP, TABLE, SCHEMA, TIME = "__op", "__table", "__schema", "__ts_ms"
LONE_TOMBSTONE = (
    "a tombstone does not say which row it deletes; "
    "flatten with delete.tombstone.handling.mode=rewrite, or read the topic itself, whose messages have keys"
)

_INSERT, _DELETE, _UPSERT, _MOVE, _TRUNCATE = (
    op.word for op in (Op.INSERT, Op.DELETE, Op.UPSERT, Op.MOVE, Op.TRUNCATE)
)
#: The fields of `source` that place an event in the log of MySQL, SQL Server and Oracle.
_POSITIONS = [
    ("file", "pos", "row"),
    ("commit_lsn", "change_lsn", "event_serial_no"),
    ("scn", "rs_id", "ssn"),
]
_PAYLOAD = ',"payload":'
_MOST_SCHEMAS = 256


class _Shape(NamedTuple):
    """What a schema says of an event's rows."""

    decoders: dict[str, Callable[[Any], Any]]
    is_row: bool
    #: Whether it is that of a row which Debezium has flattened.
    is_flattened: bool


def is_event(value: Any) -> bool:
    if not isinstance(value, dict):
        return False
    images = [value[name] for name in ("before", "after") if name in value]
    if "op" in value and images and all(isinstance(image, dict | None) for image in images):
        return True
    if value.get("op") in ("t", "m") and isinstance(value.get("source"), dict):
        return True
    return _is_wrapped(value) or OP in value or "__deleted" in value or _is_bookkeeping(value)


class Events:
    """Reads the events of one file or topic, in order."""

    def __init__(self) -> None:
        #: The type that a schema has given each column, if DuckDB has one for it.
        self.declared: dict[str, str | None] = {}
        #: The schema and the name of each table that has had an event.
        self.captured: set[tuple[Any, Any]] = set()
        self._replays = Replays()
        self._schemas: dict[str, Any] = {}
        self._shapes: dict[int, tuple[Any, _Shape]] = {}
        self.is_flattened = self._began_with_tombstone = self._has_begun = False
        #: The table and the position of the last row, if it was deleted.
        self._deleted: object = None

    def decode(self, text: str, decode: Callable[[str], Any]) -> Any:
        """An event's JSON. Its schema is most of it and seldom changes, so each is parsed once."""
        at = text.find(_PAYLOAD) if text.startswith('{"schema":{') and text.endswith("}") else -1
        if at > 0:
            try:
                if (schema := self._schemas.get(head := text[:at])) is None:
                    if len(self._schemas) >= _MOST_SCHEMAS:
                        self._schemas.clear()
                    schema = self._schemas[head] = decode(head[len('{"schema":') :])
                return {"schema": schema, "payload": decode(text[at + len(_PAYLOAD) : -1])}
            except ValueError:
                pass
        return decode(text)

    def rows(self, event: Json | None, replays: Replays | None = None) -> list[Json]:
        """The changes that an event makes. `replays` is that of its partition, if it is of a topic."""
        replays, shape = replays or self._replays, None
        if event is not None and "payload" in event and _is_wrapped(event):
            event, shape = event["payload"], event.get("schema") and self._shape(event["schema"])
        if event is None:
            self._tombstone(replays)
            return []
        if OP in event or "__deleted" in event or (shape and shape.is_row):
            return self._flattened(event, shape, replays)
        op = event.get("op")
        if op not in ("c", "r", "u", "d", "t"):
            if op == "m" or (op is None and ("ddl" in event or _is_bookkeeping(event))):
                return []
            if op is None:
                raise ValueError("the event has no op; if it is flattened, add op to add.fields")
            raise ValueError(f"the event has op {shown(op)}; expected c, r, u, d or t")
        source, before, after = event.get("source"), event.get("before"), event.get("after")
        if op != "t" and not isinstance(before if op == "d" else after, dict):
            raise ValueError(f'the event has no "{"before" if op == "d" else "after"}" row')
        if not isinstance(source, dict):
            source = {}
        transaction = event.get("transaction")
        order = transaction.get("total_order") if isinstance(transaction, dict) else None
        word = self._word(op, source, (before, after, order), replays)
        if word is None:
            return []
        rows: list[Any] = [{}] if op == "t" else [before] if op == "d" else [after]
        if op == "u" and isinstance(before, dict):
            rows, word = [before, after], _MOVE
        table, schema = source.get("table"), source.get("schema") or source.get("db")
        for row in rows:
            if shape:
                _decode(row, shape)
            row[OP], row[TABLE], row[TIME] = _DELETE, table, source.get("ts_ms", event.get("ts_ms"))
            if schema:
                row[SCHEMA] = schema
        row[OP] = word
        return rows

    def batch(self, table: pa.Table, places: Ints, source: str) -> Batch:
        names = table.column_names
        has_table = TABLE in names and table[TABLE].null_count < len(table)
        return Batch(
            table,
            places,
            source,
            op_column=OP if OP in names else None,
            relation_column=TABLE if has_table else None,
            extras=tuple(name for name in names if name.startswith("__")),
            declared=dict(self.declared),
            captured=frozenset(self.captured),
        )

    def _word(self, op: str, source: Json, content: object, replays: Replays) -> str | None:
        """The op of an event's last row. None if the event has come before."""
        table = source.get("schema") or source.get("db"), source.get("table")
        try:
            self.captured.add(table)
        except TypeError:
            raise ValueError("the event's source names no table") from None
        self._has_begun, replays.after_delete = True, op == "d"
        position = (source["lsn"] or source.get("ts_ms"),) if "lsn" in source else _position(source)
        seen = Seen.NEVER if position is None else replays.note(position, (op, table, content))
        # A snapshot's rows share a position, and so do those that PostgreSQL logs together for a COPY.
        if seen is Seen.EARLIER or (
            seen is Seen.JUST_NOW and op != "r" and (op != "c" or "lsn" not in source)
        ):
            return None
        deleted, self._deleted = self._deleted, (table, position) if op == "d" else None
        if op == "c":
            # A new key comes as a delete and a create.
            is_moved = position is not None and deleted == (table, position)
            return _UPSERT if seen is Seen.JUST_NOW else _MOVE if is_moved else _INSERT
        return _INSERT if op == "r" else _UPSERT if op == "u" else _DELETE if op == "d" else _TRUNCATE

    def _flattened(self, event: Json, shape: _Shape | None, replays: Replays) -> list[Json]:
        self.is_flattened = True
        if self._began_with_tombstone:
            raise ValueError(f"the events are flattened, and before this one {LONE_TOMBSTONE}")
        op = "d" if event.get("__deleted") in (True, "true") else event.get(OP)
        if op is None:  # a create and an update then look alike
            op = "u" if "__deleted" in event or (shape and shape.is_flattened) else "c"
        if op not in ("c", "r", "u", "d", "t"):
            raise ValueError(f"the event has op {shown(op)}; expected c, r, u, d or t")
        source = {
            name[2:].removeprefix("source_"): value for name, value in event.items() if name[:2] == "__"
        }
        content = [value for name, value in event.items() if name[:2] != "__"]
        word = self._word(op, source, (content, source.get("transaction_total_order")), replays)
        if word is None:
            return []
        if shape:
            _decode(event, shape)
        about = {TABLE: source.get("table"), SCHEMA: source.get("schema") or source.get("db")}
        return [event | {OP: word} | {name: value for name, value in about.items() if value}]

    def _tombstone(self, replays: Replays) -> None:
        if self.is_flattened and not replays.after_delete:
            raise ValueError(LONE_TOMBSTONE)
        self._began_with_tombstone |= not self._has_begun
        replays.after_delete = False

    def _shape(self, schema: Any) -> _Shape:
        if (known := self._shapes.get(id(schema))) is None:
            try:
                fields = {field["field"]: field for field in schema.get("fields") or ()}
                name = str(schema.get("name"))
                is_flattened = name.endswith(".Value")
                is_envelope = not is_flattened and bool(fields.keys() & {"op", "before", "after"})
                if is_envelope:
                    images = (fields.get(image, {}).get("fields") or () for image in ("before", "after"))
                    fields = {field["field"]: field for image in images for field in image}
                is_row = not is_envelope and bool(fields) and not name.startswith("io.debezium.connector")
                types = {name: type_of(field) for name, field in fields.items() if is_row or is_envelope}
            except (AttributeError, KeyError, TypeError, ValueError):
                raise ValueError("the event's schema is not one of Kafka Connect's") from None
            self.declared |= {name: type.name for name, type in types.items()}
            if len(self._shapes) >= _MOST_SCHEMAS:
                self._shapes.clear()
            decoders = {name: type.decode for name, type in types.items() if type.decode}
            # The schema is kept, so that nothing else gets its id.
            known = self._shapes[id(schema)] = schema, _Shape(decoders, is_row, is_flattened)
        return known[1]


def is_tombstone(event: Any) -> bool:
    return event is None or (
        isinstance(event, dict) and event.get("payload", 0) is None and _is_wrapped(event)
    )


def unwrapped(value: Any) -> Any:
    """A message's key or value without its schema, and decoded by it."""
    if not isinstance(value, dict) or value.keys() != {"schema", "payload"}:
        return value
    if isinstance(value["payload"], dict) and value["schema"]:
        _decode(value["payload"], Events()._shape(value["schema"]))
    return value["payload"]


def _position(source: Json) -> object:
    return next((list(map(source.get, names)) for names in _POSITIONS if source.get(names[1])), None)


def _is_wrapped(event: Json) -> bool:
    if not ("payload" in event and event.keys() <= {"schema", "payload"}):
        return False
    return isinstance(event["payload"], dict | None)


def _is_bookkeeping(event: Json) -> bool:
    """A heartbeat, a transaction's boundary or a change of schema."""
    keys = event.keys()
    is_boundary = event.get("status") in ("BEGIN", "END") and "id" in keys
    return (
        ("ts_ms" in keys and keys <= {"ts_ms", "ts_us", "ts_ns"})
        or (is_boundary and ("event_count" in keys or keys <= {"status", "id", "data_collections", "ts_ms"}))
        or len(keys & {"ddl", "databaseName", "tableChanges", "source"}) > 1
    )


def _decode(row: Json, shape: _Shape) -> None:
    """Dates travel as counts since 1970, and decimals and bytes in base 64. Only the schema tells."""
    for name, decode in shape.decoders.items():
        if (value := row.get(name)) is not None:
            try:
                row[name] = value if value == PLACEHOLDERS[0] else decode(value)
            except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError):
                raise ValueError(f"field {shown(name)} does not hold what the event's schema says") from None
