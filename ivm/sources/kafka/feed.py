"""A source of type `kafka`. Its position is the next offset of each partition."""

import json
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.tables import Tables
from ivm.errors import Error, InputError, shown
from ivm.sources.columns import writable
from ivm.sources.feed import Changes, FeedConflict, Position, RefusedChange, Violation
from ivm.sources.files.advice import for_sql
from ivm.sources.files.batch import Batch, Options
from ivm.sources.files.changes import Fitting, Request, require_table
from ivm.sources.kafka import client, memory, settings
from ivm.sources.kafka.client import Client, Partition, lost, named
from ivm.sources.kafka.messages import DebeziumEvents, JsonRows, Parsed
from ivm.sources.live import SLICE, LiveFeed

#: A batch has at most this many messages, and ends once it has this many bytes.
_MESSAGES, _BYTES = 1 << 17, 32 << 20
#: Each refused message costs another try at its batch. After a few, a large one gives way to small ones.
_REFUSALS, _FEW_MESSAGES = 3, 256
_AT_ONCE = 2048
#: Seconds between looks for new partitions, for a source that is kept running.
_LOOK_PAUSE = 5.0
_CHOICES = {"format": ("json", "debezium"), "start": ("earliest", "latest")}


class KafkaFeed(LiveFeed):
    OPTIONS: ClassVar = {
        **dict.fromkeys(["brokers", "topic", "format", "table", "key", "op_column", "time_format"], str),
        **{"skip_absent": bool, "start": str, "bad_messages": str},
    }
    REQUIRED = ("brokers", "topic")

    _client: Client | None = None
    #: Raised once the messages before it are committed.
    _failure: Error | None = None
    _parsed: Parsed | None = None
    _next_look = 0.0
    _limit = _MESSAGES

    @classmethod
    def settled(cls, options: Mapping[str, object]) -> dict[str, Any]:
        passed = settings.checked(options)
        settled = super().settled({name: value for name, value in options.items() if name not in passed})
        for name, choices in _CHOICES.items():
            if settled.setdefault(name, choices[0]) not in choices:
                raise InputError(f"there is no {name} {shown(settled[name])}; use {' or '.join(choices)}")
        if settled["format"] == "json" and "table" not in settled:
            raise InputError("JSON rows need the option table")
        if settled["format"] == "debezium" and "op_column" in settled:
            raise InputError("Debezium's events have their own op; leave out op_column")
        return settled | passed

    def check(self) -> Position | None:
        require_table(self.con, self.options.get("table"))
        self._fitting()
        self._client = Client(self.options, self._topics)
        ends = self._client.ends()
        if "bad_messages" in self.options:
            memory.create_bad_messages(self.con, self.options["bad_messages"])
        return _position(ends, set()) if self.options["start"] == "latest" else None

    def recorded(self) -> None:
        if self.options["format"] == "debezium":
            memory.Remembered(self.source, self.con).create()

    def _open(self, position: Position | None) -> None:
        self._position = position
        stored = json.loads(position[1]) if position else []
        #: As committed, and after the messages that have been received.
        self._offsets: dict[Partition, int] = {(topic, number): offset for topic, number, offset, _ in stored}
        self._reached = dict(self._offsets)
        self._next = self._offsets, set[Partition]()
        self._messages: list[Any] = []
        self._batch: Batch | None = None
        self._parsed, self._refusals = None, 0
        self._remembered = memory.Remembered(self.source, self.con)
        self._remembered.after_delete = {(topic, number) for topic, number, _, deletes in stored if deletes}
        self._events = DebeziumEvents(self.key, self._remembered.of)
        self._client = Client(self.options, self._topics)

    def begin(self, position: Position | None, is_continuous: bool) -> None:
        if self._client is None:
            self._open(position)
        assert self._client is not None
        self._goal: Mapping[Partition, int] = {}
        self._has_received = False
        if not is_continuous or time.monotonic() >= self._next_look:
            self._goal, self._next_look = self._client.ends(), time.monotonic() + _LOOK_PAUSE
            for partition, offset in self._offsets.items():
                if self._goal.get(partition, -1) < offset:
                    raise lost(partition)
            self._partitions = list(self._goal)
            self._follow()

    def _follow(self) -> None:
        assert self._client is not None
        self._remembered.share_among(len(self._partitions))
        counts = Counter(topic for topic, _ in self._partitions)
        self._events.partitioned = {topic for topic, count in counts.items() if count > 1}
        self._client.follow(self._partitions, self._offsets)

    def wait(self) -> bool:
        if self._parsed is None:
            if self._failure is not None:
                raise self._failure
            if self._has_received and self._is_at_goal():
                return False
            self._receive()
            if self._reached == self._offsets:
                return False
            self._parsed = self._parse()
        self._parts = self._changes(self._parsed)
        return True

    def take(self, con: DuckDBPyConnection, position: Position | None) -> Changes:
        if position != self._position:
            raise FeedConflict("another connection has polled it meanwhile")
        return next(self._parts)

    def committed(self) -> None:
        assert self._parsed is not None
        self._offsets, self._remembered.after_delete = self._next
        self._position = _position(*self._next)
        is_behind = len(self._messages) >= self._limit or not self._is_at_goal()
        stamp = self._messages[-1].timestamp()[1] if self._messages and is_behind else -1
        self.behind_since = stamp / 1000 if stamp > 0 else None
        if (cut := self._cut(self._parsed)) < len(self._messages):
            message = self._messages[cut]
            self._failure = InputError(
                f"{named((message.topic(), message.partition()))}, offset {message.offset()}: "
                f"{self._parsed.bad[cut]}; to go past such messages, "
                "name a table for them in the option bad_messages"
            )
        self._messages, self._parsed, self._refusals = [], None, 0
        self._limit = min(2 * self._limit, _MESSAGES)

    def refused(self, error: InputError) -> None:
        count = len(self._messages)
        if self._parsed is None or self._batch is None or not isinstance(error, RefusedChange | Violation):
            raise InputError(for_sql(self.OPTIONS, str(error))) from None
        if isinstance(error, RefusedChange):
            self._parsed.bad[int(self._batch.places[error.row])] = for_sql(self.OPTIONS, error.cause)
            self._refusals += 1
            if self._refusals > _REFUSALS and count > _FEW_MESSAGES:
                self._start_again(_FEW_MESSAGES)
        elif count == 1:
            self._parsed.bad[0] = str(error)
        else:
            self._start_again(max(count // 8, 1))

    def _start_again(self, limit: int) -> None:
        """Fetch the batch's messages once more, into batches that start this small and then grow."""
        self.close()
        self._open(self._position)
        self._follow()
        self._limit, self._has_received = limit, False

    def pause(self) -> bool:
        return bool(self._messages) or self._pull(SLICE)

    def close(self) -> None:
        if self._client is not None:
            self._client.close()

    def remove(self) -> None:
        memory.Remembered(self.source, self.con).drop()

    @property
    def _topics(self) -> list[str]:
        return list(dict.fromkeys(topic.strip() for topic in self.options["topic"].split(",")))

    def _fitting(self) -> Fitting:
        """A new one for each batch, which so sees the tables as they are."""
        given = self.options
        request = Request(
            given.get("table"), None, given.get("op_column"), None, self.key, needs_schemas=True
        )
        return Fitting(request, Options(time_format=given.get("time_format"), decimal="."))

    def _is_at_goal(self) -> bool:
        return all(self._reached.get(partition, 0) >= end for partition, end in self._goal.items())

    def _pull(self, seconds: float) -> bool:
        assert self._client is not None
        messages, offsets = self._client.receive(min(_AT_ONCE, self._limit - len(self._messages)), seconds)
        self._messages += messages
        self._reached |= offsets
        return bool(offsets)

    def _receive(self) -> None:
        """Until the batch is full, or has what there was when the poll began and whatever else is at hand."""
        self._has_received, size, heard = True, 0, time.monotonic()
        while len(self._messages) < self._limit and size < _BYTES:
            self.check_stopping()
            before, is_at_goal = len(self._messages), self._is_at_goal()
            if self._pull(0 if is_at_goal else SLICE):
                size, heard = size + sum(map(len, self._messages[before:])), time.monotonic()
            elif is_at_goal:
                return
            elif time.monotonic() > heard + 3 * client.TIMEOUT:
                raise Error("Kafka has more messages, but its brokers do not send them")

    def _parse(self) -> Parsed:
        source = f"topic {shown(self.options['topic'])}"
        if not self._messages:
            return Parsed()
        if self.options["format"] == "debezium":
            return self._events.parse(self._messages, source)
        table = writable(Tables(self.con, [self.options["table"]]), self.options["table"])
        return JsonRows(table, self.key, self.options.get("op_column")).parse(self._messages, source)

    def _cut(self, parsed: Parsed) -> int:
        """How many of the messages are dealt with."""
        return min(() if "bad_messages" in self.options else parsed.bad, default=len(self._messages))

    def _changes(self, parsed: Parsed) -> Iterator[Changes]:
        messages, cut = self._messages, self._cut(parsed)

        def locate(batch: Batch, row: int) -> str:
            message = messages[batch.places[row]]
            return f"{named((message.topic(), message.partition()))}, offset {message.offset()}"

        for batch in parsed.batches:
            if parsed.bad:
                batch = batch.take(
                    np.flatnonzero((batch.places < cut) & ~np.isin(batch.places, list(parsed.bad)))
                )
            if len(batch):
                self._batch = batch
                changes = self._fitting().fit(batch, self.con)
                yield changes._replace(locate=partial(locate, batch), more=True)
        self._batch = None
        if cut == len(messages) and parsed.bad:
            memory.set_aside(
                self.con, self.source, [(messages[i], why) for i, why in sorted(parsed.bad.items())]
            )
        self._remembered.store(messages, [event for event in parsed.events if event[0] < cut])
        offsets, after_delete = dict(self._reached), set(self._remembered.after_delete)
        if cut < len(messages) or self.options["format"] == "debezium":
            last = {(m.topic(), m.partition()): index for index, m in enumerate(messages[:cut])}
            after_delete = (after_delete - last.keys()) | {p for p, i in last.items() if i in parsed.deletes}
            if cut < len(messages):
                offsets = self._offsets | {each: messages[i].offset() + 1 for each, i in last.items()}
        self._next = offsets, after_delete
        yield Changes(pa.table({}), position=_position(*self._next))


def _position(offsets: Mapping[Partition, int], after_delete: set[Partition]) -> Position | None:
    items = sorted(offsets.items())
    text = ", ".join(f"{topic}[{number}] {offset}" for (topic, number), offset in items)
    return (
        (text, json.dumps([[*each, offset, each in after_delete] for each, offset in items]))
        if items
        else None
    )
