"""Times as the search compares them: integers as they are, and timestamps as microseconds."""

from datetime import timedelta
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ivm.counting.arguments import as_column
from ivm.counting.columns import as_numpy
from ivm.counting.protocol import Ints
from ivm.counting.search.columns import typed
from ivm.errors import InputError

INTEGERS = pa.int64()


class Times(NamedTuple):
    ticks: Ints
    type: pa.DataType


def as_times(values: Any, name: str = "time") -> Times:
    """Dates are their midnights.

    >>> as_times(np.array(["1970-01-02"], "datetime64[D]"))
    Times(ticks=array([86400000000]), type=TimestampType(timestamp[us]))
    """
    if (column := typed(name, values, pa.types.is_timestamp, pa.types.is_date)) is None:
        return Times(as_column(name, values), INTEGERS)
    type = pa.timestamp("us", getattr(column.type, "tz", None))
    try:
        return Times(as_numpy(column.cast(type).cast(INTEGERS)), type)
    except pa.ArrowInvalid:
        raise InputError(
            f"{name} holds a timestamp that is no int64 of microseconds; "
            "round the times to microseconds, or give them as integers"
        ) from None


def as_span(within: Any) -> int:
    """In ticks, rounded up."""
    if isinstance(within, timedelta):
        ticks = -(-within // timedelta(microseconds=1))
    elif isinstance(within, np.timedelta64):
        is_fixed = np.datetime_data(within.dtype)[0] not in ("Y", "M", "generic") and not np.isnat(within)
        ticks = -int(-within // np.timedelta64(1, "us")) if is_fixed else 0
    else:
        ticks = int(within) if isinstance(within, Integral) and not isinstance(within, bool) else 0
    if ticks <= 0:
        raise InputError(
            f"within is {within!r}; give a whole number above 0 in the unit of the times, "
            "or a timedelta for timestamps"
        )
    return ticks


def check_span(within: Any, type: pa.DataType) -> None:
    if within is not None and isinstance(within, timedelta | np.timedelta64) == (type == INTEGERS):
        wanted = "a number in their unit" if type == INTEGERS else "a timedelta"
        raise InputError(f"within is {within!r}, but the times are {_kind(type)}; give within as {wanted}")


def check_alike(held: pa.DataType, given: pa.DataType) -> None:
    if held != given and _kind(held) != _kind(given):
        raise InputError(f"the times so far are {_kind(held)}, not {_kind(given)}; give all in one way")


def _kind(type: pa.DataType) -> str:
    return "integers" if type == INTEGERS else f"timestamps {'with' if type.tz else 'without'} a zone"
