"""The checks that a log explains its tables.

The sure check is a checksum: the stored one plus the log's must be that of the tables. It scans them, so it
is made only when a cheaper test asks for it:

- Row counts. The stored count plus the log's weights must be the number of rows in the tables.
- Repeats. Under a FOR EACH ROW trigger of another table, DuckDB logs each entry once for each of that table's
  rows. Row counts miss this only if too many deletes make up for too many inserts, so a transaction that
  logged the same delete twice asks for a checksum. A reader that counts no rows looks for any repeat.
- Marks. DuckDB can log an UPDATE wrongly: when it matches a row several times, or when a concurrent
  transaction deletes the same row. An UPDATE's entries have mark 0, which asks for a checksum. So does a
  DELETE that began before the last such checksum was taken: its mark is below the `fence`.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ivm.capture import views
from ivm.storage.layout import ViewLayout

#: Past this share of a table's rows, the delta query over its entries costs about as much as the SELECT.
LONG_SHARE = 0.02

_SPELLED_FIELD = re.compile(r"^STRUCT.* (INTERVAL|FLOAT|DOUBLE)[,)]")
_LOWEST_MARK = "min(CASE WHEN weight <= 0 OR mark = 0 THEN mark END)"


class Logged(NamedTuple):
    """The entries of one source."""

    source: int
    entries: int
    changes: int
    growth: int
    least_weight: int
    greatest_weight: int
    lowest_mark: int | None
    checksum: int


def summary_sql(layout: ViewLayout, log: str) -> str:
    """One row for a stored view: the progress, the log's `changes`, `needs_checksum`, and `is_long`."""
    numbers = layout.captured
    counts = "".join(f", (SELECT count(*) AS rows{at} FROM {layout.table(at)})" for at in numbers)
    entries = "".join(f", count(*) FILTER (source = {at}) AS entries{at}" for at in numbers)
    rows = " + ".join(f"rows{at}" for at in numbers) or "0"
    is_long = " OR ".join(f"entries{at} > {LONG_SHARE} * rows{at}" for at in numbers) or "false"
    return f"""
        SELECT is_stale, changes, {is_long} AS is_long,
            size + growth <> {rows} OR repeats OR coalesce(lowest_mark < fence, false) AS needs_checksum
        FROM {layout.progress}{counts}, (
            SELECT count(nullif(weight, 0)) AS changes{entries}, coalesce(sum(weight), 0) AS growth,
                {_LOWEST_MARK} AS lowest_mark, {_repeats(layout, "weight < 0")} AS repeats
            FROM {log})"""


def progress_sql(layout: ViewLayout) -> str:
    """One row: `epoch`, `fence`, `size`, `is_stale`, the tables' rows now, and about those of lower views."""
    counted = [*map(layout.table, layout.captured), *(view.state for view in layout.lower.values())]
    counts = "".join(f", (SELECT count(*) AS rows{at} FROM {table})" for at, table in enumerate(counted))
    names, own = [f"rows{at}" for at in range(len(counted))], len(layout.captured)
    return (
        f"SELECT epoch, fence, size, is_stale OR {views.is_behind_sql(layout)}, "
        f"{' + '.join(names[:own]) or 0}, {' + '.join(names[own:]) or 0} FROM {layout.progress}{counts}"
    )


def by_source_sql(layout: ViewLayout, log: str) -> str:
    """A row for each source that has entries, with the fields of `Logged`."""
    return (
        f"SELECT source, count(*), count(nullif(weight, 0)), sum(weight), min(weight), max(weight), "
        f"{_LOWEST_MARK}, sum(weight::HUGEINT * {_entry_hash(layout)}) FROM {log} GROUP BY source"
    )


def repeats_sql(layout: ViewLayout, log: str) -> str:
    return f"SELECT {_repeats(layout, 'weight < 0')} FROM {log}"


def short_summary_sql(layout: ViewLayout, log: str) -> str:
    """One row for a reader that counts no rows: `entries`, `lowest_mark` and `repeats`."""
    repeats = _repeats(layout, "weight <> 0")
    return f"SELECT count(*) AS entries, {_LOWEST_MARK} AS lowest_mark, {repeats} AS repeats FROM {log}"


def short_summary(entries: Sequence[tuple[Any, ...]]) -> tuple[int, int | None, bool]:
    """The same, of the fetched rows of a log."""
    marks = [entry[2] for entry in entries if entry[1] <= 0 or not entry[2]]
    return len(entries), min(marks, default=None), len(set(entries)) < len(entries)


def mismatch_sql(layout: ViewLayout, gate: str = "true") -> str:
    """A row if the checksums differ. The tables are scanned only if `gate` holds."""
    return f"""
        SELECT 1 FROM {layout.progress} AS stored, ({log_checksum_sql(layout, gate)}) AS logged,
            ({table_checksum_sql(layout, gate)}) AS found
        WHERE {gate} AND stored.checksum + logged.checksum <> found.checksum"""


def table_checksum_sql(layout: ViewLayout, gate: str = "true") -> str:
    """One row: a hash of the sources that is the sum over their rows, and their number of rows."""
    hashes = [
        f"SELECT {_hash(layout, at, layout.columns(at))} AS h FROM {layout.table(at)} WHERE {gate}"
        for at in layout.captured
    ]
    every = " UNION ALL ".join(hashes) or "SELECT 0 AS h LIMIT 0"
    return f"SELECT coalesce(sum(h), 0)::HUGEINT AS checksum, count(*) AS size FROM ({every})"


def log_checksum_sql(layout: ViewLayout, gate: str = "true") -> str:
    """One row: how much the log's entries add to that hash."""
    return (
        f"SELECT coalesce(sum(weight::HUGEINT * {_entry_hash(layout)}), 0)::HUGEINT AS checksum "
        f"FROM {layout.log} WHERE {gate}"
    )


def _entry_hash(layout: ViewLayout) -> str:
    cases = "".join(f" WHEN {at} THEN {_hash(layout, at, layout.slots[at])}" for at in layout.captured)
    return f"CASE source{cases} ELSE 0 END" if cases else "0"


def _hash(layout: ViewLayout, index: int, names: Sequence[str]) -> str:
    values = map(_told_apart, names, (column.type for column in layout.sources[index].columns))
    # DuckDB combines the columns' hashes almost linearly, so that sums of them could cancel: hash again.
    return f"system.main.hash(system.main.hash({', '.join([str(index + 1), *values])}))"


def _told_apart(name: str, type_: str) -> str:
    """DuckDB logs an UPDATE from '1 month' to '30 days' and does not store it. Equal values hash alike."""
    if type_ in ("FLOAT", "DOUBLE"):
        return f"{name}, system.main.signbit({name})"
    return f"CAST({name} AS VARCHAR)" if type_ == "INTERVAL" or _SPELLED_FIELD.search(type_) else name


def _repeats(layout: ViewLayout, condition: str) -> str:
    """An aggregate: whether a transaction logged the same entry twice. A collision only costs a checksum."""
    entry = f"system.main.hash({', '.join(['source', 'weight', 'mark', *layout.all_slots])})"
    chosen = f"CASE WHEN {condition} AND mark > 0 THEN {entry} END"
    return f"count({chosen}) > count(DISTINCT {chosen})"
