"""Blocks of delimited text to batches of text columns.

Arrow parses the records. What it does not know is done first: blank lines and comments go, padding goes, and
each record keeps the number of its line. A block that needs none of this is parsed as it stands.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ivm.sources.files.batch import FIELD_LIMIT, LINE_LIMIT, Batch, Ints, first, line_error, where
from ivm.sources.files.dialect import SPACE
from ivm.sources.files.header import completed
from ivm.sources.files.layout import PLAIN_COMMENT, FileLayout
from ivm.sources.files.names import numbered
from ivm.sources.files.text import Block, cut

_OPEN_QUOTE = 'a quote opens here and never closes; inside quotes, write " as ""'
_STRAY_QUOTE = 'text follows a closing quote; inside quotes, write " as ""'
_OTHER_FORMATS = "; for lists of neighbours, add --input-format adjacency, sif or metis"
_INSIDE_QUOTES = re.compile(rb'(?:[^"]+|"")*+')


class Delimited:
    """Parses the blocks of one file in order."""

    def __init__(self, layout: FileLayout, source: str) -> None:
        self.start = layout.start
        self._layout = layout
        self._dialect = layout.dialect
        self._source = source
        self._columns = numbered(len(layout.names))
        # A header that ends with delimiters has not named more columns.
        self._width = max((index for index, name in enumerate(layout.names, 1) if name), default=1)
        self._unfinished = Block(b"", 0)

    @property
    def held_from(self) -> int | None:
        """The first line of a record whose end has not come yet."""
        return self._unfinished.line if self._unfinished.data else None

    def parse(self, block: Block) -> Batch:
        if self._unfinished.data:
            block = Block(self._unfinished.data + block.data, self._unfinished.line)
        records, lines = self._records(block)
        if b"#" in block.data or b"%" in block.data:
            marked = where(pc.match_substring_regex(records, r"^[ \t]*[#%]"))
            comments = [row for row in marked if self._is_comment(records[row].as_py())]
            records, lines = _without(records, lines, np.array(comments, dtype=np.int64))
        records, lines = _without(records, lines, self._blank(records))
        table = self._table(records, lines)
        layout = self._layout
        batch = Batch(
            table.rename_columns(completed(layout.names)[: self._width]),
            lines,
            self._source,
            named=layout.named,
            op_column=layout.op_column,
            edge_list=layout.edge_list,
            bipartite=layout.bipartite,
            indexed=self._width > 2 and not layout.names[0],
            delimiter=self._dialect.delimiter,
        )
        if layout.promise is not None:
            layout.promise.add(batch)
        if len(records) and pc.max(pc.binary_length(records)).as_py() > FIELD_LIMIT:
            check_fields(batch)
        return batch

    def finish(self) -> None:
        if self._unfinished.data:
            raise line_error(self._source, self._unfinished.line, _OPEN_QUOTE)
        if self._layout.promise is not None:
            self._layout.promise.finish()

    def _records(self, block: Block) -> tuple[pa.Array, Ints]:
        """Each record with its line feed, and the line where it starts."""
        data, offsets = block.data, block.offsets()
        starts = np.ones(len(offsets), dtype=bool)
        self._unfinished = Block(b"", 0)
        if b'"' in data:
            whole = pc.match_substring_regex(cut(data, offsets), f"^{self._dialect.record}$")
            for row in where(pc.invert(whole)).tolist():
                if not starts[row] or PLAIN_COMMENT.match(data[offsets[row] : offsets[row + 1]].decode()):
                    continue
                end = self._record_end(block, offsets, row)
                starts[row + 1 : end] = False
                if end is None:
                    self._unfinished = Block(data[offsets[row] :], block.line + row)
                    break
        kept = np.flatnonzero(starts)
        return cut(data, offsets[kept]), kept[:-1] + block.line

    def _record_end(self, block: Block, offsets: Ints, row: int) -> int | None:
        """The row after a record whose first line leaves a quote open; None if it is not in this block."""
        start, end = offsets[row], row + 1
        for _ in range(len(self._columns) + 1):  # each turn closes a field
            if self._dialect.fields(text := block.data[start : offsets[end]].decode()) is not None:
                return end
            if not re.fullmatch(self._dialect.unfinished, text):
                raise line_error(self._source, block.line + row, _STRAY_QUOTE)
            inside = _INSIDE_QUOTES.match(block.data, offsets[end])
            assert inside is not None
            if inside.end() - start > LINE_LIMIT:
                raise line_error(
                    self._source, block.line + row, f"{_OPEN_QUOTE} (limit: {LINE_LIMIT >> 20} MiB)"
                )
            if inside.end() == len(block.data):
                return None
            end = int(np.searchsorted(offsets, inside.end(), side="right"))
        raise line_error(self._source, block.line + row, f"there are more than {len(self._columns)} fields")

    def _is_comment(self, record: str) -> bool:
        layout = self._layout
        if len(self._dialect.fields(record) or ()) != len(layout.names):
            return True
        if self._dialect.delimiter in " \t":
            return layout.numeric or PLAIN_COMMENT.match(record) is not None
        return layout.numeric and PLAIN_COMMENT.match(record) is not None

    def _blank(self, records: pa.Array) -> Ints:
        """Only a record that begins like a blank one is given to the regular expression."""
        if not len(records):
            return np.empty(0, dtype=np.int64)
        offsets, data = _buffers(records)
        suspects = np.flatnonzero(
            np.isin(data[offsets[:-1]], list(b' \t\n"' + self._dialect.delimiter.encode()))
        )
        return suspects[where(pc.match_substring_regex(records.take(suspects), self._dialect.blank))]

    def _table(self, records: pa.Array, lines: Ints) -> pa.Table:
        if not len(records):
            return pa.table(dict.fromkeys(self._columns[: self._width], pa.array([], pa.string())))
        offsets, buffer = _buffers(records)
        data, mark = buffer[offsets[0] : offsets[-1]].tobytes(), self._dialect.delimiter.encode()
        quoted = b'"' in data
        if self._dialect.delimiter == SPACE and not quoted:
            data = _single_spaces(data)
        padded = _is_padded(data, mark)
        if not (padded and quoted):
            try:
                table = self._arrow(data, len(self._columns))
            except pa.ArrowInvalid:
                pass  # a record of another width
            else:
                if padded:
                    table = pa.table([_trimmed(column) for column in table.columns], names=table.column_names)
                if all(column.null_count == len(column) for column in table.columns[self._width :]):
                    return table.select(range(self._width))
        regular = [
            self._regular(record, line) for record, line in zip(records.to_pylist(), lines, strict=True)
        ]
        return self._arrow("".join(regular).encode(), self._width)

    def _regular(self, record: str, line: int) -> str:
        """The record without padding, and without empty fields past the table's last column."""
        fields = self._dialect.fields(record)
        if fields is None:
            raise line_error(self._source, line, _STRAY_QUOTE)
        if len(fields) == 1 < self._width and self._dialect.delimiter == "\t":
            fields = record.split()  # an edge list with spaces on some lines
        if len(fields) < self._width or any(field not in ("", '""') for field in fields[self._width :]):
            like = "the header has" if self._layout.named else f"line {self._layout.start} has"
            raise line_error(
                self._source,
                line,
                f"there {'is 1 field' if len(fields) == 1 else f'are {len(fields)} fields'}, but {like} "
                f"{self._width}; mend the line, "
                f"or name the --delimiter if it is not {self._dialect.delimiter!r}"
                + _OTHER_FORMATS
                * (self._dialect.delimiter in " \t" or not self._layout.named),
            )
        return self._dialect.delimiter.join(fields[: self._width]) + "\n"

    def _arrow(self, data: bytes, width: int) -> pa.Table:
        names = self._columns[:width]
        return csv.read_csv(
            pa.py_buffer(data),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            csv.ParseOptions(
                delimiter=self._dialect.delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=["", "\\N"],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        )


def check_fields(batch: Batch) -> None:
    for name, column in zip(batch.table.column_names, batch.table.columns, strict=True):
        if (row := first(pc.greater(pc.binary_length(column), FIELD_LIMIT))) is not None:
            raise batch.error(row, f"field {name!r} is longer than the limit of {FIELD_LIMIT >> 20} MiB")


def _buffers(records: pa.Array) -> tuple[Ints, np.ndarray[tuple[int], np.dtype[np.uint8]]]:
    _, offsets, data = records.buffers()
    return np.frombuffer(offsets, np.int64, len(records) + 1), np.frombuffer(data, np.uint8)


def _without(records: pa.Array, lines: Ints, rows: Ints) -> tuple[pa.Array, Ints]:
    if not len(rows):
        return records, lines
    kept = np.delete(np.arange(len(lines)), rows)
    return records.take(kept), lines[kept]


def _single_spaces(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")


def _is_padded(data: bytes, mark: bytes) -> bool:
    blanks = [blank for blank in (b" ", b"\t") if blank in data and (blank != mark or mark == b" ")]
    if mark == b" " and b"\t" in blanks:
        return True
    return any(
        data.startswith(blank) or any(blank + edge in data or edge + blank in data for edge in (mark, b"\n"))
        for blank in blanks
    )


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    column = pc.ascii_trim(column, " \t")
    return pc.if_else(pc.is_in(column, pa.array(["", "\\N"])), None, column)
