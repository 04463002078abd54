"""A view's value after each of a list of changes."""

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.counting.columns import as_arrow
from ivm.counting.keyed import Reload, integers
from ivm.counting.protocol import Ints
from ivm.errors import Error, InputError
from ivm.maintain.apply import Staged, Target
from ivm.maintain.maintainer import Maintainer
from ivm.maintain.session import Session
from ivm.quoting import fold, literal, quote
from ivm.storage import algebra
from ivm.storage.catalog import Record
from ivm.storage.connection import Name, relation, row

_STATES = "_ivm_states"
_ATTEMPTS = 3


def check_traceable(session: Session, record: Record) -> None:
    maintainer = session.maintainer(record)
    if maintainer is not None and maintainer.plan.grouped:
        raise InputError(
            f"cannot trace {record.name.shown}: it can have several rows; subscribe to it instead"
        )


def by_counter(session: Session, record: Record, staged: Staged, length: int) -> pa.Table | None:
    """The trace of changes that are not written yet. None if only writing them shows what they do."""
    con = session.con
    maintainer = session.maintainer(record)
    if maintainer is None or maintainer.ring is None or not maintainer.ring.has_counter:
        return None
    if not session.surveyor.is_sound(record) or _has_other_triggers(con, staged):
        return None
    changes = [_changes(record, index, staged) for index in range(len(record.sources))]
    if None in changes:
        return None
    inputs = algebra.Inputs(record.layout.inputs(record.layout.log).rows, tuple(filter(None, changes)))
    edges = relation(con, algebra.edge_changes_sql(maintainer.plan, inputs, ordered=True)).to_arrow_table()
    ends = np.cumsum(np.bincount(integers(edges.column("seq")), minlength=length), dtype=np.int64)
    return _output(con, maintainer, _counts(con, maintainer, edges.drop_columns("seq"), ends))


def by_writing(session: Session, record: Record, staged: Staged, length: int) -> pa.Table:
    """Write the changes one by one, and read the view after each."""
    con = session.con
    maintainer = session.maintainer(record)
    counted = maintainer is not None and maintainer.ring is not None
    counted = counted and session.surveyor.is_sound(record)
    stored = f"SELECT * FROM {quote(*record.name)}"
    rows = [relation(con, f"{stored} LIMIT 0").to_arrow_table()]
    for seq in range(length):
        staged.write_one(seq)
        query = maintainer.output(maintainer.measure(con)) if maintainer and counted else stored
        rows.append(relation(con, query).to_arrow_table())
    return pa.concat_tables(rows).combine_chunks()


def _counts(con: DuckDBPyConnection, maintainer: Maintainer, edges: pa.Table, ends: Ints) -> list[Ints]:
    assert maintainer.ring is not None
    with maintainer.locked():
        for _ in range(_ATTEMPTS):
            maintainer.prime(con)
            try:
                return maintainer.ring.live.trace(edges, ends)
            except Reload as error:
                cause = error
    raise Error(f"cannot trace {maintainer.record.name.shown}: {cause}")


def _changes(record: Record, index: int, staged: Staged) -> str | None:
    """The changes of one source. None if they leave out a column that the view needs."""
    layout = record.layout
    columns = "".join(f"{column}, " for column in layout.columns(index))
    # The table comes first so that its collations apply.
    parts = [
        f"(SELECT {columns}0::BIGINT AS _ivm_weight, 0::BIGINT AS _ivm_seq "
        f"FROM {layout.table(index)} LIMIT 0)"
    ]
    for target in staged.targets:
        if _name(target).key == record.tables[index].key:
            if not {fold(column.name) for column in record.sources[index].columns} <= set(
                map(fold, target.columns)
            ):
                return None
            parts.append(f"SELECT {columns}_ivm_weight, _ivm_seq FROM {target.sql}")
    return f"({' UNION ALL '.join(parts)})"


def _has_other_triggers(con: DuckDBPyConnection, staged: Staged) -> bool:
    names = ", ".join(literal(target.name) for target in staged.targets) or "NULL"
    (count,) = row(
        con,
        f"SELECT count(*) FROM system.main.duckdb_triggers() "
        f"WHERE table_name IN ({names}) AND NOT starts_with(trigger_name, '_ivm_')",
    )
    return bool(count)


def _name(target: Target) -> Name:
    return Name(target.database, target.schema, target.name)


def _output(con: DuckDBPyConnection, maintainer: Maintainer, counts: list[Ints]) -> pa.Table:
    plan = maintainer.plan
    assert plan.ring is not None
    measures = [as_arrow(count // plan.ring.divisor) for count in counts]
    if plan.plain_count:
        return pa.table({plan.columns[0].name: measures[0]})
    states = {f"m{i}": measure for i, measure in enumerate(measures)}
    con.register(_STATES, pa.table(states | {"_ivm_seq": as_arrow(np.arange(len(measures[0])))}))
    wide = ", ".join(f"{name}::HUGEINT AS {name}" for name in states)
    query = algebra.output_sql(plan, f"(SELECT {wide}, _ivm_seq FROM {_STATES})", carry="_ivm_seq")
    trace = relation(con, f"SELECT * FROM ({query}) ORDER BY _ivm_seq").to_arrow_table()
    con.unregister(_STATES)
    return trace.drop_columns("_ivm_seq")
