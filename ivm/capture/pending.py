"""What a snapshot holds beyond a view's stored state, and the record of progress that a refresh moves on."""

import time
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from functools import cached_property, partial
from itertools import starmap
from operator import itemgetter

from duckdb import DuckDBPyConnection

from ivm.capture import checks, views
from ivm.capture.protocol import Capture
from ivm.duck.connection import TRANSACTION_SQL, later_transaction_id, row
from ivm.duck.plans import as_written
from ivm.duck.repeated import again
from ivm.duck.versions import stamped
from ivm.quoting import literal
from ivm.storage.layout import ViewLayout

#: A log of up to this many entries is looked through here. DuckDB sums up a longer one.
_FEW_ENTRIES = 2000
_ENTRY = itemgetter(slice(6, None))
_ADVANCE = """
    SET epoch = $1::VARCHAR::BIGINT, last_refresh = $2::VARCHAR::TIMESTAMP,
        checksum = checksum + $3::VARCHAR::HUGEINT, size = $4::VARCHAR::BIGINT,
        fence = $5::VARCHAR::UBIGINT, update_fence = $6::VARCHAR::UBIGINT"""


class Pending:
    """Good while the transaction that it was read in is open. `log` is the relation of its entries.

    A long log that is more than `large` times the sources' rows is only counted, and asks for a recount.
    The stamp covers what is `watched`. Under the stamp `counted`, a refresh has counted the tables.
    """

    def __init__(
        self,
        con: DuckDBPyConnection,
        capture: Capture,
        log: str,
        large: float,
        watched: Sequence[str] = (),
        counted: str | None = None,
    ) -> None:
        self._con, self._capture, self.log, layout = con, capture, log, capture.layout
        query = partial(checks.progress_sql, layout, log, _FEW_ENTRIES + 1)
        is_plain = capture.is_live or log == layout.log
        rows = stamped(con, query, watched, temp=False) if is_plain else again(con, query("NULL")).fetchall()
        #: An epoch names one stored state. `duck/versions.py` says what a stamp is.
        self.stamp, self.epoch, delete, update, self._size, self._is_stale = rows[0][:6]
        self._fences, self.counted = checks.Fences(delete, update), counted
        entries = list(map(_ENTRY, rows)) if rows[0][6] is not None else []
        is_short = len(entries) <= _FEW_ENTRIES
        self.entries = len(entries) if is_short else self._count([log])
        self._is_large = not is_short and self.entries > large * max(self.size, 1)
        if is_short or self._is_large:
            logged = checks.by_source(entries) if is_short else []
        else:
            logged = list(starmap(checks.Logged, again(con, checks.by_source_sql(layout, log)).fetchall()))
        #: A change is an entry that has a weight.
        self.changes = self.entries if self._is_large else sum(each.changes for each in logged)
        sources = {each.source: each for each in logged if each.changes}
        #: For each source, whether it has changes, and whether any of them is a delete.
        self.changed = tuple(at in sources for at in range(len(layout.sources)))
        self.shrunk = tuple(at in sources and sources[at].least_weight < 0 for at in range(len(self.changed)))
        #: For each source of which no row both comes and goes, its number of entries.
        self.netted = {at: each.changes for at, each in sources.items() if not each.may_cancel}

        own = [each for each in logged if each.source not in layout.lower]
        self._rows = self._size + sum(each.growth for each in own)
        self._checksum = sum(each.checksum for each in own)
        self._has_deletes = any(each.least_weight < 0 for each in own)
        self._has_updates = checks.has_updates(entries)
        if is_short:
            entries = [each for each in entries if each[0] not in layout.lower] if layout.lower else entries
            self._needs_checksum = checks.needs_checksum(entries, self._fences)
            if not self._needs_checksum and self._must_count(entries):
                self.counted, self._needs_checksum = self.stamp, self._rows != self._count_captured()
        else:
            summary = f"SELECT needs_checksum FROM ({checks.summary_sql(layout, log)})"
            self._needs_checksum = self._is_large or again(con, summary).fetchall()[0][0]

    @cached_property
    def size(self) -> int:
        """The sources' rows in the stored state."""
        return int(self._size) + self._count(view.state for view in self._capture.layout.lower.values())

    @property
    def is_empty(self) -> bool:
        """Whether the stored state is known to be that of the tables."""
        return not (self.entries or self._needs_checksum or self._is_stale)

    @cached_property
    def needs_recount(self) -> bool:
        """Whether the state and the log fail to explain the tables. This may scan them."""
        return bool(
            self._is_stale
            or self._is_large
            or (self._needs_checksum and is_mismatched(self._con, self._capture))
        )

    def consume(self) -> int:
        """Record that the state has taken in the entries, and return its new epoch.

        Of two concurrent refreshes, one conflicts here.
        """
        con, layout, size = self._con, self._capture.layout, self._rows
        epoch = max(int(self.epoch) + 1, time.time_ns())
        if self.needs_recount:
            # After a large batch the checksum is left wrong. If it is ever asked for, that costs a recount.
            checksum, size = (
                (0, self._count_captured()) if self._is_large else row(con, checks.table_checksum_sql(layout))
            )
            con.execute(f"UPDATE {layout.progress} SET is_stale = false, checksum = {checksum}")
            views.catch_up(con, layout)
        values = epoch, _now(), 0 if self.needs_recount else self._checksum, size, *self._next_fences()
        self._capture.before_emptying(con, size)
        as_written(
            con, f"WITH emptied AS (DELETE FROM {layout.log}) UPDATE {layout.progress} {_ADVANCE}", *values
        )
        self._capture.after_emptying(con)
        return epoch

    def _must_count(self, entries: list[checks.Entry]) -> bool:
        """While the catalog stays as it is, only an entry that is there twice can put the count out."""
        return bool(entries) and (not self.stamp or self.stamp != self.counted or checks.has_repeats(entries))

    def _next_fences(self) -> checks.Fences:
        if not self._has_deletes and not self._needs_checksum:
            return self._fences
        now = later_transaction_id(self._con)  # this transaction had its own before its snapshot
        return checks.Fences(now if self._has_updates or self._needs_checksum else self._fences.delete, now)

    def _count_captured(self) -> int:
        return self._count(map(self._capture.layout.table, self._capture.layout.captured))

    def _count(self, tables: Iterable[str]) -> int:
        listed = list(tables)
        return int(again(self._con, checks.count_sql(listed)).fetchall()[0][0]) if listed else 0


def start_progress(con: DuckDBPyConnection, layout: ViewLayout, is_stale: bool) -> int:
    """Record the tables as they are, and return the first epoch. A stale state is yet to be computed."""
    epoch = time.time_ns()
    con.execute(
        f"CREATE TABLE {layout.progress} AS SELECT {epoch}::BIGINT AS epoch, 1::UBIGINT AS fence, "
        f"1::UBIGINT AS update_fence, {literal(_now())}::TIMESTAMP AS last_refresh, "
        f"{is_stale} AS is_stale, checksum, size FROM ({checks.table_checksum_sql(layout)})"
    )
    if layout.lower:
        con.execute(f"CREATE TABLE {layout.below} AS {views.epochs_sql(layout)}")
    return epoch


def look(
    con: DuckDBPyConnection, layout: ViewLayout, watched: Sequence[str]
) -> tuple[str | None, int, int | None]:
    """A stamp, the transaction's id, and the epoch if the triggers have logged nothing that it lacks."""

    def query(stamp: str, transaction: str) -> str:
        return (
            f"SELECT {stamp}, {transaction}::UBIGINT, "
            "CASE WHEN NOT is_stale AND source IS NULL THEN epoch END "
            f"FROM {layout.progress} POSITIONAL JOIN (SELECT source FROM {layout.logged} LIMIT 1)"
        )

    [(stamp, transaction, epoch)] = stamped(con, query, watched, TRANSACTION_SQL, temp=True)
    return stamp, transaction, epoch


def backlog(con: DuckDBPyConnection, capture: Capture) -> tuple[int, int]:
    """The pending changes, unchecked, and the tables' rows at the last refresh."""
    changes = f"SELECT count(nullif(weight, 0)) FROM {capture.pending_sql}"
    return row(con, f"SELECT ({changes}), size FROM {capture.layout.progress}")


def is_mismatched(con: DuckDBPyConnection, capture: Capture) -> bool:
    return bool(con.execute(capture.mismatch_sql()).fetchall())


def _now() -> str:
    # UTC without a zone: fetching a TIMESTAMPTZ into Python takes a package that we do not depend on.
    return datetime.now(UTC).replace(tzinfo=None).isoformat(" ")
