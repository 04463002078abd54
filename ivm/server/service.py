"""The running server: it listens, gives each client a thread, watches over them, and shuts down."""

import logging
import secrets
import select
import socket
import threading
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from typing import Any

import duckdb
from pygwire import messages as pg

from ivm.clients import refresh_in_background, running_sources
from ivm.database import Database
from ivm.errors import Error, first_line
from ivm.server import login
from ivm.server.connection import Connection
from ivm.server.guard import Guard
from ivm.server.options import LOGIN_SECONDS, LONGEST_MESSAGE, MOST_LOGINS, READER, WRITER, Options
from ivm.server.session import Session
from ivm.server.sqlstate import CANCELLED, SHUTDOWN, Failure, Fatal, failure
from ivm.server.statements import Parser
from ivm.server.subscriber import BEHIND
from ivm.server.topics import Topics
from ivm.server.web import Web
from ivm.server.wire import Channel, Gone, Silent

_WATCH_SECONDS = 0.1
#: At shutdown, clients have this long to be told why.
_FAREWELL_SECONDS = 2.0

_log = logging.getLogger("ivm")
_serving = threading.local()


class Server:
    def __init__(self, db: Database, options: Options) -> None:
        """Listen, without answering yet. The database's settings are locked for good."""
        self.options = options
        self.accounts = login.Accounts(options.passwords)
        #: What has happened, for the metrics.
        self.counts: Counter[str] = Counter()
        #: Why the server had to stop, if it was not asked to.
        self.fault: str | None = None
        self._db = db
        self._tls = options.tls()
        guard = Guard(db, options)
        self._parsers = {user: Parser(guard, user == WRITER) for user in (WRITER, READER)}
        self._lock = threading.Lock()
        self._threads: dict[Channel, threading.Thread] = {}
        #: The clients that have logged in, by the key that cancels their statements.
        self._connections: dict[bytes, Connection] = {}
        self._numbers = count(1)
        self._is_stopping = False
        with ExitStack() as opened:
            self._listener = opened.enter_context(_listen(options, options.port, "--port"))
            self._http = opened.enter_context(_listen(options, options.http_port, "--http-port"))
            opened.pop_all()
        self.port: int = self._listener.getsockname()[1]
        self.http_port: int = self._http.getsockname()[1]
        self.topics = Topics(db)
        refresh_in_background(db, self.topics.committed)

    def run(self) -> None:
        """Serve until `stop`. Open transactions are then rolled back."""
        with ExitStack() as running:
            running.enter_context(_warnings_as_notices())
            running.enter_context(running_sources(self._db))
            running.enter_context(self.topics)
            running.enter_context(Web(self._db, self, self._http, self._tls))
            running.callback(self._end_clients)
            running.enter_context(self._listener)
            next_watch = 0.0
            while not self._is_stopping:
                if select.select([self._listener], [], [], _WATCH_SECONDS)[0]:
                    self._accept()
                if time.monotonic() > next_watch:
                    self._watch()
                    next_watch = time.monotonic() + _WATCH_SECONDS / 2
        if self.fault is not None:
            raise Error(f"the server has stopped, and must be started again: {self.fault}")

    def stop(self) -> None:
        """A signal handler may call this."""
        self._is_stopping = True

    def totals(self) -> Counter[str]:
        with self._lock:
            running = sum(connection.statements for connection in self._connections.values())
            now = Counter(
                statements=running, connections=len(self._connections), subscribers=self.topics.listeners
            )
            return now + self.counts.copy()

    def failed(self, error: Exception, told: Failure) -> None:
        self.counts["errors"] += 1
        self.counts["dropped_subscribers"] += told.code == BEHIND
        if isinstance(error, duckdb.FatalException):  # DuckDB takes no more statements from anyone
            self.fault = first_line(error)
            self.stop()

    def _accept(self) -> None:
        try:
            sock, _ = self._listener.accept()
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        except OSError as error:
            _log.warning("a connection was not accepted: %s", error)
            time.sleep(_WATCH_SECONDS)
            return
        channel = Channel(sock, self.options.idle_timeout)
        with self._lock:
            if len(self._threads) - len(self._connections) < MOST_LOGINS:
                self._threads[channel] = threading.Thread(target=self._attend, args=[channel], daemon=True)
                self._threads[channel].start()
                return
        self._part(channel, Fatal("53300", f"{MOST_LOGINS} clients are logging in already; try again"))

    def _attend(self, channel: Channel) -> None:
        why: Failure | None = None
        try:
            channel.deadline = time.monotonic() + LOGIN_SECONDS
            greeting = login.greet(channel, self._tls)
            if isinstance(greeting, dict):
                with self._logged_in(channel, greeting) as connection:
                    connection.serve()
            elif running := self._connections.get(greeting):
                running.cancel(Failure(CANCELLED, "canceling statement due to user request"))
        except Silent:
            why = Fatal(CANCELLED, f"the login took more than {LOGIN_SECONDS:g} s")
        except Gone:
            why = _shutting_down() if self._is_stopping else None
        except Exception as error:
            told = failure(error)
            why = Fatal(told.code, str(told))
        finally:
            self._part(channel, why)
            with self._lock:
                del self._threads[channel]

    @contextmanager
    def _logged_in(self, channel: Channel, greeting: dict[str, str]) -> Iterator[Connection]:
        if self.options.requires_tls and not channel.is_encrypted:
            raise Fatal("28000", "this server needs TLS; connect with sslmode=require")
        self._check_room()
        user = greeting.get("user", "")
        try:
            self.accounts.challenge(channel, user)
        except Fatal:
            self.counts["failed_logins"] += 1
            raise
        channel.longest = LONGEST_MESSAGE
        key = (next(self._numbers) % 2**31).to_bytes(4) + secrets.token_bytes(4)
        with ExitStack() as leaving:
            with self._lock:
                self._check_room()
                db = leaving.enter_context(self._db.cursor())
                _serving.session = session = Session(db, user == WRITER)
                leaving.callback(session.close)
                connection = self._connections[key] = Connection(channel, session, self._parsers[user], self)
                leaving.callback(self._forget, key)
            channel.send(pg.AuthenticationOk())
            session.variables.start_with(greeting, session.notices)
            channel.send(pg.BackendKeyData(int.from_bytes(key[:4]), key[4:]))
            yield connection

    def _check_room(self) -> None:
        if len(self._connections) >= (most := self.options.max_connections):
            raise Fatal("53300", f"too many connections: the limit is {most}, by --max-connections")

    def _forget(self, key: bytes) -> None:
        with self._lock:
            self.counts["statements"] += self._connections.pop(key).statements

    def _part(self, channel: Channel, why: Failure | None) -> None:
        with suppress(Gone):
            if why is not None:
                channel.send(pg.ErrorResponse(why.fields()))
            channel.flush()
        channel.close()

    def _watch(self) -> None:
        """Stop the statements that should. DuckDB forgets an interrupt between queries, so it is repeated."""
        now = time.monotonic()
        for connection in list(self._connections.values()):
            if (since := connection.running_since) is None:
                continue
            session = connection.session
            if why := session.cancelled:
                connection.cancel(why, since)
            elif 0 < session.variables.statement_timeout < now - since:
                connection.cancel(Failure(CANCELLED, "canceling statement due to statement timeout"), since)
            elif connection.channel.is_closed():
                connection.cancel(Fatal("08006", "the client has gone"), since)

    def _end_clients(self) -> None:
        self._is_stopping = True
        deadline = time.monotonic() + _FAREWELL_SECONDS
        while threads := dict(self._threads):
            for connection in list(self._connections.values()):
                connection.cancel(_shutting_down())
            for channel in threads:
                channel.shut(socket.SHUT_RD if time.monotonic() < deadline else socket.SHUT_RDWR)
            next(iter(threads.values())).join(_WATCH_SECONDS)


def _listen(options: Options, port: int, flag: str) -> socket.socket:
    family, address = options.address()
    try:
        listener = socket.create_server((address, port), family=family, backlog=MOST_LOGINS)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (")[0]
        raise Error(f"cannot listen on {options.host} port {port}: {cause}; choose another {flag}") from None
    listener.setblocking(False)
    return listener


def _shutting_down() -> Fatal:
    return Fatal(SHUTDOWN, "the server is shutting down")


@contextmanager
def _warnings_as_notices() -> Iterator[None]:
    """A warning goes to the client whose statement caused it, each time."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "Arrow output on a DB-API result")
        otherwise = warnings.showwarning

        def show(message: Warning | str, *rest: Any, **named: Any) -> None:
            if session := getattr(_serving, "session", None):
                session.notices.append(("01000", str(message)))
            else:
                otherwise(message, *rest, **named)

        warnings.showwarning = show
        yield
