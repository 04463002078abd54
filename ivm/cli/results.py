"""Rows on standard output: as a table for people, or as CSV or JSON for programs."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import pyarrow as pa
from duckdb import DuckDBPyRelation

from ivm.cli.escapes import escaped_json, inert, printable
from ivm.cli.messages import counted

Row = Sequence[str | None]

#: A terminal shows this many rows of a table. A file or a pipe gets all of them.
_SHOWN_ROWS = 100
_FETCHED_ROWS = 10_000
_NUMERIC = ("INT", "DECIMAL", "FLOAT", "DOUBLE", "BIGNUM")


def print_relation(relation: DuckDBPyRelation, format: str) -> None:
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


def print_csv_lines(rows: Iterable[Row]) -> None:
    sys.stdout.writelines(map(_csv_line, rows))
    sys.stdout.flush()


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
