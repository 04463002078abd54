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
from ivm.counting.interruptible import interruptibly
from ivm.counting.keyed import Asymmetric, KeyedCounter, RingCounter, RingSpec, integers
from ivm.counting.protocol import Ints
from ivm.errors import CountOverflow
from ivm.strategies.counter.short_log import SHORT_LOG, Edge

_KEY_COLUMNS = 3
_LEAST_WEIGHT = "a weight of -2^63 cannot be taken back in 64 bits"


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
        self._fed: pa.Table | list[Edge] = []

    @property
    def counter(self) -> RingCounter:
        assert self._counter is not None
        return self._counter

    def holds(self, epoch: int) -> bool:
        return self._epoch == epoch

    def is_at(self, epoch: int) -> bool:
        """Whether it holds this epoch, and has been fed nothing since."""
        return self.holds(epoch) and not len(self._fed)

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
            if fed is not None:
                _check_weights(fed)
            self._epoch, self._fed = None, [] if fed is None else fed
            self._epoch = None if self._counter is None else epoch

    def move(self, edges: pa.Table) -> None:
        """Hold the epoch plus these edges."""
        _check_weights(edges)
        if edges.num_rows <= 2 * SHORT_LOG and isinstance(self._fed, list):
            self.move_to_rows(list(zip(*(column.to_pylist() for column in edges.columns), strict=True)))
            return
        with self._discarding_on_failure():
            self.counter.absorb(_difference(edges, self._fed_table()))
            self._fed = edges

    def move_to_rows(self, edges: list[Edge]) -> None:
        """`move`, for a few edges."""
        if any(self._spec.signed) and any(None in edge for edge in edges):
            raise CountOverflow(_LEAST_WEIGHT)
        with self._discarding_on_failure():
            old = self._fed
            if not isinstance(old, list):
                self.counter.absorb(_difference(self._table(edges), old))
            elif moves := _row_difference(edges, old):
                self.counter.absorb(self._table(moves))
            self._fed = edges

    def trace(self, edges: pa.Table, ends: Ints) -> list[Ints]:
        """Feed these edges as well, in order."""
        _check_weights(edges)
        with self._discarding_on_failure():
            counts = self.counter.trace(edges, ends)
            self._fed = _both(self._fed_table(), edges)
            return counts

    def discard(self) -> None:
        counter, self._epoch, self._counter, self._fed = self._counter, None, None, []
        if counter is not None:
            counter.close()

    def _fed_table(self) -> pa.Table:
        return self._table(self._fed) if isinstance(self._fed, list) else self._fed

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


def _row_difference(new: list[Edge], old: list[Edge]) -> list[Edge]:
    if new[: len(old)] == old:
        return new[len(old) :]
    come, gone = Counter(new), Counter(old)
    return [*(come - gone).elements(), *map(_negated, (gone - come).elements())]


def _negated(edge: Edge) -> Edge:
    return (*edge[:_KEY_COLUMNS], *(-weight for weight in edge[_KEY_COLUMNS:]))


def _check_weights(edges: pa.Table) -> None:
    if any(column.null_count for column in edges.columns[_KEY_COLUMNS:]):
        raise CountOverflow(_LEAST_WEIGHT)


def _alike(table: pa.Table, model: pa.Table) -> pa.Table:
    is_alike = table.schema == model.schema
    return table if is_alike else table.rename_columns(model.column_names).cast(model.schema)


def _both(first: pa.Table, second: pa.Table) -> pa.Table:
    return pa.concat_tables([_alike(first, second), second])


def _opposite(edges: pa.Table) -> pa.Table:
    weights = [as_arrow(-integers(column)) for column in edges.columns[_KEY_COLUMNS:]]
    return pa.Table.from_arrays([*edges.columns[:_KEY_COLUMNS], *weights], edges.column_names)


def _difference(new: pa.Table, old: pa.Table) -> pa.Table:
    """Edges that sum to new − old, and none that cancel."""
    if not old.num_rows:
        return new
    old = _alike(old, new)
    if old.num_rows <= new.num_rows and new.slice(0, old.num_rows).equals(old):
        return new.slice(old.num_rows)
    weights = new.column_names[_KEY_COLUMNS:]
    both = _both(_opposite(old), new)
    if any(may_wrap(integers(both[name])) for name in weights):
        return both
    keys = new.column_names[:_KEY_COLUMNS]
    groups = both.group_by(keys, use_threads=False)
    sums = interruptibly(both.num_rows, lambda: groups.aggregate([(name, "sum") for name in weights]))
    sums = sums.select([*keys, *(f"{name}_sum" for name in weights)])
    return sums.filter(np.any([integers(column) != 0 for column in sums.columns[_KEY_COLUMNS:]], axis=0))
