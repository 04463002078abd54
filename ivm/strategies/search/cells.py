"""Arrow columns to int64 cells and back. Numbers and times keep their order, and texts are numbered."""

import secrets

import numpy as np
import pyarrow as pa

from ivm.counting.columns import as_arrow
from ivm.counting.patterns.kernels import Texts
from ivm.counting.protocol import Ints
from ivm.duck.numbers import scale
from ivm.strategies.protocol import NeedsRecount

_TEXTS = {"VARCHAR": pa.large_string(), "BLOB": pa.large_binary()}
_NUMBERS = {
    "BIGINT": pa.int64(),
    "DOUBLE": pa.float64(),
    "DATE": pa.date32(),
    "TIME": pa.time64("us"),
    "TIMESTAMP_S": pa.timestamp("s"),
    "TIMESTAMP_MS": pa.timestamp("ms"),
    "TIMESTAMP": pa.timestamp("us"),
    "TIMESTAMP_NS": pa.timestamp("ns"),
    "TIMESTAMP WITH TIME ZONE": pa.timestamp("us", "UTC"),
}


class Cells:
    def __init__(self) -> None:
        self.texts = Texts()
        #: The cell for NULL. Every int64 is some value, so it is one that no data can aim at.
        self.null = -1 - secrets.randbits(62)

    def encode(self, column: pa.Array, kind: str) -> Ints:
        cells = self.texts.numbers(column) if kind in _TEXTS else _integers(column)
        if column.null_count:
            bits = np.unpackbits(np.frombuffer(column.buffers()[0], np.uint8), bitorder="little")
            cells = np.where(bits[column.offset :][: len(column)], cells, self.null)
        if np.count_nonzero(cells == self.null) != column.null_count:
            raise NeedsRecount("a value is the number that was drawn to stand for NULL")
        return cells

    def decode(self, cells: Ints, kind: str) -> pa.Array:
        is_valid = cells != self.null
        validity = None if is_valid.all() else pa.py_buffer(np.packbits(is_valid, bitorder="little"))
        if kind in _TEXTS:
            return pa.Array.from_buffers(_TEXTS[kind], len(cells), [validity, *self.texts.buffers(cells)])
        if kind not in _NUMBERS:
            own, data = pa.decimal128(18, scale(kind)), np.column_stack([cells, cells >> 63])
        else:
            own, data = _NUMBERS[kind], cells.astype(np.int32 if kind == "DATE" else np.int64)
        return pa.Array.from_buffers(own, len(cells), [validity, pa.py_buffer(data)])

    def pack(self, rows: Ints) -> Ints:
        """One cell for each row of several."""
        if rows.shape[1] == 1:
            return rows[:, 0]
        ends = as_arrow(np.arange(len(rows) + 1) * 8 * rows.shape[1]).buffers()[1]
        data = pa.py_buffer(np.ascontiguousarray(rows))
        return self.texts.numbers(pa.Array.from_buffers(pa.large_binary(), len(rows), [None, ends, data]))

    def unpack(self, cells: Ints, width: int) -> Ints:
        flat = cells if width == 1 else np.frombuffer(self.texts.buffers(cells)[1], np.int64)
        return flat.reshape(-1, width)


def _integers(column: pa.Array) -> Ints:
    """The bits of a column of fixed width. Of a decimal of up to 18 digits, the low 64 are enough."""
    size = column.type.bit_width // 8
    words = np.frombuffer(column.buffers()[1] or b"", f"i{min(size, 8)}")[:: max(size // 8, 1)]
    return words[column.offset :][: len(column)].astype(np.int64, copy=False)
