"""Checks a view against a recount from its tables."""

from contextlib import suppress
from dataclasses import replace

from ivm.counting.keyed import KeyedCounter
from ivm.counting.registry import DEFAULT_ALGORITHM
from ivm.errors import CountOverflow
from ivm.maintain import lifecycle, reading
from ivm.maintain.session import Session
from ivm.quoting import quote
from ivm.storage.catalog import Record
from ivm.storage.connection import row, searching, snapshot

#: How far two floating-point sums of the same values may differ, relative to their size.
_TOLERANCE = {"DOUBLE": 1e-9, "FLOAT": 1e-5}


def verify(session: Session, record: Record) -> bool:
    """A ring view is recounted by a new counter's bulk load, and any other by its own SELECT."""
    con = session.con
    if (current := reading.sound(session, record)) is not None:
        reading.stand_in(session, record := current)
        session.write_back()
    maintainer = session.maintainer(record)
    with snapshot(con):
        if (
            maintainer
            and maintainer.ring
            and not maintainer.plan.may_fail
            and session.surveyor.is_sound(record)
        ):
            ring = maintainer.ring
            if maintainer.options.grid is None:
                stored = f"SELECT * FROM {record.layout.state}"
                kept = row(con, stored) if maintainer.status(con).is_current else maintainer.measure(con)
                fresh = KeyedCounter(replace(ring.spec, algorithm=DEFAULT_ALGORITHM))
                with suppress(CountOverflow):
                    with ring.all_edges(con) as edges:
                        fresh.load(edges)
                    return kept == ring.divided(fresh.counts)
        view = quote(*record.name)
        types = [str(type_) for type_ in con.sql(f"FROM {view}").types]
        with searching(con, lifecycle.search_path(record)):
            return not row(con, _differences(view, f"({record.definition}\n)", types))[0]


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
