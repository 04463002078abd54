"""`ivm load`: every row of a file becomes a row of a table."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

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
from ivm.sources.files.batch import Batch, Options, gathered, shown
from ivm.sources.files.changes import Fitting, Request, columns_of
from ivm.sources.files.inputs import Input
from ivm.sources.files.names import plain
from ivm.sources.files.new_table import Rows
from ivm.sources.files.reader import read

_INSERT = "ivm insert"
_TOTALS = {"total", "totals", "grandtotal", "sum"}


def load(
    database: str,
    table: str,
    file: str,
    columns: Sequence[str] | None,
    options: Options,
    scheduler: str | None,
) -> None:
    with (
        Input(file) as source,
        cluster_at(scheduler) as cluster,
        open_database(database, cluster, create=True) as db,
        Progress(source, "rows") as progress,
    ):
        with transaction(db):
            work = _append if columns_of(db.duckdb, table) else _create
            summary = work(db, table, source, columns, options, progress)
        refresh_views(db)
    say(summary)


def _append(
    db: Database,
    table: str,
    source: Input,
    columns: Sequence[str] | None,
    options: Options,
    progress: Progress,
) -> str:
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
    if rows:
        _tell_of_totals(batch, options)
    return f"loaded {counted(rows, 'row')} into {table}"


def _create(
    db: Database,
    table: str,
    source: Input,
    columns: Sequence[str] | None,
    options: Options,
    progress: Progress,
) -> str:
    expected = [name for name in columns or () if not name.isdigit()]
    batches = read(source, replace(options, expected=expected))
    if (head := next((batch for batch in batches if batch.table.num_columns), None)) is None:
        raise InputError(f"{source.name} is empty, so it gives no columns for table {shown(table)}")
    if head.extras:
        return _create_from_events(db, table, chain([head], batches), columns, options, progress)
    rows = Rows(db.duckdb, options)
    for batch in _selected(_at_least_one(head, batches), columns):
        rows.add(batch)
        progress.advance(len(batch))
    _tell_of_totals(batch, options)
    name, types = _create_table(db, table, rows)
    rows.insert_into(name, types)
    rows.drop()
    return f"loaded {counted(rows.count, 'row')} into {_described(table, types)}"


def _create_from_events(
    db: Database,
    table: str,
    batches: Iterable[Batch],
    columns: Sequence[str] | None,
    options: Options,
    progress: Progress,
) -> str:
    """The table as a feed of change events leaves it."""
    kept, rows = list(gathered(batches)), Rows(db.duckdb, options)
    for batch in _selected(kept, columns):
        rows.add(batch)
    _, types = _create_table(db, table, rows)
    rows.drop()
    fitting = Fitting(Request(table, columns), options)
    for batch in kept:
        apply_changes(db, fitting.fit(batch, db.duckdb), table)
        progress.advance(len(batch))
    return f"applied {counted(rows.count, 'change')} to {_described(table, types)}"


def _create_table(db: Database, table: str, rows: Rows) -> tuple[str, dict[str, str]]:
    types, name = rows.types(), quote(*parse_name(table))
    db.execute(
        f"CREATE TABLE {name} ({', '.join(f'{quote(column)} {type}' for column, type in types.items())})"
    )
    return name, types


def _at_least_one(head: Batch, rest: Iterator[Batch]) -> Iterator[Batch]:
    """A header alone still makes a table."""
    batches = gathered(chain([head], rest))
    yield next(batches, head)
    yield from batches


def _selected(batches: Iterable[Batch], columns: Sequence[str] | None) -> Iterator[Batch]:
    """The new table's columns. Without a header, those of an edge are called src and dst."""
    names: list[str] = []
    for batch in batches:
        own = batch.table.column_names
        if columns is None:
            table = batch.table.drop_columns(list(batch.extras))
        else:
            indices = [roles.column(batch, wanted) for wanted in columns]
            if len(set(indices)) < len(indices):
                raise InputError("--columns gives a column twice")
            table = batch.table.select(indices)
        if not batch.named:
            names = names or _edge_named(replace(batch, table=table), stated=columns is not None)
            table = table.rename_columns([*names, *own[len(names) :]][: table.num_columns])
        yield replace(batch, table=table)


def _edge_named(batch: Batch, *, stated: bool) -> list[str]:
    names: list[str] = batch.table.column_names
    try:
        is_edge = len(names) == 2 or (not stated and roles.ends(batch, []) == (0, 1))
    except InputError:
        is_edge = False
    return ["src", "dst", *names[2:]] if is_edge else names


def _tell_of_totals(batch: Batch, options: Options) -> None:
    if (
        len(batch) > 1
        and roles.is_text(batch.table.column(0).type)
        and plain(str(batch.table.column(0)[-1])) in _TOTALS
    ):
        options.note(
            f"{batch.locate(len(batch) - 1)} looks like a row of totals, and is loaded like the others"
        )


def _described(table: str, types: dict[str, str]) -> str:
    return f"the new table {table} ({', '.join(f'{name} {type}' for name, type in types.items())})"
