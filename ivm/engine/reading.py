"""Makes reading a view cheap. What is not certain here is left to the stored view, which is always exact."""

from contextlib import suppress
from dataclasses import replace

import duckdb

from ivm.capture import capture_of
from ivm.capture.pending import is_mismatched
from ivm.duck.connection import BAD_VALUE, is_aborted, snapshot, transaction_id
from ivm.duck.tokens import Path
from ivm.engine.drafts import draft_again
from ivm.engine.health import Health
from ivm.engine.maintainer import Busy, Maintainer, NeedsRepair
from ivm.engine.selects import has_other_zone, has_search, select_of
from ivm.engine.session import Session
from ivm.errors import Error
from ivm.planner.plan import Plan
from ivm.storage.catalog import REVISION, Record
from ivm.strategies.protocol import Quick, Reading


def read_quickly(session: Session, path: Path, may_move: bool = True) -> tuple[Plan, Reading] | None:
    """The view that `path` means, with few statements, if nothing is unusual.

    The health check comes last, so that it also covers the log that was read. Reading a log that does not
    exist would abort the user's transaction, so the directory must be known to be current.
    """
    records = session.directory.named(path[-1])
    if len(records) != 1 or not session.surely_has_views(records[0].name.database):
        return None
    [record] = records
    if (maintainer := session.engine.maintainers.get(record.key)) is None:
        return None
    found = _from_short_log(session, maintainer)
    transaction = found.transaction
    if not found.stamp or session.stamps.get(path) != (found.stamp, record):
        glance = session.health.glance([*session.directory.below(record), record])
        if glance is None or not glance.scope.tries_first(path, record.name):
            return None
        session.stamps[path], transaction = (found.stamp, record), glance.transaction
    if found.reading:
        return maintainer.plan, found.reading
    in_transaction = transaction_id(session.con) == transaction if transaction else session.in_transaction()
    if session.can_write(record) and not in_transaction and (may_move or not moves(session, record)):
        with suppress(Busy, NeedsRepair, duckdb.TransactionException, *BAD_VALUE):
            return maintainer.plan, session.refresh(record)
    return None


def read(session: Session, record: Record) -> Reading | None:
    """A view as the user's connection sees it. Outside a transaction, as of some moment in this call."""
    if (current := session.healthy(record)) is None:
        return read_unrepaired(session, record)
    if (maintainer := session.maintainer(current)) is None:
        refresh_if_free(session, current)
        return None
    in_transaction, below = session.in_transaction(), session.directory.below(current)
    with suppress(Busy, NeedsRepair, *BAD_VALUE):
        if session.can_write(current) and not in_transaction:
            if quick := _from_short_log(session, maintainer).reading:
                return quick if session.health.is_healthy(current) else None
            with suppress(duckdb.TransactionException):
                return session.refresh(current)
        with snapshot(session.con), maintainer.strategy() as strategy:
            if session.health.is_healthy(current) and all(_is_stored(session, each) for each in below):
                pending = maintainer.pending(session.con)
                if reading := strategy.read(session.con, pending, may_fail=not in_transaction):
                    return reading
    stack = [*session.below(current), maintainer]
    is_ours = has_search(stack) or has_other_zone(session.con, stack)
    return Reading(select_of(session.con, stack)) if is_ours else None


def moves(session: Session, record: Record) -> bool:
    """Whether a view, or one below it, reads the clock."""
    maintainers = [*session.below(record), session.maintainer(record)]
    return any(maintainer.plan.moves for maintainer in maintainers if maintainer)


def read_unrepaired(session: Session, record: Record) -> Reading | None:
    """The SELECT of a view that awaits a repair. None if it is only outdated and its checksum holds."""
    is_fit = record.is_outdated and session.health.of(replace(record, signature=REVISION)) is Health.HEALTHY
    if not is_fit or is_mismatched(session.con, capture_of(record)):
        with suppress(Error):
            return Reading(select_of(session.con, [*session.below(record), draft_again(session.con, record)]))
    return None


def refresh_if_free(session: Session, record: Record) -> None:
    """Refresh before the stored view is read. It is exact anyway, so conflicts and bad values pass."""
    if session.can_write(record) and not session.in_transaction():
        with suppress(Busy, duckdb.TransactionException, *BAD_VALUE):
            session.refresh_or_repair(record)


def _is_stored(session: Session, record: Record) -> bool:
    """Whether a view's stored rows are known to follow from its sources, in the open snapshot."""
    maintainer = session.maintainer(record)
    if maintainer is None or maintainer.plan.moves or not session.health.is_healthy(record):
        return False
    return maintainer.pending(session.con).is_empty


def _from_short_log(session: Session, maintainer: Maintainer) -> Quick:
    """Nothing where subscribers need a refresh, and where an error could abort a transaction."""
    plan, record = maintainer.plan, maintainer.record
    if plan.moves or (plan.ring and plan.may_fail and session.in_transaction()):
        return Quick()
    try:
        found = maintainer.read_quickly(session.con, is_stamped=True)
        is_news = any(
            not plan.ring or each.heard != found.reading for each in session.engine.audiences(record.name)
        )
        if found.reading and is_news and (session.in_transaction() or not session.tell_quickly(record)):
            return Quick()
        return found
    except (Busy, duckdb.Error) as error:
        if isinstance(error, duckdb.InterruptException) or is_aborted(session.con):
            raise
        return Quick()
