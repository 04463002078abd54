"""The pieces of a listing as Arrow."""

from functools import cache

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ivm.counting.columns import as_arrow
from ivm.counting.search import Piece
from ivm.counting.search.amounts import Amounts
from ivm.counting.search.decimals import Decimals
from ivm.errors import MemoryLimitError

_NAMES = ["change", "diff", "length", "vertices", "times", "amounts", "ids"]


def as_batch(piece: Piece, times: pa.DataType, amounts: Amounts | Decimals) -> pa.RecordBatch:
    offsets = np.concatenate([np.zeros(1, np.int32), piece.ends])
    lists = (
        as_arrow(piece.vertices),
        as_arrow(piece.times).view(times),
        amounts.decode(piece.amounts),
        as_arrow(piece.ids),
    )
    columns = [as_arrow(column) for column in (piece.change, piece.diff, np.diff(offsets).astype(np.int64))]
    return pa.RecordBatch.from_arrays([*columns, *(_lists(offsets, values) for values in lists)], _NAMES)


def _lists(offsets: NDArray[np.int32], items: pa.Array) -> pa.Array:
    """NULLs if there are no values."""
    type, rings = pa.list_(items.type), len(offsets) - 1
    if not len(items):
        return pa.nulls(rings, type)
    return pa.Array.from_buffers(type, rings, [None, pa.py_buffer(offsets)], children=[items])


class Gathered:
    """A sink that keeps what it is given, up to a number of bytes."""

    def __init__(self, memory_limit: int) -> None:
        self._limit = memory_limit
        self._batches: list[pa.RecordBatch] = []
        self._bytes = 0

    def __call__(self, batch: pa.RecordBatch) -> None:
        self._batches.append(batch)
        self._bytes += batch.get_total_buffer_size()
        if self._bytes > self._limit:
            rings = sum(map(len, self._batches))
            self._batches.clear()  # the traceback keeps this object alive
            raise MemoryLimitError(
                f"cannot list the rings: the first {rings:,} take more than memory_limit, "
                f"{self._limit:,} bytes; narrow the search with within, keeps or a smaller max_length, "
                "count them with apply, take them in pieces with into=, or raise memory_limit"
            )

    def table(self, times: pa.DataType, amounts: Amounts | Decimals) -> pa.Table:
        return pa.Table.from_batches(self._batches) if self._batches else _empty(times, amounts.type)


@cache
def _empty(times: pa.DataType, amounts: pa.DataType) -> pa.Table:
    """Most edges close no ring, and making this table would take longer than their search."""
    integers = pa.int64()
    types = [integers] * 3 + [pa.list_(type) for type in (integers, times, amounts, integers)]
    return pa.Table.from_arrays([pa.nulls(0, type) for type in types], _NAMES)
