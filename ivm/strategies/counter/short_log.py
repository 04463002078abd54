"""Reads a ring view's short log, and the epoch that it applies to, in one statement.

Planning takes most of a small query's time. So where the edges are plain columns of the tables, the
statement only scans the log, and the edges are picked out of its rows here.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from duckdb import DuckDBPyConnection

from ivm.capture import checks
from ivm.duck.names import SCOPE_SQL, Scope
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
SHORT_LOG = 256

_INTEGER = re.compile(r"U?(TINYINT|SMALLINT|INTEGER)|BIGINT")
#: A row begins with the epoch, the fence and the scope. Only the first row's count.
_HEADER = 4


class ShortLog(NamedTuple):
    epoch: int
    scope: Scope
    entries: int
    edges: list[Edge]


class _Side(NamedTuple):
    """Where one relation's keys are in a row of the log."""

    relation: int
    left: int
    right: int


class ShortLogReader:
    def __init__(self, con: DuckDBPyConnection, plan: Plan, layout: ViewLayout) -> None:
        self._sides = _plain_sides(plan, layout)
        self._key: Callable[[Any], Any] = int if plan.ring and plan.ring.integer_keys else str.encode
        short = f"(SELECT * FROM {layout.log} LIMIT {SHORT_LOG + 1})"
        if self._sides is None:
            edges = algebra.edge_changes_sql(plan, Inputs.of(layout, short))
            sql = f"""
                SELECT epoch, fence, {SCOPE_SQL}, summary.*, edge.*
                FROM {layout.progress}
                POSITIONAL JOIN ({checks.short_summary_sql(layout, short)}) AS summary
                POSITIONAL JOIN ({edges}) AS edge"""
        else:
            sql = f"""
                SELECT epoch, fence, {SCOPE_SQL}, log.*
                FROM {layout.progress} POSITIONAL JOIN {layout.log} AS log"""
        [self._statement] = con.extract_statements(sql)

    def read(self, con: DuckDBPyConnection) -> ShortLog | None:
        """None if the log is long, or may be wrong."""
        result = con.execute(self._statement)
        rows = result.fetchall() if self._sides is None else result.fetchmany(SHORT_LOG + 1)
        con.abort()
        epoch, fence, database, search_path = rows[0][:_HEADER]
        if self._sides is None:
            entries, lowest_mark, repeats = rows[0][_HEADER : _HEADER + 3]
            edges = [row[_HEADER + 3 :] for row in rows if row[_HEADER + 3] is not None]
        else:
            source, weight = _HEADER, _HEADER + 1
            log = [] if rows[0][source] is None else [row[_HEADER:] for row in rows]
            entries, lowest_mark, repeats = checks.short_summary(log)
            key = self._key
            edges = [
                (relation, key(row[left]), key(row[right]), row[weight])
                for row in rows
                for relation, left, right in self._sides.get(row[source], ())
                if row[left] is not None and row[right] is not None
            ]
        if entries > SHORT_LOG or repeats or (lowest_mark is not None and lowest_mark < fence):
            return None
        return ShortLog(epoch, Scope(database, search_path), entries, edges)


def _plain_sides(plan: Plan, layout: ViewLayout) -> dict[int, list[_Side]] | None:
    """The relations of each source, if all of them are two integer or text columns of a table."""
    assert isinstance(plan.query, RingQuery)
    slots = list(layout.all_slots)
    sides: dict[int, list[_Side]] = {}
    for relation, side in enumerate(plan.query.sides):
        if (found := _plain_columns(plan, side)) is None:
            return None
        source, columns = found
        left, right = (_HEADER + 3 + slots.index(layout.slots[source][column]) for column in columns)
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
