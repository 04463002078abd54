"""Integer arrays between Arrow and NumPy, without a copy.

pyarrow's own conversions import pandas where it is installed, which takes longer than most whole jobs.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ivm.counting.names import Names


def as_numpy(column: pa.Array | pa.ChunkedArray) -> NDArray[Any]:
    """An integer column without NULLs, copied only if it is in pieces.

    >>> as_numpy(as_arrow(np.arange(5, dtype=np.int8))[2:])
    array([2, 3, 4], dtype=int8)
    """
    if not pa.types.is_integer(column.type) or column.null_count:
        raise TypeError(f"expected integers without NULLs, not {column.type} with {column.null_count}")
    dtype = np.dtype(str(column.type))
    if not len(column):
        return np.empty(0, dtype)
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else pa.concat_arrays(column.chunks)
    return np.frombuffer(column.buffers()[1], dtype, len(column), column.offset * dtype.itemsize)


def as_arrow(values: NDArray[np.number[Any]]) -> pa.Array:
    buffer = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, buffer])


def as_texts(ids: NDArray[np.int64], names: Names) -> pa.Array:
    distinct, codes = np.unique(ids, return_inverse=True)
    return pa.array(names.texts(distinct.tolist()), pa.string()).take(as_arrow(codes))
