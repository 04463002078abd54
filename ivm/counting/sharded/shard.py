"""What runs on a worker: an ordinary counter that takes numbered calls."""

import asyncio
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.fs

from ivm.counting.edges import Rows
from ivm.counting.keyed import KeyedCounter, RingSpec, integers
from ivm.counting.protocol import Counter, Ints, Shape
from ivm.counting.registry import make_counter


class Report(NamedTuple):
    """A shard's state, which comes with each of its answers."""

    counts: tuple[int, ...]
    tuples: int = 0
    memory: int = 0
    work: int = 0
    multiplication_work: int = 0


class Shard:
    """A Dask actor. Dask frees it when its client lets go of it, or disconnects."""

    def __init__(self) -> None:
        # An actor's plain methods share one thread a worker. With its own, each shard runs beside the rest.
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="ivm-shard")
        self._last: tuple[int, Future[tuple[Any, Report]]] | None = None
        self._received: list[pa.Table] = []

    async def call(self, number: int, method: str, *arguments: Any) -> tuple[Any, Report]:
        """Run a method. A call that is sent again gets the first one's answer, and does not run twice."""
        if self._last is None or number > self._last[0]:
            self._last = number, self._thread.submit(self._run, method, arguments)
        elif number < self._last[0]:
            raise RuntimeError(f"call {number} arrived after call {self._last[0]}")
        return await asyncio.shield(asyncio.wrap_future(self._last[1]))

    def _run(self, method: str, arguments: tuple[Any, ...]) -> tuple[Any, Report]:
        return getattr(self, method)(*arguments), self.report()

    def receive(self, edges: pa.Table) -> None:
        """Keep a part of a change until `absorb`: only the sum of all its parts is valid."""
        self._received.append(edges)

    def _whole(self, edges: pa.Table | None) -> pa.Table:
        parts, self._received = self._received + ([] if edges is None else [edges]), []
        return pa.concat_tables(parts, promote_options="permissive")

    def report(self) -> Report:
        raise NotImplementedError


class RingShard(Shard):
    """A shard of a view. It holds the dictionary of its own keys."""

    def __init__(self, spec: RingSpec) -> None:
        super().__init__()
        self._counter = KeyedCounter(spec)

    def report(self) -> Report:
        counter = self._counter
        return Report(counter.counts, counter.tuples, counter.memory, counter.work)

    def absorb(self, edges: pa.Table | None = None) -> None:
        self._counter.absorb(self._whole(edges))

    def trace(self, edges: pa.Table, ends: Ints | None) -> list[Ints]:
        return self._counter.trace(edges, np.arange(1, len(edges) + 1) if ends is None else ends)

    def describe(self) -> dict[str, str]:
        return self._counter.describe()


class LayeredShard(Shard):
    """A shard of a `LayeredCounter`. It can take back a change of which another shard refused its part."""

    def __init__(self, spec: RingSpec) -> None:
        super().__init__()
        self._counter: Counter = make_counter(spec.algorithm, Shape(), spec.settings)
        self._undo: Rows | None = None

    def report(self) -> Report:
        counter = self._counter
        return Report(
            (counter.count,), counter.tuples, counter.memory, counter.work, counter.multiplication_work
        )

    def absorb(self, edges: pa.Table | None = None) -> None:
        rows, self._undo = _rows(self._whole(edges)), None
        self._counter.absorb(*rows)
        # A load is too large to keep.
        self._undo = None if edges is None else rows

    def trace(self, edges: pa.Table, ends: None) -> list[Ints]:
        rows, self._undo = _rows(edges), None
        counts = self._counter.apply(*rows)
        self._undo = rows
        return [counts]

    def undo(self) -> None:
        rows, self._undo = self._undo, None
        if rows is not None:
            backwards = rows._replace(weight=-rows.weight).take(np.arange(len(rows.weight))[::-1])
            self._counter.absorb(*backwards)

    def paths(self, relation: int, left: int, right: int) -> int:
        return self._counter.paths(relation, left, right)

    def describe(self) -> dict[str, str]:
        return self._counter.describe()


def _rows(edges: pa.Table) -> Rows:
    return Rows(*map(integers, edges.columns))
