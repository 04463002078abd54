"""Section 8: one graph M in every relation, counted with a single path counter and one query a change.

The paper asks while the edge is absent, so that the walks it gets are the paths of a simple graph. With
weights and loops an edge is seldom absent, so the count here is trace(M⁴), and a change Δ adds

    4·tr(M³Δ) + 4·tr(M²Δ²) + 2·tr(MΔMΔ) + 4·tr(MΔ³) + tr(Δ⁴).

The first term is the paper's query. The others are the walks that use the changed edge more than once, and
need only its ends. `distinct` then removes the walks that repeat a vertex.
"""

from collections.abc import Iterator, Sequence

from ivm.counting.assadi_shah.matrices import Row, bump
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.rotations import Edges, PathCounter, add_weight


def layered_tuples(form: str, relation: int, left: int, right: int) -> Iterator[tuple[int, int, int]]:
    """The tuples of the four relations that one tuple of a `Shape` of this form stands for."""
    if form == "layered":
        yield relation, left, right
        return
    for i in range(4):
        if form == "undirected" or i % 2 == 0:
            yield i, left, right
        if left != right if form == "undirected" else i % 2 == 1:
            yield i, right, left


class GeneralGraph:
    """An undirected edge must always be named with its ends in the same order."""

    def __init__(self, meter: Meter, paths: PathCounter, form: str) -> None:
        self._meter = meter
        self.paths = paths
        self._form = form
        self._weights: Edges = {}
        # Σ weight² at each vertex. The two sides of a bipartite graph have separate keys.
        self._left_squares: Row = {}
        self._right_squares: Row = {} if form == "bipartite" else self._left_squares

    def load(self, relations: Sequence[Edges]) -> int:
        ring: list[Edges] = [{}, {}, {}, {}]
        for (u, v), weight in relations[0].items():
            self._record(u, v, weight)
            for i, left, right in layered_tuples(self._form, 0, u, v):
                ring[i][left, right] = weight
        self.paths.load(ring[:3])
        return sum(weight * self.paths.paths(u, v) for (v, u), weight in ring[3].items())

    def growth(self, relation: int, left: int, right: int, weight: int) -> int:
        self._meter.steps += 5
        w, now = weight, self._weights.get((left, right), 0)
        squares = self._left_squares.get(left, 0) + self._right_squares.get(right, 0)
        one_way = (
            4 * w * self.paths.paths(left, right) + 2 * w**2 * (squares + now**2) + 4 * w**3 * now + w**4
        )
        if self._form == "bipartite" or left == right:
            return one_way
        loops = self._weights.get((left, left), 0) * self._weights.get((right, right), 0)
        return 2 * one_way + 4 * w**2 * loops

    def update(self, relation: int, left: int, right: int, weight: int) -> None:
        self._record(left, right, weight)
        for i, u, v in layered_tuples(self._form, 0, left, right):
            if i < 3:
                self.paths.update(i, u, v, weight)

    def describe(self) -> dict[str, str]:
        return {**self.paths.describe(), "copies": "1, since the four relations hold the same graph"}

    def _record(self, left: int, right: int, weight: int) -> None:
        self._meter.steps += 3
        total = add_weight(self._weights, (left, right), weight)
        change = total**2 - (total - weight) ** 2
        bump(self._left_squares, left, change)
        if self._form == "bipartite" or left != right:
            bump(self._right_squares, right, change)
