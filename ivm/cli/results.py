"""Rows on standard output: as a table for people, or as CSV or JSON for programs."""

import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import chain, islice, repeat
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from ivm.cli.escapes import escaped_json, inert, printable
from ivm.cli.messages import counted

if TYPE_CHECKING:
    from duckdb import DuckDBPyRelation

Row = Sequence[str | None]

#: A terminal shows this many rows of a table. A file or a pipe gets all of them.
_SHOWN_ROWS = 100
_FETCHED_ROWS = 10_000
_HIGH_CONTROLS = re.compile(r"[\x7f-\x9f]")
_NUMERIC = ("INT", "DECIMAL", "FLOAT", "DOUBLE", "BIGNUM")


def print_relation(relation: "DuckDBPyRelation", format: str) -> None:
    """DuckDB writes each value, so every type looks as it does in DuckDB's own shell."""
    names, types = relation.columns, [str(type) for type in relation.types]
    item = "CAST(system.main.to_json(#{}) AS VARCHAR)" if format == "json" else "CAST(#{} AS VARCHAR)"
    items = ", ".join(item.format(position) for position in range(1, len(names) + 1))
    numeric = [
        any(word in type for word in _NUMERIC) and type[-1] != "]" and type != "INTERVAL" for type in types
    ]
    with relation.project(items).to_arrow_reader(_FETCHED_ROWS) as parts:
        rows = (row for part in parts for row in zip(*(c.to_pylist() for c in part.columns), strict=True))
        if format == "table" and names == ["explain_key", "explain_value"]:
            print(*(printable(line) for _, plan in rows for line in plan.split("\n")), sep="\n")
        else:
            print_rows(names, rows, format, numeric)


def print_rows(names: Sequence[str], rows: Iterable[Row], format: str, numeric: Sequence[bool]) -> None:
    """For "json", each cell is JSON text already."""
    rest = iter(rows)
    head = list(islice(rest, _SHOWN_ROWS))  # a query that fails prints nothing
    if format == "table" and sys.stdout.isatty():
        _boxed(names, head, numeric, len(head) + sum(1 for _ in rest))
    elif format == "table":
        sys.stdout.writelines(_aligned(names, [*head, *rest], numeric))
    elif format == "csv":
        for part in ([names], head, rest):
            sys.stdout.writelines(map(_csv_line, part))
    elif format == "spreadsheet":
        for part in ([names], head, rest):
            sys.stdout.writelines(_csv_line([cell and inert(cell) for cell in row]) for row in part)
    else:
        keys, separator = [_json(json.dumps(name, ensure_ascii=False)) for name in names], ""
        sys.stdout.write("[")
        for part in (head, rest):
            for row in part:
                pairs = (f"{key}: {_json(cell)}" for key, cell in zip(keys, row, strict=True))
                sys.stdout.write(f"{separator}{{{', '.join(pairs)}}}")
                separator = ",\n "
        sys.stdout.write("]\n")
    sys.stdout.flush()


def print_trace(trace: pa.Table) -> None:
    """A line for each change: the bare value, or the values of several columns as CSV."""
    columns = [column.to_pylist() for column in trace.columns]
    if len(columns) == 1 and pa.types.is_integer(trace.schema.types[0]) and not trace.column(0).null_count:
        sys.stdout.write("\n".join(map(str, columns[0])) + "\n")
        return
    for row in zip(*columns, strict=True):
        sys.stdout.write(_csv_line([None if value is None else str(value) for value in row]))


def print_counts(counts: pa.Table, name: Callable[[int], object]) -> None:
    """CSV. Every column of integers but `count` holds ids, which `name` turns into keys."""
    sys.stdout.write(_csv_line(counts.column_names))
    for part in counts.to_batches(_FETCHED_ROWS):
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
        return opening + "{" + ", ".join(f'"{name}": {cell}' for name, cell in zip(names, row, strict=True)) + "}\n"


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


def _json(cell: str | None) -> str:
    """JSON has no number for these, so they go as strings."""
    if cell in ("NaN", "Infinity", "-Infinity"):
        return f'"{cell}"'
    return "null" if cell is None else escaped_json(cell)


def _csv_line(row: Row) -> str:
    """NULL is an empty field and an empty text is "", which Python's csv module cannot tell apart."""
    line = ",".join(map(_csv_field, row))
    return (line if line.isprintable() or not sys.stdout.isatty() else printable(line)) + "\n"


def _csv_field(cell: str | None) -> str:
    if cell is None:
        return ""
    is_plain = cell not in ("", "\\N") and cell == cell.strip() and not any(mark in cell for mark in ',"\n\r')
    return cell if is_plain else '"' + cell.replace('"', '""') + '"'


def _aligned(names: Sequence[str], rows: list[Row], numeric: Sequence[bool]) -> Iterator[str]:
    lines = [["NULL" if cell is None else printable(cell) for cell in row] for row in [names, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = zip(line, widths, numeric, strict=True)
        yield (
            "  ".join(
                cell.rjust(width) if right else cell.ljust(width) for cell, width, right in cells
            ).rstrip()
            + "\n"
        )


def _boxed(names: Sequence[str], rows: list[Row], numeric: Sequence[bool], total: int) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.ROUNDED, border_style="dim")
    for name, right in zip(names, numeric, strict=True):
        table.add_column(Text(printable(name)), justify="right" if right else "left", overflow="fold")
    for row in rows:
        table.add_row(
            *(
                Text("NULL", "dim") if cell is None else Text("\n".join(map(printable, cell.split("\n"))))
                for cell in row
            )
        )
    console = Console(highlight=False)
    console.print(table)
    if total > len(rows):
        console.print(
            f"the first {len(rows)} of {total:,} rows; the csv and json formats print all", style="dim"
        )
    elif not 0 < total < 10:
        console.print(counted(total, "row"), style="dim")
