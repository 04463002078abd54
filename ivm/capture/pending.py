"""What a snapshot holds beyond a view's stored state, and the record of progress that a refresh moves on."""

import time
from datetime import UTC, datetime
from functools import cached_property

from duckdb import DuckDBPyConnection

from ivm.capture import checks, views
from ivm.capture.protocol import Capture
from ivm.duck.connection import row
from ivm.quoting import literal
from ivm.storage.layout import ViewLayout


class Pending:
    """Good while the transaction that it was read in is open. `log` is the relation of its entries."""

    def __init__(self, con: DuckDBPyConnection, capture: Capture, log: str) -> None:
        self._con, self._capture, self.log = con, capture, log
        summary = row(
            con,
            "SELECT epoch, entries, changes, needs_checksum, is_stale, size, lower_size "
            f"FROM ({checks.summary_sql(capture.layout, log)})",
        )
        #: An epoch names one stored state, and `size` is the sources' rows then. A change has a weight.
        self.epoch, self.entries, self.changes, self._needs_checksum, self._is_stale = summary[:5]
        self._table_size, self.size = summary[5], summary[5] + summary[6]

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
            added, grown = row(con, checks.log_checksum_sql(layout))
            checksum, size = f"checksum + {added}", self._table_size + grown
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
