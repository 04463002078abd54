"""The views that have subscribers. Each has a thread that finds its changes once, and hands them to all.

Writers only wake that thread, so nothing that a subscriber does can hold them back.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Protocol

import pyarrow as pa
from duckdb.sqltypes import BIGINT, DuckDBPyType

from ivm.clients import ChangeStream, Name, full_name, interrupt, is_transient, position_of, ready_batches
from ivm.database import Database
from ivm.errors import Error
from ivm.quoting import quote
from ivm.server import results, types
from ivm.server.refresher import TICK, Refresher
from ivm.server.results import Row
from ivm.server.sqlstate import UNSUPPORTED, Failure, failure
from ivm.view import View

_PIECE_ROWS = 1024
#: While writes come faster than rounds, a round is followed by a rest this many times as long.
_REST = 3
_LONGEST_REST = 1.0
#: Of the types that need text, a stream has these as text already, unless they are nested.
_STREAMED_AS_TEXT = ("bignum", "bit", "time with time zone", "variant")

#: The name and type of each column. The first is `diff`.
Description = list[tuple[str, DuckDBPyType]]


class Changes:
    """Rows that came or went in one refresh, or all the rows at the start."""

    def __init__(self, description: Description, rows: pa.RecordBatch | list[Row]) -> None:
        self.description = description
        #: For listeners that want the same bytes.
        self.encoded: dict[object, list[bytes]] = {}
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def growth(self) -> int:
        """By how many rows the view grew."""
        if isinstance(self._rows, list):
            return sum(row[0] for row in self._rows)
        return int(self._rows.columns[-1].to_numpy().sum())

    def pieces(self) -> Iterator[list[Row]]:
        for start in range(0, len(self), _PIECE_ROWS):
            piece = self._rows[start : start + _PIECE_ROWS]
            if not isinstance(piece, list):
                *columns, diff = piece.columns
                piece = results.rows_of([diff, *columns], [duck for _, duck in self.description])
            yield piece


class Listener(Protocol):
    """None of these may block."""

    def start(self, rows: Changes) -> None: ...
    def put(self, changes: Changes) -> None: ...
    def end(self, why: Failure) -> None: ...


class _Count:
    """The changes of a view that is one integer. Reading a counter is ten times quicker than a refresh."""

    def __init__(self, view: View, description: Description) -> None:
        self._view, self._description = view, description
        self._value: int | None = view.value

    def news(self) -> list[Changes]:
        old, new = self._value, self._view.value
        if type(new) not in (int, type(None)):
            raise Error(f"materialized view {quote(self._view.name)} has another type now; subscribe again")
        self._value = new
        return [Changes(self._description, [(-1, old), (1, new)])] if new != old else []

    def rows(self) -> tuple[list[Changes], Changes]:
        return self.news(), Changes(self._description, [(1, self._value)])

    def close(self) -> None:
        return


class _Rows:
    """The changes of any view."""

    def __init__(self, view: View, description: Description) -> None:
        self._view, self._description = view, description
        self._stream: ChangeStream | None = None

    def news(self) -> list[Changes]:
        self._view.refresh()
        return self._taken(None)

    def rows(self) -> tuple[list[Changes], Changes]:
        """The rows now, and before them the changes that those who listen already have yet to hear."""
        stream = self._view.changes()
        try:
            if not (first := ready_batches(stream, 1)):
                raise Error(f"materialized view {quote(self._view.name)} awaits a repair; try again")
            earlier = self._taken(position_of(stream) - position_of(self._stream)) if self._stream else []
            self._stream = self._stream or stream
        finally:
            if stream is not self._stream:
                stream.close()
        return earlier, Changes(self._description, first[0])

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()

    def _taken(self, most: int | None) -> list[Changes]:
        batches = ready_batches(self._stream, most) if self._stream else []
        return [Changes(self._description, batch) for batch in batches]


class _Topic:
    def __init__(self, db: Database, name: Name, was_fresh: Callable[[Name, float], None]) -> None:
        self.db = db
        self.listeners: list[Listener] = []
        self.written = threading.Event()
        self.has_ended = False
        self.thread = threading.Thread(target=self._run, name=f"topic {name.name}", daemon=True)
        self._name, self._was_fresh = name, was_fresh
        self._lock = threading.Lock()
        self._source: _Count | _Rows | None = None

    def join(self, listener: Listener) -> bool:
        """False if the topic has ended."""
        with self._lock:
            if self._source is not None:
                self._round(is_idle=False)  # the name may have passed to another view since the last
            if self.has_ended:
                return False
            try:
                self._source = self._source or self._open()
                earlier, rows = self._source.rows()
                self._publish(earlier)
                listener.start(rows)
                self.listeners.append(listener)
            finally:
                if self.thread.ident is None:
                    self.thread.start()
        return True

    def _open(self) -> _Count | _Rows:
        name = quote(*self._name)
        self._view, relation = self.db.view(name), self.db.duckdb.sql(f"FROM {name}")
        columns = list(zip(relation.columns, relation.types, strict=True))
        for column, duck in columns:
            if types.needs_text(duck) and duck.id not in _STREAMED_AS_TEXT:
                raise Failure(
                    UNSUPPORTED, f"cannot subscribe to {name}: cast {quote(column)} to VARCHAR in it"
                )
        is_count = self._view.is_scalar and columns[0][1].id in ("bigint", "hugeint")
        return (_Count if is_count else _Rows)(self._view, [("diff", BIGINT), *columns])

    def _run(self) -> None:
        while not self.has_ended:
            is_idle = not self.written.wait(TICK)
            self.written.clear()
            started = time.monotonic()
            with self._lock:
                self._round(is_idle)
            if self.written.is_set() and not self.has_ended:
                time.sleep(min(_REST * (time.monotonic() - started), _LONGEST_REST))
        with self._lock:
            self.db.close()

    def _round(self, is_idle: bool) -> None:
        if not self.listeners or self._source is None:
            self._end(None)
            return
        started = time.monotonic()
        try:
            self._publish(self._source.news())
            self._was_fresh(self._name, started)
            if is_idle and isinstance(self._source, _Count) and self._view.pending_changes:
                self._view.refresh()
        except Exception as error:
            if is_transient(error):
                self.written.set()
            else:
                self._end(failure(error))

    def _end(self, why: Failure | None) -> None:
        source, self._source, self.has_ended = self._source, None, True
        if source is not None:
            source.close()
        if why is not None:
            for listener in list(self.listeners):
                listener.end(why)
        self.written.set()

    def _publish(self, news: list[Changes]) -> None:
        for changes in news:
            for listener in list(self.listeners):
                listener.put(changes)


class Topics:
    def __init__(self, db: Database) -> None:
        self.refresher = Refresher(db.cursor(), self._is_watched)
        self._db = db.cursor()
        self._lock = threading.Lock()
        self._topics: dict[Name, _Topic] = {}
        #: Also those that have ended, until their threads have.
        self._all: list[_Topic] = []

    def __enter__(self) -> "Topics":
        self.refresher.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self.refresher.__exit__()
        for topic in self._all:
            topic.listeners.clear()
            while topic.thread.is_alive():
                topic.written.set()
                interrupt(topic.db)
                topic.thread.join(0.05)
        self._db.close()

    @property
    def listeners(self) -> int:
        return sum(len(topic.listeners) for topic in list(self._topics.values()))

    def committed(self) -> None:
        self.refresher.is_behind = True
        for topic in list(self._topics.values()):
            topic.written.set()

    def join(self, view: View, listener: Listener) -> Callable[[], None]:
        """Start a listener, and return what stops it."""
        name = full_name(view)
        while True:
            with self._lock:
                self._topics = {key: each for key, each in self._topics.items() if not each.has_ended}
                self._all = [each for each in self._all if each.thread.is_alive() or not each.has_ended]
                if (topic := self._topics.get(name)) is None:
                    topic = self._topics[name] = _Topic(self._db.cursor(), name, self.refresher.was_fresh)
                    self._all.append(topic)
            if topic.join(listener):
                break

        def leave() -> None:
            with suppress(ValueError):
                topic.listeners.remove(listener)
            topic.written.set()
            self.refresher.is_behind = True

        return leave

    def _is_watched(self, name: Name) -> bool:
        topic = self._topics.get(name)
        return topic is not None and not topic.has_ended
