"""Reads a ring view's short log, and the epoch that it applies to, in one statement.

Planning takes most of a small query's time. So where the edges are plain columns of the tables, the
statement only scans the log, and the edges are picked out of its rows here.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from duckdb import DuckDBPyConnection

from ivm.capture import checks
from ivm.duck.repeated import again
from ivm.duck.versions import stamped
from ivm.operators.expressions import refs, substitute
from ivm.operators.protocol import Inputs
from ivm.operators.ring_edges import RingQuery
from ivm.operators.scan import Scan
from ivm.operators.select import Select
from ivm.planner.plan import Plan
from ivm.storage.layout import ViewLayout
from ivm.strategies import algebra

Edge = tuple[Any, ...]

#: The most entries of a log that is read without being written back.
SHORT_LOG = 128

_INTEGER = re.compile(r"U?(TINYINT|SMALLINT|INTEGER)|BIGINT")
#: A row begins with a stamp, the epoch and the two fences. Only the first row's count.
_HEADER = 4


class ShortLog(NamedTuple):
    epoch: int
    entries: int
    edges: list[Edge]
    stamp: str | None = None


class _Side(NamedTuple):
    """Where one relation's keys are in an entry."""

    relation: int
    left: int
    right: int


class ShortLogReader:
    def __init__(self, plan: Plan, layout: ViewLayout) -> None:
        self._sides = _plain_sides(plan, layout)
        self._key: Callable[[Any], Any] = int if plan.ring and plan.ring.integer_keys else str.encode
        short = f"(SELECT * FROM {layout.logged} LIMIT {SHORT_LOG + 1})"
        entries = short if self._sides else f"({checks.entries_sql(layout, short)})"
        self._rest = f"epoch, fence, update_fence FROM {layout.progress}) POSITIONAL JOIN {entries}"
        if self._sides is None:
            edges = algebra.edge_changes_sql(plan, Inputs.of(layout, short))
            self._rest += f" POSITIONAL JOIN ({edges})"
        #: The entries that were last read, and their edges. The next are mostly those and one more.
        self._last: tuple[list[checks.Entry], list[Edge]] = [], []

    def read(
        self, con: DuckDBPyConnection, watched: Sequence[str] = (), is_checked: bool = False
    ) -> ShortLog | None:
        """None if the log is long, or may be wrong and is not checked. The stamp covers what is `watched`."""
        if self._sides is None:
            rows, end = again(con, self._sql("NULL")).fetchall(), _HEADER + 4
        else:
            rows = stamped(con, self._sql, watched, temp=bool(watched))
            end = len(rows[0])
        stamp, epoch, *fences = rows[0][:_HEADER]
        log = [row[_HEADER:end] for row in rows if row[_HEADER] is not None]
        if len(log) > SHORT_LOG or (not is_checked and checks.needs_refresh(log, checks.Fences(*fences))):
            return None
        if self._sides is None:
            return ShortLog(epoch, len(log), [row[end:] for row in rows if row[end] is not None])
        known, edges = self._last if log[: len(self._last[0])] == self._last[0] else ([], [])
        edges = edges + [
            (relation, self._key(entry[left]), self._key(entry[right]), entry[1])
            for entry in log[len(known) :]
            for relation, left, right in self._sides.get(entry[0], ())
            if entry[left] is not None and entry[right] is not None
        ]
        self._last = log, edges
        return ShortLog(epoch, len(log), edges, stamp)

    def _sql(self, stamp: str) -> str:
        return f"FROM (SELECT {stamp} AS stamp, {self._rest}"


def _plain_sides(plan: Plan, layout: ViewLayout) -> dict[int, list[_Side]] | None:
    """The relations of each source, if all of them are two integer or text columns of a table."""
    assert isinstance(plan.query, RingQuery)
    slots = list(layout.all_slots)
    sides: dict[int, list[_Side]] = {}
    for relation, side in enumerate(plan.query.sides):
        if (found := _plain_columns(plan, side)) is None:
            return None
        source, columns = found
        left, right = (3 + slots.index(layout.slots[source][column]) for column in columns)
        sides.setdefault(source, []).append(_Side(relation, left, right))
    return sides


def _plain_columns(plan: Plan, side: Select) -> tuple[int, list[int]] | None:
    [scan] = side.inputs
    if not isinstance(scan, Scan) or side.outputs[2:] != ("1",):
        return None
    keys = side.outputs[:2]
    if any(len(refs(key)) != 1 for key in keys):
        return None
    if set(side.conditions) != {f"({refs(key)[0].sql} IS NOT NULL)" for key in keys}:
        return None
    names = [column.name for column in plan.sources[scan.source].columns]
    positions = [names.index(refs(key)[0].column) for key in keys]
    for key, position in zip(keys, positions, strict=True):
        form, type_ = substitute(key, lambda _: "x"), plan.sources[scan.source].columns[position].type
        is_integer = form in ("x", "CAST(x AS BIGINT)") and _INTEGER.fullmatch(type_)
        if not is_integer and (form, type_) != ("encode(x)", "VARCHAR"):
            return None
    return scan.source, positions
