"""A stream's hold on its database."""

import time
from typing import Any, Self

import duckdb

from ivm.cli.messages import note
from ivm.cli.opening import RETRY_SECONDS, is_wanted, open_database
from ivm.database import Database
from ivm.errors import Error

#: A stream lets go of the database when nothing has come for this long, or when another command asks.
_IDLE_SECONDS = 0.5
#: How long it then stands back at most, so that two streams take turns.
_YIELD_SECONDS = 2.0


class Lease:
    """Holds the database only while there is work, since DuckDB lets just one process open a file."""

    def __init__(self, path: str, cluster: Any) -> None:
        self._path = path
        self._cluster = cluster
        self._db: Database | None = None
        self._patient = False
        self._used = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        self._release(refresh=kind is None)

    def hold(self) -> Database:
        if self._db is None:
            self._db = open_database(self._path, self._cluster, patient=self._patient)
            self._patient, self._used = True, time.monotonic()
        return self._db

    def after_batch(self) -> None:
        self._used = time.monotonic()
        if is_wanted(self._path):
            self._release(refresh=True)
            deadline = time.monotonic() + _YIELD_SECONDS
            while is_wanted(self._path) and time.monotonic() < deadline:
                time.sleep(RETRY_SECONDS)

    def release_if_idle(self) -> None:
        if self._db is not None and (time.monotonic() - self._used > _IDLE_SECONDS or is_wanted(self._path)):
            self._release(refresh=True)

    def _release(self, *, refresh: bool) -> None:
        if (db := self._db) is not None:
            self._db = None
            with db:
                if refresh:
                    refresh_views(db)


def refresh_views(db: Database) -> None:
    """So that the next reader finds nothing pending. The rows are committed, so a failure is only told."""
    for view in db.views():
        try:
            if view.pending_changes:
                view.refresh()
        except (Error, duckdb.Error) as error:
            note(f"view {view.name} was not refreshed: {error}")
