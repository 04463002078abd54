"""The checks that a log explains its tables.

The sure check is a checksum: the stored one plus the log's must be that of the tables. It scans them, so it
is made only where an entry could be wrong. Each has a *mark*: its transaction's id, raised by `UPDATED` for
an UPDATE. Mark 0 always asks for a checksum. DuckDB logs wrongly in three ways:

- Under a FOR EACH ROW trigger of another table, each entry is there once for each of that table's rows. A
  repeated insert shows in the tables' row count, unless a repeated delete makes up for it.
- An UPDATE that matches a row several times logs each match. So it repeats a delete.
- One transaction may update a row while another deletes it, as an UPDATE does on an indexed table. Both log
  its delete. Those are in the log together, or else the second began before the refresh that took in the
  first: its mark is below a *fence*.

A short log is searched for all that. In a long one, and in a stored view, any UPDATE asks for a checksum.
"""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby
from operator import itemgetter, mul
from typing import Any, NamedTuple

from ivm.capture import views
from ivm.duck.spelling import spelling
from ivm.storage.layout import ViewLayout

#: Past this share of a table's rows, the delta query over its entries costs about as much as the SELECT.
LONG_SHARE = 0.02
UPDATED = 1 << 62

_SPELLED_FIELD = re.compile(r"^STRUCT.* (INTERVAL|FLOAT|DOUBLE)[,)]")
_WEIGHT_AND_MARK = itemgetter(1, 2)
_LOWEST_MARK = f"min(CASE WHEN mark = 0 OR mark > {UPDATED} THEN 0 WHEN weight < 0 THEN mark END)"

#: Source, weight and mark, and then the row or its hash.
Entry = tuple[Any, ...]


class Fences(NamedTuple):
    """Transaction ids from just after a refresh began."""

    #: For a DELETE: the last refresh that took in an UPDATE.
    delete: int
    #: For an UPDATE: the last that took in an UPDATE or a DELETE.
    update: int


class Logged(NamedTuple):
    """The entries of one source."""

    source: int
    changes: int
    growth: int
    least_weight: int
    checksum: int
    #: Whether a row may both come and go.
    may_cancel: bool


def needs_checksum(entries: Sequence[Entry], fences: Fences) -> bool:
    """Where the row count is right."""
    kinds = set(map(_WEIGHT_AND_MARK, entries))
    marks = {mark for weight, mark in kinds if weight < 0 and mark}
    if any(mark == 0 for _, mark in kinds):
        return True
    if any(mark < fences.delete or UPDATED < mark < UPDATED + fences.update for mark in marks):
        return True
    if not marks:
        return False
    deletes = [entry for entry in entries if entry[1] < 0 and entry[2]]
    if has_repeats(deletes) and has_repeats([entry for entry in entries if entry[1] > 0 and entry[2]]):
        return True
    updated = {_row(entry) for entry in deletes if entry[2] > UPDATED}
    copies = Counter(map(_row, deletes if updated else ()))
    return any(copies[row] > 1 for row in updated)


def has_updates(entries: Sequence[Entry]) -> bool:
    return max(filter(None, map(itemgetter(2), entries)), default=0) > UPDATED


def needs_refresh(entries: Sequence[Entry], fences: Fences) -> bool:
    """For a reader that scans nothing. A row that an UPDATE has put back would look wrong after the next."""
    if all(weight > 0 and 0 < (mark or 0) < UPDATED for weight, mark in map(_WEIGHT_AND_MARK, entries)):
        return has_repeats(entries)
    updated = {_row(entry): entry[2] for entry in entries if entry[1] > 0 and (entry[2] or 0) > UPDATED}
    deletes = [entry for entry in entries if entry[1] < 0 and entry[2]] if updated else []
    is_put_back = any(updated.get(_row(entry), 0) >= entry[2] | UPDATED for entry in deletes)
    return is_put_back or has_repeats(entries) or needs_checksum(entries, fences)


def by_source(entries: Sequence[Entry]) -> list[Logged]:
    """As `by_source_sql`, of entries with their hashes."""
    sources: dict[int, list[Entry]] = {}
    for source, run in groupby(entries, itemgetter(0)):
        sources.setdefault(source, []).extend(run)
    logged = []
    for source, own in sources.items():
        _, weights, _, hashes = zip(*own, strict=True)
        changes, least = len(own) - weights.count(0), min(weights)
        is_mixed = least < 0 < max(weights)
        may_cancel = is_mixed and not {e[3] for e in own if e[1] < 0}.isdisjoint(
            e[3] for e in own if e[1] > 0
        )
        logged.append(
            Logged(source, changes, sum(weights), least, sum(map(mul, weights, hashes)), may_cancel)
        )
    return logged


def update_mark(layout: ViewLayout, index: int, transaction: str) -> str:
    """DuckDB logs an UPDATE to an equal value, such as from 0.0 to -0.0, and does not store it."""
    doubts = []
    for name, column in zip(layout.columns(index), layout.sources[index].columns, strict=True):
        if column.type in ("FLOAT", "DOUBLE"):
            doubts.append(f"_ivm_row.{name} = 0 OR system.main.isnan(_ivm_row.{name})")
        elif column.type != "VARIANT" and _told_apart(name, column.type) != name:
            return "0"
    mark = f"{transaction} | {UPDATED}::UBIGINT"
    return f"CASE WHEN {' OR '.join(doubts)} THEN 0 ELSE {mark} END" if doubts else mark


def summary_sql(layout: ViewLayout, log: str) -> str:
    """One row for a stored view: the progress, the log's `changes`, `needs_checksum`, and `is_long`."""
    numbers = layout.captured
    counts = "".join(
        f" POSITIONAL JOIN (SELECT count(*) AS rows{at} FROM {layout.table(at)})" for at in numbers
    )
    entries = "".join(f", count(*) FILTER (source = {at}) AS entries{at}" for at in numbers)
    rows = " + ".join(f"rows{at}" for at in numbers) or "0"
    is_long = " OR ".join(f"entries{at} > {LONG_SHARE} * rows{at}" for at in numbers) or "false"
    return f"""
        SELECT is_stale, changes, {is_long} AS is_long,
            size + growth <> {rows} OR repeats OR coalesce(lowest_mark < fence, false) AS needs_checksum
        FROM {layout.progress}{counts} POSITIONAL JOIN (
            SELECT count(nullif(weight, 0)) AS changes{entries}, coalesce(sum(weight), 0) AS growth,
                {_LOWEST_MARK} AS lowest_mark, {_repeats(layout)} AS repeats
            FROM {log})"""


@lru_cache(1024)
def progress_sql(layout: ViewLayout, log: str, most: int, stamp: str) -> str:
    """The first row has a stamp, the epoch, the fences, `size` and `is_stale`. Each has an entry, if any."""
    progress = f"{stamp}, epoch, fence, update_fence, size, is_stale OR {views.is_behind_sql(layout)}"
    entries = entries_sql(layout, f"(FROM {log} LIMIT {most})")
    return f"FROM (SELECT {progress} FROM {layout.progress}) POSITIONAL JOIN ({entries})"


def entries_sql(layout: ViewLayout, log: str) -> str:
    return f"SELECT source, weight, mark, {_entry_hash(layout)} FROM {log}"


def by_source_sql(layout: ViewLayout, log: str) -> str:
    """A row for each source that has entries, with the fields of `Logged`."""
    return (
        "SELECT source, count(nullif(weight, 0)), sum(weight), min(weight), "
        f"sum(weight::HUGEINT * {_entry_hash(layout)}), min(weight) < 0 AND max(weight) > 0 "
        f"FROM {log} GROUP BY source"
    )


def count_sql(tables: Sequence[str]) -> str:
    counts = " UNION ALL ".join(f"SELECT count(*) AS n FROM {table}" for table in tables)
    return f"SELECT sum(n) FROM ({counts})" if tables else "SELECT 0"


def mismatch_sql(layout: ViewLayout, gate: str = "true") -> str:
    """A row if the checksums differ. The tables are scanned only if `gate` holds."""
    return f"""
        SELECT 1 FROM (
            SELECT checksum AS stored, NULL::UBIGINT AS found FROM {layout.progress}
            UNION ALL SELECT weight::HUGEINT * {_entry_hash(layout)}, NULL FROM {layout.logged}
            UNION ALL SELECT NULL, h FROM ({_hashes_sql(layout)}))
        WHERE {gate} HAVING sum(stored) <> coalesce(sum(found), 0)"""


def table_checksum_sql(layout: ViewLayout) -> str:
    """One row: a hash of the sources that is the sum over their rows, and their number of rows."""
    return f"SELECT coalesce(sum(h), 0)::HUGEINT AS checksum, count(*) AS size FROM ({_hashes_sql(layout)})"


def _hashes_sql(layout: ViewLayout) -> str:
    hashes = [
        f"SELECT {_hash(layout, at, layout.columns(at))} AS h FROM {layout.table(at)}"
        for at in layout.captured
    ]
    return " UNION ALL ".join(hashes) or "SELECT 0 AS h LIMIT 0"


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
    if "VARIANT" in type_:
        return spelling(name, type_)
    return f"CAST({name} AS VARCHAR)" if type_ == "INTERVAL" or _SPELLED_FIELD.search(type_) else name


def _repeats(layout: ViewLayout) -> str:
    """An aggregate: whether a transaction logged the same DELETE twice. A collision only costs a checksum."""
    entry = f"system.main.hash({', '.join(['source', 'weight', 'mark', *layout.all_slots])})"
    chosen = f"CASE WHEN weight < 0 AND mark BETWEEN 1 AND {UPDATED} THEN {entry} END"
    return f"count({chosen}) > count(DISTINCT {chosen})"


def _row(entry: Entry) -> Entry:
    return entry[0], *entry[3:]


def has_repeats(entries: Sequence[Entry]) -> bool:
    return len(set(entries)) < len(entries)
