"""What `ivm rings` and `ivm count --by` print. It does not go through DuckDB, so that they start fast."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import chain, islice, repeat
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ivm.cli.escapes import escaped_json, inert, printable

_WRITTEN_ROWS = 10_000


def print_counts(counts: pa.Table, top: int | None, name: Callable[[int], object], format: str) -> None:
    """CSV, the largest counts first. Every column of integers but `count` holds ids, which `name` spells."""
    counts = counts.sort_by([("count", "descending")])[:top]
    print(",".join(counts.column_names))
    for part in filter(len, counts.to_batches(_WRITTEN_ROWS)):
        columns = [
            column if title in ("count", "side") else pa.array([str(name(id)) for id in column.to_pylist()])
            for title, column in zip(counts.column_names, part.columns, strict=True)
        ]
        sys.stdout.write("".join(_csv_lines([column.cast(pa.string()) for column in columns], format)))


class ListPrinter:
    """Prints rows of integers and lists as they come, each on a whole line. A list is written as in JSON."""

    def __init__(self, format: str) -> None:
        self._format = format
        self._widths: list[int] = []
        self._has_rows = False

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
        lines: Iterator[str] = iter(self._lines(names, columns))
        if copies is not None:
            lines = chain.from_iterable(map(repeat, lines, copies.to_pylist()))
        while text := "".join(islice(lines, _WRITTEN_ROWS)):
            sys.stdout.write(text if self._has_rows or self._format != "json" else "[" + text[1:])
            self._has_rows = True
        sys.stdout.flush()

    def finish(self, names: Sequence[str]) -> None:
        self._head(names, [0] * len(names))
        if self._format == "json":
            print("]" if self._has_rows else "[]")

    def _head(self, names: Sequence[str], widths: list[int]) -> None:
        """The rows to come are unknown, so a table's columns widen as they need to."""
        is_first = not self._widths
        self._widths = list(map(max, widths, self._widths or map(len, names)))
        if is_first and self._format not in ("json", "jsonl"):
            sys.stdout.writelines(self._lines(names, [pa.array([name]) for name in names]))

    def _lines(self, names: Sequence[str], columns: list[pa.Array]) -> list[str]:
        if self._format in ("csv", "spreadsheet"):
            return _csv_lines(columns, self._format)
        if self._format == "table":
            padded = map(pc.utf8_rpad, columns[:-1], self._widths)
            return _joined(*chain.from_iterable(zip(padded, repeat("  "))), columns[-1], "\n")
        labels = [f'{", " if index else "{"}"{name}": ' for index, name in enumerate(names)]
        cells = chain.from_iterable(zip(labels, columns, strict=True))
        return _joined("," * (self._format == "json"), *cells, "}\n")


def _written_lists(lists: pa.Array, name: Callable[[Any], object]) -> pa.Array:
    encoded = lists.values.dictionary_encode()
    words = pa.array([_json_value(name(value)) for value in encoded.dictionary.to_pylist()])
    joined = pc.binary_join(pa.ListArray.from_arrays(lists.offsets, words.take(encoded.indices)), ", ")
    return pc.binary_join_element_wise("[", joined, "]", "")


def _json_value(value: object) -> str:
    if isinstance(value, Decimal):
        return f"{value:f}"
    return escaped_json(json.dumps(value, ensure_ascii=False))


def _csv_lines(columns: list[pa.Array], format: str) -> list[str]:
    cells = []
    escapes = [inert] * (format == "spreadsheet") + [printable] * sys.stdout.isatty()
    for column in columns:
        for escape in escapes:
            column = pa.array(map(escape, column.to_pylist()), pa.string())
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(column, '"', '""'), '"', "")
        cells += [pc.if_else(pc.match_substring_regex(column, r'[",\r\n]'), quoted, column), ","]
    return _joined(*cells[:-1], "\n")


def _joined(*parts: pa.Array | str) -> list[str]:
    lines: list[str] = pc.binary_join_element_wise(*parts, "").to_pylist()
    return lines
