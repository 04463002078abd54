"""Matrix Market's coordinate format: each entry is an edge from its row to its column."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ivm.sources.files.batch import Batch, Options, concatenate, first, line_error, shown, where
from ivm.sources.files.delimited import Delimited
from ivm.sources.files.dialect import SPACE, Dialect
from ivm.sources.files.layout import FileLayout
from ivm.sources.files.promises import as_declared
from ivm.sources.files.text import Block

_VALUES = {
    "pattern": {},
    "integer": {"value": pa.int64()},
    "unsigned-integer": {"value": pa.uint64()},
    "real": {"value": pa.float64()},
    "double": {"value": pa.float64()},
    "complex": {"value": pa.float64(), "imag": pa.float64()},
}
#: For each symmetry, the columns whose sign changes in the entry across the diagonal.
_NEGATED = {"symmetric": [], "skew-symmetric": ["value", "imag"], "hermitian": ["imag"]}


class MatrixMarket(Delimited):
    def __init__(self, banner: list[str], size: list[int], start: int, source: str, options: Options) -> None:
        self._rows, self._cols, self._entries = size
        self._seen = 0
        self._negated = _NEGATED.get(banner[4]) if options.mirror else None
        self._types = _VALUES[banner[3]]
        names = ["src", "dst", *self._types]
        bipartite = self._rows != self._cols
        super().__init__(
            FileLayout(
                Dialect(SPACE),
                names,
                named=True,
                start=start,
                numeric=True,
                edge_list=True,
                bipartite=bipartite,
            ),
            source,
        )

    def parse(self, block: Block) -> Batch:
        batch = super().parse(block)
        if self._seen + len(batch) > self._entries:
            raise batch.error(
                self._entries - self._seen, f"the size line promises only {self._entries:,} entries"
            )
        self._seen += len(batch)
        table = batch.table
        for position, (name, highest) in enumerate([("row", self._rows), ("column", self._cols)]):
            text = table.column(position)
            digits = pc.and_(pc.ascii_is_decimal(text), pc.less(pc.binary_length(text), 19)).fill_null(False)
            index = pc.if_else(digits, text, "0").cast(pa.int64())
            if (row := first(pc.or_(pc.less(index, 1), pc.greater(index, highest)))) is not None:
                raise batch.error(row, f"{name} {shown(text[row])} is not a number from 1 to {highest}")
            table = table.set_column(position, table.column_names[position], index)
        return as_declared(self._mirrored(replace(batch, table=table)), self._types)

    def finish(self) -> None:
        if self._seen < self._entries:
            cause = f"{self._entries:,} entries are promised, but the file is truncated after {self._seen:,}"
            raise line_error(self._source, self.start - 1, cause)

    def _mirrored(self, batch: Batch) -> Batch:
        if self._negated is None:
            return batch
        across = batch.take(where(pc.not_equal(batch.table["src"], batch.table["dst"])))
        columns = dict(zip(across.table.column_names, across.table.columns, strict=True))
        columns["src"], columns["dst"] = columns["dst"], columns["src"]
        for name in columns.keys() & self._negated:
            minus = pc.replace_substring_regex(columns[name], r"^\+?", "-", max_replacements=1)
            columns[name] = pc.replace_substring(minus, "--", "")
        both = concatenate([batch, replace(across, table=pa.table(columns))])
        return both.take(np.argsort(both.places, kind="stable"))


def is_matrix_market(head: Block) -> bool:
    return head.data[:64].lstrip().lstrip(b"%").lower().startswith(b"matrixmarket ")


def matrix_market(head: Block, source: str, options: Options) -> MatrixMarket | None:
    """None until the size line has come."""
    text = head.data.decode().split("\n")
    lines = ((number, line.lower().split()) for number, line in enumerate(text, 1) if line.strip())
    number, banner = next(lines)
    if len(banner) != 5 or banner[3] not in _VALUES or banner[4] not in {"general", *_NEGATED}:
        raise line_error(
            source, number, 'expected a banner like "%%MatrixMarket matrix coordinate real general"'
        )
    if banner[1:3] != ["matrix", "coordinate"]:
        raise line_error(source, number, "only a sparse matrix lists edges; save it in coordinate format")
    for number, size in lines:
        if size[0].startswith("%"):
            continue
        if len(size) != 3 or not all(word.isascii() and word.isdigit() and len(word) < 19 for word in size):
            raise line_error(source, number, "expected the size line: rows, columns and entries")
        if banner[4] != "general" and int(size[0]) != int(size[1]):
            raise line_error(
                source, number, f"a {banner[4]} matrix must be square; mend its banner or its size"
            )
        return MatrixMarket(banner, [int(word) for word in size], number + 1, source, options)
    return None
