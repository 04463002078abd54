"""The counter that this process keeps for a view, and how it relates to what is stored.

It holds the tuples of one *epoch* of the stored state, plus the edges that it has been *fed* since. Any
snapshot of that epoch is reached by feeding the difference between its log and those edges. So reading needs
no write, and a change that was rolled back is taken out again by the next reader.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from ivm.counting.columns import as_arrow
from ivm.counting.edges import may_wrap
from ivm.counting.keyed import Asymmetric, KeyedCounter, RingCounter, RingSpec, integers
from ivm.counting.protocol import Ints
from ivm.errors import CountOverflow
from ivm.storage.peek import Edge

_KEY_COLUMNS = 3


class LiveCounter:
    def __init__(
        self, spec: RingSpec, integer_keys: bool, cluster: Any, grid: tuple[int, int] | None
    ) -> None:
        self._spec = spec
        key = pa.int64() if integer_keys else pa.binary()
        weights = {f"w{i}": pa.int64() for i in range(len(spec.signed))}
        self._schema = pa.schema({"relation": pa.int64(), "left": key, "right": key} | weights)
        self._cluster = cluster
        self._grid = grid
        self._symmetric = True
        self._counter: RingCounter | None = None
        self._epoch: int | None = None
        #: A few edges are quicker to compare as Python's tuples.
        self._fed: pa.Table | Counter[Edge] = Counter()

    @property
    def counter(self) -> RingCounter:
        assert self._counter is not None
        return self._counter

    def holds(self, epoch: int) -> bool:
        return self._epoch == epoch

    def load(self, batches: Iterable[pa.RecordBatch]) -> None:
        """Start again from these edges, which belong to no epoch until `rebase`."""
        self.discard()
        with self._discarding_on_failure():
            if self._grid is None:
                self._counter = KeyedCounter(self._spec, self._symmetric)
            else:
                from ivm.counting.sharded import ShardedCounter

                self._counter = ShardedCounter(self._spec, self._cluster, self._grid)
            self._counter.load(batches)

    def rebase(self, epoch: int, fed: pa.Table | None = None) -> None:
        """Declare that what the counter holds is this epoch plus `fed`."""
        with self._discarding_on_failure():
            self._epoch, self._fed = None, Counter() if fed is None else fed
            self._epoch = None if self._counter is None else epoch

    def move(self, edges: pa.Table) -> None:
        """Hold the epoch plus these edges."""
        with self._discarding_on_failure():
            self.counter.absorb(_difference(edges, self._fed_table()))
            self._fed = edges

    def move_to_rows(self, edges: list[Edge]) -> None:
        """`move`, for a few edges."""
        with self._discarding_on_failure():
            new, old = Counter(edges), self._fed
            if isinstance(old, Counter):
                # Negated weights cancel the edges that have gone.
                moves = [edge for edge, count in new.items() - old.items() for _ in range(count)]
                moves += [_negated(edge) for edge, count in old.items() - new.items() for _ in range(count)]
                if moves:
                    self.counter.absorb(self._table(moves))
            else:
                self.counter.absorb(_difference(self._table(edges), old))
            self._fed = new

    def trace(self, edges: pa.Table, ends: Ints) -> list[Ints]:
        """Feed these edges as well, in order."""
        with self._discarding_on_failure():
            counts = self.counter.trace(edges, ends)
            self._fed = _both(self._fed_table(), edges)
            return counts

    def discard(self) -> None:
        counter, self._epoch, self._counter, self._fed = self._counter, None, None, Counter()
        if counter is not None:
            counter.close()

    def _fed_table(self) -> pa.Table:
        return self._table(list(self._fed.elements())) if isinstance(self._fed, Counter) else self._fed

    def _table(self, edges: list[Edge]) -> pa.Table:
        columns = list(zip(*edges, strict=True)) or [()] * len(self._schema)
        return pa.Table.from_arrays(list(map(_array, columns, self._schema.types)), schema=self._schema)

    @contextmanager
    def _discarding_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.discard()
            if isinstance(error, Asymmetric):
                self._symmetric = False
            raise


def _array(values: Any, type_: pa.DataType) -> pa.Array:
    return as_arrow(np.array(values, dtype=np.int64)) if type_ == pa.int64() else pa.array(values, type_)


def _negated(edge: Edge) -> Edge:
    return (*edge[:_KEY_COLUMNS], *_opposites(np.array(edge[_KEY_COLUMNS:], dtype=np.int64)).tolist())


def _opposites(weights: Ints) -> Ints:
    if (weights == np.iinfo(np.int64).min).any():
        raise CountOverflow("a weight of -2^63 cannot be taken back in 64 bits")
    return -weights


def _both(first: pa.Table, second: pa.Table) -> pa.Table:
    if first.schema != second.schema:
        first = first.rename_columns(second.column_names).cast(second.schema)
    return pa.concat_tables([first, second])


def _difference(new: pa.Table, old: pa.Table) -> pa.Table:
    """Edges that sum to new − old, and none that cancel."""
    if not old.num_rows:
        return new
    if old.num_rows <= new.num_rows and new.slice(0, old.num_rows).equals(old):
        return new.slice(old.num_rows)
    weights = new.column_names[_KEY_COLUMNS:]
    negated = [as_arrow(_opposites(integers(column))) for column in old.columns[_KEY_COLUMNS:]]
    both = _both(pa.table([*old.columns[:_KEY_COLUMNS], *negated], old.column_names), new)
    if any(may_wrap(integers(both[name])) for name in weights):
        return both
    keys = new.column_names[:_KEY_COLUMNS]
    sums = both.group_by(keys, use_threads=False).aggregate([(name, "sum") for name in weights])
    sums = sums.select([*keys, *(f"{name}_sum" for name in weights)])
    return sums.filter(np.any([integers(column) != 0 for column in sums.columns[_KEY_COLUMNS:]], axis=0))
