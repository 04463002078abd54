"""Keeps the sources of a database running in the background."""

import logging
import threading
from contextlib import suppress
from typing import Self

import duckdb

from ivm.duck.names import scope
from ivm.engine.session import Session
from ivm.errors import Error
from ivm.ingest.followers import Follower, followers_of
from ivm.sources import catalog
from ivm.sources.live import Stopped

#: Seconds between looks for new sources.
_LOOK = 0.5
#: Seconds before a failed source is tried again. They double with each failure in a row.
_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.25, 30.0

_log = logging.getLogger("ivm")


class Runner:
    """A context manager. Inside it each source has a thread, also one that is created later."""

    def __init__(self, session: Session) -> None:
        self._followers = followers_of(session)
        self._database = scope(session.con).database
        self._is_idle = self._database in session.directory.read_only
        self._con = session.con.cursor()
        self._stopping = threading.Event()
        self._running: dict[Follower, threading.Thread] = {}
        self._watcher = threading.Thread(target=self._watch, name="ivm sources", daemon=True)

    def __enter__(self) -> Self:
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        """A batch that is still arriving is undone."""
        self._stopping.set()
        self._watcher.join()
        for follower in self._running:
            self._followers.forget(follower.source)
        for thread in self._running.values():
            thread.join()
        self._con.close()

    def _watch(self) -> None:
        while not self._is_idle:
            # A source that is being created is recorded before it is known to work.
            if self._followers.changing.acquire(blocking=False):
                try:
                    with suppress(duckdb.Error):
                        self._start_new()
                finally:
                    self._followers.changing.release()
            if self._stopping.wait(_LOOK):
                return

    def _start_new(self) -> None:
        self._running = {follower: thread for follower, thread in self._running.items() if thread.is_alive()}
        for source in catalog.load(self._con, self._database):
            if (follower := self._followers.of(source)) not in self._running:
                thread = threading.Thread(target=_follow, args=(follower,), name=source.shown, daemon=True)
                self._running[follower] = thread
                thread.start()


def _follow(follower: Follower) -> None:
    backoff, last = _FIRST_BACKOFF, None
    while True:
        try:
            follower.poll(is_continuous=True)
            if last is not None:
                _log.info("%s works again", follower.source.shown)
            backoff, last = _FIRST_BACKOFF, None
            follower.pause()
        except Stopped:
            return
        except Exception as error:
            if str(error) != last:
                is_expected = isinstance(error, Error)
                _log.error(
                    "%s",
                    error if is_expected else f"{follower.source.shown}: {error}",
                    exc_info=not is_expected,
                )
            last = str(error)
            follower.stopping.wait(backoff)
            backoff = min(2 * backoff, _LONGEST_BACKOFF)
