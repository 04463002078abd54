"""Polls the sources of one open database, each on a connection of its own."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

import duckdb
from duckdb import DuckDBPyConnection

from ivm.duck.connection import listing, retrying, transaction
from ivm.duck.names import set_search_path
from ivm.engine.engine import Engine
from ivm.engine.session import Session
from ivm.errors import Error, InputError, first_line
from ivm.ingest import stream
from ivm.sources import catalog
from ivm.sources.catalog import Source, Status
from ivm.sources.feed import FeedConflict, Violation
from ivm.sources.ledger import Ledger
from ivm.sources.live import LiveFeed, Stopped, feed_class, naming

#: Seconds for which a feed stays open after `Database.poll`. PostgreSQL does not shut down until every
#: client of a slot has answered, which one that is not being polled would never do.
_LINGER = 3.0
#: A source that is kept running shows no lag while its polls take less than this many seconds.
_PROMPT = 1.0


class Follower:
    """One source. Any thread may call it, and one at a time is served."""

    def __init__(self, source: Source, session: Session) -> None:
        self.source, self._session = source, session
        self.stopping = threading.Event()
        self._lock, self._queue = threading.RLock(), threading.Lock()
        self._feed: LiveFeed | None = None
        self._timer: threading.Timer | None = None
        self._status: Status | None = None
        self._shown_position: str | None = None

    def create(self) -> None:
        """Record the source, and make its copy if it has one. After a crash, the next poll does that."""
        con = self._session.con
        with self._turn(), naming(f"cannot create {self.source.shown}"):
            feed = self._open()
            try:
                with transaction(con):
                    start = feed.check()
                    catalog.add(con, self.source)
                    feed.recorded()
                    Ledger(con, self.source.ledger_row).advance(start)
                if feed.COPIES:
                    self._copy(feed)
            finally:
                self._close_feed()

    def _copy(self, feed: LiveFeed) -> None:
        try:
            feed.begin(None, is_continuous=False)
            feed.wait()
            try:
                stream.apply_batch(self._session, feed, stream.Destination())
            except InputError as error:
                feed.refused(error)
        except BaseException:
            self._close_feed()
            self._remove()
            raise

    def poll(self, is_continuous: bool = False) -> int:
        """Apply what the source holds now. A failure is recorded, and raised."""
        with self._turn():
            self._count = 0
            try:
                with naming(self.source.shown):
                    if self._feed is not None and not is_continuous:
                        with suppress(Error):  # its connection may have ended since the last poll
                            self._poll(is_continuous)
                    if self._feed is None or is_continuous:
                        retrying(lambda: self._poll(is_continuous), FeedConflict)
            except Exception as error:
                if not isinstance(error, Stopped):
                    self._record_failure(error)
                raise
            if not is_continuous:
                self._timer = threading.Timer(_LINGER, self.rest)
                self._timer.daemon = True
                self._timer.start()
            return self._count

    def _poll(self, is_continuous: bool) -> None:
        started, con = time.time(), self._session.con
        try:
            if self._feed is None:
                self._status = catalog.status(con, self.source)
                if self._status is None:
                    raise Stopped(f"{self.source.shown} has been dropped")
                self._start = Ledger(con, self.source.ledger_row).position
            feed = self._feed or self._open()
            feed.begin(self._start, is_continuous)
            while not self._run(feed):
                pass
            is_late = is_continuous and time.time() - started > _PROMPT
            self._record(feed, Status(started if is_late else None))
        except BaseException:
            self._close_feed()
            raise

    def _run(self, feed: LiveFeed) -> bool:
        """False if a batch was refused, and the feed can go on all the same."""

        def report(applied: stream.Applied) -> None:
            self._count += applied.changes
            feed.committed()
            if feed.behind_since is not None or feed.shown_position is not None:
                self._record(feed, Status(feed.behind_since))
            feed.check_stopping()

        options = self.source.options
        to = stream.Destination(options.get("table"), options.get("skip_absent", False))
        try:
            stream.run(feed, to, lambda: nullcontext(self._session), report)
        except InputError as error:
            feed.refused(error)
            return False
        except duckdb.ConstraintException as error:
            feed.refused(Violation(first_line(error)))
            return False
        return True

    def pause(self) -> None:
        """Block until it is time for the next poll."""
        started = time.monotonic()
        while True:
            with self._turn():
                feed = self._feed
                try:
                    if feed is None or feed.pause() or time.monotonic() - started > feed.PATIENCE:
                        return
                except Error:  # the next poll meets it again, and records it
                    self._close_feed()

    def rest(self) -> None:
        """Close the feed until the next poll."""
        with suppress(Stopped), self._turn():
            self._close_feed()

    def drop(self) -> None:
        with self._last_turn():
            self._remove()

    def close(self) -> None:
        with self._last_turn():
            pass

    def _remove(self) -> None:
        """Elsewhere first: if we are killed in between, the source is still there to be dropped again."""
        con = self._session.con
        feed = None
        with suppress(Error):  # its package may be gone
            feed = self._open()
        try:
            if feed is not None:
                feed.remove()
        finally:
            self._close_feed()
            catalog.remove(con, self.source)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with self._queue:  # so that a thread which comes back at once does not starve another
            self._lock.acquire()
        try:
            if self.stopping.is_set():
                raise Stopped(f"{self.source.shown} was stopped")
            if self._timer is not None:
                self._timer.cancel()
            yield
        finally:
            self._lock.release()

    @contextmanager
    def _last_turn(self) -> Iterator[None]:
        self.stopping.set()
        with self._lock:
            try:
                if self._timer is not None:
                    self._timer.cancel()
                self._close_feed()
                yield
            finally:
                self._session.close()
                self._session.con.close()

    def _open(self) -> LiveFeed:
        self._feed = feed_class(self.source.type)(self.source, self._session.con, self.stopping)
        return self._feed

    def _close_feed(self) -> None:
        feed, self._feed = self._feed, None
        if feed is not None:
            feed.close()

    def _record(self, feed: LiveFeed | None, status: Status) -> None:
        """Only what has changed is written, so that an idle source writes nothing."""
        columns = status._asdict() if status != self._status else {}
        if feed is not None and feed.shown_position not in (None, self._shown_position):
            columns["position"] = self._shown_position = feed.shown_position
        if columns:
            catalog.store(self._session.con, self.source, **columns)
            self._status = status

    def _record_failure(self, error: Exception) -> None:
        message = first_line(error).removeprefix(f"{self.source.shown}: ") or type(error).__name__
        before = self._status or Status()
        with suppress(duckdb.Error):
            self._record(None, Status(before.behind_since or time.time(), message))


class Followers:
    """Shared by a `Database` and its cursors."""

    def __init__(self, con: DuckDBPyConnection, engine: Engine) -> None:
        self._con, self._engine = con.cursor(), engine
        self._lock = threading.Lock()
        self._all: dict[tuple[str, str], Follower] = {}
        #: Held while a source is created or dropped.
        self.changing = threading.Lock()

    def of(self, source: Source) -> Follower:
        with self._lock:
            if (follower := self._all.get((source.database, source.id))) is None:
                con = self._con.cursor()
                known = listing(con, "schemas", "schema_name", database=source.database)
                schemas = [schema for schema in source.search_path if (schema,) in known]
                set_search_path(con, [(source.database, schema) for schema in [*schemas, "main"]])
                follower = self._all[source.database, source.id] = Follower(
                    source, Session(con, self._engine)
                )
            return follower

    def forget(self, source: Source) -> None:
        with self._lock:
            follower = self._all.pop((source.database, source.id), None)
        if follower is not None and not follower.stopping.is_set():
            follower.close()

    def close(self, ends_memory: bool) -> None:
        """`ends_memory`: databases that have no file end now, so nothing could drop their sources later."""
        with suppress(duckdb.Error):  # the connection may have been closed under us
            for (database,) in listing(
                self._con, "databases", "database_name", "path IS NULL AND NOT internal"
            ):
                for source in catalog.load(self._con, database) if ends_memory else ():
                    self.of(source).drop()
        for follower in list(self._all.values()):
            with suppress(duckdb.Error):
                self.forget(follower.source)
        self._con.close()


def followers_of(session: Session) -> Followers:
    engine = session.engine
    with engine.catalog_lock:
        if not isinstance(engine.followers, Followers):
            engine.followers = Followers(session.con, engine)
        return engine.followers
