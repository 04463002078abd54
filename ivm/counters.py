"""The counting algorithms without SQL, for programs that hold their own data. See docs/counters.md."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ivm.counting.arguments import as_columns, as_key
from ivm.counting.heavy_light import HeavyLight
from ivm.counting.names import Names
from ivm.counting.protocol import Counter, Ints, Settings, Shape
from ivm.counting.registry import check_settings, make_counter, resolve
from ivm.counting.simple_graph import SimpleGraph
from ivm.errors import Error, InputError
from ivm.sources import objects
from ivm.sources.progress import working_on

if TYPE_CHECKING:
    import pyarrow as pa

    from ivm.counting.per_vertex import PerVertex

_LETTERS = {"A": 0, "B": 1, "C": 2, "D": 3}
_LAYERED = ("relation", "left", "right")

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

    def _start(self, arguments: dict[str, Any], *, sides: bool = False) -> None:
        """`arguments` make another counter like this one."""
        self._arguments = {name: value for name, value in arguments.items() if value is not None}
        self._names = Names(sides=sides)
        self._lock = threading.RLock()
        self._follow_names()

    @property
    def count(self) -> int:
        """The exact number of cycles."""
        return self._counter.count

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
        with self._lock:
            number, ids = _relation(relation), self._pair(left, right)
            try:
                return self._counter.update(number, *ids, weight)
            except InputError as error:
                raise self._names.retold(error) from None

    def _pair(self, left: object, right: object) -> tuple[int, int]:
        left, right = self._names.pair(self, left, right)
        self._follow_names()
        return as_key(left), as_key(right)

    @contextmanager
    def _batch(self, left: Any, right: Any) -> Iterator[tuple[Any, Any]]:
        """The ids of these keys, for one call of the algorithm."""
        with self._lock, working_on(left, "edges"):
            ids = self._names.columns(self, left, right)
            self._follow_names()
            try:
                yield ids
            except InputError as error:
                raise self._names.retold(error) from None

    def _follow_names(self) -> None:
        """`_try_update` checks its arguments natively, since Python would take longer than the change itself.

        It returns None, and does nothing, where they need a closer look.
        """
        self._try_update: Callable[[object, object, object, int], int | None] = _declined
        if isinstance(self._counter, HeavyLight) and not self._names:
            self._try_update = self._counter.try_update

    def _size(self) -> int:
        return self._counter.tuples

    def _ends(self) -> Sequence[Ints] | None:
        return None if "cluster" in self._arguments else list(self._counter.held()[1:3])

    def _described(self, noun: str, found: str) -> str:
        hidden = ("cluster", "algorithm")
        given = {name: value for name, value in self._arguments.items() if name not in hidden}
        given |= {} if "per_vertex" in given else {"algorithm": self._algorithm}
        held = ""
        with suppress(Error):  # in the middle of a call, or after its tuples were lost
            held = f": {_counted(self._size(), noun)}, {_counted(self.count, found)}"
        return f"<{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in given.items())}){held}>"

    def __getstate__(self) -> dict[str, Any]:
        """The tuples, and not the algorithm's tables: those belong to one release and one machine."""
        with self._lock:
            return {"arguments": self._arguments, "tuples": self._counter.held(), "names": copy(self._names)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__init__(**state["arguments"])  # type: ignore[misc]
        self._names = state["names"]
        self._follow_names()
        with working_on(state["tuples"][0], "edges"):
            self._counter.absorb(*state["tuples"])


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
        options = _options(locals())
        settings = check_settings(algorithm, **options)
        self._algorithm = resolve(algorithm)
        if cluster is None and shards is None:
            self._counter = make_counter(algorithm, Shape(), settings)
        else:
            from ivm.counting.sharded.layered import ShardedLayers

            self._counter = ShardedLayers(self._algorithm, settings, cluster, shards)
        self._start({"algorithm": algorithm, **options, "cluster": cluster, "shards": shards})

    def insert(self, relation: str | int, left: Hashable, right: Hashable) -> int:
        """Add one copy of a tuple and return the new count."""
        count = self._try_update(relation, left, right, 1)
        return self._update(relation, left, right, 1) if count is None else count

    def delete(self, relation: str | int, left: Hashable, right: Hashable) -> int:
        """Remove one copy of a tuple and return the new count."""
        count = self._try_update(relation, left, right, -1)
        return self._update(relation, left, right, -1) if count is None else count

    def paths(self, relation: str | int, left: Hashable, right: Hashable) -> int:
        """How many cycles inserting this tuple would add."""
        with self._lock:
            return self._counter.paths(_relation(relation), *self._pair(left, right))

    def load(self, relation: Any, left: Any = None, right: ArrayLike | None = None) -> None:
        """Add one tuple for each entry to those already there, in whichever way is fastest.

        In place of `left` and `right` it takes a NetworkX graph, a SciPy sparse matrix or a data frame; in
        place of all three, a data frame whose columns have their names.
        """
        copies = None
        if left is None and right is None:
            if not {*_LAYERED} <= set(objects.column_names(relation) or ()):
                raise InputError("give a relation and its tuples, or a table with relation, left and right")
            relation, left, right = (relation[name] for name in _LAYERED)
        elif right is None:
            left, right, copies = (*objects.relation_tuples(left), None)[:3]
        with self._batch(left, right) as (left, right):
            relations, lefts, rights = _layered_columns(relation, left=left, right=right)
            self._counter.absorb(relations, lefts, rights, np.ones_like(lefts) if copies is None else copies)

    def apply(self, relation: ArrayLike, left: ArrayLike, right: ArrayLike, weight: ArrayLike) -> Ints:
        """Add `weight` copies of each tuple in order, or remove them, and return the count after each."""
        with self._batch(left, right) as (left, right):
            return self._counter.apply(*_layered_columns(relation, left=left, right=right, weight=weight))

    def __repr__(self) -> str:
        return self._described("tuple", "cycle")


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
        options = _options(locals())
        settings = check_settings(algorithm, **options)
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
        arguments = {"pattern": pattern, "algorithm": algorithm, "per_vertex": per_vertex or None, **options}
        self._start(arguments, sides=pattern == "butterfly")

    @property
    def count(self) -> int:
        """The exact number of copies of the pattern."""
        return self._counter.count // self._walks

    def insert(self, u: Hashable, v: Hashable) -> int:
        """Add one copy of an edge and return the new count."""
        count = self._try_update(0, u, v, 1)
        return (self._update(0, u, v, 1) if count is None else count) // self._walks

    def delete(self, u: Hashable, v: Hashable) -> int:
        """Remove one copy of an edge and return the new count."""
        count = self._try_update(0, u, v, -1)
        return (self._update(0, u, v, -1) if count is None else count) // self._walks

    def load(self, u: Any, v: ArrayLike | None = None) -> None:
        """Add one edge for each entry to those already there, in whichever way is fastest.

        In place of the two arrays it takes a NetworkX graph, a SciPy sparse matrix or a data frame.
        """
        if v is None:
            u, v = (objects.bipartite_edges if self._pattern == "butterfly" else objects.undirected_edges)(u)
        with self._batch(u, v) as ids:
            left, right = as_columns(u=ids[0], v=ids[1])
            self._counter.absorb(np.zeros_like(left), left, right, np.ones_like(left))

    def apply(self, u: ArrayLike, v: ArrayLike, weight: ArrayLike) -> Ints:
        """Add `weight` copies of each edge in order, or remove them, and return the count after each."""
        with self._batch(u, v) as (u, v):
            columns = as_columns(u=u, v=v, weight=weight)
            return self._counter.apply(np.zeros_like(columns[0]), *columns) // self._walks

    def by_vertex(self) -> "pa.Table":
        """Each vertex that is in a copy of the pattern: `vertex`, `count`, and for butterflies `side`."""
        with self._lock:
            return self._by("vertex").by_vertex(self._names)

    def by_edge(self) -> "pa.Table":
        """Each edge that is in a copy of the pattern: `u`, `v` and `count`. It is counted anew."""
        with self._lock, working_on(range(self._size()), "edges"):
            return self._by("edge").by_edge(self._names)

    def _by(self, what: str) -> "PerVertex":
        if self._per_vertex is None:
            raise InputError(
                f"this counter keeps only the total; for counts by {what}, make it with per_vertex=True"
            )
        return self._per_vertex

    def __repr__(self) -> str:
        return self._described("edge", self._pattern)


def _options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of a counter's arguments that tune its algorithm."""
    return {field.name: arguments[field.name] for field in fields(Settings)}


def _per_vertex(pattern: str, algorithm: str) -> "PerVertex":
    from ivm.counting.per_vertex import PerVertex  # a program that only counts need not wait for Arrow

    if algorithm != "auto":
        raise InputError(
            f"algorithm {algorithm} keeps only the total; for counts by vertex or edge, leave it out"
        )
    return PerVertex(pattern)


def _declined(*change: object) -> None:
    return None


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun if number == 1 else noun.replace('fly', 'flie') + 's'}"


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
