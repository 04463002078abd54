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


class ShardedCounter(Spread):
    """A `RingCounter` on a Dask cluster.

    Any method raises `ShardLost`, a `Reload`, when a worker has died, and `ClusterUnavailable` when the
    cluster is gone. A plain `Reload` says that the tuples have outgrown the placement that `load` chose.
    """

    def __init__(self, spec: RingSpec, client: Any, grid: Grid) -> None:
        check_client(client)
        super().__init__(client, RingShard, spec, grid)
        self._fullest_loaded = 0

    def load(self, batches: Iterable[pa.RecordBatch]) -> None:
        super().load(batches)
        self._fullest_loaded = self._fullest

    def absorb(self, edges: pa.Table) -> None:
        self._check_balance()
        super().absorb(edges)

    def trace(self, edges: pa.Table, ends: Ints) -> list[Ints]:
        self._check_balance()
        return super().trace(edges, ends)

    @property
    def _fullest(self) -> int:
        return max(report.tuples for report in self.shards.reports)

    def _check_balance(self) -> None:
        """Waiting until the fullest shard has doubled makes the reloads cost a constant for each change."""
        mean = self.total("tuples") / len(self.shards.reports)
        if self._fullest > max(SMALL_SHARD, 2 * self._fullest_loaded, _TOLERANCE * mean):
            raise Reload("the shards have grown unevenly")
