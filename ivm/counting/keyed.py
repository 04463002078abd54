"""The bridge from Arrow tables of edges to counters.

An *edge table* has these columns, by position and without NULLs: relation (any integer type); left and right
(both int64, or both of a binary type: opaque keys, in one key space for all layers); and one int64 weight for
each counter. Its rows are not netted, and a weight may be 0.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Protocol

import numpy as np
import pyarrow as pa

from ivm.counting import keys
from ivm.counting.columns import as_numpy
from ivm.counting.edges import Rows, additions_first, is_symmetric, replicate
from ivm.counting.protocol import Counter, Ints, Settings, Shape
from ivm.counting.registry import make_counter
from ivm.errors import CountOverflow

#: A dictionary smaller than this is never worth a reload.
_SMALL_DICTIONARY = 1 << 16
_NO_ENDS: Ints = np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class RingSpec:
    """The counters to keep over one ring of relations."""

    algorithm: str
    settings: Settings
    length: Literal[3, 4]
    distinct: tuple[bool, bool]
    #: One counter for each entry: whether its tuples' weights may fall below zero.
    signed: tuple[bool, ...]
    #: If set, edge tables hold relation 0 only, and relation i is that one, transposed where flips[i].
    flips: tuple[bool, ...] | None


class Reload(Exception):
    """The counter cannot go on. Build a new one from the tables."""


class Asymmetric(Reload):
    """A relation that was symmetric so far no longer is. Build the new counter with `symmetric=False`."""


class RingCounter(Protocol):
    """Keeps the counts of a `RingSpec`. After any exception, it is good only for `close`."""

    @property
    def counts(self) -> tuple[int, ...]:
        """Each counter's exact count."""

    @property
    def tuples(self) -> int:
        """The tuples that the fullest counter stores."""

    @property
    def memory(self) -> int:
        """Bytes held, for keys, tuples and tables."""

    @property
    def work(self) -> int:
        """Elementary steps taken so far."""

    def load(self, batches: Iterable[pa.RecordBatch]) -> None:
        """The first fill. Only the sum of all the batches matters."""

    def absorb(self, edges: pa.Table) -> None:
        """Add the rows. Only their sum matters, and it must leave no unsigned weight below zero."""

    def trace(self, edges: pa.Table, ends: Ints) -> list[Ints]:
        """Add the rows in order, and return for each counter its count after the first ends[j] rows.

        `ends` does not decrease. Between two ends, weights may dip below zero and symmetry need not hold.
        Raises CountOverflow if one of the returned counts would pass int64.
        """

    def describe(self) -> dict[str, str]:
        """Lines for EXPLAIN."""

    def close(self) -> None:
        """Free what the counter holds."""


class KeyedCounter:
    """A `RingCounter` in this process.

    A ring over one relation is counted in the cheapest exact form. With `symmetric`, that includes the
    undirected form for as long as the data is seen to be symmetric.
    """

    def __init__(self, spec: RingSpec, symmetric: bool = True) -> None:
        self._spec = spec
        self._keys = keys.KeyDictionary()
        self._form: Literal["layered", "undirected", "bipartite"] = "layered"
        if spec.flips is not None and spec.length == 4 and all(a != b for a, b in pairwise(spec.flips)):
            self._form = "bipartite"
        elif spec.flips is not None and symmetric:
            self._form = "undirected"
        self._counters = self._new_counters()

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple([counter.count for counter in self._counters])

    @property
    def tuples(self) -> int:
        return max((counter.tuples for counter in self._counters), default=0)

    @property
    def memory(self) -> int:
        return self._keys.memory + sum(counter.memory for counter in self._counters)

    @property
    def work(self) -> int:
        return sum(counter.work for counter in self._counters)

    def load(self, batches: Iterable[pa.RecordBatch]) -> None:
        filled = [batch for batch in batches if batch.num_rows]
        if not filled:
            return
        edges = pa.Table.from_batches(filled)
        try:
            self.absorb(edges)
        except Asymmetric:
            if self.tuples:
                raise
            self._form = "layered"
            self._counters = self._new_counters()
            self.absorb(edges)

    def absorb(self, edges: pa.Table) -> None:
        if not edges.num_rows:
            return
        for counter, rows, _ in self._changes(edges, None):
            if len(rows.weight):
                counter.absorb(*rows)

    def trace(self, edges: pa.Table, ends: Ints) -> list[Ints]:
        ends = np.asarray(ends, dtype=np.int64)
        if not edges.num_rows:
            return [narrow([count] * len(ends)) for count in self.counts]
        return [_trace(counter, rows, own_ends) for counter, rows, own_ends in self._changes(edges, ends)]

    def describe(self) -> dict[str, str]:
        lines = (self._counters[0].describe() if self._counters else {}) | {"form": self._form}
        if len(self._keys):
            lines["dictionary"] = f"{len(self._keys):,} keys"
        return lines

    def close(self) -> None:
        self._counters = []
        self._keys = keys.KeyDictionary()

    def _new_counters(self) -> list[Counter]:
        spec = self._spec
        shapes = [Shape(spec.length, self._form, spec.distinct, signed) for signed in spec.signed]
        return [make_counter(spec.algorithm, shape, spec.settings) for shape in shapes]

    def _changes(self, edges: pa.Table, ends: Ints | None) -> Iterator[tuple[Counter, Rows, Ints]]:
        """Each counter with the rows that its form takes, and `ends` as positions in those."""
        relation, left, right, weights = self._read(edges, ends)
        flips = self._spec.flips
        if flips and self._form == "bipartite" and flips[0]:
            left, right = right, left
        for counter, weight in zip(self._counters, weights, strict=True):
            rows, own_ends = Rows(relation, left, right, weight), _NO_ENDS if ends is None else ends
            if self._form == "undirected" or np.count_nonzero(weight) < len(weight):
                kept = weight != 0
                if self._form == "undirected":
                    kept &= left <= right
                rows = rows.take(kept)
                if ends is not None:
                    own_ends = np.concatenate(([0], np.cumsum(kept)))[ends]
            if flips and self._form == "layered":
                rows, own_ends = replicate(rows, flips), own_ends * len(flips)
            yield counter, rows, own_ends

    def _read(self, edges: pa.Table, ends: Ints | None) -> tuple[Ints, Ints, Ints, list[Ints]]:
        """The columns as integers. Any `Reload` comes from here, before anything has changed."""
        relation, left, right, *weight_columns = edges.columns
        weights = [integers(column) for column in weight_columns]
        if pa.types.is_integer(left.type):
            distinct, left, right = None, integers(left), integers(right)
        else:
            self._check_dictionary()
            distinct, left, right = keys.encode(left, right)
        if self._form == "undirected" and not all(is_symmetric(left, right, w, ends) for w in weights):
            raise Asymmetric("the relation is no longer symmetric")
        if distinct is not None:
            ids = self._keys.account(distinct, left, right, weights, self._spec.signed)
            left, right = ids[left], ids[right]
        return integers(relation), left, right, weights

    def _check_dictionary(self) -> None:
        """Pinned keys outlive their tuples. With over four keys for each tuple, most of them are unused."""
        size = len(self._keys)
        if size > _SMALL_DICTIONARY and size > 4 * sum(counter.tuples for counter in self._counters):
            raise Reload("most keys of the dictionary are dead")


def integers(column: pa.ChunkedArray) -> Ints:
    """An integer column without NULLs, copied only if it is in pieces or narrower than int64."""
    return np.asarray(as_numpy(column), dtype=np.int64)


def narrow(counts: list[int]) -> Ints:
    """Exact counts as int64."""
    try:
        return np.array(counts, dtype=np.int64)
    except OverflowError:
        raise CountOverflow(
            f"a count of {max(counts, key=abs)} does not fit the 64-bit integers of a trace; "
            "apply the changes without a trace"
        ) from None


def _trace(counter: Counter, rows: Rows, ends: Ints) -> Ints:
    if not len(rows.weight):
        return narrow([counter.count] * len(ends))
    before = counter.count
    try:
        after_each = counter.apply(*additions_first(rows, ends))
    except CountOverflow:
        # The count may have passed int64 only inside a group, where nobody asks for it.
        return _trace_by_groups(counter, rows, ends)
    counts = after_each[ends - 1]
    if len(ends) and ends[0] == 0:
        counts[ends == 0] = narrow([before])
    return counts


def _trace_by_groups(counter: Counter, rows: Rows, ends: Ints) -> Ints:
    counts = np.empty(len(ends), dtype=np.int64)
    for j, (start, end) in enumerate(pairwise([0, *ends.tolist(), len(rows.weight)])):
        counter.absorb(*rows.take(slice(start, end)))
        if j < len(ends):
            [counts[j]] = narrow([counter.count])
    return counts
