"""`ivm load`: every row of a file becomes a row of a table."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from uuid import uuid4

import numpy as np
import pyarrow as pa

from ivm.cli.apply import apply_changes
from ivm.cli.lease import refresh_views
from ivm.cli.messages import counted, say
from ivm.cli.opening import cluster_at, open_database
from ivm.cli.progress import Progress
from ivm.clients import parse_name, transaction
from ivm.database import Database
from ivm.errors import InputError
from ivm.quoting import fold, quote
from ivm.sources.files import roles
from ivm.sources.files.batch import BATCH_ROWS, Batch, Options, gathered, shown
from ivm.sources.files.changes import Fitting, Request, columns_of
from ivm.sources.files.ends import find_ends
from ivm.sources.files.events.columns import without_placeholders
from ivm.sources.files.inputs import Input
from ivm.sources.files.names import numbered
from ivm.sources.files.new_table import typed
from ivm.sources.files.reader import read
from ivm.sources.files.spool import spooled

_INSERT = "ivm insert"
_LISTED = 100


@dataclass(frozen=True)
class Job:
    table: str
    columns: Sequence[str] | None
    #: The columns of a new table that hold amounts.
    money: Sequence[str]
    options: Options
    #: The primary key of a new table.
    key: tuple[str, ...] | None = None


def load(database: str, file: str, job: Job, scheduler: str | None) -> None:
    with (
        Input(file) as source,
        cluster_at(scheduler) as cluster,
        open_database(database, cluster, create=True) as db,
        Progress(source, "rows") as progress,
    ):
        with transaction(db):
            work = _append if columns_of(db.duckdb, job.table) else _create
            summary = work(db, source, job, progress)
        refresh_views(db)
    say(summary)


def _append(db: Database, source: Input, job: Job, progress: Progress) -> str:
    table, columns, options = job.table, job.columns, job.options
    if job.key:
        options.note(f"table {shown(table)} is not new, so --key does nothing")
    if job.money:
        options.note(f"table {shown(table)} is not new, so it keeps its types, and --money does nothing")
    own = set(map(fold, columns_of(db.duckdb, table)))
    reading = Fitting(Request(table, columns), options).options(db.duckdb)
    fitting, rows = Fitting(Request(table, columns, _INSERT), options), 0
    for batch in gathered(read(source, reading)):
        op = roles.optional(batch, None, batch.op_column, "op")
        if (
            op is not None
            and fold(batch.table.column_names[op]) not in own
            and roles.op_words(batch, op) - {"insert"}
        ):
            raise InputError(
                f"{batch.source} says insert or delete for each row, and load only adds rows; use `ivm apply`"
            )
        inserts = batch.table.append_column(_INSERT, pa.repeat(pa.scalar(1, pa.int8()), len(batch)))
        changes = fitting.fit(replace(batch, table=inserts, extras=(*batch.extras, _INSERT)), db.duckdb)
        rows += apply_changes(db, changes, table)
        progress.advance(len(batch))
    return f"loaded {counted(rows, 'row')} into {table}"


def _create(db: Database, source: Input, job: Job, progress: Progress) -> str:
    expected = [name for name in job.columns or () if not name.isdigit()]
    batches = read(source, replace(job.options, expected=expected))
    if (head := next((batch for batch in batches if batch.table.num_columns), None)) is None:
        raise InputError(f"{source.name} is empty, so it gives no columns for table {shown(job.table)}")
    whole = spooled(_counting(_at_least_one(head, batches), progress))
    money = {roles.column(whole, wanted) for wanted in job.money}
    indices, selected = _selected(without_placeholders(whole)[0] if whole.are_events else whole, job)
    rows, types = typed(selected, {at for at, index in enumerate(indices) if index in money}, job.options)
    name, lent = quote(*parse_name(job.table)), f"ivm_rows_{uuid4().hex}"
    db.register(lent, rows)  # after a failure, the transaction's rollback takes the name away
    own = db.duckdb.sql(f"FROM {quote(lent)}").types
    columns = {
        column: type or str(kept) for column, type, kept in zip(rows.column_names, types, own, strict=True)
    }
    parts = [f"{quote(column)} {type}" for column, type in columns.items()]
    if job.key:
        named = replace(selected, named=True)
        key = (rows.column_names[roles.column(named, wanted)] for wanted in job.key)
        parts.append(f"PRIMARY KEY ({', '.join(map(quote, key))})")
    db.execute(f"CREATE TABLE {name} ({', '.join(parts)})")
    if whole.extras:
        # The table as a feed of change events leaves it.
        fitting = Fitting(Request(job.table, job.columns), job.options)
        done = f"applied {counted(apply_changes(db, fitting.fit(whole, db.duckdb), job.table), 'change')} to"
    else:
        db.duckdb.execute(f"INSERT INTO {name} FROM {quote(lent)}")
        done = f"loaded {counted(len(rows), 'row')} into"
    db.duckdb.unregister(lent)
    listed = [f"{column} {type}" for column, type in columns.items()]
    more = [f"and {len(listed) - _LISTED:,} more"] * (len(listed) > _LISTED)
    return f"{done} the new table {job.table} ({', '.join(listed[:_LISTED] + more)})"


def _counting(batches: Iterable[Batch], progress: Progress) -> Iterator[Batch]:
    for batch in batches:
        yield batch
        progress.advance(len(batch))


def _at_least_one(head: Batch, rest: Iterator[Batch]) -> Iterator[Batch]:
    """A header alone still makes a table."""
    batches = gathered(chain([head], rest))
    yield next(batches, head)
    yield from batches


def _selected(batch: Batch, job: Job) -> tuple[list[int], Batch]:
    """The new table's columns, and where the file has them. Without a header, an edge's are src and dst."""
    names = batch.table.column_names
    if job.columns is None:
        indices = [index for index, name in enumerate(names) if name not in batch.extras]
    elif len(set(indices := [roles.column(batch, wanted) for wanted in job.columns])) < len(indices):
        raise InputError("--columns gives a column twice")
    if not batch.named:
        names = numbered(len(indices))
        for position, name in zip(_ends(batch, indices, job), ["src", "dst"], strict=False):
            names[position] = name
        return indices, replace(batch, table=batch.table.select(indices).rename_columns(names))
    return indices, replace(batch, table=batch.table.select(indices))


def _ends(batch: Batch, indices: list[int], job: Job) -> tuple[int, ...]:
    if len(indices) == 2:
        return 0, 1
    if job.columns is None:
        with suppress(InputError):  # then it is some other table
            return find_ends(batch.take(np.arange(min(len(batch), BATCH_ROWS))), [], lambda _: None)
    return ()
