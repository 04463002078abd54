"""Checks a view against a recount from its tables."""

from contextlib import suppress

from duckdb import DuckDBPyConnection

from ivm.duck.connection import BAD_VALUE, row, snapshot
from ivm.duck.names import searching
from ivm.engine import reading
from ivm.engine.drafts import search_path
from ivm.engine.maintainer import NeedsRepair
from ivm.engine.selects import has_other_zone, select_of
from ivm.engine.session import Session
from ivm.quoting import quote
from ivm.storage.catalog import Record
from ivm.strategies.protocol import Reading

#: How far two floating-point sums of the same values may differ, relative to their size.
_TOLERANCE = {"DOUBLE": 1e-9, "FLOAT": 1e-5}


def verify(session: Session, record: Record) -> bool:
    """By the strategy's own recount if it has one, and otherwise by the view's SELECT."""
    con = session.con
    reading.read(session, record := session.healthy(record) or record)
    session.write_back()
    maintainer = session.maintainer(record)
    stack = [*session.below(record), maintainer] if maintainer else []

    def agrees(con: DuckDBPyConnection, rows: Reading | None) -> bool:
        found = rows.query if rows else f"FROM {quote(*record.name)}"
        expected = (
            select_of(con, stack, may_search=False) if has_other_zone(con, stack) else record.definition
        )
        types = [str(type_) for type_ in con.sql(found).types]
        with searching(con, search_path(record)):
            return not row(con, _differences(f"({found})", f"({expected}\n)", types))[0]

    if maintainer and (record.views or maintainer.plan.moves or maintainer.plan.timezone):
        # Its stored view is no witness: that would run the SELECT too.
        results = []
        if session.can_write(record) and not session.in_transaction():
            with suppress(NeedsRepair, *BAD_VALUE):
                session.refresh(record, lambda con, rows: results.append(agrees(con, rows)))
                return results[-1]
        with snapshot(con):
            return agrees(con, reading.read(session, record))
    with snapshot(con):
        if maintainer and session.health.is_healthy(record):
            with maintainer.strategy() as strategy:
                if (is_right := strategy.verify(con, maintainer.pending(con))) is not None:
                    return is_right
        return agrees(con, None)


def _differences(left: str, right: str, types: list[str]) -> str:
    """A query for the number of rows that differ, when both sides are sorted."""
    columns = {f"c{i}": _TOLERANCE.get(type_) for i, type_ in enumerate(types)}
    order = ", ".join(sorted(columns, key=lambda name: columns[name] is not None))
    sides = [
        f"(SELECT *, row_number() OVER (ORDER BY {order}) AS position "
        f"FROM {side} AS side({', '.join(columns)}))"
        for side in (left, right)
    ]
    same = [
        f"(l.{name} IS NOT DISTINCT FROM r.{name}"
        + (f" OR abs(l.{name} - r.{name}) <= {tolerance} * (1 + abs(r.{name})))" if tolerance else ")")
        for name, tolerance in columns.items()
    ]
    return (
        f"SELECT count(*) FROM {sides[0]} AS l FULL JOIN {sides[1]} AS r ON l.position = r.position "
        f"WHERE NOT coalesce(l.position = r.position AND {' AND '.join(same)}, false)"
    )
