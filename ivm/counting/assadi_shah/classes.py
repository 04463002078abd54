"""Section 7: degree classes that overlap, vertices that change class, and thresholds that follow m.

The algorithm underneath, a `FixedClasses`, never sees a change of class. To it a key in two classes is two
vertices. A vertex changes class by handing its edges from one to the other, a few with each update that
touches it, as ordinary deletions and insertions. Every table thereby follows at its ordinary cost, and a
finished product of old edges is corrected by new edges of negative weight.

The vertex's *inner* edges are those of B and its *outer* edges those of A or C. A path through a middle
vertex uses one of each, so the count stays right as long as every outer edge is in exactly one class, and
a class that has any of them has all the inner edges. Hence three stages:

    COPY  the inner edges to the new class: it gains its entries as an end of wedges (the paper's type 1)
    MOVE  the outer edges: the paths through it pass between tables (type 2)
    DROP  the inner edges from the old class

An end of the chain has outer edges only, and moving them moves its rows (type 1).
"""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.rotations import Edges, add_weight

OUTER, INNER = 0, 1
COPY, MOVE, DROP = 0, 1, 2
#: The kind of edge that each stage works on.
STAGE_EDGES = (INNER, OUTER, INNER)

#: Two classes overlap between a threshold t and 2t. A vertex starts upwards at RISE·t and downwards at t.
RISE = 1.5
#: Edges handed over per update. At 1.5t there are at most 3t to hand over, and an update adds at most two,
#: so the change is complete before the degree reaches 2t.
STRIDE = 8
#: The thresholds are set anew when m has grown or shrunk by this factor.
DRIFT = 1.5

#: Relation, the classes of the two ends, left key, right key, weight.
ClassedChange = tuple[int, str, int, int, int]


@dataclass(frozen=True)
class Ladder:
    """The classes of a layer from the lowest up, and the least degree of each."""

    names: str
    floors: tuple[float, ...]

    def fit(self, degree: int, name: str) -> str:
        """Where a vertex that is now in class `name` belongs."""
        rung = self.names.index(name)
        while rung + 1 < len(self.names) and degree > RISE * self.floors[rung + 1]:
            rung += 1
        while degree < self.floors[rung]:
            rung -= 1
        return self.names[rung]

    def __str__(self) -> str:
        return ", ".join(
            f"{n} from {floor:.1f}" for n, floor in zip(self.names[1:], self.floors[1:], strict=True)
        )


class FixedClasses(Protocol):
    """A path counter that is told the class of every vertex (Assumption 2)."""

    def resize(self, m: int) -> tuple[Ladder, Ladder]:
        """Adopt an estimate of m. Returns the classes of the end layers and of the middle layers."""

    def load(self, changes: Iterable[ClassedChange]) -> None: ...

    def update(self, relation: int, classes: str, left: int, right: int, weight: int) -> None: ...

    def tick(self) -> None:
        """One of the caller's updates is over: do its share of any unfinished jobs."""

    def paths(self, classes: str, u: int, v: int) -> int: ...

    def describe(self) -> dict[str, str]: ...


class Vertex:
    __slots__ = ("degree", "edges", "home", "key", "layer", "stage", "target", "waiting")

    def __init__(self, layer: int, key: int, home: str) -> None:
        self.layer = layer
        self.key = key
        self.degree = 0
        self.home = home
        #: The class that it is changing to, or "".
        self.target = ""
        self.stage = COPY
        #: Its outer and its inner neighbours, without those that the present stage has yet to handle.
        self.edges: list[set[int]] = [set(), set()]
        self.waiting: set[int] | None = None

    def classes(self, kind: int, neighbour: int) -> str:
        """The classes of this vertex that hold one of its edges. An edge that arrives now never waits."""
        if self.waiting is None:
            return self.home
        passed = self.stage + (kind == STAGE_EDGES[self.stage] and neighbour not in self.waiting)
        if kind == OUTER:
            return self.target if passed > MOVE else self.home
        return (self.home if passed <= DROP else "") + (self.target if passed > COPY else "")

    def link(self, kind: int, neighbour: int) -> None:
        self.degree += 1
        self.edges[kind].add(neighbour)

    def unlink(self, kind: int, neighbour: int) -> None:
        self.degree -= 1
        if neighbour in self.edges[kind]:
            self.edges[kind].remove(neighbour)
        elif self.waiting:
            self.waiting.remove(neighbour)

    def begin(self, stage: int) -> None:
        kind = STAGE_EDGES[stage]
        self.stage, self.waiting, self.edges[kind] = stage, self.edges[kind], set()


Core = TypeVar("Core", bound=FixedClasses)


class ChangingClasses(Generic[Core]):
    """Makes a `PathCounter` of a `FixedClasses`."""

    def __init__(self, meter: Meter, core: Core) -> None:
        self._meter = meter
        self.core = core
        self._weights: list[Edges] = [{}, {}, {}]
        #: By layer and key, in the order in which the sweep reaches them.
        self.vertices: OrderedDict[tuple[int, int], Vertex] = OrderedDict()
        #: Finished changes of class, by layer, old class and new class.
        self.changes: Counter[tuple[int, str, str]] = Counter()
        self._spent: Counter[str] = Counter()
        self._resize(0)

    def load(self, relations: Sequence[Edges]) -> None:
        self._resize(sum(map(len, relations)))
        for relation, edges in enumerate(relations):
            self._weights[relation] = dict(edges)
            for left, right in edges:
                self._vertex(relation, left).link(relation % 2, right)
                self._vertex(relation + 1, right).link(relation % 2, left)
        for vertex in self.vertices.values():
            vertex.home = self.ladders[vertex.layer].fit(vertex.degree, vertex.home)
        self.core.load(self._classed_edges())

    def update(self, relation: int, left: int, right: int, weight: int) -> None:
        meter, kind = self._meter, relation % 2
        start = meter.work
        ends = self._vertex(relation, left), self._vertex(relation + 1, right)
        for first in ends[0].classes(kind, right):
            for second in ends[1].classes(kind, left):
                self.core.update(relation, first + second, left, right, weight)
        total = add_weight(self._weights[relation], (left, right), weight)
        start = self._book("tables", start)

        for vertex, neighbour in zip(ends, (right, left), strict=True):
            if total == weight:
                vertex.link(kind, neighbour)
            elif not total:
                vertex.unlink(kind, neighbour)
        for vertex in ends:
            if not vertex.degree:
                del self.vertices[vertex.layer, vertex.key]
                continue
            for _ in range(STRIDE):
                if not self._step(vertex):
                    break
        self._follow_m()
        start = self._book("class changes", start)

        self.core.tick()
        self._book("phases", start)

    def paths(self, u: int, v: int) -> int:
        start = self._meter.work
        self._meter.steps += 2
        first, last = self.vertices.get((0, u)), self.vertices.get((3, v))
        total = 0
        if first and last:
            for one in first.home + first.target:
                for other in last.home + last.target:
                    total += self.core.paths(one + other, u, v)
        self._book("queries", start)
        return total

    def describe(self) -> dict[str, str]:
        lines = self.core.describe()
        sizes = Counter((vertex.layer, vertex.home) for vertex in self.vertices.values())
        changing = sum(bool(vertex.target) for vertex in self.vertices.values())
        return {
            "bound": lines.pop("bound"),
            "thresholds": f"for m = {self.estimate:,}: ends {self.ladders[0]}; middle {self.ladders[1]}",
            "classes": "; ".join(
                f"L{layer + 1} " + ", ".join(f"{sizes[layer, name]:,} {name}" for name in ladder.names)
                for layer, ladder in enumerate(self.ladders)
            ),
            "class changes": f"{self.changes.total():,} finished, {changing:,} under way",
            **lines,
            "steps": ", ".join(f"{steps:,} in {part}" for part, steps in (+self._spent).items())
            or "none yet",
        }

    def _vertex(self, layer: int, key: int) -> Vertex:
        self._meter.steps += 2
        vertex = self.vertices.get((layer, key))
        if vertex is None:
            vertex = self.vertices[layer, key] = Vertex(layer, key, self.ladders[layer].names[0])
        return vertex

    def _classed_edges(self) -> Iterator[ClassedChange]:
        # B first: the wedge tables are then written by rows, which is the faster way.
        for relation in (1, 0, 2):
            for (left, right), weight in self._weights[relation].items():
                classes = self.vertices[relation, left].home + self.vertices[relation + 1, right].home
                yield relation, classes, left, right, weight

    def _step(self, vertex: Vertex) -> bool:
        """Hand over one edge, starting a change of class if one is due. False if there is nothing to do."""
        self._meter.steps += 1
        if vertex.waiting is None:
            target = self.ladders[vertex.layer].fit(vertex.degree, vertex.home)
            if target == vertex.home:
                return False
            vertex.target = target
            vertex.begin(COPY)
        while not vertex.waiting and vertex.stage < DROP:
            vertex.begin(vertex.stage + 1)
        if vertex.waiting:
            self._hand_over(vertex, vertex.waiting.pop())
        if not vertex.waiting and vertex.stage == DROP:
            self.changes[vertex.layer, vertex.home, vertex.target] += 1
            vertex.home, vertex.target, vertex.waiting = vertex.target, "", None
        return True

    def _hand_over(self, vertex: Vertex, neighbour: int) -> None:
        kind = STAGE_EDGES[vertex.stage]
        vertex.edges[kind].add(neighbour)
        other = self.vertices[3 - vertex.layer if kind == INNER else vertex.layer ^ 1, neighbour]
        left, right = (vertex, other) if vertex.layer < other.layer else (other, vertex)
        weight = self._weights[left.layer][left.key, right.key]
        self._meter.steps += 3
        for own, signed, skipped in ((vertex.home, -weight, COPY), (vertex.target, weight, DROP)):
            if vertex.stage != skipped:
                for theirs in other.classes(kind, vertex.key):
                    classes = own + theirs if left is vertex else theirs + own
                    self.core.update(left.layer, classes, left.key, right.key, signed)

    def _follow_m(self) -> None:
        """New thresholds concern vertices that no update touches, so a sweep visits them all in turn."""
        m = sum(map(len, self._weights))
        if not self.estimate / DRIFT <= m <= self.estimate * DRIFT:
            self._resize(m)
        for _ in range(STRIDE):
            if not self.unswept or not self.vertices:
                break
            name, vertex = next(iter(self.vertices.items()))
            if not self._step(vertex):
                self.vertices.move_to_end(name)
                self.unswept -= 1

    def _resize(self, m: int) -> None:
        self.estimate = m
        ends, middles = self.core.resize(m)
        self.ladders = ends, middles, middles, ends
        self.unswept = len(self.vertices)

    def _book(self, part: str, start: int) -> int:
        now = self._meter.work
        self._spent[part] += now - start
        return now
