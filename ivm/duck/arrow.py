"""Data of any library as an Arrow table, and Arrow into and out of a connection."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

import duckdb
import pyarrow as pa
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from ivm.duck.connection import relation
from ivm.errors import InputError
from ivm.quoting import literal, quote

#: DuckDB's types that Arrow garbles or narrows. They travel as text, which casts back exactly.
_SENT_AS_TEXT = {"hugeint", "uhugeint", "bignum", "bit", "time with time zone", "variant"}
#: DuckDB gives each of its threads one Arrow batch at a time.
_BATCH_ROWS = 1 << 17
#: Knowing these saves a statement.
_PLAIN_TYPES = {
    "int8": "TINYINT",
    "int16": "SMALLINT",
    "int32": "INTEGER",
    "int64": "BIGINT",
    "bool": "BOOLEAN",
    "double": "DOUBLE",
    "date32[day]": "DATE",
    "timestamp[us]": "TIMESTAMP",
    "timestamp[us, tz=UTC]": "TIMESTAMP WITH TIME ZONE",
    **dict.fromkeys(["string", "large_string", "string_view"], "VARCHAR"),
}
_FEW_VALUES = 30
_numbers = count()


def to_arrow(changes: Any) -> pa.Table:
    """All rows of a pyarrow, pandas or Polars table, a DuckDB relation, or an Arrow C stream."""
    if isinstance(changes, pa.Table):
        return changes
    if isinstance(changes, DuckDBPyRelation):
        return exactly(changes)
    pandas = sys.modules.get("pandas")
    try:
        if pandas and isinstance(changes, pandas.DataFrame):
            return pa.Table.from_pandas(changes, preserve_index=any(changes.index.names))
        if hasattr(changes, "__arrow_c_stream__") or hasattr(changes, "__arrow_c_array__"):
            return pa.table(changes)
    except (pa.ArrowException, ValueError, TypeError, OverflowError) as error:
        cause = "; ".join(map(str, error.args))
        raise InputError(
            f"the changes cannot be read as an Arrow table ({cause}); give named columns of one type each"
        ) from error
    raise InputError(
        f"a {type(changes).__name__} is not a table of changes; give a pyarrow table, a pandas or Polars "
        "DataFrame, a DuckDB relation or a file's path"
    )


def exactly(relation: DuckDBPyRelation) -> pa.Table:
    """A relation's rows, in Arrow types that hold them."""
    names = relation.columns
    casts = [kind.id in _SENT_AS_TEXT for kind in relation.types]
    if any(casts):
        items = [f"#{i}::VARCHAR" if cast else f"#{i}" for i, cast in enumerate(casts, 1)]
        relation = relation.project(", ".join(items))
    return relation.to_arrow_table().rename_columns(names)


def readable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column in a type that DuckDB can scan."""
    if pa.types.is_float16(column.type):
        return column.cast(pa.float32())
    if pa.types.is_decimal256(column.type):
        return column.cast(pa.string())
    return column


def _plain_type(type: pa.DataType) -> str:
    if pa.types.is_decimal128(type) and 0 <= type.scale <= type.precision:
        return f"DECIMAL({type.precision},{type.scale})"
    return _PLAIN_TYPES.get(str(type), "")


class Registered:
    """A temporary view of `rows`, which may be swapped for others of the same schema between statements.

    A few plain values are spelled out instead: that is quicker, and leaves the catalog as it is.
    """

    def __init__(self, rows: pa.Table, may_spell: bool) -> None:
        self.rows = rows
        self.name = f"_ivm_rows_{next(_numbers)}"
        self._spelled = (rows, _values(rows) if may_spell else None)
        self.is_view = self._spelled[1] is None

    @property
    def sql(self) -> str:
        """An item of FROM."""
        if not self.is_view and self._spelled[0] is not self.rows:
            self._spelled = (self.rows, _values(self.rows, most=sys.maxsize))
        return self._spelled[1] or quote("temp", "main", self.name)

    def __arrow_c_schema__(self) -> object:
        return self.rows.schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.rows.to_reader(_BATCH_ROWS).__arrow_c_stream__()

    def types(self, con: DuckDBPyConnection) -> dict[str, str]:
        """Each column's type as DuckDB sees it."""
        known = {field.name: _plain_type(field.type) for field in self.rows.schema}
        if all(known.values()):
            return known
        return dict(zip(known, map(str, con.sql(f"FROM {self.sql}").types), strict=True))

    @contextmanager
    def narrowed(self, rows: pa.Table) -> Iterator[None]:
        whole, self.rows = self.rows, rows
        try:
            yield
        finally:
            self.rows = whole


@contextmanager
def registered(con: DuckDBPyConnection, rows: pa.Table, may_spell: bool = False) -> Iterator[Registered]:
    staged_rows = Registered(rows, may_spell)
    if not staged_rows.is_view:
        yield staged_rows
        return
    con.register(staged_rows.name, staged_rows)
    try:
        yield staged_rows
    finally:
        staged_rows.rows = pa.Table.from_batches([], rows.schema)
        with suppress(duckdb.Error):  # in an aborted transaction, the rollback drops the view
            con.unregister(staged_rows.name)


def _values(rows: pa.Table, most: int = _FEW_VALUES) -> str | None:
    """The rows as a query, if they are few, and DuckDB reads each value back exactly from its text."""
    types = [_plain_type(field.type) for field in rows.schema]
    if rows.num_rows * len(types) > most or not all(types):
        return None
    try:
        columns = [column.to_pylist() for column in rows.columns]
    except (ValueError, OverflowError):  # a time beyond Python's, or text that is no UTF-8
        return None
    if not all(_is_spellable(value) for each in columns for value in each):
        return None
    selects = [
        ", ".join(
            f"{'NULL' if value is None else literal(str(value))}::{type} AS {quote(name)}"
            for value, type, name in zip(row, types, rows.column_names, strict=True)
        )
        for row in list(zip(*columns, strict=True)) or [(None,) * len(types)]
    ]
    return f"(SELECT {' UNION ALL SELECT '.join(selects)}{' LIMIT 0' * (not rows.num_rows)})"


def _is_spellable(value: object) -> bool:
    """Python prints a NaN without its sign."""
    if isinstance(value, str):
        return "\0" not in value and len(value) <= 1000
    return not (isinstance(value, float) and math.isnan(value))


@contextmanager
def streamed(con: DuckDBPyConnection, sql: str) -> Iterator[Iterator[pa.RecordBatch]]:
    """A query's rows. While the reader is open, DuckDB refuses even a rollback."""

    def batches() -> Iterator[pa.RecordBatch]:
        try:
            yield from reader
        except (OSError, pa.ArrowException) as error:  # what Arrow makes of DuckDB's errors
            raise duckdb.InvalidInputException(str(error)) from None

    with relation(con, sql).to_arrow_reader(2 * _BATCH_ROWS) as reader:
        yield batches()
