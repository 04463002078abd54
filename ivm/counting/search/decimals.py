"""Decimal amounts as the search compares them: whole numbers of their last digit, so nothing is rounded."""

from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from ivm.counting.arguments import HIGHEST
from ivm.counting.protocol import Ints
from ivm.counting.search import Search
from ivm.counting.search.amounts import exact_floors
from ivm.errors import InputError

_DIGITS = 38


class Decimals:
    """The codes of one search whose first amounts were decimals. Later floats count as what they print as.

    >>> from ivm.counting.search import Rules
    >>> Decimals(Fraction("0.8")).encode(pa.array([Decimal("1.25")]), Search(Rules(2, 2)))
    (array([125]), array([100]))
    """

    def __init__(self, keeps: Fraction | None) -> None:
        self._keeps = keeps
        self._scale = 0

    @property
    def type(self) -> pa.DataType:
        return pa.decimal128(_DIGITS, self._scale)

    def encode(self, values: Any, search: Search) -> tuple[Ints, Ints]:
        """The codes and their floors. More digits after the point recode what `search` holds."""
        if not len(values):
            return np.empty(0, np.int64), np.empty(0, np.int64)
        try:
            if isinstance(values, np.ndarray):
                values = pa.array([Decimal(repr(value)) for value in values.tolist()])
            scale = max(self._scale, values.type.scale)
            values = values.cast(pa.decimal128(_DIGITS, scale))
        except (pa.ArrowInvalid, ValueError):
            raise _too_long() from None
        words = np.frombuffer(values.buffers()[1], np.int64).reshape(-1, 2)
        low, high = words[values.offset : values.offset + len(values)].T
        if (high != low >> 63).any():
            raise _too_long()
        if scale > self._scale:
            search.recode(lambda pairs: self._rescaled(pairs, scale))
        return np.ascontiguousarray(low), exact_floors(np.ascontiguousarray(low), self._keeps)

    def decode(self, codes: Ints) -> pa.Array:
        words = pa.py_buffer(np.column_stack([codes, codes >> 63]))
        return pa.Array.from_buffers(self.type, len(codes), [None, words])

    def _rescaled(self, pairs: bytes, scale: int) -> bytes:
        codes, factor = np.frombuffer(pairs, np.int64)[::2], 10 ** (scale - self._scale)
        if codes.any():
            if max(int(codes.max()), -int(codes.min())) * factor > HIGHEST:
                raise _too_long()
            codes = codes * factor
        self._scale = scale
        return np.column_stack([codes, exact_floors(codes, self._keeps)]).tobytes()


def _too_long() -> InputError:
    return InputError(
        "the amounts need more than 18 digits, counting those after the point; "
        "give them a smaller scale, or give all as floats"
    )
