"""A view's own SELECT, for when its stored state is of no use."""

from collections.abc import Sequence
from typing import Protocol

from duckdb import DuckDBPyConnection

from ivm.duck.connection import current_zone, row, snapshot, time_zone
from ivm.operators.search import Searched
from ivm.planner.plan import Plan
from ivm.quoting import quote
from ivm.storage.catalog import Record
from ivm.strategies.algebra import named_select_sql
from ivm.strategies.options import check_options


class Planned(Protocol):
    @property
    def record(self) -> Record: ...
    @property
    def plan(self) -> Plan: ...


def has_other_zone(con: DuckDBPyConnection, stack: Sequence[Planned]) -> bool:
    zones = {view.plan.timezone for view in stack} - {None}
    return bool(zones) and zones != {current_zone(con)}


def has_search(stack: Sequence[Planned]) -> bool:
    return any(isinstance(stage.operator, Searched) for view in stack for stage in view.plan.stages)


def select_of(con: DuckDBPyConnection, stack: Sequence[Planned], may_search: bool = True) -> str:
    """A query for the last of some views, which comes after all those below it.

    One statement has one time zone. So if a view has another than the connection, each is run into a table.
    So it is if one has a search, which takes the place of its join.
    """
    if not has_other_zone(con, stack) and not (may_search and has_search(stack)):
        return named_select_sql(stack[-1].plan, stack[-1].record.layout.written)
    copies: dict[str, str] = {}
    with snapshot(con):
        for view in stack:
            record, names = view.record, view.record.layout.written
            tables = tuple(
                copies.get(source.view, name) if source.view else name
                for source, name in zip(record.sources, names, strict=True)
            )
            copy = copies[record.id] = quote("temp", "main", f"_ivm_copy_{record.id}")
            with time_zone(con, view.plan.timezone):
                if not (may_search and has_search([view]) and _search(con, copy, view, tables)):
                    select = named_select_sql(view.plan, tables)
                    con.execute(f"CREATE OR REPLACE TEMP TABLE {copy} AS {select}")
    return f"FROM {copy}"


def _search(con: DuckDBPyConnection, copy: str, view: Planned, tables: tuple[str, ...]) -> bool:
    from ivm.strategies.search.scratch import search_into

    return search_into(con, copy, view.plan, tables, check_options(view.record.options).settings.memory_limit)


def run_select(con: DuckDBPyConnection, stack: Sequence[Planned]) -> None:
    """Raise whatever error that query raises."""
    row(con, f"SELECT max(system.main.hash(*COLUMNS(*))) FROM ({select_of(con, stack)})")
