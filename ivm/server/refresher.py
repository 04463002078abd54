"""Refreshes the views that nobody subscribes to: after writes, and by the clock for those that read it."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self

import duckdb

from ivm.clients import Name, full_name, interrupt, reads_clock
from ivm.database import Database
from ivm.errors import Error
from ivm.view import View

#: Seconds between rounds.
TICK = 1.0
#: A round that takes long is followed by a rest this many times as long, so that clients keep the processor.
_REST = 3


class Refresher:
    def __init__(self, db: Database, is_watched: Callable[[Name], bool]) -> None:
        #: Set after each commit.
        self.is_behind = True
        self._db = db
        self._is_watched = is_watched
        self._started = time.monotonic()
        #: When each view was last known to hold all that was committed.
        self._fresh: dict[Name, float] = {}
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="refresher", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        while self._thread.is_alive():
            interrupt(self._db)
            self._thread.join(0.05)
        self._db.close()

    def was_fresh(self, view: Name, when: float) -> None:
        self._fresh[view] = when

    def age(self, view: Name) -> float:
        return time.monotonic() - self._fresh.get(view, self._started)

    def _run(self) -> None:
        views: list[View] = []
        failed: set[View] = set()
        pause = 0.0
        while not self._stopping.wait(pause):
            started, was_behind, self.is_behind = time.monotonic(), self.is_behind, False
            if was_behind:
                try:
                    views = self._db.views()
                except (Error, duckdb.Error):
                    self.is_behind = True
                self._fresh = {name: self._fresh.get(name, started) for name in map(full_name, views)}
            for view in views:
                if self._is_watched(name := full_name(view)) or self._stopping.is_set():
                    continue
                is_due = was_behind or view in failed
                failed.add(view)
                with suppress(Error, duckdb.Error):  # `ivm_views` shows it
                    if is_due or reads_clock(view):
                        view.refresh()
                    failed.remove(view)
                    self.was_fresh(name, started)
            failed.intersection_update(views)
            pause = max(TICK, _REST * (time.monotonic() - started))
