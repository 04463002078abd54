"""The counter that this process keeps for a view, and how it relates to what is stored.

It holds the tuples of one *epoch* of the stored state, plus the edges that it has been *fed* since. Any
snapshot of that epoch is reached by feeding the difference between its log and those edges. So reading needs
no write, and a change that was rolled back is taken out again by the next reader.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from ivm.counting.edges import may_wrap
from ivm.counting.keyed import Asymmetric, KeyedCounter, RingCounter, RingSpec, integers
from ivm.counting.protocol import Ints

_KEY_COLUMNS = 3


class LiveCounter:
    def __init__(self, spec: RingSpec, cluster: Any, grid: tuple[int, int] | None) -> None:
        self._spec = spec
        self._cluster = cluster
        self._grid = grid
        self._symmetric = True
        self._counter: RingCounter | None = None
        self._epoch: int | None = None
        self._fed: pa.Table | None = None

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
            self._epoch, self._fed = None, fed
            self._epoch = None if self._counter is None else epoch

    def move(self, edges: pa.Table) -> None:
        """Hold the epoch plus these edges."""
        with self._discarding_on_failure():
            self.counter.absorb(edges if self._fed is None else _difference(edges, self._fed))
            self._fed = edges

    def trace(self, edges: pa.Table, ends: Ints) -> list[Ints]:
        """Feed these edges as well, in order."""
        with self._discarding_on_failure():
            counts = self.counter.trace(edges, ends)
            self._fed = edges if self._fed is None else _both(self._fed, edges)
            return counts

    def discard(self) -> None:
        counter, self._epoch, self._counter, self._fed = self._counter, None, None, None
        if counter is not None:
            counter.close()

    @contextmanager
    def _discarding_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.discard()
            if isinstance(error, Asymmetric):
                self._symmetric = False
            raise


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
    negated = [-integers(column) for column in old.columns[_KEY_COLUMNS:]]
    both = _both(pa.table([*old.columns[:_KEY_COLUMNS], *negated], old.column_names), new)
    if any(may_wrap(integers(both[name])) for name in weights):
        return both
    keys = new.column_names[:_KEY_COLUMNS]
    sums = both.group_by(keys, use_threads=False).aggregate([(name, "sum") for name in weights])
    sums = sums.select([*keys, *(f"{name}_sum" for name in weights)])
    return sums.filter(np.any([integers(column) != 0 for column in sums.columns[_KEY_COLUMNS:]], axis=0))
