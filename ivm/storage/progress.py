"""How far a view's stored state has got, and the write-back that moves it on."""

import time
from dataclasses import dataclass
from datetime import UTC, datetime

from duckdb import DuckDBPyConnection

from ivm.quoting import literal
from ivm.storage import log_checks
from ivm.storage.catalog import Record
from ivm.storage.connection import row
from ivm.storage.layout import Layout

#: Rows of `seen` that are tolerated beyond twice the tables' size.
_SEEN_SLACK = 1024


@dataclass(frozen=True)
class Status:
    """A view in one snapshot."""

    #: Names the stored state. No two states have the same, even in copies of the file.
    epoch: int
    #: Rows in the tables at the last refresh.
    size: int
    #: Entries in the log, and how many of them are changes.
    entries: int
    changes: int
    #: Whether the log may be wrong.
    in_doubt: bool
    #: Whether the state is yet to be computed.
    is_stale: bool

    @property
    def is_current(self) -> bool:
        """Whether the stored state is known to be that of the tables."""
        return not (self.entries or self.in_doubt or self.is_stale)


def create(con: DuckDBPyConnection, layout: Layout, is_stale: bool) -> int:
    """Record the tables as they are. Returns the epoch of the state."""
    epoch = time.time_ns()
    con.execute(
        f"CREATE TABLE {layout.progress} AS SELECT {epoch}::BIGINT AS epoch, 1::UBIGINT AS fence, "
        f"{_now()} AS last_refresh, {is_stale} AS is_stale, checksum, size FROM ({layout.table_checksum()})"
    )
    return epoch


def status(con: DuckDBPyConnection, layout: Layout, log: str) -> Status:
    summary = log_checks.summary_sql(layout, log)
    return Status(
        *row(con, f"SELECT epoch, size, entries, changes, needs_checksum, is_stale FROM ({summary})")
    )


def backlog(con: DuckDBPyConnection, layout: Layout, log: str) -> tuple[int, int]:
    """The changes in the log, and the tables' rows at the last refresh. Reads none of the tables."""
    changes, size = row(
        con, f"SELECT (SELECT count(nullif(weight, 0)) FROM {log}), size FROM {layout.progress}"
    )
    return changes, size


def has_drifted(con: DuckDBPyConnection, layout: Layout) -> bool:
    """Whether the log fails to explain the tables. This scans them."""
    return bool(con.execute(log_checks.mismatch_sql(layout)).fetchall())


def stage_difference(con: DuckDBPyConnection, layout: Layout) -> None:
    """Fill the log of a view that has no triggers."""
    con.execute(f"INSERT INTO {layout.log} BY NAME {layout.difference()}")


def advance(con: DuckDBPyConnection, record: Record, before: Status, drifted: bool) -> int:
    """Consume the log entries of this snapshot, and return the new epoch.

    Of two concurrent refreshes, one conflicts here.
    """
    layout = record.layout
    epoch = max(before.epoch + 1, time.time_ns())
    if drifted:
        checksum, size = row(con, layout.table_checksum())
        sums = f"checksum = {checksum}, size = {size}"
    else:
        checksum, size = row(con, layout.log_checksum())
        sums = f"checksum = checksum + {checksum}, size = size + {size}"
    fence = "system.main.current_transaction_id()" if before.in_doubt else "fence"
    con.execute(
        f"UPDATE {layout.progress} SET epoch = {epoch}, fence = {fence}, last_refresh = {_now()}, "
        f"is_stale = false, {sums}"
    )
    if not record.has_triggers:
        con.execute(f"INSERT INTO {layout.seen} SELECT * FROM {layout.log}")
        if row(con, f"SELECT count(*) FROM {layout.seen}")[0] > 2 * (before.size + size) + _SEEN_SLACK:
            see_tables(con, layout)
    con.execute(f"DELETE FROM {layout.log}")
    return epoch


def see_tables(con: DuckDBPyConnection, layout: Layout) -> None:
    """Set the last seen state to the tables as they are."""
    con.execute(f"DELETE FROM {layout.seen}")
    for entries in layout.all_entries():
        con.execute(f"INSERT INTO {layout.seen} BY NAME {entries}")


def _now() -> str:
    # UTC without a zone: fetching a TIMESTAMPTZ into Python takes a package that we do not depend on.
    return f"{literal(datetime.now(UTC).replace(tzinfo=None).isoformat(' '))}::TIMESTAMP"
