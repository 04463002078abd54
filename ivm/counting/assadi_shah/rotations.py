"""Section 2.2: the count of a ring from four copies of a path counter, one for each relation.

The count is linear in each relation, so a change adds its weight times the paths through the other three.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

#: The weight of each tuple (left, right) of one relation.
Edges = dict[tuple[int, int], int]


class PathCounter(Protocol):
    """Answers (A·B·C)[u, v] while A, B and C, its relations 0, 1 and 2, change. No weight is zero."""

    def load(self, relations: Sequence[Edges]) -> None:
        """Take the first tuples all at once. Called once, before anything else."""

    def update(self, relation: int, left: int, right: int, weight: int) -> None: ...

    def paths(self, u: int, v: int) -> int: ...

    def describe(self) -> dict[str, str]: ...


class CycleCounter(Protocol):
    """Follows the tuples of a ring and says how its count moves. No weight is zero."""

    def load(self, relations: Sequence[Edges]) -> int:
        """Take the first tuples all at once and return their count. Called once, before anything else."""

    def growth(self, relation: int, left: int, right: int, weight: int) -> int:
        """How much this change would add to the count."""

    def update(self, relation: int, left: int, right: int, weight: int) -> None: ...

    def describe(self) -> dict[str, str]: ...


def add_weight(edges: Edges, edge: tuple[int, int], weight: int) -> int:
    """Returns the new weight."""
    if total := edges.get(edge, 0) + weight:
        edges[edge] = total
    else:
        edges.pop(edge, None)
    return total


class Rotations:
    def __init__(self, make: Callable[[], PathCounter]) -> None:
        #: copies[i] answers for relation i. Its A, B and C are the three relations that follow i.
        self.copies = [make() for _ in range(4)]

    def load(self, relations: Sequence[Edges]) -> int:
        for i, copy in enumerate(self.copies):
            copy.load([relations[(i + step) % 4] for step in (1, 2, 3)])
        i = min(range(4), key=lambda i: len(relations[i]))
        return sum(self.growth(i, left, right, weight) for (left, right), weight in relations[i].items())

    def growth(self, relation: int, left: int, right: int, weight: int) -> int:
        return weight * self.copies[relation].paths(right, left)

    def update(self, relation: int, left: int, right: int, weight: int) -> None:
        for role in range(3):
            self.copies[relation - 1 - role].update(role, left, right, weight)

    def describe(self) -> dict[str, str]:
        return {
            **self.copies[3].describe(),
            "copies": "4, one for each relation; the lines above describe the one that answers for D",
        }
