"""Kafka's messages as rows of changes. A row's place in its `Batch` is its message's among the others."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ivm.duck.tables import Table
from ivm.errors import listed
from ivm.quoting import fold
from ivm.sources.feed import Op, RefusedChange
from ivm.sources.files.batch import Batch, concatenate
from ivm.sources.files.events.reader import OP, SCHEMA, TABLE, Events, is_event, is_tombstone, unwrapped
from ivm.sources.files.events.replays import Replays
from ivm.sources.files.json_lines import JsonLines, decode
from ivm.sources.kafka import arrow_json
from ivm.sources.kafka.client import Partition

Row = dict[str, Any]

#: Rows become columns this many at a time, before the garbage collector ages them.
_SLICE = 1024
_AVRO = "the message is in a schema registry's format; have its producer write JSON"


@dataclass
class Parsed:
    """What some messages hold. Each is known by its index among them."""

    batches: list[Batch] = field(default_factory=list)
    #: Why a message cannot be applied.
    bad: dict[int, str] = field(default_factory=dict)
    #: The new events, each with its index, hash and run. Without those, all before it are to be forgotten.
    events: list[tuple[int, int | None, int | None]] = field(default_factory=list)
    deletes: set[int] = field(default_factory=set)


class JsonRows:
    """Each message is a row of one table. Without an op it is an insert, or with a key an upsert."""

    def __init__(self, table: Table, key: tuple[str, ...] | None, op_column: str | None) -> None:
        self._types = {fold(column.name): column.type for column in table.stored}
        self._without_default = [column.name for column in table.stored if not column.has_default]
        self._key, self._op = key, op_column or "op"
        self._usual = (Op.UPSERT if key else Op.INSERT).word
        self._is_op_stated = op_column is not None

    def parse(self, messages: list[Any], source: str) -> Parsed:
        parsed = Parsed()
        values = [message.value() for message in messages]
        batch = arrow_json.parsed(values, self._types, source, bool(self._key))
        if batch is None:
            indices = range(len(messages))
            pieces = list(_assembled(JsonLines(source), indices, lambda i: self._rows(messages[i]), parsed))
            batch = concatenate(pieces) if pieces else None
        if batch is not None:
            parsed.batches.append(self._completed(batch, parsed))
        return parsed

    def _rows(self, message: Any) -> list[Row]:
        if (text := _text(message.value())) is None or (row := unwrapped(decode(text))) is None:
            if self._key is None:
                raise ValueError("a tombstone deletes by key; add the option key")
            return [_key_of(message, self._key) | {self._op: Op.DELETE.word}]
        if not isinstance(row, dict) or not row:
            raise ValueError("the message is no JSON object with keys")
        if ("after" in row or "__deleted" in row or OP in row) and is_event(row):
            raise ValueError("the message is an event of Debezium's; set format = 'debezium'")
        return [row]

    def _completed(self, batch: Batch, parsed: Parsed) -> Batch:
        """What a message means must not depend on which others share its batch."""
        table, names = batch.table, {fold(name): name for name in batch.table.column_names}
        wanted = {"src", "dst"} if len(self._types) == 2 and names.keys() >= {"src", "dst"} else set()
        known = [table[name].is_valid() for own, name in names.items() if own in self._types or own in wanted]
        is_empty = ~np.any([each.to_numpy() for each in known] or [np.zeros(len(batch), bool)], axis=0)
        cause = f"the message has no value for any of {listed(list(self._types))}"
        parsed.bad |= dict.fromkeys(batch.places[is_empty].tolist(), cause)
        lacking = dict(batch.lacking or {})
        for absent in () if wanted else self._without_default:
            if fold(absent) not in names and fold(absent) != fold(self._op):
                table = table.append_column(absent, pa.nulls(len(batch), pa.string()))
                lacking[absent] = np.ones(len(batch), dtype=bool)
        if (name := names.get(fold(self._op))) is not None:
            if table[name].null_count and not self._is_op_stated:
                ops = pc.fill_null(table[name].cast(pa.string()), self._usual)
                table = table.set_column(table.column_names.index(name), name, ops)
        elif self._is_op_stated or (self._key and "op" not in self._types):
            word = pa.scalar(None if self._is_op_stated else self._usual, pa.string())
            table = table.append_column(self._op, pa.repeat(word, len(batch)))
        return replace(batch, table=table, lacking=lacking)


class DebeziumEvents:
    """Each partition has its own order, and so its own replays."""

    def __init__(self, key: tuple[str, ...] | None, replays: Callable[[Partition], Replays]) -> None:
        self._key, self._replays = key, replays
        self._events: dict[str, Events] = {}
        #: The topics whose events are in no one order.
        self.partitioned: set[str] = set()

    def parse(self, messages: list[Any], source: str) -> Parsed:
        parsed, topics = Parsed(), dict[str, list[int]]()
        for index, message in enumerate(messages):
            topics.setdefault(message.topic(), []).append(index)
        tables: dict[object, list[Batch]] = {}
        for topic, indices in topics.items():
            events = self._events.setdefault(topic, Events())
            rows = partial(self._rows, topic, events, messages, parsed)
            if pieces := list(_assembled(JsonLines(source, events), indices, rows, parsed)):
                batch = concatenate(pieces)
                kind = batch.captured, bool(batch.declared), *batch.table.column_names
                tables.setdefault(kind, []).append(batch)
        parsed.batches = [concatenate(same) for same in tables.values()]
        return parsed

    def _rows(self, topic: str, events: Events, messages: list[Any], parsed: Parsed, index: int) -> list[Row]:
        message = messages[index]
        replays = self._replays((topic, message.partition()))
        text = _text(message.value())
        event = None if text is None else events.decode(text, decode)
        if type(event) is not dict or "op" not in event:
            if is_tombstone(event):
                return self._tombstone(events, message, replays, index, parsed)
            if not isinstance(event, dict):
                raise ValueError("the message is no JSON object")
        if "source" not in event and not is_event(event):  # flattened, with no mark of it
            event["__deleted"] = "false"
        replays.added = None
        rows = events.rows(event, replays)
        if replays.added is not None:
            parsed.events.append((index, *replays.added))
        if replays.after_delete:
            parsed.deletes.add(index)
        if rows and rows[0][OP] == _TRUNCATE and topic in self.partitioned:
            raise ValueError(
                "a truncate has no place among the events of the topic's other partitions; "
                "give the topic one partition, or set skipped.operations=t and delete the rows instead"
            )
        return rows

    def _tombstone(
        self, events: Events, message: Any, replays: Replays, index: int, parsed: Parsed
    ) -> list[Row]:
        # Alone, it is a flattened delete, or what compaction has left of one. That takes only keyed messages.
        if replays.after_delete or (message.key() is None and not events.is_flattened):
            replays.after_delete = False
            return []
        row = _key_of(message, self._key) | {OP: Op.DELETE.word}
        if len(events.captured) == 1:
            [(row[SCHEMA], row[TABLE])] = events.captured
        replays.forget()
        parsed.events.append((index, None, None))
        return [row]


_TRUNCATE = Op.TRUNCATE.word


def _assembled(
    lines: JsonLines, indices: Sequence[int], rows_of: Callable[[int], list[Row]], parsed: Parsed
) -> Iterator[Batch]:
    for start in range(0, len(indices), _SLICE):
        if (batch := _batch(lines, indices[start : start + _SLICE], rows_of, parsed)) is not None:
            yield batch


def _batch(
    lines: JsonLines, indices: Sequence[int], rows_of: Callable[[int], list[Row]], parsed: Parsed
) -> Batch | None:
    rows, places, spelled = list[Row](), list[int](), lines.spelled
    for index in indices:
        try:
            for row in [*map(spelled, rows_of(index))]:
                rows.append(row)
                places.append(index)
        except json.JSONDecodeError as error:
            parsed.bad[index] = f"not JSON at character {error.pos + 1} ({error.msg.removesuffix(' at')})"
        except UnicodeError:
            parsed.bad[index] = "the message is not UTF-8"
        except RecursionError:
            parsed.bad[index] = "the JSON is nested too deeply"
        except ValueError as error:
            parsed.bad[index] = str(error)
    while rows:
        try:
            return lines.assembled(rows, places)
        except RefusedChange as error:
            parsed.bad[error.row] = error.cause
            rows = [row for row, place in zip(rows, places, strict=True) if place != error.row]
            places = [place for place in places if place != error.row]
    return None


def _text(value: bytes | None) -> str | None:
    if value and not value[0]:
        raise ValueError(_AVRO)
    return None if value is None else value.decode()


def _key_of(message: Any, key: tuple[str, ...] | None) -> Row:
    """A key is an object of columns, or the value of the only one."""
    if (text := _text(message.key())) is None:
        raise ValueError("the message has neither a value nor a key")
    try:
        value = unwrapped(decode(text))
    except json.JSONDecodeError:
        value = text
    if isinstance(value, dict):
        return value
    if key is None or len(key) > 1:
        raise ValueError("the tombstone's key does not name its columns; name the one in the option key")
    return {key[0]: value}
