"""One of a user's connections, and the refreshes and repairs that are made on its behalf.

They never run in the user's transaction, where a conflict would undo the user's own writes. Each has a
transaction of its own, on a background connection.
"""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from weakref import ref

import duckdb
from duckdb import DuckDBPyConnection

from ivm.capture import capture_of, pools
from ivm.capture.pending import backlog
from ivm.duck.connection import BAD_VALUE, listing, open_transaction, transaction
from ivm.duck.lookups import widen_lookups
from ivm.duck.names import scope, searching
from ivm.duck.tokens import Path
from ivm.duck.versions import GONE, watch
from ivm.engine import install, macro
from ivm.engine.directory import Directory
from ivm.engine.drafts import draft_again
from ivm.engine.engine import Engine
from ivm.engine.health import HealthCheck
from ivm.engine.maintainer import Busy, Maintainer, NeedsRepair
from ivm.engine.overview import store_error
from ivm.engine.refresh import Inspector, Step, refresh, tell_quickly, tell_select
from ivm.errors import Error, first_line
from ivm.storage.catalog import Record
from ivm.storage.format import SCHEMA, own
from ivm.strategies.protocol import Reading

#: After measuring the logs, a writer pauses this many times as long as that took before it does so again.
_LOG_CHECK_PAUSE = 50
#: It refreshes a view whose log has more entries than this, and than this fraction of the tables' rows.
_LONG_LOG, _LONG_LOG_FRACTION = 20_000, 0.25
#: Seconds to wait for another thread's change to the catalog. After that, DuckDB reports any conflict.
_CATALOG_PATIENCE = 30

_log = logging.getLogger("ivm")


class Session:
    def __init__(self, con: DuckDBPyConnection, engine: Engine, is_background: bool = False) -> None:
        self.con = con
        self.engine, self._clock = engine, engine.clock
        self.health = HealthCheck(con)
        #: Whether the directory was read, or a view changed, in a transaction that may still be open.
        self.saw_uncommitted = False
        #: For a name: the view that it meant and that was healthy, under the stamp of a quick read.
        self.stamps: dict[Path, tuple[str | None, Record]] = {}
        self._directory: Directory | None = None
        self._next_log_check = 0.0
        self._clock.connections.add(con)
        watch(con, _format_table if is_background else partial(_sure_table, ref(self)))
        if is_background:
            widen_lookups(con)
        else:
            macro.provide(con)

    @cached_property
    def background(self) -> "Session":
        return Session(self.con.cursor(), self.engine, is_background=True)

    @property
    def directory(self) -> Directory:
        if self._directory is None or self._directory.loaded != self._clock.generation:
            return self.reload()
        return self._directory

    def reload(self) -> Directory:
        self._directory = directory = Directory(self.con, self._clock.generation)
        self.saw_uncommitted, self.stamps = self.in_transaction(), {}
        if not self.saw_uncommitted:
            self._clock.uncommitted.discard(self.con)
            kept = {record.key for record in directory.records}
            self.health.forget(kept)
            for key in self.engine.maintainers.keys() - kept:
                if gone := self.engine.maintainers.pop(key, None):
                    gone.close()
        return directory

    def directory_is_current(self) -> bool:
        """Whether the views of the directory are known to be those of this connection's snapshot."""
        may_differ = self._clock.uncommitted or self.saw_uncommitted
        return (
            not may_differ
            and self._directory is not None
            and self._directory.loaded == self._clock.generation
        )

    def surely_has_views(self, database: str) -> bool:
        """Whether our tables there can be read with no error, which would abort the user's transaction."""
        if not self.directory_is_current() or database not in self.directory.with_views:
            return False
        if not self.directory.has_attached:
            return True
        # A plain client may have detached it.
        return bool(listing(self.con, "tables", "1", database=database, schema=SCHEMA, table="format"))

    def in_transaction(self) -> bool:
        return open_transaction(self.con) is not None

    def may_have_triggers(self) -> bool:
        """Whether a view may capture by triggers. Runs no statement, so an aborted transaction can ask."""
        return self._directory is None or bool(self._directory.with_triggers)

    def can_write(self, record: Record) -> bool:
        return record.name.database not in self.directory.read_only

    def maintainer(self, record: Record) -> Maintainer | None:
        """None if the stored SQL is not what this release makes of the definition and the tables."""
        maintainer = self.engine.maintainers.get(record.key)
        if maintainer is None:
            try:
                draft = draft_again(self.background.con, record)
            except (duckdb.CatalogException, duckdb.BinderException, Error):
                return None
            if not draft.fits(record):
                return None
            new = Maintainer(record, draft.plan, draft.options, self.engine.cluster)
            maintainer = self.engine.maintainers.setdefault(record.key, new)
        maintainer.record = record
        return maintainer

    def below(self, record: Record) -> list[Maintainer]:
        """Those of the views that one reads, at any depth and from the bottom up."""
        return list(filter(None, map(self.maintainer, self.directory.below(record))))

    def refresh(self, record: Record, inspect: Inspector | None = None) -> Reading:
        """Take in what others have committed. Raises `NeedsRepair`, or DuckDB's error on a conflict."""
        directory, steps = self.directory, []
        for each in [*directory.below(record), record]:
            if (maintainer := self.maintainer(each)) is None:
                raise NeedsRepair
            steps.append(Step(maintainer, self.engine.audiences(each.name), directory.above(each)))
        try:
            with self._reporting(record, "refreshed"):
                self.background._share_out(step.maintainer.record for step in steps)
                return refresh(self.background.con, self.background.health, steps, inspect)
        except BAD_VALUE:
            tell_select(self.background.con, steps)
            raise
        finally:
            for audience in (audience for step in steps for audience in step.audiences):
                audience.deliver()

    def _share_out(self, records: Iterable[Record]) -> None:
        """Empty the pools of these views, unless another connection is at it or is changing the views."""
        for pool in {pool.log: pool for record in records for pool in record.layout.pools.values()}.values():
            with suppress(duckdb.TransactionException, *GONE):
                if pools.has_entries(self.con, pool):
                    everyone = self.directory.records
                    with transaction(self.con):
                        if pools.has_entries(self.con, pool) and self.directory_is_current():
                            pools.share_out(self.con, pool, everyone)

    def refresh_or_repair(self, record: Record) -> None:
        """Refresh a view. It is repaired if need be, unless that could fail the user's transaction."""
        try:
            self.refresh(record)
        except NeedsRepair:
            if not self.in_transaction() and (repaired := self._repair_stack(record)):
                with suppress(NeedsRepair):
                    self.refresh(repaired)

    def _repair_stack(self, record: Record) -> Record | None:
        for lower in self.reload().below(record) if record.views else ():
            if not self.health.is_healthy(lower) or self.maintainer(lower) is None:
                self.repair(lower)
        return self.repair(record)

    def repair(self, record: Record) -> Record | None:
        """The view after a repair, or None if it has been dropped. The user has no transaction open."""
        if not listing(self.background.con, "databases", "1", database=record.name.database):
            self.catalog_changed()  # a plain client has detached it
            return None
        try:
            with self._reporting(record, "repaired"), self.changing_catalog():
                con = self.background.con
                with install.changing(con, record.name.database):
                    maintainer = install.repair(con, self.background.health, record, self.engine.cluster)
        except duckdb.TransactionException:
            maintainer = None  # another connection is repairing it
        if maintainer is not None:
            self.register(maintainer)
        return self.directory.get(record.name if maintainer is None else maintainer.record.name)

    def healthy(self, record: Record) -> Record | None:
        """The view as it is after any repair that is possible now, or None if it cannot be trusted."""
        below = [self._healthy(lower) for lower in self.directory.below(record)]
        return self._healthy(record) if all(below) else None

    def _healthy(self, record: Record) -> Record | None:
        if self.health.is_healthy(record):
            return record
        current = self.reload().get(record.name)
        if current is not None and not self.health.is_healthy(current):
            if not self.can_write(current) or self.in_transaction():
                return None
            current = self.repair(current)
        return current if current is not None and self.health.is_healthy(current) else None

    def exists(self, record: Record) -> bool:
        return self.health.exists(record)

    def repair_all(self) -> None:
        """Mend what other clients have broken. A view that cannot be mended says so when it is read."""
        for record in self.directory.bottom_up:
            is_broken = self.can_write(record) and not self.health.is_healthy(record)
            if is_broken and not self.in_transaction():
                with suppress(Error, duckdb.Error):
                    self.repair(record)

    def register(self, maintainer: Maintainer) -> None:
        """Register a view that was just installed, and run its first refresh, which verifies the log."""
        self.engine.maintainers[maintainer.record.key] = maintainer
        with suppress(NeedsRepair, duckdb.TransactionException, *BAD_VALUE):
            self.refresh(maintainer.record)

    @contextmanager
    def _reporting(self, record: Record, action: str) -> Iterator[None]:
        """Log an error, and show it in `ivm_views` until the next success. A conflict is no error."""
        try:
            yield
        except (duckdb.TransactionException, duckdb.InterruptException, Busy):
            raise
        except (Error, duckdb.Error) as error:
            message = first_line(error)
            if self.engine.errors.get(record.key) != message:
                _log.error("materialized view %s was not %s: %s", record.name.shown, action, message)
                self._store_error(record, message)
            raise
        if self.engine.errors.get(record.key, record.last_error) is not None:
            self._store_error(record, None)

    def _store_error(self, record: Record, message: str | None) -> None:
        try:
            with transaction(self.background.con):
                store_error(self.background.con, record, message)
        except duckdb.Error as error:
            _log.debug("the last error of %s was not stored: %s", record.name.shown, error)
        else:
            self.engine.errors[record.key] = message

    @contextmanager
    def changing_catalog(self) -> Iterator[None]:
        """Around a change to the list of views: holds the catalog lock, and tells the other connections."""
        self._clock.uncommitted.add(self.con)
        try:
            with self.catalog_locked():
                yield
        finally:
            self.catalog_changed()
            self.saw_uncommitted = True
            with suppress(duckdb.Error):
                if not self.in_transaction():
                    self.transaction_ended()

    @contextmanager
    def catalog_locked(self) -> Iterator[None]:
        locked = self.engine.catalog_lock.acquire(timeout=_CATALOG_PATIENCE)
        try:
            yield
        finally:
            if locked:
                self.engine.catalog_lock.release()

    @contextmanager
    def reaching_logs(self, databases: set[str]) -> Iterator[None]:
        """Let writes to attached databases find their logs, which a trigger seeks in the writer's path.

        Meanwhile `database.table` does not mean that database's schema `main`.
        """
        directory = self.directory
        databases = databases & {record.name.database for record in directory.with_triggers}
        if not directory.has_attached or not databases or databases == {(here := scope(self.con)).database}:
            yield
            return
        added = [(database, SCHEMA) for database in sorted(databases)]
        schemas = here.schemas()
        with searching(self.con, [*dict.fromkeys([*schemas, *added]), schemas[-1]]):
            yield

    def catalog_changed(self) -> None:
        self._clock.generation += 1

    def transaction_ended(self) -> None:
        if self.saw_uncommitted:
            self.saw_uncommitted = False
            self.catalog_changed()
            self._clock.uncommitted.discard(self.con)

    def notify(self) -> None:
        """After a write or a commit: refresh the views that have subscribers. The write stands regardless."""
        self.engine.last_notified = time.monotonic()
        if self.engine.on_commit is not None:
            self.engine.on_commit()
            return
        for record in self.directory.records:
            if record.name.key in self.engine.subscribers and self.can_write(record):
                with suppress(Error, duckdb.Error):
                    if not self.tell_quickly(record):
                        self.refresh_or_repair(record)

    def tell_quickly(self, record: Record) -> bool:
        """Bring a view's listeners up to date without a write, if its counter can."""
        maintainer = self.engine.maintainers.get(record.key)
        if maintainer is None or self.engine.errors.get(record.key):
            return False
        audiences = self.engine.audiences(record.name)
        is_told = tell_quickly(self.background.con, self.background.health, maintainer, audiences)
        for audience in audiences:
            audience.deliver()
        return is_told

    def refresh_long_logs(self) -> None:
        """After a write: keep the logs short for a user who never reads. The user's result is left alone."""
        directory, start = self._directory, time.monotonic()
        if directory is None or start < self._next_log_check:
            return
        useful = 0.0
        for record in directory.records:
            if (maintainer := self.engine.maintainers.get(record.key)) and maintainer.log_was_short:
                maintainer.log_was_short = False
            elif capture_of(record).is_live and record.name.database not in directory.read_only:
                with suppress(NeedsRepair, Error, duckdb.Error):
                    changes, size = backlog(self.background.con, capture_of(record))
                    watched = record.name.key in self.engine.subscribers
                    if not watched and changes > max(_LONG_LOG, _LONG_LOG_FRACTION * size):
                        before = time.monotonic()
                        self.refresh_or_repair(record)
                        useful += time.monotonic() - before
        now = time.monotonic()
        self._next_log_check = now + _LOG_CHECK_PAUSE * (now - start - useful)

    def write_back(self) -> None:
        """Store the changes that reads have taken in without a write."""
        for maintainer in list(self.engine.maintainers.values()):
            if maintainer.has_unstored_changes:
                with suppress(NeedsRepair, Error, duckdb.Error):
                    self.refresh(maintainer.record)

    def close(self) -> None:
        self.transaction_ended()
        if background := self.__dict__.pop("background", None):
            background.con.close()


def _format_table(database: str) -> str:
    return own(database, "format")


def _sure_table(weak: "ref[Session]", database: str) -> str | None:
    """That table is dropped with a database's last view."""
    session = weak()
    return _format_table(database) if session and session.surely_has_views(database) else None
