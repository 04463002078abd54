"""How far a view's stored state has got, and the write-back that moves it on."""

import time
from dataclasses import dataclass
from datetime import UTC, datetime

from duckdb import DuckDBPyConnection

from ivm.quoting import literal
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
    #: Whether the log has an entry that DuckDB may have got wrong.
    in_doubt: bool


def create(con: DuckDBPyConnection, layout: Layout) -> int:
    """Record that the stored state is that of the tables as they are. Returns its epoch."""
    epoch = time.time_ns()
    con.execute(
        f"CREATE TABLE {layout.progress} AS SELECT {epoch}::BIGINT AS epoch, 1::UBIGINT AS fence, "
        f"{_now()} AS last_refresh, checksum, size FROM ({layout.table_checksum()})"
    )
    return epoch


def status(con: DuckDBPyConnection, layout: Layout, log: str) -> Status:
    return Status(
        *row(
            con,
            "SELECT epoch, size, entries, changes, coalesce(lowest_mark < fence, false) "
            f"FROM {layout.progress}, "
            "(SELECT count(*) AS entries, count(nullif(weight, 0)) AS changes, min(mark) AS lowest_mark "
            f"FROM {log})",
        )
    )


def has_drifted(con: DuckDBPyConnection, layout: Layout) -> bool:
    """Whether the log fails to explain the tables. This scans them."""
    (drifted,) = row(
        con,
        f"SELECT stored.checksum + logged.checksum <> found.checksum FROM {layout.progress} AS stored, "
        f"({layout.log_checksum()}) AS logged, ({layout.table_checksum()}) AS found",
    )
    return bool(drifted)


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
        f"UPDATE {layout.progress} SET epoch = {epoch}, fence = {fence}, last_refresh = {_now()}, {sums}"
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
