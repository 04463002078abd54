"""Opaque keys to int64 ids, in memory that follows the live keys."""

import sys
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ivm.counting.columns import as_numpy
from ivm.counting.edges import may_wrap
from ivm.counting.interruptible import MANY_ROWS, interruptibly
from ivm.counting.protocol import Ints

# An entry is one Python int, which keeps it small: uses · 2^57 + pinned · 2^56 + id.
_PINNED = 1 << 56
_USES_SHIFT = 57
_ENTRY_BYTES = sys.getsizeof(b"") + sys.getsizeof(1 << 64)


def encode(left: pa.ChunkedArray, right: pa.ChunkedArray) -> tuple[list[bytes], Ints, Ints]:
    """The distinct keys of two binary columns, and each column as positions in that list."""
    dictionary, codes = interruptibly(len(left), lambda: _encode(left, right))
    distinct: list[bytes] = []
    for start in range(0, len(dictionary), MANY_ROWS):
        distinct += dictionary[start : start + MANY_ROWS].to_pylist()
    return distinct, codes[: len(left)], codes[len(left) :]


def _encode(left: pa.ChunkedArray, right: pa.ChunkedArray) -> tuple[pa.Array, Ints]:
    if left.type != right.type or left.type == pa.binary_view():
        left, right = left.cast(pa.large_binary()), right.cast(pa.large_binary())
    # The chunks of an encoded column share one dictionary.
    chunks = pa.chunked_array(left.chunks + right.chunks).dictionary_encode().chunks
    return chunks[-1].dictionary, np.concatenate([as_numpy(c.indices) for c in chunks], dtype=np.int64)


class KeyDictionary:
    """Gives each key an id that lasts as long as a tuple holds the key.

    A key's *uses* are the summed weights of its tuples, so where weights are never negative it is dead at
    zero. Signed weights can cancel while their tuples live: a key that has carried one is *pinned* for good.
    """

    def __init__(self) -> None:
        self._entries: dict[bytes, int] = {}
        self._next_id = 0
        self._key_bytes = 0
        self._peak = 0

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def memory(self) -> int:
        return sys.getsizeof(self._entries) + self._key_bytes + _ENTRY_BYTES * len(self._entries)

    def account(
        self, keys: list[bytes], left: Ints, right: Ints, weights: Sequence[Ints], signed: Sequence[bool]
    ) -> Ints:
        """Record a batch, as `encode` gave it, and return the id of each of its keys."""
        uses = np.zeros(len(keys), dtype=np.int64)
        pins = np.zeros(len(keys), dtype=np.int64)
        for weight, may_cancel in zip(weights, signed, strict=True):
            if may_cancel or may_wrap(weight):
                carried = weight != 0
                pins[left[carried]] = pins[right[carried]] = _PINNED
            else:
                np.add.at(uses, left, weight)
                np.add.at(uses, right, weight)
        ids = self._account(keys, uses.tolist(), pins.tolist())
        self._shrink()
        return np.array(ids, dtype=np.int64)

    def _account(self, keys: list[bytes], uses: list[int], pins: list[int]) -> list[int]:
        entries, ids = self._entries, []
        for key, use, pin in zip(keys, uses, pins, strict=True):
            entry = entries.get(key)
            if entry is None:
                entry = self._next_id
                self._next_id += 1
                self._key_bytes += len(key)
            ids.append(entry & (_PINNED - 1))
            entry = (entry | pin) + (use << _USES_SHIFT)
            if 0 <= entry < _PINNED:
                entries.pop(key, None)
                self._key_bytes -= len(key)
            else:
                entries[key] = entry
        return ids

    def _shrink(self) -> None:
        """A dict keeps its table when entries leave it; a copy does not."""
        self._peak = max(self._peak, len(self._entries))
        if 4 * len(self._entries) < self._peak:
            self._entries = dict(self._entries.items())
            self._peak = len(self._entries)
