"""Amounts as the search compares them: int64 codes in the same order, each with a floor for the next.

Integers are their own codes and compare exactly, as DuckDB compares an integer with its product by a DECIMAL.
Floats are multiplied as floats, as its DOUBLEs are.
"""

from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from ivm.counting.arguments import HIGHEST, as_array, as_column
from ivm.counting.columns import as_arrow
from ivm.counting.protocol import Ints
from ivm.counting.search import Search
from ivm.counting.search.columns import typed
from ivm.errors import InputError

Floats = NDArray[np.float64]

#: A float holds every integer up to this size.
_EXACT = 1 << 53


def as_amounts(values: ArrayLike) -> Ints | Floats | pa.Array:
    """Decimals stay in Arrow."""
    if (decimals := typed("amount", values, pa.types.is_decimal)) is not None:
        return decimals
    array = as_array("amount", values, "numbers")
    if array.dtype.kind in "iu" or not len(array):
        return as_column("amount", array)
    if array.dtype.kind != "f":
        raise InputError(
            f"amount holds {array.dtype} values; give floats, decimals, or integers that fit int64"
        )
    if not (finite := np.isfinite(array)).all():
        index = int(np.argmin(finite))
        raise InputError(f"amount[{index}] is {array[index]}; give finite numbers, with none missing")
    return array.astype(np.float64)


class Amounts:
    """The codes of one search. They are integers until the first float comes.

    >>> Amounts(Fraction("0.55"), floats=False).encode(np.array([100, 101]), None)[1], 0.55 * 100
    (array([55, 56]), 55.00000000000001)
    """

    def __init__(self, keeps: Fraction | None, *, floats: bool) -> None:
        self._keeps = keeps
        self._floats = floats
        self._began_whole = not floats

    @property
    def type(self) -> pa.DataType:
        return pa.float64() if self._floats else pa.int64()

    def encode(self, values: Any, search: Search) -> tuple[Ints, Ints]:
        """The codes and their floors. The first fraction among integers recodes what `search` holds."""
        if isinstance(values, pa.Array):
            raise InputError("the amounts so far are not decimals; give decimals from the start, or never")
        if not self._floats and values.dtype.kind == "f":
            if _is_whole(values).all():
                values = values.astype(np.int64)
            else:
                search.recode(self._to_floats)
        if self._floats:
            return self._encode_floats(values)
        return values, exact_floors(values, self._keeps)

    def decode(self, codes: Ints) -> pa.Array:
        return as_arrow(_in_order(codes).view(np.float64) if self._floats else codes)

    def _to_floats(self, pairs: bytes) -> bytes:
        recoded = np.column_stack(self._encode_floats(np.frombuffer(pairs, np.int64)[::2])).tobytes()
        self._floats = True
        return recoded

    def _encode_floats(self, values: NDArray[Any]) -> tuple[Ints, Ints]:
        if values.dtype.kind == "i" and (large := (values > _EXACT) | (values < -_EXACT)).any():
            raise InputError(
                f"the amount {values[large][0]} is too large to compare exactly with floats; "
                "give all amounts as integers, or all as floats"
            )
        floats = values.astype(np.float64)
        floors = floats * float(1 if self._keeps is None else self._keeps)
        if self._began_whole:
            # Rounding must not make or break a ring among the integers.
            whole = _is_whole(floats)
            exact = exact_floors(floats[whole].astype(np.int64), self._keeps)
            floors[whole] = np.clip(floors[whole], np.nextafter(exact - 1, np.inf), exact)
        # Adding zero turns -0.0 into 0.0.
        return _in_order((floats + 0.0).view(np.int64)), _in_order((floors + 0.0).view(np.int64))


def exact_floors(values: Ints, keeps: Fraction | None) -> Ints:
    """⌈keeps · value⌉"""
    if keeps is None or not len(values):
        return values
    numerator, denominator = keeps.as_integer_ratio()
    size = max(int(values.max()), -int(values.min()), 1)
    wide = values if size * denominator <= HIGHEST else values.astype(object)
    return np.asarray(-(-wide * numerator // denominator), dtype=np.int64)


def _is_whole(values: Floats) -> NDArray[np.bool_]:
    return np.asarray((np.abs(values) <= _EXACT) & (values == np.floor(values)))


def _in_order(bits: Ints) -> Ints:
    """Between a float's bits and an integer that sorts as the float does. It is its own inverse."""
    return bits ^ ((bits >> 63) & HIGHEST)
