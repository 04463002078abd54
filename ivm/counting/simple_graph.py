"""Makes any counter of a symmetric form count a simple graph. `heavy_light` does the same natively."""

from typing import Any

import numpy as np

from ivm.counting.arguments import as_changes
from ivm.counting.protocol import Counter, Ints
from ivm.errors import InputError

_Edge = tuple[int, int]


class SimpleGraph:
    """A `Counter` in which an edge has weight 1 while it has any copies, and loops are ignored."""

    def __init__(self, inner: Counter, *, bipartite: bool) -> None:
        self._inner = inner
        self._bipartite = bipartite
        self._copies: dict[_Edge, int] = {}

    def __getattr__(self, name: str) -> Any:
        """What only reports, such as `count` or `describe`, is the inner counter's."""
        return getattr(object.__getattribute__(self, "_inner"), name)

    def update(self, relation: int, left: int, right: int, weight: int) -> int:
        [step], copies = self._steps([left], [right], [weight])
        count = self._inner.update(relation, left, right, step) if step else self._inner.count
        self._keep(copies)
        return count

    def apply(self, relation: Ints, left: Ints, right: Ints, weight: Ints) -> Ints:
        steps, copies = self._steps(left.tolist(), right.tolist(), weight.tolist())
        counts = self._inner.apply(relation, left, right, np.array(steps, dtype=np.int64))
        self._keep(copies)
        return counts

    def absorb(self, relation: Ints, left: Ints, right: Ints, weight: Ints) -> None:
        inserts_first = np.argsort(weight < 0, kind="stable")
        left, right, weight = left[inserts_first], right[inserts_first], weight[inserts_first]
        steps, copies = self._steps(left.tolist(), right.tolist(), weight.tolist())
        self._inner.absorb(relation, left, right, np.array(steps, dtype=np.int64))
        self._keep(copies)

    def paths(self, relation: int, left: int, right: int) -> int:
        [step], _ = self._steps([left], [right], [1])
        return self._inner.paths(relation, left, right) if step else 0

    def held(self) -> Ints:
        return as_changes((0, u, v, copies) for (u, v), copies in self._copies.items())

    def _steps(
        self, left: list[int], right: list[int], weight: list[int]
    ) -> tuple[list[int], dict[_Edge, int]]:
        """For each change, whether its edge appears (1) or vanishes (-1); and the copies afterwards."""
        steps = []
        copies: dict[_Edge, int] = {}
        for u, v, w in zip(left, right, weight, strict=True):
            if u == v and not self._bipartite:
                steps.append(0)
                continue
            edge = (u, v) if self._bipartite or u < v else (v, u)
            before = copies.get(edge, self._copies.get(edge, 0))
            if before + w < 0:
                raise InputError(
                    f"cannot delete edge ({u}, {v}): it is absent, or has fewer copies than are deleted; "
                    "delete only what was inserted"
                )
            copies[edge] = before + w
            steps.append((before + w > 0) - (before > 0))
        return steps, copies

    def _keep(self, copies: dict[_Edge, int]) -> None:
        for edge, number in copies.items():
            if number:
                self._copies[edge] = number
            else:
                self._copies.pop(edge, None)
