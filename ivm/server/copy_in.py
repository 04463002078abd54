"""COPY FROM STDIN: the client's data, once it has all arrived in a file, becomes rows of a table."""

import codecs
import mmap
import re
import struct
from collections.abc import Iterator
from datetime import UTC
from itertools import islice
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ivm.clients import insert_rows, stored_columns
from ivm.errors import ChangeError
from ivm.quoting import quote
from ivm.server import types
from ivm.server.copy_format import SIGNATURE, CopyFormat, unescape
from ivm.server.results import Column, columns_of
from ivm.server.session import Session
from ivm.server.sqlstate import Failure
from ivm.server.statements import CopyIn

_BAD_FORMAT = "22P04"
#: Also the longest line.
_BLOCK_BYTES = 16 << 20
_BATCH_ROWS = 1 << 16
_END_MARK = re.compile(rb"(?<=\n)\\\.\r?\n?\Z")


def target_columns(session: Session, copy: CopyIn) -> list[Column]:
    """Raises if the table cannot take them, so that the client need not send its data first."""
    session.ask(f"FROM {copy.table} LIMIT 0")
    listed = ", ".join(map(quote, copy.columns or stored_columns(session.db, copy.table)))
    select = f"SELECT {listed} FROM {copy.table} LIMIT 0"
    session.ask(f"EXPLAIN INSERT INTO {copy.table} ({listed}) {select}")
    session.ask(select)
    return columns_of(session.db.duckdb.description, UTC)


def load(session: Session, copy: CopyIn, columns: list[Column], file: IO[bytes]) -> int:
    """Insert all the rows or none, and return their number."""
    count = 0
    session.start_writing()
    try:
        for arrays in (_binary if copy.format.is_binary else _delimited)(file, copy.format, columns):
            session.check()
            rows = pa.table(list(map(_for_duckdb, arrays, columns)), [column.name for column in columns])
            insert_rows(session.db, copy.table, rows)
            count += len(rows)
    except ChangeError as error:
        raise Failure("22P02", f"COPY {copy.table}, row {count + error.row + 1}: {error.cause}") from None
    except (pa.ArrowInvalid, struct.error, ValueError) as error:
        raise Failure(
            _BAD_FORMAT, f"COPY {copy.table}: the data is not {copy.format.name}: {error}"
        ) from None
    return count


def _delimited(file: IO[bytes], format: CopyFormat, columns: list[Column]) -> Iterator[list[pa.Array]]:
    size = file.seek(0, 2)
    file.seek(max(size - 8, 0))
    if found := _END_MARK.search(b"\n" * (size <= 8) + file.read()):
        size = file.truncate(size - len(found[0]))
    if not size:
        return
    with mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ) as data:
        if _is_regular(data, format, len(columns)):
            yield from _by_arrow(file.name, format, len(columns))
        else:
            yield from _batched(islice(_rows(data, format, len(columns)), format.header, None))


def _is_regular(data: mmap.mmap, format: CopyFormat, width: int) -> bool:
    """Whether Arrow reads it as PostgreSQL would. They differ on blank lines, odd quotes and escapes."""

    def has(*pieces: bytes) -> bool:
        return any(data.find(piece, 0) >= 0 for piece in pieces)

    if width > 1 and (data[:1] in b"\r\n" or has(b"\n\n", b"\n\r", b"\r\r")):
        return False
    if data[:3] == codecs.BOM_UTF8 or (format.header and data.find(b"\n") in (-1, len(data) - 1)):
        return False
    if format.name == "text":
        return not has(b"\\") or not has(b"\\" + format.delimiter, b"\\\n", b"\\\r")
    fields = rb"(?:(?:Q(?:[^Q]++|QQ)*+Q|[^QD\r\n]*+)(?:[D\r\n]|\Z))*+"
    return not has(format.quote) or (
        format.escape == format.quote and bool(_for(format, fields).fullmatch(data))
    )


def _by_arrow(path: str, format: CopyFormat, width: int) -> Iterator[list[pa.Array]]:
    is_csv, names = format.name == "csv", list(map(str, range(width)))
    reading = csv.ReadOptions(
        use_threads=False,
        block_size=_BLOCK_BYTES,
        column_names=names,
        skip_rows_after_names=int(format.header),
    )
    parsing = csv.ParseOptions(
        delimiter=format.delimiter.decode(),
        quote_char=is_csv and format.quote.decode(),
        newlines_in_values=is_csv,
        ignore_empty_lines=False,
    )
    converting = csv.ConvertOptions(
        column_types=dict.fromkeys(names, pa.string()),
        null_values=[format.null.decode()],
        strings_can_be_null=True,
        quoted_strings_can_be_null=False,
    )
    with pa.OSFile(path) as source, csv.open_csv(source, reading, parsing, converting) as reader:
        for batch in reader:
            yield batch.columns if is_csv else list(map(_unescaped, batch.columns))


def _rows(data: mmap.mmap, format: CopyFormat, width: int) -> Iterator[list[str | None]]:
    """Any data, field by field. In csv a quote may open anywhere in a field."""
    is_csv = format.name == "csv"
    quoted = _for(format, rb"Q((?:E[QE]|[^Q])*+)Q")
    part = rb"[^QD\r\n]++|Q(?:E[QE]|[^Q])*+Q" if is_csv else rb"[^\\D\r\n]++|\\."
    field, escaped = _for(format, rb"((?:" + part + rb")*+)(D|\r\n?|\n|\Z)"), _for(format, rb"E([QE])")

    def value(raw: bytes) -> bytes:
        return quoted.sub(lambda found: escaped.sub(rb"\1", found[1]), raw) if is_csv else unescape(raw)

    position, number = len(codecs.BOM_UTF8) * (data[:3] == codecs.BOM_UTF8), 1
    row: list[str | None] = []
    while row or position < len(data):
        if not (found := field.match(data, position)):
            raise ValueError(f"in row {number}, {'a quote' if is_csv else 'an escape'} is never closed")
        row.append(None if found[1] == format.null else value(found[1]).decode())
        position = found.end()
        if found[2] != format.delimiter:
            if len(row) != width and number > format.header:
                raise ValueError(f"row {number} has {len(row)} values for {width} columns")
            yield row
            row, number = [], number + 1


def _for(format: CopyFormat, pattern: bytes) -> re.Pattern[bytes]:
    """A pattern in which D, Q and E stand for the delimiter, the quote and the escape."""
    meant = {b"D": format.delimiter, b"Q": format.quote, b"E": format.escape}
    return re.compile(re.sub(rb"[DQE]", lambda found: b"\\x%02x" % meant[found[0]][0], pattern), re.DOTALL)


def _batched(rows: Iterator[list[str | None]]) -> Iterator[list[pa.Array]]:
    while batch := list(islice(rows, _BATCH_ROWS)):
        yield [pa.array(values, pa.string()) for values in zip(*batch, strict=True)]


def _unescaped(array: pa.Array) -> pa.Array:
    escaped = pc.match_substring(array, "\\").fill_null(False)
    if not escaped.true_count:
        return array
    texts = [unescape(text.encode()).decode() for text in array.filter(escaped).to_pylist()]
    return pc.replace_with_mask(array, escaped, pa.array(texts, pa.string()))


def _binary(file: IO[bytes], _: CopyFormat, columns: list[Column]) -> Iterator[list[pa.Array]]:
    def rows() -> Iterator[list[str | None]]:
        while (head := file.read(2)) not in (b"", b"\xff\xff"):
            if (count := struct.unpack("!h", head)[0]) != len(columns):
                raise ValueError(f"a row has {count} values for {len(columns)} columns")
            fields = zip(columns, types.unpack_fields(read, count), strict=True)
            yield [None if field is None else column.type.unpack(field) for column, field in fields]
        if file.read(1):
            raise ValueError("more follows its end")

    def read(count: int) -> bytes:
        return file.read(min(count, _BLOCK_BYTES))

    file.seek(0)
    if file.read(len(SIGNATURE) + 4) != SIGNATURE + bytes(4):
        raise ValueError("it does not start as PostgreSQL's does")
    read(*struct.unpack("!I", file.read(4)))
    return _batched(rows())


def _for_duckdb(array: pa.Array, column: Column) -> pa.Array:
    """Most of PostgreSQL's text is DuckDB's too. The rest is read here."""
    kind = column.type
    is_array = kind.name.startswith("_")
    has_era = kind.parse is types.DATE.parse and pc.any(pc.match_substring(array, " BC")).as_py()
    if not (is_array or has_era or kind in (types.BYTEA, types.INTERVAL)):
        return array
    values: list[Any] = [None if text is None else types.read(kind, text) for text in array.to_pylist()]
    if not is_array:
        return pa.array(values)
    texts = [None if items is None else _list_text(items) for items in values]
    return pa.array(texts, pa.string())


def _list_text(items: list[Any]) -> str:
    """A list as DuckDB reads it from text."""

    def text(item: Any) -> str:
        plain = "".join(f"\\x{byte:02x}" for byte in item) if isinstance(item, bytes) else str(item)
        return "'" + plain.replace("\\", "\\\\").replace("'", "\\'") + "'"

    return f"[{', '.join('NULL' if item is None else text(item) for item in items)}]"
