"""`apply` and `follow`: their transaction, and what the views need around it."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import duckdb
import pyarrow as pa

from ivm.maintain import reading, trace
from ivm.maintain.apply import ChangeError, stage_changes
from ivm.maintain.follow import by_key, key_name, pending_changes
from ivm.maintain.session import Session
from ivm.storage.catalog import Record
from ivm.storage.connection import all_or_nothing, snapshot
from ivm.storage.ranges import FollowConflict

#: Seconds between the tries of a follower that conflicts with another.
_RETRIES = (0.01, 0.05, 0.25, 1.0)


@dataclass(frozen=True)
class Format:
    """How to read a table of changes."""

    table: str | None
    op_column: str | None
    relation_column: str | None
    skip_absent: bool


def apply(session: Session, changes: pa.Table, form: Format, traced: Record | None) -> pa.Table | int:
    """The trace, if there is a view to trace, and otherwise the number of changes applied."""
    if traced is not None:
        traced = reading.sound(session, traced) or traced
        trace.check_traceable(session, traced)
    return _write(session, lambda: changes, form, traced)


def follow(session: Session, changelog: str, order_by: str, form: Format) -> int:
    taken: list[pa.Table] = []

    def take() -> pa.Table:
        names = (form.table, form.op_column, form.relation_column)
        taken[:] = [pending_changes(session.con, changelog, order_by, *names)]
        return taken[0]

    try:
        for pause in _RETRIES if not session.in_transaction() else ():
            try:
                return int(_write(session, take, form, None, order_by))
            except (FollowConflict, duckdb.TransactionException):
                time.sleep(pause)
        return int(_write(session, take, form, None, order_by))
    except ChangeError as error:
        raise by_key(error, taken[0], changelog, order_by) from None


def _write(
    session: Session,
    take: Callable[[], pa.Table],
    form: Format,
    traced: Record | None,
    order_by: str | None = None,
) -> pa.Table | int:
    """A fault found before the first write leaves a user's transaction usable, unless `take` has written."""
    con = session.con
    with ExitStack() as search_path, all_or_nothing(con) if order_by is not None else snapshot(con):
        changes = take()
        key = None if order_by is None else key_name(changes.column_names, order_by)
        with stage_changes(con, changes, **vars(form), order_by=key) as staged:
            result = None if traced is None else trace.by_counter(session, traced, staged, len(changes))
            # The path is put back after the transaction: a failed one runs no statement.
            search_path.enter_context(session.reaching_logs({target.database for target in staged.targets}))
            with all_or_nothing(con):
                if traced is not None and result is None:
                    result = trace.by_writing(session, traced, staged, len(changes))
                else:
                    staged.write()
    session.notify()
    session.tidy()
    if result is None:
        return staged.count
    return result.replace_schema_metadata({"skipped": str(staged.skipped)}) if staged.skipped else result
