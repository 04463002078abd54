"""The HTTP port: the page and what it reads, /metrics and /health. Nothing here changes the database."""

import asyncio
import json
import logging
import secrets
import socket
import ssl
import threading
import time
from base64 import b64decode
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC
from importlib import resources
from typing import Any, Protocol, Self, TypeVar

import duckdb
from prometheus_client import generate_latest
from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream, StreamClosedError
from tornado.web import Application, Finish, RequestHandler

from ivm.clients import interrupt
from ivm.database import Database
from ivm.errors import Error, first_line
from ivm.server import types
from ivm.server.login import Accounts
from ivm.server.options import LOGIN_SECONDS, LONGEST_GREETING, MOST_HTTP, Options
from ivm.server.overview import Metrics, Overview
from ivm.server.results import columns_of
from ivm.server.sqlstate import Failure, failure
from ivm.server.topics import Changes, Topics

_FILES = {
    "": ("index.html", "text/html"),
    "page.js": ("page.js", "text/javascript"),
    "page.css": ("page.css", "text/css"),
}
_POLICY = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
_LOGIN_DAYS = 0.5
#: A page is sent the latest rows, at most this many and this often, and cells up to this length.
_MOST_ROWS, _PAUSE_SECONDS, _LONGEST_CELL = 200, 0.1, 300

T = TypeVar("T")


class Host(Protocol):
    """What the HTTP port needs of the server."""

    options: Options
    accounts: Accounts
    topics: Topics
    counts: Counter[str]

    def totals(self) -> Counter[str]: ...


class Web:
    def __init__(self, db: Database, host: Host, listener: socket.socket, tls: ssl.SSLContext | None) -> None:
        self.host = host
        self.overview = Overview(db.cursor(), host.topics.refresher)
        #: For /health, which must not wait behind the page's queries.
        self.probe = db.duckdb.cursor()
        #: Browsers keep cookies by host, whatever the port.
        self.cookie = f"ivm_{listener.getsockname()[1]}"
        self._listener, self._tls = listener, tls
        self._worker = ThreadPoolExecutor(1, "page")
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), name="http", daemon=True)

    def __enter__(self) -> Self:
        for name in ("tornado.access", "tornado.general"):  # a line for each request, or each bad one
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        while self._thread.is_alive():
            interrupt(self.overview.db)
            self._thread.join(0.05)
        self.overview.db.close()
        self.probe.close()

    async def work(self, job: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._worker, job)

    async def _serve(self) -> None:
        routes: list[Any] = [
            (r"/(|page\.js|page\.css)", _File),
            ("/health", _Health),
            ("/login", _Login),
            ("/metrics", _Metrics),
            ("/api/state", _State),
            ("/api/explain", _Explain),
            ("/api/changes", _Changes),
        ]
        server = _LimitedServer(
            Application(routes, cookie_secret=secrets.token_bytes(32), web=self),
            ssl_options=self._tls,
            max_header_size=4 * LONGEST_GREETING,
            max_body_size=LONGEST_GREETING,
            max_buffer_size=1 << 20,
            idle_connection_timeout=LOGIN_SECONDS,
            body_timeout=LOGIN_SECONDS,
        )
        server.add_socket(self._listener)
        await asyncio.to_thread(self._stopping.wait)
        server.stop()
        await server.close_all_connections()
        if handlers := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(handlers, timeout=LOGIN_SECONDS)
        self._worker.shutdown(cancel_futures=True)


class _LimitedServer(HTTPServer):
    def handle_stream(self, stream: IOStream, address: tuple[Any, ...]) -> None:
        if len(self._connections) < MOST_HTTP:
            super().handle_stream(stream, address)
        else:
            stream.close()


class _Open(RequestHandler):
    @property
    def web(self) -> Web:
        web: Web = self.settings["web"]
        return web

    def set_default_headers(self) -> None:
        self.clear_header("Server")
        self.set_header("Content-Security-Policy", _POLICY)
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-store")

    def refuse(self, status: int, cause: str) -> Finish:
        self.set_status(status)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        return Finish(cause + "\n")

    def accepts(self, user: str, password: str) -> bool:
        accepted = self.web.host.accounts.accepts(user, password)
        self.web.host.counts["failed_logins"] += not accepted
        return accepted


class _File(_Open):
    def get(self, path: str) -> None:
        name, kind = _FILES[path]
        self.set_header("Content-Type", f"{kind}; charset=utf-8")
        self.write(resources.files("ivm.server").joinpath("page", name).read_bytes())


class _Health(_Open):
    def get(self) -> None:
        try:
            self.web.probe.execute("SELECT 1").fetchall()
        except duckdb.Error:
            raise self.refuse(503, "the database takes no queries") from None
        raise self.refuse(200, "ok")

    head = get


class _Login(_Open):
    def post(self) -> None:
        user = self.get_body_argument("user", "")
        if not self.accepts(user, self.get_body_argument("password", "", strip=False)):
            raise self.refuse(403, "That user and password do not match.")
        is_tls = self.request.protocol == "https"
        self.set_signed_cookie(self.web.cookie, user, None, httponly=True, samesite="Strict", secure=is_tls)

    def delete(self) -> None:
        self.clear_cookie(self.web.cookie)


class _Private(_Open):
    """For a browser that has logged in, or a program that sends a user and password."""

    def prepare(self) -> None:
        if self.get_signed_cookie(self.web.cookie, max_age_days=_LOGIN_DAYS):
            return
        scheme, _, encoded = self.request.headers.get("Authorization", "").partition(" ")
        with suppress(ValueError):
            user, _, password = b64decode(encoded).decode().partition(":")
            if scheme.lower() == "basic" and self.accepts(user, password):
                return
        if not self.request.path.startswith("/api/"):  # the page has its own form
            self.set_header("WWW-Authenticate", 'Basic realm="ivm", charset="UTF-8"')
        raise self.refuse(401, "log in as ivm or reader")

    async def work(self, job: Callable[[], T]) -> T:
        try:
            return await self.web.work(job)
        except (Error, Failure, duckdb.Error) as error:
            raise self.refuse(404 if failure(error).code == "42P01" else 500, first_line(error)) from None


class _State(_Private):
    async def get(self) -> None:
        self.write(asdict(await self.work(self.web.overview.state)))


class _Metrics(_Private):
    async def get(self) -> None:
        metrics = Metrics(await self.work(self.web.overview.state), self.web.host.totals())
        self.set_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.write(generate_latest(metrics))


class _Explain(_Private):
    async def get(self) -> None:
        name, db = self.get_argument("view", strip=False), self.web.overview.db
        texts = await self.work(lambda: (db.view(name).definition, db.view(name).explain()))
        self.write(dict(zip(("definition", "explain"), texts, strict=True)))


class _Changes(_Private):
    """Server-sent events. It is a `Listener` that keeps only the latest rows, so it cannot fall behind."""

    def initialize(self) -> None:
        self._lock = threading.Lock()
        self._rows: deque[list[Any]] = deque(maxlen=_MOST_ROWS)
        self._news: dict[str, Any] = {}
        self._total = 0
        self._is_closed = False

    async def get(self) -> None:
        name, web = self.get_argument("view", strip=False), self.web
        leave = await self.work(lambda: web.host.topics.join(web.overview.db.view(name), self))
        try:
            self.set_header("Content-Type", "text/event-stream")
            while not self._is_closed:
                with self._lock:
                    news, self._news = self._news, {}
                    rows = list(self._rows)
                    self._rows.clear()
                if news:
                    self.write(f"data: {json.dumps(news | {'rows': rows})}\n\n")
                    await self.flush()
                if "error" in news:
                    return
                await asyncio.sleep(_PAUSE_SECONDS)
        except StreamClosedError:
            pass
        finally:
            leave()

    def on_connection_close(self) -> None:
        self._is_closed = True

    def start(self, rows: Changes) -> None:
        self._columns = columns_of(rows.description, UTC)
        self._news["columns"] = [column.name for column in self._columns[1:]]
        self._add(rows, None)

    def put(self, changes: Changes) -> None:
        self._add(changes, time.time())

    def end(self, why: Failure) -> None:
        with self._lock:
            self._news["error"] = str(why)

    def _add(self, changes: Changes, when: float | None) -> None:
        """A row is its time, which the first ones lack, its diff and its cells."""
        kinds = [column.type for column in self._columns[1:]]
        some = next(changes.pieces(), [])[:_MOST_ROWS]
        rows = [[when, diff, *map(_cell, kinds, values)] for diff, *values in some]
        with self._lock:
            self._total += changes.growth
            self._rows.extend(rows)
            self._news["total"] = self._total


def _cell(kind: types.Type, value: Any) -> str | list[str | None] | None:
    if value is None:
        return None
    text = kind.show(value)
    if kind.name.startswith("_") and len(text) < 10 * _LONGEST_CELL:
        return types.split_array(text)
    return text if len(text) <= _LONGEST_CELL else text[: _LONGEST_CELL - 1] + "…"
