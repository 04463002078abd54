"""Cheaper ways to run a statement that reads nothing but one view, when it comes again."""

import re
from typing import NamedTuple

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from ivm.duck.connection import holds, relation, value_sql
from ivm.duck.plans import kept
from ivm.duck.references import Reads, replace_tables
from ivm.planner.plan import Plan
from ivm.quoting import literal
from ivm.strategies import algebra
from ivm.strategies.protocol import Reading

#: It does nothing to the view's rows that the optimizer could spare, or that a setting could change.
_BARE_READ = re.compile(r"\s*(select\s+(\*|\w+(\s*,\s*\w+)*)\s+)?from\s+[\w.]+\s*", re.IGNORECASE).fullmatch
#: So many rows are sorted faster than a plan is made. And so many are held, for each of so many views.
_SORTED_QUICKLY, _MOST_ROWS, _MOST_VIEWS = 5000, 100_000, 8
_FEW = re.compile(r"LIMIT \d{1,5}(?: OFFSET \d+)?").fullmatch


class _Sorted(NamedTuple):
    rows: DuckDBPyRelation
    #: Good while the relation lives.
    query: str


class Repeats:
    def __init__(self, con: DuckDBPyConnection) -> None:
        self._con = con
        #: By the query for a view's rows: their epoch at the last read. The latest read is at the end.
        self._sorted: dict[str, tuple[int, _Sorted | None]] = {}

    def statement(self, sql: str, reads: Reads, plan: Plan, view: Reading) -> str | None:
        """What to run for `sql`, which has no parameters and reads no clock. None if nothing is gained."""

        def over(query: str) -> str:
            return replace_tables(sql, dict.fromkeys(reads.tables, f"({query})"))

        if not _BARE_READ(sql):
            return None
        if view.number is not None:
            # As text, the parameter has one type whatever its size; another type would bind anew.
            select = over(algebra.output_sql(plan, "(SELECT $1::VARCHAR::HUGEINT AS m0)"))
            runnable = kept(self._con, select, literal(str(view.number)))
            return None if runnable is select else runnable
        if view.size <= _SORTED_QUICKLY:
            return kept(self._con, over(view.query))
        is_few = view.size <= _MOST_ROWS or _FEW(plan.output.limit)
        held = self._held(view) if plan.output.order and is_few else None
        return held and over(held.query)

    def _held(self, view: Reading) -> _Sorted | None:
        """A sorted view's rows, from the second read that finds them unchanged."""
        epoch, held = self._sorted.pop(view.query, (None, None))
        if view.epoch is None:
            return None
        if epoch != view.epoch or not holds(self._con, value_sql("preserve_insertion_order")):
            held = None
        elif held is None:
            rows = relation(self._con, view.query).materialize()
            held = _Sorted(rows, rows.sql_query())
        self._sorted[view.query] = view.epoch, held
        if len(self._sorted) > _MOST_VIEWS:
            del self._sorted[next(iter(self._sorted))]
        return held
