"""The counter of a sharded view."""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from ivm.counting.keyed import Reload, RingSpec
from ivm.counting.protocol import Ints
from ivm.counting.sharded.cluster import check_client
from ivm.counting.sharded.grid import Grid
from ivm.counting.sharded.shard import RingShard
from ivm.counting.sharded.spread import Spread

#: Balance is not worth a reload while the fullest shard has fewer tuples than this.
SMALL_SHARD = 1 << 16
#: How much fuller than the mean a shard may grow.
_TOLERANCE = 1.2


class ShardedCounter:
    """A `RingCounter` on a Dask cluster.

    Any method raises `ShardLost`, a `Reload`, when a worker has died, and `ClusterUnavailable` when the
    cluster is gone. A plain `Reload` says that the tuples have outgrown the placement that `load` chose.
    """

    def __init__(self, spec: RingSpec, client: Any, grid: Grid) -> None:
        check_client(client)
        self._spread = Spread(client, RingShard, spec, grid)
        self._fullest_loaded = 0

    @property
    def counts(self) -> tuple[int, ...]:
        return self._spread.counts

    @property
    def tuples(self) -> int:
        return self._spread.tuples

    @property
    def memory(self) -> int:
        return self._spread.total("memory")

    @property
    def work(self) -> int:
        return self._spread.total("work")

    def load(self, batches: Iterable[pa.RecordBatch]) -> None:
        self._spread.load(batches)
        self._fullest_loaded = self._fullest

    def absorb(self, edges: pa.Table) -> None:
        self._check_balance()
        self._spread.absorb(edges)

    def trace(self, edges: pa.Table, ends: Ints) -> list[Ints]:
        self._check_balance()
        return self._spread.trace(edges, ends)

    def describe(self) -> dict[str, str]:
        return self._spread.describe()

    def close(self) -> None:
        self._spread.shards.close()

    @property
    def _fullest(self) -> int:
        return max(report.tuples for report in self._spread.shards.reports)

    def _check_balance(self) -> None:
        """Waiting until the fullest shard has doubled makes the reloads cost a constant for each change."""
        mean = self._spread.total("tuples") / len(self._spread.shards.reports)
        if self._fullest > max(SMALL_SHARD, 2 * self._fullest_loaded, _TOLERANCE * mean):
            raise Reload("the shards have grown unevenly")
