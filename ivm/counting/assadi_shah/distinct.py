"""Leaves out the cycles whose opposite corners have equal keys, by inclusion–exclusion, in O(1) a change.

Let returns[i][k] = (Ri·Ri+1)[k, k]. The cycles with equal keys in layers i and i + 2 number
Σ returns[i][k]·returns[i+2][k], and those with both pairs equal Σ R0[a, b]·R1[b, a]·R2[a, b]·R3[b, a].
"""

from collections.abc import Sequence

from ivm.counting.assadi_shah.general_graphs import layered_tuples
from ivm.counting.assadi_shah.matrices import Row, bump
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.rotations import CycleCounter, Edges, add_weight
from ivm.counting.protocol import Shape


class Distinct:
    def __init__(self, meter: Meter, cycles: CycleCounter, shape: Shape) -> None:
        self._meter = meter
        self._cycles = cycles
        self._shape = shape
        self._weights: list[Edges] = [{}, {}, {}, {}]
        self._returns: list[Row] = [{}, {}, {}, {}]

    def load(self, relations: Sequence[Edges]) -> int:
        return self._cycles.load(relations) - sum(
            self._record(relation, left, right, weight)
            for relation, edges in enumerate(relations)
            for (left, right), weight in edges.items()
        )

    def growth(self, relation: int, left: int, right: int, weight: int) -> int:
        left_out = self._record(relation, left, right, weight)
        self._record(relation, left, right, -weight)
        return self._cycles.growth(relation, left, right, weight) - left_out

    def update(self, relation: int, left: int, right: int, weight: int) -> None:
        self._record(relation, left, right, weight)
        self._cycles.update(relation, left, right, weight)

    def describe(self) -> dict[str, str]:
        return self._cycles.describe()

    def _record(self, relation: int, left: int, right: int, weight: int) -> int:
        """Returns how many more cycles are left out."""
        weights, returns, distinct = self._weights, self._returns, self._shape.distinct
        left_out = 0
        for i, u, v in layered_tuples(self._shape.form, relation, left, right):
            self._meter.steps += 8
            before, after = weights[i - 1].get((v, u), 0), weights[i - 3].get((v, u), 0)
            if distinct[i % 2]:
                left_out += after * returns[i - 2].get(u, 0)
            if distinct[1 - i % 2]:
                left_out += before * returns[i - 3].get(v, 0)
            if all(distinct):
                left_out -= after * weights[i - 2].get((u, v), 0) * before
            add_weight(weights[i], (u, v), weight)
            bump(returns[i], u, weight * after)
            bump(returns[i - 1], v, weight * before)
        return weight * left_out
