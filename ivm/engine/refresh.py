"""The transaction of a refresh. It takes in a view and all those below it, so that they fit one snapshot."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial

from duckdb import DuckDBPyConnection

from ivm.capture import views
from ivm.duck.connection import BAD_VALUE, TooSlow, time_zone, transaction
from ivm.duck.versions import GONE
from ivm.engine.health import HealthCheck
from ivm.engine.maintainer import Maintainer, NeedsRepair
from ivm.engine.selects import select_of
from ivm.engine.subscriptions import Audience
from ivm.storage.catalog import Record
from ivm.strategies.protocol import NeedsRecount, Reading, Strategy

#: The epoch of rows that are those of no stored state.
_NO_EPOCH = -1

#: Called with the refreshed view, while the transaction is still open.
Inspector = Callable[[DuckDBPyConnection, Reading], object]


@dataclass
class Step:
    """One view's part in a refresh."""

    maintainer: Maintainer
    audiences: Sequence[Audience]
    #: The views that read this one.
    above: Sequence[Record]
    #: Whether taking in its changes has failed, perhaps on a row that has since left the table.
    has_failed: bool = False


def refresh(
    con: DuckDBPyConnection, health: HealthCheck, steps: list[Step], inspect: Inspector | None = None
) -> Reading:
    """Bring the stored states up to date, on a connection of ours. Returns the last view.

    The steps go from the bottom up, in an order that all threads share, since their locks are taken in it.
    """
    with ExitStack() as locks:
        strategies = [locks.enter_context(step.maintainer.strategy()) for step in steps]
        while True:
            after_commit: list[Callable[[], None]] = []
            step = steps[-1]
            try:
                with transaction(con):
                    for step, strategy in zip(steps, strategies, strict=True):
                        with time_zone(con, step.maintainer.plan.timezone):
                            reading = _run(con, health, step, strategy, after_commit)
                            if inspect and step is steps[-1]:
                                inspect(con, reading)
            except GONE:
                if health.is_healthy(step.maintainer.record):
                    raise
                raise NeedsRepair from None
            except TooSlow:
                continue
            except (NeedsRecount, *BAD_VALUE):
                if step.has_failed:
                    raise
                step.has_failed = True
                continue
            for action in after_commit:
                action()
            return reading


def tell_quickly(
    con: DuckDBPyConnection, health: HealthCheck, maintainer: Maintainer, audiences: Sequence[Audience]
) -> bool:
    """Give listeners a counter's value without storing it. False if that takes a refresh after all."""
    with maintainer.strategy(), suppress(*GONE, *BAD_VALUE):
        reading = maintainer.read_quickly(con).reading if maintainer.plan.ring else None
        if reading and health.is_healthy(maintainer.record):
            for audience in audiences:
                if audience.heard != reading:
                    _tell(audience, maintainer, _NO_EPOCH, reading, audience.catch_up(con, reading))
            return True
    return False


def tell_select(con: DuckDBPyConnection, steps: list[Step]) -> None:
    """Give listeners the SELECT's rows, while a bad value that it never meets keeps the state stale."""
    stack = [step.maintainer for step in steps]
    for audience in steps[-1].audiences:
        with stack[-1].strategy(), suppress(*BAD_VALUE):
            select = Reading(select_of(con, stack))
            _tell(audience, stack[-1], _NO_EPOCH, select, audience.catch_up(con, select))


def _tell(audience: Audience, maintainer: Maintainer, epoch: int, view: Reading, news: object) -> None:
    audience.epoch, audience.heard = epoch, view
    audience.record(news, maintainer.is_scalar)


def _run(
    con: DuckDBPyConnection,
    health: HealthCheck,
    step: Step,
    strategy: Strategy,
    after_commit: list[Callable[[], None]],
) -> Reading:
    maintainer, record = step.maintainer, step.maintainer.record
    if not maintainer.capture.is_live and not health.is_healthy(record):  # it is about to read the tables
        raise NeedsRepair
    maintainer.capture.fill_log(con)
    pending = maintainer.pending(con, record.layout.logged)
    if not health.is_healthy(record, pending.stamp):
        raise NeedsRepair
    pending.needs_recount = step.has_failed or pending.needs_recount
    has_moved = pending.entries or pending.needs_recount or maintainer.plan.moves
    # After a failure nobody is handed changes, for the rows as they were may be what fails.
    above = [upper for upper in step.above if has_moved and not step.has_failed and health.is_healthy(upper)]
    in_step = [each for each in step.audiences if each.epoch == pending.epoch and not step.has_failed]
    reading, changes = strategy.refresh(con, pending, wants_changes=bool(above or in_step))
    epoch = pending.consume() if has_moved else pending.epoch
    after_commit.append(partial(maintainer.stored, pending, epoch))

    rows = (changes.before.query, changes.after.query) if changes else ()
    for upper in above:
        for index in (index for index, lower in upper.layout.lower.items() if lower.id == record.id):
            views.hand_on(con, upper.layout, index, (pending.epoch, epoch), rows)
    for audience in step.audiences:
        news = audience.fetch(con, changes) if audience in in_step else audience.catch_up(con, reading)
        after_commit.append(partial(_tell, audience, maintainer, epoch, reading, news))
    if changes:
        changes.release()
    return reading
