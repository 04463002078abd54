"""A view's value after each of a list of changes."""

import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.connection import listing, relation
from ivm.duck.triggers import USERS_OWN
from ivm.engine import reading
from ivm.engine.session import Session
from ivm.errors import InputError
from ivm.ingest.staging import Staged
from ivm.operators.protocol import Inputs
from ivm.quoting import fold, literal, quote
from ivm.storage.catalog import Record


def traceable(session: Session, record: Record) -> Record:
    """The view after any repair. It must always have one row."""
    record = session.healthy(record) or record
    maintainer = session.maintainer(record)
    if maintainer is not None and maintainer.plan.grouped:
        raise InputError(
            f"cannot trace {record.name.shown}: it can have several rows; subscribe to it instead"
        )
    return record


def by_strategy(session: Session, record: Record, staged: Staged, length: int) -> pa.Table | None:
    """The trace of changes that are not written yet. None if only writing them shows what they do."""
    con, maintainer = session.con, session.maintainer(record)
    if maintainer is None or not session.health.is_healthy(record) or _has_other_triggers(con, staged):
        return None
    if record.views:  # their changes are not known yet
        return None
    changes = [_changes(record, index, staged) for index in range(len(record.sources))]
    if None in changes:
        return None
    with maintainer.strategy() as strategy:
        inputs = Inputs(record.layout.tables, tuple(filter(None, changes)))
        return strategy.trace(con, maintainer.pending(con), inputs, length)


def by_writing(session: Session, record: Record, staged: Staged, length: int) -> pa.Table:
    """Write the changes one by one, and read the view after each."""
    con, stored = session.con, f"SELECT * FROM {quote(*record.name)}"
    rows = [relation(con, f"{stored} LIMIT 0").to_arrow_table()]
    for seq in range(length):
        staged.write_one(seq)
        rows.append(current(session, record))
    return pa.concat_tables(rows).combine_chunks()


def current(session: Session, record: Record) -> pa.Table:
    found = reading.read(session, record)
    return relation(session.con, found.query if found else f"FROM {quote(*record.name)}").to_arrow_table()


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
        if target.table.name.key == record.tables[index].key:
            needed = {fold(column.name) for column in record.sources[index].columns}
            if not needed <= set(map(fold, target.columns)):
                return None
            parts.append(f"SELECT {columns}_ivm_weight, _ivm_seq FROM {staged.signed(target)}")
    return f"({' UNION ALL '.join(parts)})"


def _has_other_triggers(con: DuckDBPyConnection, staged: Staged) -> bool:
    names = ", ".join(literal(target.name) for target in staged.targets) or "NULL"
    return bool(listing(con, "triggers", "1", f"table_name IN ({names}) AND {USERS_OWN}"))
