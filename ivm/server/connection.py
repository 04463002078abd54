"""The messages of one client that has logged in: simple queries, extended queries and COPY."""

import struct
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NoReturn, Protocol

from pygwire import messages as pg

from ivm.clients import interrupt
from ivm.errors import shown
from ivm.server import copy_in, results, types
from ivm.server import statements as st
from ivm.server.options import Options
from ivm.server.parameters import Prepared, are_binary
from ivm.server.results import Column, Result
from ivm.server.session import IDLE, Portal, Session, check_room
from ivm.server.sqlstate import CANCELLED, PROTOCOL, SYNTAX, UNSUPPORTED, Failure, Fatal, failure, fields
from ivm.server.subscriber import BEHIND, Subscriber
from ivm.server.topics import Topics
from ivm.server.wire import Channel, Gone, Silent, decode, framed

_Handler = Callable[[bytes], None]


class Host(Protocol):
    """What a connection needs of the server."""

    options: Options
    topics: Topics

    def failed(self, error: Exception, told: Failure) -> None: ...


class Connection:
    def __init__(self, channel: Channel, session: Session, parser: st.Parser, host: Host) -> None:
        self.channel = channel
        self.session = session
        self.statements = 0
        #: When the running statement began, by `time.monotonic`.
        self.running_since: float | None = None
        self._parser = parser
        self._host = host
        #: Keeps another thread's interrupt from reaching what follows the statement that it was meant for.
        self._running = threading.Lock()
        self._subscriber: Subscriber | None = None
        self._reported: dict[str, str] = {}
        self._handlers: dict[bytes, _Handler] = {
            b"Q": self._query,
            b"P": self._parse,
            b"B": self._bind,
            b"D": self._describe,
            b"E": self._execute,
            b"C": self._close,
            b"S": lambda _: self.session.finish(),
            b"H": lambda _: self.channel.flush(),
            **dict.fromkeys([b"d", b"c", b"f"], lambda _: None),  # the rest of a COPY that failed
        }

    def serve(self) -> None:
        """Until the client leaves. After an error, an extended query's messages are skipped up to Sync."""
        self._ready()
        skipping = False
        while True:
            self._expect(self.session.holds_snapshot)
            try:
                kind, payload = self.channel.receive()
                if kind == b"X":
                    return
                if kind not in self._handlers:
                    raise Fatal(PROTOCOL, f"no message starts with {kind!r}")
                if not skipping or kind == b"S":
                    skipping = not self._handle(kind, payload) and kind not in b"QS"
                    if kind in b"QS":
                        self._ready()
            except Silent:
                seconds = self._host.options.idle_timeout
                raise Fatal(
                    "25P03", f"the transaction was idle for {seconds:g} s, and is rolled back"
                ) from None

    def cancel(self, why: Failure, since: float | None = None) -> None:
        """Stop the running statement, or only the one that has run `since`. Any thread may call this."""
        with self._running:
            if self.running_since is not None and since in (None, self.running_since):
                self.session.cancelled = self.session.cancelled or why
                interrupt(self.session.db)
                if self._subscriber is not None:
                    self._subscriber.end(why)

    def _handle(self, kind: bytes, payload: bytes) -> bool:
        try:
            self._handlers[kind](payload)
        except (Fatal, Gone, Silent):
            raise
        except Exception as error:
            told = failure(error)
            if told.code == CANCELLED and self.session.cancelled is not None:
                told = self.session.cancelled
            self.session.cancelled = None
            self._host.failed(error, told)
            if isinstance(told, Fatal):
                raise told from None
            self.session.fail()
            self._tell_notices()
            self.channel.send(pg.ErrorResponse(told.fields()))
            self.channel.flush(patiently=told.code == BEHIND)
            return False
        finally:
            if self.session.has_committed:
                self.session.has_committed = False
                self._host.topics.committed()
        self.session.cancelled = None
        return True

    @contextmanager
    def _cancellable(self) -> Iterator[None]:
        self.running_since = time.monotonic()
        try:
            yield
        finally:
            with self._running:
                self.running_since = None

    def _expect(self, soon: bool) -> None:
        self.channel.deadline = time.monotonic() + self._host.options.idle_timeout if soon else None

    def _ready(self) -> None:
        if (reported := self.session.variables.reported()) != self._reported:
            for name, value in reported.items() - self._reported.items():
                self.channel.send(pg.ParameterStatus(name, value))
            self._reported = reported
        self._tell_notices()
        self.channel.write(framed(b"Z", self.session.status))
        self.channel.flush()

    def _tell_notices(self) -> None:
        while self.session.notices:
            self.channel.send(pg.NoticeResponse(fields("WARNING", *self.session.notices.pop(0))))

    def _query(self, payload: bytes) -> None:
        statements = self._parser.parse(decode(pg.Query, payload).query_string)
        if not statements:
            self.channel.send(pg.EmptyQueryResponse())
        for number, statement in enumerate(statements, 1):
            if len(statements) > 1:
                self.session.group()
            with self._cancellable():
                result = self._run(statement, {})
                if result.columns is not None:
                    self._send_columns(result.columns, [])
                tag = result.tag.format(self._send_rows(result, [], None))
            if number == len(statements):  # success is told only once it is committed
                self.session.finish()
            self._complete(tag)

    def _parse(self, payload: bytes) -> None:
        message = decode(pg.Parse, payload)
        if message.statement:
            if message.statement in self.session.prepared:
                raise Failure("42P05", f"the prepared statement {shown(message.statement)} exists")
            check_room(self.session.prepared, "prepared statements")
        else:
            self.session.prepared.pop("", None)
        if len(statements := self._parser.parse(message.query)) > 1:
            raise Failure(SYNTAX, "a prepared statement is one statement, and this text has several")
        statement = statements[0] if statements else None
        self.session.check(statement)
        self.session.prepared[message.statement] = Prepared(statement, message.param_types)
        self.channel.write(framed(b"1", b""))

    def _bind(self, payload: bytes) -> None:
        message = decode(pg.Bind, payload)
        prepared = self._prepared(message.statement)
        self.session.check(prepared.statement)
        if message.portal:
            if message.portal in self.session.portals:
                raise Failure("42P03", f"the portal {shown(message.portal)} exists")
            check_room(self.session.portals, "portals")
        parameters = prepared.bind(self.session.ask, message.param_values, message.param_formats)
        self.session.portals[message.portal] = Portal(prepared, parameters, message.result_formats)
        self.channel.write(framed(b"2", b""))

    def _describe(self, payload: bytes) -> None:
        message = decode(pg.Describe, payload)
        if message.kind == "S":
            prepared = self._prepared(message.name)
            with self._cancellable():
                columns = self.session.describe(prepared.statement, prepared.nulls())
            self.channel.send(pg.ParameterDescription(prepared.oids(self.session.ask)))
            prepared.promised = [column.type.oid for column in columns or ()]
            self._send_columns(columns, [])
            return
        portal = self.session.portal(message.name)
        self._expect(self.session.holds_snapshot)
        kind, following = self.channel.peek()
        if kind == b"E" and decode(pg.Execute, following).portal == message.name:
            self._execute(self.channel.receive()[1], describes=True)  # which saves binding it twice
        elif portal.result is not None:
            self._send_columns(portal.result.columns, portal.formats)
        else:
            with self._cancellable():
                columns = self.session.describe(portal.prepared.statement, portal.parameters)
            portal.prepared.promised = [column.type.oid for column in columns or ()]
            self._send_columns(columns, portal.formats)

    def _execute(self, payload: bytes, describes: bool = False) -> None:
        message = decode(pg.Execute, payload)
        portal = self.session.portal(message.portal)
        statement = portal.prepared.statement
        is_copy = isinstance(statement, st.CopyIn | st.CopyOut | st.Subscribe)
        if describes and (is_copy or statement is None):
            self._send_columns(None, [])
        if statement is None:
            self.channel.send(pg.EmptyQueryResponse())
            return
        # All up to Sync is one transaction. For one statement, DuckDB's own is the same and quicker.
        self._expect(self.session.holds_snapshot)
        if self.session.status == IDLE and self.channel.peek()[0] != b"S":
            self.session.group()
        limit = message.max_rows if 0 < message.max_rows < 2**31 else None
        with self._cancellable():
            if portal.result is None:
                portal.result = self._run(statement, portal.parameters)
                portal.is_described = describes
            if describes and not is_copy:
                self._send_columns(portal.result.columns, portal.formats)
            elif not portal.is_described:
                _keep_promise(portal.result, portal.prepared.promised)
            count = self._send_rows(portal.result, portal.formats, limit)
        if count == limit:
            self.channel.send(pg.PortalSuspended())
        else:
            self._complete(portal.result.tag.format(count))

    def _close(self, payload: bytes) -> None:
        message = decode(pg.Close, payload)
        (self.session.prepared if message.kind == "S" else self.session.portals).pop(message.name, None)
        self.channel.send(pg.CloseComplete())

    def _prepared(self, name: str) -> Prepared:
        if name not in self.session.prepared:
            raise Failure("26000", f"there is no prepared statement {shown(name)}")
        return self.session.prepared[name]

    def _run(self, statement: st.Statement, parameters: dict[str, object]) -> Result:
        self.statements += 1
        self.session.check(statement)
        if isinstance(statement, st.CopyIn):
            return Result(f"COPY {self._copy_in(statement)}")
        if isinstance(statement, st.CopyOut):
            return Result(f"COPY {self._copy_out(statement)}")
        if isinstance(statement, st.Subscribe):
            self._subscribe(statement)
        return self.session.run(statement, parameters)

    def _copy_in(self, copy: st.CopyIn) -> int:
        """No transaction of its own is open while the client sends, however slowly."""
        columns, is_binary = copy_in.target_columns(self.session, copy), int(copy.format.is_binary)
        self.channel.send(pg.CopyInResponse(is_binary, [is_binary] * len(columns)))
        self.channel.flush()
        with tempfile.NamedTemporaryFile(prefix="ivm-copy-") as file:
            while True:
                self._expect(self.session.holds_snapshot)
                kind, payload = self.channel.receive()
                self.session.check()
                if kind == b"d":
                    file.write(payload)
                elif kind == b"c":
                    break
                elif kind == b"f":
                    raise Failure(CANCELLED, f"COPY failed: {decode(pg.CopyFail, payload).error_message}")
                elif kind not in b"HS":
                    raise Fatal(PROTOCOL, f"a message of the kind {kind!r} came within a COPY")
            return copy_in.load(self.session, copy, columns, file)

    def _copy_out(self, copy: st.CopyOut) -> int:
        result, format, count = self.session.run(copy.query, {}), copy.format, 0
        assert result.columns is not None
        self.channel.send(pg.CopyOutResponse(format.is_binary, [int(format.is_binary)] * len(result.columns)))
        for data, rows in format.stream(result.take(None), result.columns):
            self.session.check()
            self.channel.write(data)
            count += rows
        self.channel.send(pg.CopyDone())
        return count

    def _subscribe(self, statement: st.Subscribe) -> NoReturn:
        if statement.format.is_binary:
            raise Failure(UNSUPPORTED, "a subscription is in text or csv")
        session, backlog = self.session, self._host.options.backlog
        session.release_snapshot()
        self._subscriber = Subscriber(self.channel, statement.format, session.variables.zone, backlog)
        with ExitStack() as ending:
            ending.callback(setattr, self, "_subscriber", None)
            ending.callback(self._host.topics.join(session.db.view(statement.view), self._subscriber))
            self.channel.send(pg.CopyOutResponse(0, [0] * len(self._subscriber.columns)))
            self._subscriber.run()

    def _send_columns(self, columns: Sequence[Column] | None, formats: Sequence[int]) -> None:
        if columns is None:
            self.channel.write(framed(b"n", b""))
            return
        described = [
            pg.FieldDescription(name, 0, 0, kind.oid, kind.size, kind.modifier, is_binary)
            for (name, kind), is_binary in zip(columns, are_binary(formats, len(columns)), strict=True)
        ]
        self.channel.send(pg.RowDescription(described))

    def _send_rows(self, result: Result, formats: Sequence[int], limit: int | None) -> int:
        if result.columns is None:
            return 0
        count, width = 0, struct.pack("!H", len(result.columns))
        binary = are_binary(formats, len(result.columns))
        for rows in result.take(limit):
            encoded = results.encode(rows, result.columns, binary)
            self.channel.write(b"".join([framed(b"D", width + types.pack_fields(row)) for row in encoded]))
            if count:
                self.session.check()
            count += len(rows)
        return count

    def _complete(self, tag: str) -> None:
        self._tell_notices()
        self.channel.write(framed(b"C", tag.encode() + b"\0"))


def _keep_promise(result: Result, promised: list[int] | None) -> None:
    """A client reads rows by the types that it was told. Text stands in for one that was not known then."""
    if promised is None or result.columns is None:
        return
    if len(promised) == len(result.columns):
        result.columns = [
            Column(name, types.as_text(kind) if oid == types.TEXT.oid != kind.oid else kind)
            for (name, kind), oid in zip(result.columns, promised, strict=True)
        ]
    if promised != [column.type.oid for column in result.columns]:
        raise Failure(UNSUPPORTED, "cached plan must not change result type")
