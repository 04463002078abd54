"""A statement's result: its columns, and its rows as `types` shows and packs them."""

import pickle
import struct
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import tzinfo
from itertools import islice
from typing import IO, Any, NamedTuple

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
from duckdb.sqltypes import DuckDBPyType

from ivm.server import times, types
from ivm.server.sqlstate import Failure

Row = Sequence[Any]

_BATCH_ROWS = 2048
_SPOOLED_BYTES = 1 << 20
#: Python's own values of these are exact. Results of no other types skip Arrow, which costs 0.3 ms.
_PLAIN = {"varchar", "enum", "null", "boolean", "blob", "uuid", "float", "double"} | {
    name for name, kin in types.KIN.items() if kin in (types.INT2, types.INT4, types.INT8, types.NUMERIC)
}


class Column(NamedTuple):
    name: str
    type: types.Type


class Result:
    """Rows that are taken in pieces. `columns` is None for a statement that gives none."""

    def __init__(
        self, tag: str, columns: list[Column] | None = None, batches: Iterable[Sequence[Row]] = ()
    ) -> None:
        #: PostgreSQL's name for what was done. `{}` stands for the number of rows.
        self.tag = tag
        self.columns = columns
        self._rows: Iterator[Row] = (row for batch in batches for row in batch)

    def take(self, limit: int | None) -> Iterator[list[Row]]:
        """The next rows, in batches."""
        rows = islice(self._rows, limit)
        while batch := list(islice(rows, _BATCH_ROWS)):
            yield batch

    def detach(self) -> None:
        """Read the rest into a temporary file, since DuckDB has one open result for each connection."""
        spool = tempfile.SpooledTemporaryFile(_SPOOLED_BYTES)  # noqa: SIM115
        try:
            for batch in self.take(None):
                pickle.dump(batch, spool)
        except BaseException:
            spool.close()
            raise
        self._rows = _Spooled(spool)


class _Spooled(Iterator[Row]):
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._end = file, file.tell()
        self._batch: Iterator[Row] = iter(())
        file.seek(0)

    def __next__(self) -> Row:
        for row in self._batch:
            return row
        if self._file.tell() == self._end:
            raise StopIteration
        rows: list[Row] = pickle.load(self._file)
        self._batch = iter(rows)
        return next(self._batch)

    def __del__(self) -> None:
        self._file.close()


def columns_of(description: Iterable[Sequence[Any]], zone: tzinfo) -> list[Column]:
    return [Column(name.replace("\0", ""), types.kin(duck, zone)) for name, duck, *_ in description]


def fetch(source: Any) -> Iterator[Sequence[Row]]:
    """The rows of a relation, or of a connection's result. No type in it `needs_text`."""
    ducks = [duck for _, duck, *_ in source.description]
    if all(duck.id in _PLAIN for duck in ducks) and not isinstance(source, duckdb.DuckDBPyRelation):
        while rows := source.fetchmany(_BATCH_ROWS):
            yield rows
        return
    try:
        with source.to_arrow_reader(_BATCH_ROWS) as reader:
            for batch in reader:
                yield rows_of(batch.columns, ducks)
    except (OSError, pa.ArrowException) as error:  # what Arrow makes of DuckDB's errors
        name = str(error).partition(" Error")[0].title().replace(" ", "") + "Exception"
        raise getattr(duckdb, name, duckdb.InvalidInputException)(str(error)) from None


def with_text(relation: duckdb.DuckDBPyRelation) -> duckdb.DuckDBPyRelation:
    """The relation, with the columns that need it cast to text."""
    casts = ["::VARCHAR" * types.needs_text(duck) for duck in relation.types]
    items = ", ".join(f"#{at}{cast} AS c{at}" for at, cast in enumerate(casts, 1))
    return relation.project(items) if any(casts) else relation


def rows_of(arrays: Sequence[pa.Array], ducks: Sequence[DuckDBPyType]) -> list[Row]:
    return list(zip(*map(_values, arrays, ducks), strict=True))


def encode(rows: Sequence[Row], columns: Sequence[Column], binary: Sequence[bool]) -> Iterator[list[Any]]:
    """Each row's fields as bytes, with None for NULL."""
    encoded = []
    for at, (column, packed) in enumerate(zip(columns, binary, strict=True)):
        show, pack = column.type.show, column.type.pack
        values = [row[at] for row in rows]
        try:
            if packed:
                encoded.append([None if value is None else pack(value) for value in values])
            else:
                encoded.append([None if value is None else show(value).encode() for value in values])
        except struct.error:
            raise Failure(
                "22003",
                f"a value of {column.name} is out of range for a binary {column.type.name}; ask for text",
            ) from None
    return map(list, zip(*encoded, strict=True))


def _values(array: pa.Array, duck: DuckDBPyType) -> list[Any]:
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return _values(array.storage, duck)
    if pa.types.is_temporal(kind):
        return _moments(array)
    if duck.id in ("hugeint", "uhugeint") and pa.types.is_decimal(kind):  # all 128 bits, whatever it claims
        signed, raw = duck.id == "hugeint", array.view(pa.binary(16)).to_pylist()
        return [None if each is None else int.from_bytes(each, "little", signed=signed) for each in raw]
    if not pa.types.is_nested(kind):
        return list(array.to_pylist())
    parts = types.parts(duck)
    if pa.types.is_struct(kind):
        records = rows_of(array.flatten(), parts) if parts else [()] * len(array)
        return [
            each if valid else None for each, valid in zip(records, array.is_valid().to_pylist(), strict=True)
        ]
    if pa.types.is_map(kind):
        array = array.cast(pa.list_(pa.struct([kind.key_field, kind.item_field])))
        items = iter(rows_of(array.flatten().flatten(), parts))
    else:
        items = iter(_values(array.flatten(), parts[0]))
    return [None if n is None else list(islice(items, n)) for n in pc.list_value_length(array).to_pylist()]


def _moments(array: pa.Array) -> list[Any]:
    kind = array.type
    if pa.types.is_interval(kind):
        spans = array.to_pylist()
        return [None if s is None else times.Interval(s.months, s.days, s.nanoseconds // 1000) for s in spans]
    numbers: list[Any] = array.view(pa.int32() if kind.bit_width == 32 else pa.int64()).to_pylist()
    if pa.types.is_date(kind) or kind.unit == "us":
        return numbers
    factor = {"s": 10**9, "ms": 10**6, "ns": 1}[kind.unit]
    return [n if n is None or abs(n) == times.ENDLESS else n * factor // 1000 for n in numbers]
