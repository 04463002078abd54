"""Holds a file to what it declares: its size, so that a part is not taken for the whole, and its types."""

import re
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from ivm.sources.files import roles
from ivm.sources.files.batch import Batch, Options, line_error, shown

#: SNAP's "# Nodes: 7 Edges: 9", KONECT's "% 9 7 7" and DIMACS's "p edge 7 9".
_DECLARED = re.compile(
    r"#\s*Nodes:\s*\d+\s+Edges:\s*(\d{1,18})\b.*|%\s*(\d{1,18})\s+\d+\s+\d+|p\s+\w+\s+\d+\s+(\d{1,18})"
)
#: With fewer edges than this, a first row fits the size of the rest too often by chance.
_LEAST_SIZE = 10


class Promise:
    """`above`: the numbered lines before the first row."""

    def __init__(self, above: Sequence[tuple[int, str]], source: str, options: Options) -> None:
        self._source = source
        self._options = options
        found = ((number, _DECLARED.fullmatch(line.strip())) for number, line in above)
        self._declared = next(((at, int("".join(match.groups("")))) for at, match in found if match), None)
        self._rows = 0
        #: The line, vertices and edges of a first row that could be a size, for as long as it could.
        self._size: tuple[int, int, int] | None = None

    def add(self, batch: Batch) -> None:
        rows = batch.table
        if not self._rows and len(rows) and not batch.named and self._options.header is None:
            cells = [column[0].as_py() or "" for column in rows.columns[:2]]
            if len(cells) == 2 and all(re.fullmatch("[0-9]{1,18}", cell) for cell in cells):
                self._size, rows = (int(batch.places[0]), int(cells[0]), int(cells[1])), rows[1:]
        self._rows += len(batch)
        if self._size and (self._rows > self._size[2] + 1 or not _are_within(rows, self._size[1])):
            self._size = None

    def finish(self) -> None:
        if self._declared:
            self._check_declared(*self._declared)
        if self._size and self._rows - 1 == self._size[2] > 0:
            line, vertices, edges = self._size
            doubt = f"{vertices} {edges} could be the numbers of vertices and edges, or an edge"
            # An edge to a vertex that nothing else touches, or a loop, is in no cycle.
            if _LEAST_SIZE <= edges < vertices:
                raise line_error(self._source, line, f"{doubt}; say which with --header or --no-header")
            self._options.note(
                f"{self._source}, line {line}: {doubt}; it is read as an edge; --header skips it"
            )

    def _check_declared(self, line: int, edges: int) -> None:
        cause = f"{edges:,} edges are declared, but the file has {self._rows:,}"
        if self._rows < edges:
            raise line_error(self._source, line, f"{cause}; fetch it again, or for a part remove this line")
        if edges not in (self._rows, self._rows // 2):  # an edge may be listed in both directions
            self._options.note(f"{self._source}, line {line}: {cause}")


def as_declared(batch: Batch, types: Mapping[str, pa.DataType]) -> Batch:
    """With these columns of text as numbers."""
    table = batch.table
    for index, name in enumerate(table.column_names):
        if name not in types:
            continue
        values = pc.replace_substring_regex(table.column(index), r"^\s*\+?|\s+$", "")
        if (numbers := roles.cast(values, types[name])) is None:
            row = _first_misfit(values, types[name])
            kind = "a number" if pa.types.is_floating(types[name]) else f"an integer of type {types[name]}"
            raise batch.error(
                row, f"{shown(values[row])} is not {kind}, as the file declares of {shown(name)}"
            )
        table = table.set_column(index, name, numbers)
    return replace(batch, table=table)


def _first_misfit(values: pa.ChunkedArray, type: pa.DataType) -> int:
    return bisect_left(range(len(values)), True, key=lambda row: roles.cast(values[: row + 1], type) is None)


def _are_within(rows: pa.Table, highest: int) -> bool:
    keys = (roles.cast(column, pa.int64()) for column in rows.columns[:2])
    return all(column is not None and (pc.max(column).as_py() or 0) <= highest for column in keys)
