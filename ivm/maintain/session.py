"""One of a user's connections, and the refreshes and repairs that are made on its behalf.

They never run in the user's transaction, where a conflict would undo the user's own writes. Each has a
transaction of its own, on a spare connection.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakSet

import duckdb
from duckdb import DuckDBPyConnection

from ivm.errors import Error
from ivm.maintain import lifecycle
from ivm.maintain.directory import Directory
from ivm.maintain.displaced import Displaced
from ivm.maintain.maintainer import BAD_VALUE, Busy, Maintainer, Unsound
from ivm.maintain.repeated import RepeatedReads
from ivm.maintain.ring import Measures
from ivm.maintain.subscriptions import Watch
from ivm.storage import catalog, progress
from ivm.storage.catalog import Record
from ivm.storage.connection import open_transaction, scope, searching, transaction
from ivm.storage.format import SCHEMA
from ivm.storage.health import Surveyor

#: After a writer has looked at the logs, it goes this many times as long without looking.
_TIDY_PAUSE = 50
#: It refreshes a view whose log has more entries than this, and than this fraction of the tables' rows.
_LONG_LOG, _LONG_LOG_FRACTION = 20_000, 0.25
#: Seconds to wait for another thread's change to the catalog. After that, DuckDB reports any conflict.
_CATALOG_PATIENCE = 30

_log = logging.getLogger("ivm")

#: The sessions whose change to some list of views is not yet committed or undone.
_unsettling: "WeakSet[Session]" = WeakSet()


@dataclass
class Shared:
    """What the cursors of one `Database` have in common."""

    cluster: Any
    maintainers: dict[tuple[str, str], Maintainer] = field(default_factory=dict)
    #: By the key of the view's name.
    watches: dict[tuple[str, str, str], Watch] = field(default_factory=dict)
    #: The last errors that have been stored, by the key of the view's record.
    errors: dict[tuple[str, str], str | None] = field(default_factory=dict)
    catalog_lock: threading.RLock = field(default_factory=threading.RLock)


class Session:
    def __init__(self, con: DuckDBPyConnection, shared: Shared) -> None:
        self.con = con
        self.shared = shared
        self.surveyor = Surveyor(con)
        #: Whether the directory was read, or a view changed, in a transaction that may still be open.
        self.provisional = False
        self.repeated_reads = RepeatedReads(con)
        self._directory: Directory | None = None
        self._next_tidy = 0.0
        self.displaced = Displaced()

    @cached_property
    def spare(self) -> "Session":
        return Session(self.con.cursor(), self.shared)

    @property
    def directory(self) -> Directory:
        if self._directory is None or self._directory.loaded != Directory.generation:
            return self.reload()
        return self._directory

    def reload(self) -> Directory:
        self._directory = directory = Directory(self.con)
        self.provisional = self.in_transaction()
        if not self.provisional:
            _unsettling.discard(self)
            kept = {record.key for record in directory.records}
            self.surveyor.forget(kept)
            for key in self.shared.maintainers.keys() - kept:
                if gone := self.shared.maintainers.pop(key, None):
                    gone.discard()
        return directory

    def is_settled(self) -> bool:
        """Whether the views of the directory are known to be those of this connection's snapshot."""
        return not _unsettling and not self.provisional and self.directory.loaded == Directory.generation

    def in_transaction(self) -> bool:
        return open_transaction(self.con) is not None

    def may_have_triggers(self) -> bool:
        """Whether a view may capture by triggers. Runs no statement, so an aborted transaction can ask."""
        return self._directory is None or any(record.has_triggers for record in self._directory.records)

    def can_write(self, record: Record) -> bool:
        return record.name.database not in self.directory.read_only

    def maintainer(self, record: Record) -> Maintainer | None:
        """None if the stored SQL is not what this release makes of the definition and the tables."""
        maintainer = self.shared.maintainers.get(record.key)
        if maintainer is None:
            try:
                draft = lifecycle.draft_again(self.spare.con, record)
            except (duckdb.CatalogException, duckdb.BinderException, Error):
                return None
            if not lifecycle.fits(draft, record):
                return None
            new = Maintainer(record, draft.plan, draft.options, self.shared.cluster)
            maintainer = self.shared.maintainers.setdefault(record.key, new)
        maintainer.record = record
        return maintainer

    def refresh(self, record: Record) -> Measures | None:
        """Take in what others have committed. Raises `Unsound`, or DuckDB's error on a conflict."""
        if (maintainer := self.maintainer(record)) is None:
            raise Unsound
        watch = self.shared.watches.get(record.name.key)
        with self._reporting(record, "refreshed"):
            measures = maintainer.refresh(self.spare.con, self.spare.surveyor, watch)
        if watch is not None:
            watch.deliver()
        return measures

    def refresh_or_repair(self, record: Record) -> None:
        """Refresh a view. It is repaired if need be, unless that could fail the user's transaction."""
        try:
            self.refresh(record)
        except Unsound:
            if not self.in_transaction() and (repaired := self.repair(record)):
                with suppress(Unsound):
                    self.refresh(repaired)

    def repair(self, record: Record) -> Record | None:
        """The view after a repair, or None if it has been dropped. The user has no transaction open."""
        try:
            with self._reporting(record, "repaired"), self.changing_catalog():
                maintainer = lifecycle.repair(
                    self.spare.con, self.spare.surveyor, record, self.shared.cluster
                )
        except duckdb.TransactionException:
            maintainer = None  # somebody else is at it
        if maintainer is not None:
            self.adopt(maintainer)
        return self.directory.get(record.name if maintainer is None else maintainer.record.name)

    def repair_all(self) -> None:
        """Mend what other clients have broken. A view that cannot be mended says so when it is read."""
        for record in self.directory.records:
            unsound = self.can_write(record) and not self.surveyor.is_sound(record)
            if unsound and not self.in_transaction():
                with suppress(Error, duckdb.Error):
                    self.repair(record)

    def adopt(self, maintainer: Maintainer) -> None:
        """Keep the maintainer of a view just installed, and settle the doubt that it starts with."""
        self.shared.maintainers[maintainer.record.key] = maintainer
        with suppress(Unsound, duckdb.TransactionException, *BAD_VALUE):
            self.refresh(maintainer.record)

    @contextmanager
    def _reporting(self, record: Record, action: str) -> Iterator[None]:
        """Log an error, and show it in `ivm_views` until the next success. A conflict is no error."""
        try:
            yield
        except (duckdb.TransactionException, duckdb.InterruptException, Busy):
            raise
        except (Error, duckdb.Error) as error:
            message = lifecycle.first_line(error)
            if self.shared.errors.get(record.key) != message:
                _log.error("materialized view %s was not %s: %s", record.name.shown, action, message)
                self._store_error(record, message)
            raise
        if self.shared.errors.get(record.key, record.last_error) is not None:
            self._store_error(record, None)

    def _store_error(self, record: Record, message: str | None) -> None:
        try:
            with transaction(self.spare.con):
                catalog.store_error(self.spare.con, record, message)
        except duckdb.Error as error:
            _log.debug("the last error of %s was not stored: %s", record.name.shown, error)
        else:
            self.shared.errors[record.key] = message

    @contextmanager
    def changing_catalog(self) -> Iterator[None]:
        """Threads take turns at the catalog, where they would conflict."""
        _unsettling.add(self)
        try:
            with self.catalog_turn():
                yield
        finally:
            Directory.outdate_all()
            self.provisional = True
            with suppress(duckdb.Error):
                if not self.in_transaction():
                    self.transaction_ended()

    @contextmanager
    def catalog_turn(self) -> Iterator[None]:
        locked = self.shared.catalog_lock.acquire(timeout=_CATALOG_PATIENCE)
        try:
            yield
        finally:
            if locked:
                self.shared.catalog_lock.release()

    @contextmanager
    def reaching_logs(self, databases: set[str]) -> Iterator[None]:
        """Let writes to attached databases find their logs, which a trigger seeks in the writer's path.

        Meanwhile `database.table` does not mean that database's schema `main`.
        """
        directory = self.directory
        databases = databases & {record.name.database for record in directory.records if record.has_triggers}
        if not directory.has_attached or not databases or databases == {(here := scope(self.con)).database}:
            yield
            return
        added = [(database, SCHEMA) for database in sorted(databases)]
        schemas = here.schemas()
        with searching(self.con, [*dict.fromkeys([*schemas, *added]), schemas[-1]]):
            yield

    def transaction_ended(self) -> None:
        self.displaced.transaction_ended()
        if self.provisional:
            self.provisional = False
            Directory.outdate_all()
            _unsettling.discard(self)

    def notify(self) -> None:
        """After a write or a commit: refresh the views that have subscribers. The write stands regardless."""
        for record in self.directory.records:
            if record.name.key in self.shared.watches and self.can_write(record):
                with suppress(Error, duckdb.Error):
                    self.refresh_or_repair(record)

    def tidy(self) -> None:
        """After a write: keep the logs short for a user who never reads. The user's result is left alone."""
        directory, start = self._directory, time.monotonic()
        if directory is None or start < self._next_tidy:
            return
        useful = 0.0
        for record in directory.records:
            if (maintainer := self.shared.maintainers.get(record.key)) and maintainer.seen_short:
                maintainer.seen_short = False
            elif record.has_triggers and record.name.database not in directory.read_only:
                with suppress(Unsound, Error, duckdb.Error):
                    changes, size = progress.backlog(self.spare.con, record.layout, record.layout.log)
                    watched = record.name.key in self.shared.watches
                    if not watched and changes > max(_LONG_LOG, _LONG_LOG_FRACTION * size):
                        before = time.monotonic()
                        self.refresh_or_repair(record)
                        useful += time.monotonic() - before
        now = time.monotonic()
        self._next_tidy = now + _TIDY_PAUSE * (now - start - useful)

    def write_back(self) -> None:
        """Store what reads have counted and put off storing."""
        for maintainer in list(self.shared.maintainers.values()):
            if maintainer.deferred:
                with suppress(Unsound, Error, duckdb.Error):
                    self.refresh(maintainer.record)

    def close(self) -> None:
        self.transaction_ended()
        if spare := self.__dict__.pop("spare", None):
            spare.con.close()
