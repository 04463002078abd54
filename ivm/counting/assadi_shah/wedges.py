"""Appendix A: keep the wedges between all pairs. An update and a query each visit one neighbourhood."""

from collections.abc import Sequence

from ivm.counting.assadi_shah.matrices import Matrix, dot
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.rotations import Edges
from ivm.counting.assadi_shah.upkeep import wedge_table


class Wedges:
    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self.relations = [Matrix(meter) for _ in range(3)]
        self._last = self.relations[2].transposed()
        #: A·B
        self.wedges = wedge_table(self.relations[0], self.relations[1])

    def load(self, relations: Sequence[Edges]) -> None:
        # B before A: the table is then written by rows, which is the faster way.
        for relation in (1, 0, 2):
            for (left, right), weight in relations[relation].items():
                self.update(relation, left, right, weight)

    def update(self, relation: int, left: int, right: int, weight: int) -> None:
        self.relations[relation].add(left, right, weight)

    def paths(self, u: int, v: int) -> int:
        return dot(self._meter, self.wedges.row(u), self._last.row(v))

    def describe(self) -> dict[str, str]:
        return {
            "bound": "O(n) steps a change in the worst case, for n keys in a layer",
            "table sizes": f"A·B {self.wedges.entries:,} entries",
        }
