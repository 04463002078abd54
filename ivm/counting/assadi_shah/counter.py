"""The `Counter` protocol around any of the paper's algorithms.

The tuples and the count are kept here; the algorithm's state is derived from them. When a call fails part
of the way through, they are put back and that state is dropped, to be loaded again when next needed.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ivm.counting.arguments import as_changes
from ivm.counting.assadi_shah.hard_paths import HardPath, describe_paths
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.rotations import CycleCounter, Edges, add_weight
from ivm.counting.protocol import Ints, Shape
from ivm.errors import CountOverflow, InputError

#: Relation, left key, right key, weight.
Change = tuple[int, int, int, int]

INT64 = range(-(1 << 63), 1 << 63)

#: Roughly what a tuple takes here and in the adjacency of the path counters that hold it.
TUPLE_BYTES = {"layered": 1000, "undirected": 2500, "bipartite": 1500}


class PaperCounter:
    def __init__(
        self,
        algorithm: str,
        shape: Shape,
        memory_limit: int,
        make: Callable[[Meter], CycleCounter],
        *,
        every_change_rebuilds: bool = False,
        hard_paths: Sequence[HardPath] = (),
    ) -> None:
        self._shape = shape
        self._make = make
        self._every_change_rebuilds = every_change_rebuilds
        self._hard_paths = hard_paths
        self._relations: list[Edges] = [{} for _ in range(4 if shape.form == "layered" else 1)]
        self._count = 0
        self._meter = Meter(algorithm, memory_limit)
        self._cycles: CycleCounter | None = None

    @property
    def count(self) -> int:
        return self._count

    @property
    def work(self) -> int:
        return self._meter.work

    @property
    def multiplication_work(self) -> int:
        return self._meter.multiplications

    @property
    def reached(self) -> Counter[HardPath]:
        """How often each has run so far, in all copies."""
        return self._meter.reached.copy()

    @property
    def tuples(self) -> int:
        return sum(map(len, self._relations))

    @property
    def memory(self) -> int:
        return self._meter.bytes + self.tuples * TUPLE_BYTES[self._shape.form]

    def update(self, relation: int, left: int, right: int, weight: int) -> int:
        change = self._normal(relation, left, right, weight)
        self._check([change])
        with self._undone_on_failure() as made:
            self._make_change(change, made)
        return self._count

    def apply(self, relation: Ints, left: Ints, right: Ints, weight: Ints) -> Ints:
        changes = self._changes(relation, left, right, weight)
        self._check(changes)
        counts = np.empty(len(changes), dtype=np.int64)
        with self._undone_on_failure() as made:
            for position, change in enumerate(changes):
                self._make_change(change, made)
                if self._count not in INT64:
                    raise CountOverflow(
                        f"the count after change {position} is {self._count}, which does not fit int64; "
                        "make the changes one at a time, or without asking for the count after each"
                    )
                counts[position] = self._count
        return counts

    def absorb(self, relation: Ints, left: Ints, right: Ints, weight: Ints) -> None:
        sums: list[Edges] = [{} for _ in self._relations]
        for i, u, v, w in self._changes(relation, left, right, weight):
            add_weight(sums[i], (u, v), w)
        # One relation after another, so that warm_up rebuilds a copy once at most.
        changes = [(i, u, v, w) for i, edges in enumerate(sums) for (u, v), w in edges.items()]
        self._check(changes)
        with self._undone_on_failure() as made:
            if self._cycles is None or len(changes) > (1 if self._every_change_rebuilds else self.tuples):
                for change in changes:
                    self._record(change, made)
                self._drop()
                self._loaded()
            else:
                for change in changes:
                    self._make_change(change, made)

    def paths(self, relation: int, left: int, right: int) -> int:
        change = self._normal(relation, left, right, 1)
        with self._undone_on_failure():
            return self._loaded().growth(*change)

    def held(self) -> Ints:
        relations = enumerate(self._relations)
        return as_changes((i, u, v, weight) for i, edges in relations for (u, v), weight in edges.items())

    def describe(self) -> dict[str, str]:
        with self._undone_on_failure():
            lines = self._loaded().describe()
        return {
            **lines,
            **(describe_paths(self._meter.reached, self._hard_paths) if self._hard_paths else {}),
            "table memory": f"{self._meter.bytes:,} of {self._meter.limit:,} bytes",
            "work": f"{self.work:,} steps",
            "work in products": f"{self.multiplication_work:,} of those steps",
        }

    def _changes(self, *columns: Ints) -> list[Change]:
        if len({len(column) for column in columns}) > 1:
            raise InputError("the arrays of changes differ in length; give one entry a change in each")
        return [self._normal(*change) for change in zip(*(c.tolist() for c in columns), strict=True)]

    def _normal(self, relation: int, left: int, right: int, weight: int) -> Change:
        """As Python integers, which cannot wrap around, and an undirected edge with its smaller end first."""
        if relation not in range(len(self._relations)):
            known = "0 to 3" if self._shape.form == "layered" else "0"
            raise InputError(f"there is no relation {relation} in this counter; use {known}")
        if self._shape.form == "undirected" and left > right:
            left, right = right, left
        return int(relation), int(left), int(right), int(weight)

    def _check(self, changes: Iterable[Change]) -> None:
        if self._shape.signed:
            return
        weights: dict[tuple[int, int, int], int] = {}
        for i, u, v, w in changes:
            held = weights.get((i, u, v), self._relations[i].get((u, v), 0))
            if held + w < 0:
                where = f"relation {'ABCD'[i]}" if self._shape.form == "layered" else "the graph"
                raise InputError(
                    f"cannot delete {-w} of ({u}, {v}) from {where}, which holds {held}; "
                    "delete only what was inserted"
                )
            weights[i, u, v] = held + w

    def _make_change(self, change: Change, made: list[Change]) -> None:
        if change[3]:
            cycles = self._loaded()
            self._count += cycles.growth(*change)
            cycles.update(*change)
            self._record(change, made)

    def _record(self, change: Change, made: list[Change]) -> None:
        relation, left, right, weight = change
        self._meter.steps += 1
        add_weight(self._relations[relation], (left, right), weight)
        made.append(change)

    def _loaded(self) -> CycleCounter:
        if self._cycles is None:
            self._cycles = self._make(self._meter)
            self._count = self._cycles.load(self._relations)
        return self._cycles

    def _drop(self) -> None:
        # A fresh meter, because unfinished products give their bytes back whenever they are collected.
        old, self._cycles = self._meter, None
        self._meter = Meter(old.algorithm, old.limit)
        self._meter.steps, self._meter.multiplications = old.steps, old.multiplications
        self._meter.reached = old.reached

    @contextmanager
    def _undone_on_failure(self) -> Iterator[list[Change]]:
        count = self._count
        made: list[Change] = []
        try:
            yield made
        except BaseException:
            for relation, left, right, weight in made:
                add_weight(self._relations[relation], (left, right), -weight)
            self._count = count
            self._drop()
            raise
