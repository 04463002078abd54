"""Refreshes the views in the background: soon after writes, and by the clock for those that read it."""

import logging
import threading
import time
from contextlib import suppress
from typing import Self

import duckdb

from ivm.clients import interrupt
from ivm.database import Database
from ivm.errors import Error

#: Seconds between rounds when nothing is written.
_TICK = 1.0
#: After a round it rests this many times as long as the round took, so that writers keep the processor.
_REST = 10

_log = logging.getLogger("ivm")


class Refresher:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._written = threading.Event()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="refresher", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._written.set()
        while self._thread.is_alive():
            interrupt(self._db)
            self._thread.join(0.05)
        self._db.close()

    def wake(self) -> None:
        self._written.set()

    def _run(self) -> None:
        while not self._stopping.is_set():
            self._written.clear()
            started = time.monotonic()
            with suppress(Error, duckdb.Error):
                for view in self._db.views():
                    with suppress(Error, duckdb.Error):  # `ivm_views` shows it
                        view.refresh()
            self._stopping.wait(min(_REST * (time.monotonic() - started), _TICK))
            self._written.wait(_TICK)
