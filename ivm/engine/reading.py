"""Makes reading a view cheap. What is not certain here is left to the stored view, which is always exact."""

from contextlib import suppress
from dataclasses import replace

import duckdb

from ivm.capture import capture_of
from ivm.capture.pending import is_mismatched
from ivm.duck.connection import BAD_VALUE, is_aborted, snapshot
from ivm.duck.names import Scope
from ivm.duck.tokens import Path
from ivm.engine.drafts import draft_again
from ivm.engine.health import Health
from ivm.engine.maintainer import Busy, Maintainer, NeedsRepair
from ivm.engine.session import Session
from ivm.errors import Error
from ivm.planner.plan import Plan
from ivm.storage.catalog import REVISION, Record
from ivm.strategies.protocol import Reading


def read_quickly(session: Session, path: Path) -> tuple[Plan, Reading] | None:
    """The view that `path` means, in two small statements, if nothing is unusual.

    The health check comes last, so that it also covers the log that was read. Reading a log that does not
    exist would abort the user's transaction, so the directory must be known to be current.
    """
    records = session.directory.named(path[-1])
    if len(records) != 1 or not session.directory_is_current():
        return None
    maintainer = session.engine.maintainers.get(records[0].key)
    if maintainer is not None and (found := _from_short_log(session, maintainer)):
        reading, here = found
        if here.tries_first(path, records[0].name) and session.health.is_healthy_and_visible(records[0]):
            return maintainer.plan, reading
    return None


def read(session: Session, record: Record) -> Reading | None:
    """A view as the user's connection sees it. Outside a transaction, as of some moment in this call."""
    if (current := session.healthy(record)) is None:
        return read_unrepaired(session, record)
    if (maintainer := session.maintainer(current)) is None:
        refresh_if_free(session, current)
        return None
    in_transaction = session.in_transaction()
    with suppress(Busy, NeedsRepair, *BAD_VALUE):
        if session.can_write(current) and not in_transaction:
            if found := _from_short_log(session, maintainer):
                return found[0] if session.health.is_healthy(current) else None
            with suppress(duckdb.TransactionException):
                return session.refresh(current)
        with snapshot(session.con), maintainer.strategy() as strategy:
            if session.health.is_healthy(current):
                pending = maintainer.pending(session.con)
                return strategy.read(session.con, pending, may_fail=not in_transaction)
    return None


def read_unrepaired(session: Session, record: Record) -> Reading | None:
    """The SELECT of a view that awaits a repair. None if it is only outdated and its checksum holds."""
    is_fit = record.is_outdated and session.health.of(replace(record, signature=REVISION)) is Health.HEALTHY
    if not is_fit or is_mismatched(session.con, capture_of(record)):
        with suppress(Error):
            return Reading(draft_again(session.con, record).select)
    return None


def refresh_if_free(session: Session, record: Record) -> None:
    """Refresh before the stored view is read. It is exact anyway, so conflicts and bad values pass."""
    if session.can_write(record) and not session.in_transaction():
        with suppress(Busy, duckdb.TransactionException, *BAD_VALUE):
            session.refresh_or_repair(record)


def _from_short_log(session: Session, maintainer: Maintainer) -> tuple[Reading, Scope] | None:
    """None for a view with subscribers, who need a refresh, and where an error could abort a transaction."""
    if maintainer.record.name.key in session.engine.subscribers:
        return None
    if maintainer.plan.may_fail and session.in_transaction():
        return None
    try:
        return maintainer.read_quickly(session.con)
    except (Busy, duckdb.Error) as error:
        if isinstance(error, duckdb.InterruptException) or is_aborted(session.con):
            raise
        return None
