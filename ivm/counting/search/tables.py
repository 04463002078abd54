"""The pieces of a listing as Arrow."""

from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ivm.counting.columns import as_arrow, as_numpy, as_texts
from ivm.counting.names import Names
from ivm.counting.search import Piece
from ivm.counting.search.amounts import Amounts
from ivm.counting.search.decimals import Decimals
from ivm.errors import MemoryLimitError

_NAMES = ["change", "diff", "length", "vertices", "times", "amounts", "ids"]


def as_batch(
    piece: Piece, times: pa.DataType, amounts: Amounts | Decimals, names: Names, keeps: bool
) -> pa.RecordBatch:
    offsets = np.concatenate([np.zeros(1, np.int32), piece.ends])
    piece = _from_least_name(piece, offsets, names, keeps) if names else piece
    lists = (
        as_texts(piece.vertices, names) if names else as_arrow(piece.vertices),
        as_arrow(piece.times).view(times),
        amounts.decode(piece.amounts),
        as_arrow(piece.ids),
    )
    columns = [as_arrow(column) for column in (piece.change, piece.diff, np.diff(offsets).astype(np.int64))]
    return pa.RecordBatch.from_arrays([*columns, *(_lists(offsets, values) for values in lists)], _NAMES)


def _from_least_name(piece: Piece, offsets: NDArray[np.int32], names: Names, keeps: bool) -> Piece:
    """Where any edge of a ring could come first, the search began at the least id, which says nothing."""
    starts, lengths = offsets[:-1], np.diff(offsets)
    is_free = np.ones(len(starts), dtype=bool)
    for values in (piece.times, piece.amounts) if keeps else (piece.times,):
        if len(values):
            is_free &= values[starts] == values[piece.ends - 1]
    if not is_free.any():
        return piece
    ranks = as_numpy(pc.rank(as_texts(piece.vertices, names)))
    least = np.flatnonzero(ranks == np.minimum.reduceat(ranks, starts).repeat(lengths))
    first, turn = starts.repeat(lengths), ((least - starts) * is_free).repeat(lengths)
    order = first + (np.arange(len(ranks)) - first + turn) % lengths.repeat(lengths)
    return Piece(*piece[:3], *(values[order] if len(values) else values for values in piece[3:]))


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

    def table(self, times: pa.DataType, amounts: Amounts | Decimals, names: Names) -> pa.Table:
        if self._batches:
            return pa.Table.from_batches(self._batches)
        return _empty(pa.string() if names else pa.int64(), times, amounts.type)


@cache
def _empty(vertices: pa.DataType, times: pa.DataType, amounts: pa.DataType) -> pa.Table:
    """Most edges close no ring, and making this table would take longer than their search."""
    integers = pa.int64()
    types = [integers] * 3 + [pa.list_(type) for type in (vertices, times, amounts, integers)]
    return pa.Table.from_arrays([pa.nulls(0, type) for type in types], _NAMES)
