"""The `Counter` behind a sharded `LayeredCounter`. It has no tables to reload a lost shard from."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import isqrt
from typing import Any

import numpy as np
import pyarrow as pa

from ivm.counting.keyed import RingSpec
from ivm.counting.protocol import Ints, Settings
from ivm.counting.sharded import cluster
from ivm.counting.sharded.grid import LONGEST_SIDE, Grid, parse_grid
from ivm.counting.sharded.shard import LayeredShard
from ivm.counting.sharded.spread import Spread
from ivm.errors import CountOverflow, Error, InputError


class ShardedLayers:
    """After a failure that leaves the shards' contents unknown, only a load works. It starts afresh."""

    def __init__(self, algorithm: str, settings: Settings, client: Any, shards: str | None) -> None:
        grid = None if shards is None else parse_grid(shards)
        if client is None:
            raise InputError("shards needs a cluster; pass cluster=client as well, with a distributed.Client")
        cluster.check_client(client)
        self._client = client
        self._spec = RingSpec(algorithm, settings, 4, (False, False), (False,), None)
        self._grid = grid or _squarest(sum(cluster.workers(client).values()))
        self._spread: Spread | None = self._new_spread()
        self._failure = ""

    @property
    def count(self) -> int:
        return self._live.counts[0]

    @property
    def work(self) -> int:
        return self._live.work

    @property
    def multiplication_work(self) -> int:
        return self._live.total("multiplication_work")

    @property
    def tuples(self) -> int:
        return self._live.tuples

    @property
    def memory(self) -> int:
        return self._live.memory

    def update(self, relation: int, left: int, right: int, weight: int) -> int:
        with self._changing() as spread:
            spread.absorb(_edges([relation], [left], [right], [weight]))
        return self.count

    def apply(self, relation: Ints, left: Ints, right: Ints, weight: Ints) -> Ints:
        with self._changing() as spread:
            return spread.trace(_edges(relation, left, right, weight), np.arange(1, len(weight) + 1))[0]

    def absorb(self, relation: Ints, left: Ints, right: Ints, weight: Ints) -> None:
        edges = _edges(relation, left, right, weight)
        self._spread = self._spread or self._new_spread()
        with self._using() as spread:
            spread.load(edges.to_batches())

    def paths(self, relation: int, left: int, right: int) -> int:
        with self._using() as spread:
            return sum(spread.ask(_edges([relation], [left], [right], [1]), "paths", relation, left, right))

    def held(self) -> Ints:
        raise Error("a sharded counter's tuples live on its cluster, so it cannot be copied or pickled")

    def describe(self) -> dict[str, str]:
        with self._using() as spread:
            return spread.describe()

    def _new_spread(self) -> Spread:
        return Spread(self._client, LayeredShard, self._spec, self._grid)

    @property
    def _live(self) -> Spread:
        if self._spread is None:
            raise cluster.ShardLost(f"the counter lost its tuples ({self._failure}); load all of them again")
        return self._spread

    @contextmanager
    def _using(self) -> Iterator[Spread]:
        spread = self._live
        try:
            yield spread
        except BaseException as error:
            cause = str(error).split(";")[0] if isinstance(error, Error) else type(error).__name__
            self._spread, self._failure = None, cause
            spread.close()
            raise

    @contextmanager
    def _changing(self) -> Iterator[Spread]:
        """A change that one shard refuses is taken back from the others."""
        with self._using() as spread:
            try:
                yield spread
                return
            except (InputError, CountOverflow) as error:
                spread.undo()
                refusal = error
        raise refusal


def _edges(*columns: Ints | list[int]) -> pa.Table:
    arrays = [np.asarray(column, dtype=np.int64) for column in columns]
    return pa.table(arrays, names=["relation", "left", "right", "weight"])


def _squarest(size: int) -> Grid:
    """A shard for each thread, in the grid that copies tuples least.

    >>> _squarest(2), _squarest(12)
    ((1, 2), (3, 4))
    """
    rows = max(side for side in range(1, isqrt(size) + 1) if size % side == 0)
    return min(rows, LONGEST_SIDE), min(size // rows, LONGEST_SIDE)
