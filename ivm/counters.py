"""The counting algorithms without SQL, for programs that hold their own data. See docs/counters.md."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ivm.counting.arguments import as_columns, as_key
from ivm.counting.heavy_light import HeavyLight
from ivm.counting.protocol import Counter, Ints, Shape
from ivm.counting.registry import check_settings, make_counter, resolve
from ivm.counting.simple_graph import SimpleGraph
from ivm.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

    from ivm.counting.per_vertex import PerVertex

_LETTERS = {"A": 0, "B": 1, "C": 2, "D": 3}

# Each pattern's ring, and how many of the ring's closed walks one copy of the pattern makes.
_PATTERNS = {
    "4-cycle": (Shape(4, "undirected", distinct=(True, True)), 8),
    "triangle": (Shape(3, "undirected"), 6),
    "butterfly": (Shape(4, "bipartite", distinct=(True, True)), 4),
}


class _Counting:
    """What both public counters report about the `Counter` that they delegate to."""

    _counter: "Counter | PerVertex"
    _algorithm: str

    @property
    def algorithm(self) -> str:
        """The algorithm in use: what `auto` resolved to."""
        return self._algorithm

    @property
    def work(self) -> int:
        """Elementary steps so far, comparable within a release."""
        return self._counter.work

    @property
    def multiplication_work(self) -> int:
        """The part of `work` that went into matrix products."""
        return self._counter.multiplication_work

    def explain(self) -> str:
        """The algorithm, its bound, its degree classes and its memory, as text for people."""
        lines = {
            "algorithm": self._algorithm,
            **self._counter.describe(),
            "tuples": f"{self._counter.tuples:,}",
            "memory": f"{self._counter.memory:,} bytes",
        }
        width = max(map(len, lines))
        return "\n".join(f"{name:<{width}}  {text}" for name, text in lines.items())

    def _update(self, relation: object, left: object, right: object, weight: int) -> int:
        return self._counter.update(_relation(relation), as_key(left), as_key(right), weight)


class LayeredCounter(_Counting):
    """Keeps the size of the join of A(L1, L2), B(L2, L3), C(L3, L4) and D(L4, L1). Duplicates count.

    With `cluster`, a Dask client, the tuples live on its workers in a grid of `shards`. See docs/scaling.md.

    >>> counter = LayeredCounter()
    >>> counter.load([0, 1, 2], [1, 2, 3], [2, 3, 4])
    >>> counter.paths("D", 4, 1), counter.insert("D", 4, 1), counter.insert("D", 4, 1)
    (1, 1, 2)
    """

    _counter: Counter

    def __init__(
        self,
        algorithm: str = "auto",
        *,
        memory_limit: int | str | None = None,
        omega: float | None = None,
        epsilon: float | None = None,
        phase_exponent: float | None = None,
        thresholds: str | None = None,
        multiplication: str | None = None,
        strassen_cutoff: int | None = None,
        cluster: Any = None,
        shards: str | None = None,
    ) -> None:
        settings = check_settings(
            algorithm,
            memory_limit=memory_limit,
            omega=omega,
            epsilon=epsilon,
            phase_exponent=phase_exponent,
            thresholds=thresholds,
            multiplication=multiplication,
            strassen_cutoff=strassen_cutoff,
        )
        self._algorithm = resolve(algorithm)
        if cluster is None and shards is None:
            self._counter = make_counter(algorithm, Shape(), settings)
        else:
            from ivm.counting.sharded.layered import ShardedLayers

            self._counter = ShardedLayers(self._algorithm, settings, cluster, shards)
        self._try_update = _try_update(self._counter)

    @property
    def count(self) -> int:
        """The exact number of cycles."""
        return self._counter.count

    def insert(self, relation: str | int, left: int, right: int) -> int:
        """Add one copy of a tuple and return the new count."""
        count = self._try_update(relation, left, right, 1)
        return self._update(relation, left, right, 1) if count is None else count

    def delete(self, relation: str | int, left: int, right: int) -> int:
        """Remove one copy of a tuple and return the new count."""
        count = self._try_update(relation, left, right, -1)
        return self._update(relation, left, right, -1) if count is None else count

    def paths(self, relation: str | int, left: int, right: int) -> int:
        """How many cycles inserting this tuple would add."""
        return self._counter.paths(_relation(relation), as_key(left), as_key(right))

    def load(self, relation: ArrayLike, left: ArrayLike, right: ArrayLike) -> None:
        """Add one tuple for each entry to those already there, in whichever way is fastest."""
        relations, lefts, rights = _layered_columns(relation, left=left, right=right)
        self._counter.absorb(relations, lefts, rights, np.ones_like(lefts))

    def apply(self, relation: ArrayLike, left: ArrayLike, right: ArrayLike, weight: ArrayLike) -> Ints:
        """Add `weight` copies of each tuple in order, or remove them, and return the count after each."""
        return self._counter.apply(*_layered_columns(relation, left=left, right=right, weight=weight))

    def __repr__(self) -> str:
        return f"LayeredCounter(algorithm={self._algorithm!r})"


class GraphCounter(_Counting):
    """Keeps the number of 4-cycles, triangles or butterflies of a simple undirected graph.

    Loops are ignored, and an edge inserted k times is present until deleted k times. For `butterfly`, `u` and
    `v` are separate sides. With `per_vertex`, it also keeps the number at each vertex.

    >>> graph = GraphCounter("triangle")
    >>> graph.load([1, 2], [2, 3])
    >>> graph.insert(3, 1), graph.insert(1, 3), graph.delete(3, 1), graph.delete(3, 1)
    (1, 1, 1, 0)
    """

    def __init__(
        self,
        pattern: str = "4-cycle",
        algorithm: str = "auto",
        *,
        per_vertex: bool = False,
        memory_limit: int | str | None = None,
        omega: float | None = None,
        epsilon: float | None = None,
        phase_exponent: float | None = None,
        thresholds: str | None = None,
        multiplication: str | None = None,
        strassen_cutoff: int | None = None,
    ) -> None:
        if not isinstance(pattern, str) or pattern not in _PATTERNS:
            raise InputError(f"there is no pattern {pattern!r}; use one of {', '.join(_PATTERNS)}")
        settings = check_settings(
            algorithm,
            memory_limit=memory_limit,
            omega=omega,
            epsilon=epsilon,
            phase_exponent=phase_exponent,
            thresholds=thresholds,
            multiplication=multiplication,
            strassen_cutoff=strassen_cutoff,
        )
        shape, self._walks = _PATTERNS[pattern]
        self._pattern = pattern
        self._algorithm = resolve(algorithm)
        self._per_vertex = _per_vertex(pattern, algorithm) if per_vertex else None
        if self._per_vertex is not None:
            self._counter, self._algorithm, self._walks = self._per_vertex, "scan", 1
        elif self._algorithm == "heavy_light":
            self._counter = HeavyLight(shape, settings, simple=True)
        else:
            weighted = make_counter(algorithm, shape, settings)
            self._counter = SimpleGraph(weighted, bipartite=shape.form == "bipartite")
        self._try_update = _try_update(self._counter)

    @property
    def count(self) -> int:
        """The exact number of copies of the pattern."""
        return self._counter.count // self._walks

    def insert(self, u: int, v: int) -> int:
        """Add one copy of an edge and return the new count."""
        count = self._try_update(0, u, v, 1)
        return (self._update(0, u, v, 1) if count is None else count) // self._walks

    def delete(self, u: int, v: int) -> int:
        """Remove one copy of an edge and return the new count."""
        count = self._try_update(0, u, v, -1)
        return (self._update(0, u, v, -1) if count is None else count) // self._walks

    def load(self, u: ArrayLike, v: ArrayLike) -> None:
        """Add one edge for each entry to those already there, in whichever way is fastest."""
        left, right = as_columns(u=u, v=v)
        if self._per_vertex is not None:
            self._per_vertex.load(left, right)
        else:
            cast(Counter, self._counter).absorb(np.zeros_like(left), left, right, np.ones_like(left))

    def apply(self, u: ArrayLike, v: ArrayLike, weight: ArrayLike) -> Ints:
        """Add `weight` copies of each edge in order, or remove them, and return the count after each."""
        columns = as_columns(u=u, v=v, weight=weight)
        return self._counter.apply(np.zeros_like(columns[0]), *columns) // self._walks

    def by_vertex(self) -> "pa.Table":
        """Each vertex that is in a copy of the pattern: `vertex`, `count`, and for butterflies `side`."""
        return self._by("vertex").by_vertex()

    def by_edge(self) -> "pa.Table":
        """Each edge that is in a copy of the pattern: `u`, `v` and `count`. It is counted anew."""
        return self._by("edge").by_edge()

    def _by(self, what: str) -> "PerVertex":
        if self._per_vertex is None:
            raise InputError(
                f"this counter keeps only the total; for counts by {what}, make it with per_vertex=True"
            )
        return self._per_vertex

    def __repr__(self) -> str:
        how = f"algorithm={self._algorithm!r}" if self._per_vertex is None else "per_vertex=True"
        return f"GraphCounter(pattern={self._pattern!r}, {how})"


def _per_vertex(pattern: str, algorithm: str) -> "PerVertex":
    from ivm.counting.per_vertex import PerVertex  # a program that only counts need not wait for Arrow

    if algorithm != "auto":
        raise InputError(
            f"algorithm {algorithm} keeps only the total; for counts by vertex or edge, leave it out"
        )
    return PerVertex(pattern)


def _try_update(counter: "Counter | PerVertex") -> Callable[[object, object, object, int], int | None]:
    """An update that checks its arguments natively, since Python would take longer than the change itself.

    It returns None, and does nothing, where they need a closer look.
    """
    return counter.try_update if isinstance(counter, HeavyLight) else lambda *_: None


def _relation(value: Any) -> int:
    if isinstance(value, str):
        if value in _LETTERS:
            return _LETTERS[value]
    elif (type(value) is int or isinstance(value, np.integer)) and 0 <= value < len(_LETTERS):
        return int(value)
    raise InputError(f'there is no relation {value!r}; use "A", "B", "C" or "D", or a number from 0 to 3')


def _layered_columns(relation: ArrayLike, **others: ArrayLike) -> list[Ints]:
    """The checked columns. `relation` may also be one relation for all entries."""
    if isinstance(relation, str | int | np.integer):
        columns = as_columns(**others)
        return [np.full_like(columns[0], _relation(relation)), *columns]
    columns = as_columns(relation=relation, **others)
    if len(columns[0]) and columns[0].view(np.uint64).max() >= len(_LETTERS):
        index = int(np.argmax(columns[0].view(np.uint64) >= len(_LETTERS)))
        raise InputError(f"relation[{index}] is {columns[0][index]}, which names no relation; use 0 to 3")
    return columns
