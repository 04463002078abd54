"""What `ivm rings` and `ivm count --by` print. It does not go through DuckDB, so that they start fast."""

import json
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from itertools import chain, repeat
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

_WRITTEN_ROWS = 10_000
_HIGH_CONTROLS = re.compile(r"[\x7f-\x9f]")
_NEEDS_QUOTES = re.compile(r'[",\r\n]')


def print_counts(counts: pa.Table, top: int | None, name: Callable[[int], object]) -> None:
    """CSV, the largest counts first. Every column of integers but `count` holds ids, which `name` spells."""
    counts = counts.sort_by([("count", "descending")])[:top]
    sys.stdout.write(_csv_line(counts.column_names))
    for part in counts.to_batches(_WRITTEN_ROWS):
        columns = [
            map(str, column.to_pylist() if title in ("count", "side") else map(name, column.to_pylist()))
            for title, column in zip(counts.column_names, part.columns, strict=True)
        ]
        sys.stdout.writelines(map(_csv_line, zip(*columns, strict=True)))


class ListPrinter:
    """Prints rows of integers and lists as they come, each on a whole line. A list is written as in JSON."""

    def __init__(self, format: str) -> None:
        self._format = format
        self._widths: list[int] = []
        self._opening = "["

    def add(
        self, rows: pa.RecordBatch, lists: Mapping[str, Callable[[Any], object]], copies: pa.Array | None
    ) -> None:
        """`lists` has, for each column of lists, what turns its values into text or numbers."""
        names = rows.schema.names
        columns = [
            _written_lists(rows[name], lists[name]) if name in lists else rows[name].cast(pa.string())
            for name in names
        ]
        self._head(names, [pc.max(pc.utf8_length(column)).as_py() for column in columns])
        cells: Iterable[tuple[str, ...]] = zip(*(column.to_pylist() for column in columns), strict=True)
        if copies is not None:
            cells = chain.from_iterable(map(repeat, cells, copies.to_pylist()))
        sys.stdout.writelines(self._line(names, row) for row in cells)
        sys.stdout.flush()

    def finish(self, names: Sequence[str]) -> None:
        self._head(names, [0] * len(names))
        if self._format == "json":
            print("[]" if self._opening == "[" else "]")

    def _head(self, names: Sequence[str], widths: list[int]) -> None:
        """The rows to come are unknown, so a table's columns widen as they need to."""
        is_first = not self._widths
        self._widths = list(map(max, widths, self._widths or map(len, names)))
        if is_first and self._format in ("table", "csv"):
            sys.stdout.write(self._line(names, names))

    def _line(self, names: Sequence[str], row: Sequence[str]) -> str:
        if self._format == "csv":
            return _csv_line(row)
        if self._format == "table":
            return "  ".join(map(str.ljust, row, self._widths)).rstrip() + "\n"
        opening, self._opening = self._opening if self._format == "json" else "", ","
        return (
            opening
            + "{"
            + ", ".join(f'"{name}": {cell}' for name, cell in zip(names, row, strict=True))
            + "}\n"
        )


def _written_lists(lists: pa.Array, name: Callable[[Any], object]) -> pa.Array:
    encoded = lists.values.dictionary_encode()
    words = pa.array([_json_value(name(value)) for value in encoded.dictionary.to_pylist()])
    joined = pc.binary_join(pa.ListArray.from_arrays(lists.offsets, words.take(encoded.indices)), ", ")
    return pc.binary_join_element_wise("[", joined, "]", "")


def _json_value(value: object) -> str:
    if isinstance(value, Decimal):
        return f"{value:f}"
    # JSON leaves the controls above ASCII as they are, and a terminal would obey them.
    return _HIGH_CONTROLS.sub(lambda match: f"\\u{ord(match[0]):04x}", json.dumps(value, ensure_ascii=False))


def _csv_line(cells: Iterable[str]) -> str:
    quoted = ('"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell for cell in cells)
    return ",".join(quoted) + "\n"
