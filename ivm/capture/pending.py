"""What a snapshot holds beyond a view's stored state, and the record of progress that a refresh moves on."""

import time
from datetime import UTC, datetime
from functools import cached_property

from duckdb import DuckDBPyConnection

from ivm.capture import checks, views
from ivm.capture.protocol import Capture
from ivm.duck.connection import Parsed, row
from ivm.quoting import literal
from ivm.storage.layout import ViewLayout


class Pending:
    """Good while the transaction that it was read in is open. `log` is the relation of its entries."""

    def __init__(self, con: DuckDBPyConnection, capture: Capture, log: str, parsed: Parsed) -> None:
        self._con, self._capture, self.log, layout = con, capture, log, capture.layout
        #: An epoch names one stored state.
        [(self.epoch, fence, size, self._is_stale, rows, lower)] = parsed.rows(
            con, checks.progress_sql(layout)
        )
        logged = [checks.Logged(*each) for each in parsed.rows(con, checks.by_source_sql(layout, log))]
        #: The sources' rows in that state. A change is an entry that has a weight.
        self.size = size + lower
        self.entries, self.changes = (
            sum(each.entries for each in logged),
            sum(each.changes for each in logged),
        )
        numbers = range(len(layout.sources))
        #: For each source, whether it has changes, and whether any of them is a delete.
        self.changed = tuple(any(each.source == at and each.changes for each in logged) for at in numbers)
        self.shrunk = tuple(
            any(each.source == at and each.least_weight < 0 for each in logged) for at in numbers
        )

        own = [each for each in logged if each.source not in layout.lower]
        self._rows, self._checksum = (
            size + sum(each.growth for each in own),
            sum(each.checksum for each in own),
        )
        is_mixed = any(each.least_weight < 0 for each in own) and any(
            each.greatest_weight > 0 for each in own
        )
        self._needs_checksum = (
            self._rows != rows
            or any(each.lowest_mark is not None and each.lowest_mark < fence for each in own)
            or (is_mixed and parsed.rows(con, checks.repeats_sql(layout, log))[0][0])
        )

    @property
    def is_empty(self) -> bool:
        """Whether the stored state is known to be that of the tables."""
        return not (self.entries or self._needs_checksum or self._is_stale)

    @cached_property
    def needs_recount(self) -> bool:
        """Whether the state and the log fail to explain the tables. This may scan them."""
        return bool(self._is_stale or (self._needs_checksum and is_mismatched(self._con, self._capture)))

    def consume(self) -> int:
        """Record that the state has taken in the entries, and return its new epoch.

        Of two concurrent refreshes, one conflicts here.
        """
        con, layout = self._con, self._capture.layout
        epoch = max(int(self.epoch) + 1, time.time_ns())
        if self.needs_recount:
            checksum, size = row(con, checks.table_checksum_sql(layout))
            views.catch_up(con, layout)
        else:
            checksum, size = f"checksum + {self._checksum}", self._rows
        fence = "system.main.current_transaction_id()" if self._needs_checksum else "fence"
        con.execute(
            f"UPDATE {layout.progress} SET epoch = {epoch}, fence = {fence}, last_refresh = {_now()}, "
            f"is_stale = false, checksum = {checksum}, size = {size}"
        )
        self._capture.empty_log(con, size)
        return epoch


def start_progress(con: DuckDBPyConnection, layout: ViewLayout, is_stale: bool) -> int:
    """Record the tables as they are, and return the first epoch. A stale state is yet to be computed."""
    epoch = time.time_ns()
    con.execute(
        f"CREATE TABLE {layout.progress} AS SELECT {epoch}::BIGINT AS epoch, 1::UBIGINT AS fence, "
        f"{_now()} AS last_refresh, {is_stale} AS is_stale, checksum, size "
        f"FROM ({checks.table_checksum_sql(layout)})"
    )
    if layout.lower:
        con.execute(f"CREATE TABLE {layout.below} AS {views.epochs_sql(layout)}")
    return epoch


def backlog(con: DuckDBPyConnection, capture: Capture) -> tuple[int, int]:
    """The pending changes, unchecked, and the tables' rows at the last refresh."""
    changes = f"SELECT count(nullif(weight, 0)) FROM {capture.pending_sql}"
    return row(con, f"SELECT ({changes}), size FROM {capture.layout.progress}")


def is_mismatched(con: DuckDBPyConnection, capture: Capture) -> bool:
    return bool(con.execute(capture.mismatch_sql()).fetchall())


def _now() -> str:
    # UTC without a zone: fetching a TIMESTAMPTZ into Python takes a package that we do not depend on.
    return f"{literal(datetime.now(UTC).replace(tzinfo=None).isoformat(' '))}::TIMESTAMP"
