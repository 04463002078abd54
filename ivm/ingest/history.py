"""What ordered changes do to the rows of a table, worked out for all of them at once.

Equal rows form a *group*, and a group is a stack: the table's rows lie at the bottom, an insert pushes a copy
and a delete pops one. DuckDB finds the groups; running sums and minima then tell every height on the way.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from ivm.counting.protocol import Ints
from ivm.ingest.target import Target
from ivm.quoting import quote

_POSITION_BITS = 32


class Effect(NamedTuple):
    #: The deletes that find no row, by seq.
    absent: Ints
    #: The inserts that a later delete undoes, by seq.
    undone: Ints
    #: The table's rows that are deleted, by rowid.
    removed: Ints


class _Events(NamedTuple):
    """Sorted by group, and in a group by time."""

    #: A rowid where `held`, else a seq.
    id: Ints
    held: NDArray[np.bool_]
    step: Ints
    #: The sum of the group's steps up to and including this one.
    height: Ints
    #: The same in a group, and greater than in the one before by more than heights can differ.
    offset: Ints


def effect(con: DuckDBPyConnection, target: Target, weight: NDArray[np.int8]) -> Effect:
    """The net effect of the target's changes, where a delete that finds no row does nothing."""
    events = _events(con, target, target.columns, weight, "deleted")
    # Each delete that finds an empty stack takes the height to a new low.
    floor = np.minimum.accumulate(np.minimum(events.height, 0) - events.offset)
    before = np.minimum(np.concatenate(([0], floor[:-1])), -events.offset)
    height = events.height - floor
    lowest_from_here = np.minimum.accumulate(height[::-1])[::-1]
    popped = (events.step > 0) & (lowest_from_here < height)
    undone, removed = (events.id[popped & among] for among in (~events.held, events.held))
    return Effect(events.id[floor < before], undone, removed)


def duplicates(con: DuckDBPyConnection, target: Target, key: Sequence[str], weight: NDArray[np.int8]) -> Ints:
    """The inserts, by seq, whose key is in the table at that moment. A key with a NULL equals no other."""
    events = _events(con, target, key, weight, "inserted")
    return events.id[(events.height > 1) & (events.step > 0) & ~events.held]


def _events(
    con: DuckDBPyConnection,
    target: Target,
    columns: Sequence[str],
    weight: NDArray[np.int8],
    groups: Literal["deleted", "inserted"],
) -> _Events:
    """The rows and changes of each group that has a delete, or an insert."""
    keys = ", ".join(f"{quote(name)} AS k{i}" for i, name in enumerate(columns))
    equals = [target.equals(name) if groups == "deleted" else "=" for name in columns]
    is_change = " AND ".join(f"changes.k{i} {equals[i]} wanted.k{i}" for i in range(len(columns)))
    is_held = " AND ".join(f"{target.held(name)} {equals[i]} wanted.k{i}" for i, name in enumerate(columns))
    names = ", ".join(f"k{i}" for i in range(len(columns)))
    found = con.execute(f"""
        WITH changes AS MATERIALIZED (SELECT {keys}, _ivm_weight, _ivm_seq FROM {target.sql}),
             wanted AS MATERIALIZED (
                 SELECT {names}, min(_ivm_seq) AS number FROM changes
                 WHERE _ivm_weight {"<" if groups == "deleted" else ">"} 0 GROUP BY ALL)
        SELECT number, _ivm_seq AS id, false AS held FROM changes JOIN wanted ON {is_change}
        UNION ALL
        SELECT number, held.rowid, true FROM {target.table.positional}
        JOIN wanted ON {is_held}""").fetchnumpy()
    number, id, held = (np.asarray(found[name]) for name in ("number", "id", "held"))
    return _in_order(number, id, held, weight)


def _in_order(number: Ints, id: Ints, held: NDArray[np.bool_], weight: NDArray[np.int8]) -> _Events:
    # One sort of packed (group, time) pairs, where the table's rows come first and in order of rowid.
    rowids = id[held]
    by_rowid = np.argsort(rowids, kind="stable")
    times = np.concatenate((np.arange(len(rowids)), id[~held] + len(rowids)))
    packed = np.concatenate((number[held][by_rowid], number[~held])) << _POSITION_BITS | times
    packed.sort()
    time, group = packed & ((1 << _POSITION_BITS) - 1), packed >> _POSITION_BITS

    held, id = time < len(rowids), time - len(rowids)
    step = np.ones(len(time), dtype=np.int64)
    step[~held] = weight[id[~held]]
    id[held] = rowids[by_rowid][time[held]]

    starts = np.flatnonzero(np.diff(group, prepend=-1))
    sizes = np.diff(starts, append=len(group))
    total = np.cumsum(step)
    height = total - np.repeat((total - step)[starts], sizes)
    return _Events(id, held, step, height, np.repeat(np.arange(len(starts)) * (2 * len(group) + 1), sizes))
