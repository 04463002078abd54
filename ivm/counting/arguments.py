"""Checks the keys and arrays that a program gives to a counter or a finder."""

import operator
from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ivm.counting.protocol import Ints
from ivm.errors import InputError

LOWEST, HIGHEST = -(1 << 63), (1 << 63) - 1


def as_key(value: Any, noun: str = "key") -> int:
    if type(value) is int and LOWEST <= value <= HIGHEST:
        return value
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(
            f"{noun} {value!r} is a {type(value).__name__}, not an integer; map {noun}s to int64 first"
        )
    if not LOWEST <= (key := operator.index(value)) <= HIGHEST:
        raise InputError(f"{noun} {key} does not fit int64; map {noun}s to int64 first")
    return key


def as_columns(**arrays: ArrayLike) -> list[Ints]:
    columns = {name: as_column(name, values) for name, values in arrays.items()}
    check_lengths(columns)
    return list(columns.values())


def as_changes(tuples: Iterable[tuple[int, int, int, int]]) -> Ints:
    """Rows of relations, left keys, right keys and weights. A weight beyond int64 takes several changes."""
    changes = []
    for *place, weight in tuples:
        while weight:
            changes.append((*place, part := min(max(weight, LOWEST), HIGHEST)))
            weight -= part
    return np.ascontiguousarray(np.array(changes, dtype=np.int64).reshape(-1, 4).T)


def check_lengths(columns: Mapping[str, Sized]) -> None:
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column):,}" for name, column in columns.items())
        raise InputError(f"the arrays differ in length ({lengths}); give each one entry for every change")


def as_column(name: str, values: ArrayLike) -> Ints:
    array = as_array(name, values, "integers")
    if not len(array):
        return np.empty(0, dtype=np.int64)
    if array.dtype.kind not in "iu":
        raise InputError(
            f"{name} holds {array.dtype} values; give integers that fit int64, with none missing"
        )
    if array.dtype.kind == "u" and int(array.max()) > HIGHEST:
        raise InputError(
            f"{name} holds {array.max()}, which does not fit int64; map such keys to int64 first"
        )
    return np.ascontiguousarray(array, dtype=np.int64)


def as_array(name: str, values: ArrayLike, of: str) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array ({error}); give a one-dimensional array of {of}") from None
    if array.ndim != 1:
        raise InputError(f"{name} has {array.ndim} dimensions; give a one-dimensional array of {of}")
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries; drop those changes first")
    return array
