"""The columns of a finder's changes, from arrays, Arrow or a data frame."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ivm.errors import InputError

NAMES = ("source", "target", "time", "amount", "weight")


def by_name(*arguments: Any) -> dict[str, Any]:
    """The arguments that are given, or the columns of the first if it is a table and stands alone.

    >>> by_name({"target": [2], "source": [1]}, None) == by_name([1], [2], None)
    True
    """
    first, *others = arguments
    names = first if isinstance(first, Mapping) else getattr(first, "column_names", None)
    if names is None and (names := getattr(first, "columns", None)) is None:
        if others[0] is None:
            raise InputError("target is missing; give source and target, or one table with those columns")
        return {"source": first} | {n: v for n, v in zip(NAMES[1:], others, strict=False) if v is not None}
    if any(other is not None for other in others):
        raise InputError("source is a table, but more is given; give one table, or its columns one by one")
    # A column of another name could be the time, and leaving it out would give other rings.
    if not {"source", "target"} <= set(names) <= set(NAMES):
        raise InputError(
            f"the table has the columns {', '.join(map(str, names))}; give one with source, target and at "
            "most time, amount and weight, or give its columns one by one"
        )
    return {name: first[name] for name in NAMES if name in names}


def typed(name: str, values: Any, *kinds: Callable[[pa.DataType], bool]) -> pa.Array | None:
    """The values as Arrow, if their type is of one of these kinds. NumPy has no decimals and no zones."""
    try:
        column = _as_arrow(values)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        return None  # the check of plain numbers says what is wrong
    if column is None or not any(is_kind(column.type) for is_kind in kinds):
        return None
    if column.null_count:
        index = column.is_null().to_pylist().index(True)
        raise InputError(f"{name}[{index}] is missing; drop such changes first")
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _as_arrow(values: Any) -> pa.Array | pa.ChunkedArray | None:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    kind = getattr(getattr(values, "dtype", None), "kind", None)
    if kind is None and hasattr(values, "__arrow_c_stream__"):
        return pa.chunked_array(values)
    if kind is None:
        values = np.asarray(values)
    if values.dtype.kind not in "MO":
        return None
    if isinstance(values, np.ndarray) and values.dtype in ("datetime64[h]", "datetime64[m]"):
        values = values.astype("datetime64[s]")
    return pa.array(values)
