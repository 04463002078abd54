"""A, B and C cut into blocks by the classes of their vertices, and the ways to count paths through blocks.

A class is a letter, and a block or a table is named by its classes from left to right: `outer["HS"]` is
A^{HS}, and `wedges["HST"]` is A^{HS}·B^{ST}. The algorithms treat both ends of the chain alike, so each is
written once, for a `Side`. The second side reads the chain backwards: its A is Cᵀ and its B is Bᵀ.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from ivm.counting.assadi_shah.matrices import Matrix, Table, across, dot
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.upkeep import wedge_table

#: The paths between two ends whose four vertices are in given classes.
Term = Callable[[int, int], int]


@dataclass
class Side:
    outer: dict[str, Matrix]
    inner: dict[str, Matrix]
    wedges: dict[str, Table] = field(default_factory=dict)


class Blocks:
    def __init__(self, meter: Meter, ends: str, middles: str, wedges: Sequence[Iterable[str]]) -> None:
        """`ends` and `middles` are the classes; `wedges` names the wedge tables that each side keeps."""
        self._meter = meter
        self.relations = a, b, c = [
            {left + right: Matrix(meter) for left in lefts for right in rights}
            for lefts, rights in ((ends, middles), (middles, middles), (middles, ends))
        ]
        self.sides = Side(a, b), Side(_transposed(c), _transposed(b))
        for side, names in zip(self.sides, wedges, strict=True):
            for name in names:
                side.wedges[name] = wedge_table(side.outer[name[:2]], side.inner[name[1:]])

    def factors(self, name: str) -> tuple[Matrix, Matrix, Matrix]:
        a, b, c = self.relations
        return a[name[:2]], b[name[1:3]], c[name[2:]]

    def by_wedges(self, name: str, side: int) -> Term:
        """Take the wedges from this side's end out of a table, and visit the other end's neighbours."""
        name = name[::-1] if side else name
        meter, wedges, far = self._meter, self.sides[side].wedges[name[:3]], self._far(name, side)
        return _oriented(lambda u, v: dot(meter, wedges.row(u), far.row(v)), side)

    def by_pairs(self, name: str, side: int) -> Term:
        """Visit the neighbours of this side's end, and match the neighbours of each with the other end's."""
        name = name[::-1] if side else name
        meter, far = self._meter, self._far(name, side)
        near, inner = self.sides[side].outer[name[:2]], self.sides[side].inner[name[1:3]].rows
        return _oriented(lambda u, v: across(meter, near.row(u), inner, far.row(v)), side)

    def wedge_entries(self, through: str) -> int:
        return sum(
            table.entries for side in self.sides for name, table in side.wedges.items() if name[1] == through
        )

    def _far(self, name: str, side: int) -> Matrix:
        return self.sides[1 - side].outer[name[3] + name[2]]


def _transposed(blocks: dict[str, Matrix]) -> dict[str, Matrix]:
    return {name[::-1]: block.transposed() for name, block in blocks.items()}


def _oriented(term: Term, side: int) -> Term:
    return (lambda u, v: term(v, u)) if side else term
