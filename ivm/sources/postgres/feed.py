"""A source of type `postgres`. Its first batch copies the slot's snapshot, and the others read the slot."""

import re
import time
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from functools import cached_property
from typing import Any, ClassVar

import psycopg2
import pyarrow as pa
from duckdb import DuckDBPyConnection
from psycopg2.errors import InsufficientPrivilege
from psycopg2.extensions import connection as Connection

from ivm.errors import Error, InputError, warn
from ivm.quoting import literal, quote
from ivm.sources.feed import Changes, FeedConflict, Op, Position, RefusedChange
from ivm.sources.live import LiveFeed
from ivm.sources.postgres import server, slot, tables
from ivm.sources.postgres.copy import copied
from ivm.sources.postgres.local import Local
from ivm.sources.postgres.messages import Chunk, Decoder
from ivm.sources.postgres.server import explaining, lsn_number, lsn_text, rows
from ivm.sources.postgres.tables import SchemaChanged, Table

_NAME = re.compile(r'(?:"[^"]*"?|[^,"])+')
_NEEDS_WIDER_TYPE = re.compile("is not exactly of type|has other dimensions than").search
#: Seconds between looks at the catalog, for a source that is kept running and hears of no change to it.
_CATALOG_PAUSE = 1.0


class PostgresFeed(LiveFeed):
    OPTIONS: ClassVar = {"connection": str, "tables": str, "publication": str}
    REQUIRED = ("connection", "tables")
    COPIES = True

    _ordinary: Connection | None = None
    _replicating: Connection | None = None
    _stream: slot.Stream | None = None
    _parts: Generator[Changes, None, None] | None = None
    #: What ended the connection. It is raised once all that came before is committed.
    _failure: psycopg2.Error | None = None
    _is_open = False
    _next_look = 0.0

    @classmethod
    def settled(cls, options: Mapping[str, object]) -> dict[str, Any]:
        settled = super().settled(options)
        server.check_dsn(settled["connection"])
        return settled

    def check(self) -> None:
        with explaining(self._dsn):
            server.check_server(self._control)
            self._local.check(self._find())
            self._replication()

    def begin(self, position: Position | None, is_continuous: bool) -> None:
        if not self._is_open:
            self._is_open, self._position = True, position
            self._tables = tables.loaded(position[1]) if position else []
        self._goal: int | None = None
        self._is_time_to_look = not is_continuous or time.monotonic() >= self._next_look

    def wait(self) -> bool:
        if self._position is None:
            self._parts = self._copy()
            return True
        with explaining(self._dsn):
            stream = self._stream or self._start(lsn_number(self._position[0]))
            try:
                if self._failure is None:
                    self._receive(stream)
            except psycopg2.Error as error:
                self._failure = error
            has_news = bool(stream.messages) or stream.reached > lsn_number(self._position[0])
            if self._failure is not None and (stream.messages or not has_news):
                raise self._failure
            if has_news or (self._failure is None and self._is_time_to_look):
                self._parts = self._changes(stream)
                return True
        return False

    def take(self, con: DuckDBPyConnection, position: Position | None) -> Changes:
        assert self._parts is not None
        if position != self._position:
            raise FeedConflict("another connection has polled it meanwhile")
        try:
            with explaining(self._dsn):
                return next(self._parts)
        except SchemaChanged as error:
            raise Error(f"{error}; {self._start_over()}") from None

    def committed(self) -> None:
        self._position = self._reached
        if (stream := self._stream) is not None:
            stream.confirm(stream.reached)
            self.behind_since = stream.time if stream.reached < (self._goal or 0) else None

    def refused(self, error: InputError) -> None:
        if self._position is None and not isinstance(error, RefusedChange):
            raise error
        if not _NEEDS_WIDER_TYPE(str(error)):
            cause = str(error).rpartition("; ")[0] or str(error).rstrip(".")
            raise Error(f"{cause}, so the table has been changed here; {self._start_over()}")
        how = "ALTER the column here" if self._position else "first create the table here, empty, with it"
        raise InputError(f"{error}; the column needs a wider type, such as VARCHAR or DOUBLE: {how}")

    def pause(self) -> bool:
        assert self._stream is not None
        try:
            self._stream.receive()
        except psycopg2.Error as error:
            self._failure = error
        return bool(self._stream.messages or self._failure)

    def close(self) -> None:
        if self._parts is not None:
            self._parts.close()
        for con in filter(None, (self._replicating, self._ordinary)):
            con.close()

    def remove(self) -> None:
        undone = [f"SELECT pg_drop_replication_slot({literal(self._slot)})"]
        undone += [f"DROP PUBLICATION IF EXISTS {quote(self._slot)}"] * ("publication" not in self.options)
        try:
            if rows(self._control, "SELECT 1 FROM pg_replication_slots WHERE slot_name = %s", self._slot):
                slot.drop(self._control, self._slot)
            del undone[0]
            for statement in undone:
                rows(self._control, statement)
        except (psycopg2.Error, Error) as error:
            warn(
                f"{self.source.shown} could not clean up in PostgreSQL ({server.said(error)}); "
                f"a slot that is left makes it keep its log for ever, so run there: {'; '.join(undone)}"
            )

    @property
    def _dsn(self) -> str:
        return str(self.options["connection"])

    @property
    def _slot(self) -> str:
        return f"ivm_{re.sub('[^a-z0-9]+', '_', self.source.name.lower())[:40]}_{self.source.id}"

    @property
    def _publication(self) -> str:
        return str(self.options.get("publication", self._slot))

    @property
    def _control(self) -> Connection:
        self._ordinary = self._ordinary or server.connect(self._dsn)
        return self._ordinary

    def _replication(self) -> Connection:
        self._replicating = self._replicating or server.connect(self._dsn, replication=True)
        return self._replicating

    @cached_property
    def _local(self) -> Local:
        return Local(self.source, self.con)

    def _find(self) -> list[Table]:
        names = [name.strip() for name in _NAME.findall(self.options["tables"]) if name.strip()]
        if not names:
            raise InputError("the option tables names none")
        found = tables.find(self._control, names, self._publication)
        if "publication" in self.options and not all(table.membership for table in found):
            raise Error(
                f"publication {quote(self._publication)} is missing, lacks a table, or filters or reroutes "
                f"changes; run there: {self._publishing(self._publication, found)}"
            )
        return found

    @staticmethod
    def _publishing(name: str, found: list[Table]) -> str:
        return f"CREATE PUBLICATION {quote(name)} FOR TABLE {', '.join(table.only for table in found)}"

    def _start_over(self) -> str:
        names = ", ".join(self._local.name(table).shown for table in self._tables)
        return (
            f"to copy the tables anew, run DROP SOURCE {quote(self.source.name)}, "
            f"empty or drop {names} here, and create the source again"
        )

    def _copy(self) -> Generator[Changes, None, None]:
        """The publication is older than the slot, which reads it as of each change."""
        control, found = self._control, self._find()
        if not all(table.membership for table in found):
            try:
                rows(
                    control,
                    f"DROP PUBLICATION IF EXISTS {quote(self._slot)}; {self._publishing(self._slot, found)}",
                )
            except InsufficientPrivilege as error:
                raise Error(
                    f"PostgreSQL says: {server.said(error)}; have the tables' owner run "
                    f"{self._publishing(self.source.name, found)}, "
                    f"and add publication = {literal(self.source.name)}"
                ) from None
        start, snapshot = slot.create(self._replication(), self._slot)
        rows(control, f"BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT {literal(snapshot)}")
        self._tables = self._find()
        self._local.create(self._tables)
        for table in self._tables:
            with closing(copied(control, table)) as pieces:
                for texts in pieces:
                    self.check_stopping()
                    ops = pa.repeat(Op.INSERT.word, len(texts[table.columns[0].name]))
                    yield self._local.changes(table, ops, texts, {})
        rows(control, "COMMIT")
        yield self._end(start)

    def _start(self, position: int) -> slot.Stream:
        server.check_server(self._control)
        found = rows(
            self._control,
            """SELECT confirmed_flush_lsn::text FROM pg_replication_slots
               WHERE slot_name = %s AND restart_lsn IS NOT NULL""",
            self._slot,
        )
        if not found:
            raise Error(
                f"slot {self._slot} was dropped, or lost in a failover or to max_slot_wal_keep_size, "
                f"and with it the changes since {lsn_text(position)}; {self._start_over()}"
            )
        if lsn_number(found[0][0]) > position:
            raise Error(
                f"slot {self._slot} is at {found[0][0]} and this database only at {lsn_text(position)}, "
                f"as when it is restored from a backup, so changes may be missing; {self._start_over()}"
            )
        self._decoder = Decoder()
        self._stream = slot.Stream(self._replication(), self._slot, self._publication, position)
        self._stream.confirm(position)
        return self._stream

    def _receive(self, stream: slot.Stream) -> None:
        """Until the batch is full, or the server has looked as far as its log went when the poll began."""
        if self._goal is None:
            self._goal = lsn_number(rows(self._control, "SELECT pg_current_wal_flush_lsn()::text")[0][0])
        while stream.reached < self._goal and not stream.is_full:
            self.check_stopping()
            stream.receive()
        stream.finish_transaction(self.check_stopping)

    def _changes(self, stream: slot.Stream) -> Generator[Changes, None, None]:
        while True:
            chunk = Chunk(stream.take())
            if self._failure is None and (chunk.describes_tables or self._is_time_to_look):
                self._follow_catalog()
            yield from self._decoded(chunk)
            if stream.is_between_transactions:
                break
            stream.finish_transaction(self.check_stopping)
        yield self._end(stream.reached)

    def _decoded(self, chunk: Chunk) -> Iterator[Changes]:
        for each in self._decoder.read(chunk, self._tables):
            yield self._local.changes(*each)
        # Our own publication has no other tables, so this was a partition for a while.
        if "publication" not in self.options and self._decoder.strangers():
            raise SchemaChanged("a partition was made and then detached or dropped")

    def _follow_catalog(self) -> None:
        now = tables.describe(self._control, {table.oid: table for table in self._tables}, self._publication)
        for old in self._tables:
            for column, value in tables.added_columns(self._control, old, now.get(old.oid)):
                self._local.add(old, column, value)
        self._tables = list(now.values())
        self._is_time_to_look, self._next_look = False, time.monotonic() + _CATALOG_PAUSE

    def _end(self, lsn: int) -> Changes:
        self._reached = lsn_text(lsn), tables.dumped(self._tables)
        return Changes(pa.table({}), position=self._reached)
