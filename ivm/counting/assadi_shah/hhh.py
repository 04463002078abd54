"""The O(m^(2/3)) algorithm of Hanauer, Henzinger and Hua (SAND 2022), as the paper's Section 1 outlines it.

A vertex is low (L) or high (H), around degree m^(1/3). So there is time to visit the pairs of neighbours of
low vertices, or all the high vertices of a layer. Its authors state the bound as amortized. Here `classes`
spreads each change of class over several updates, which by our own argument makes it hold for every update.
"""

from collections.abc import Iterable
from itertools import product

from ivm.counting.assadi_shah.blocks import Blocks, Term
from ivm.counting.assadi_shah.classes import ClassedChange, Ladder
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.thresholds import NO_BOUND, SMALLEST_M
from ivm.counting.assadi_shah.upkeep import path_table, two_hops

CLASSES = "LH"


class HanauerHenzingerHua:
    def __init__(self, meter: Meter, high: int | None = None) -> None:
        """`high` fixes the threshold."""
        self._high = high
        # A^{*L}·B^{LH} and A^{HH}·B^{HH}. Wedges that end at a low middle vertex are never read.
        self.blocks = Blocks(meter, CLASSES, CLASSES, [("LLH", "HLH", "HHH")] * 2)
        #: A^{*L}·B^{LL}·C^{L*}
        self.stored = {}
        for u, v in product(CLASSES, repeat=2):
            a, b, c = self.blocks.factors(f"{u}LL{v}")
            from_x, from_y = two_hops(b, c), two_hops(b.transposed(), a.transposed())
            self.stored[f"{u}LL{v}"] = path_table(a, b, c, from_x, from_y)
        self._terms = {
            u + v: [self.term(u + x + y + v) for x, y in product(CLASSES, repeat=2)]
            for u, v in product(CLASSES, repeat=2)
        }

    def term(self, name: str) -> Term:
        if name in self.stored:
            return self.stored[name].get
        for side, classes in enumerate((name, name[::-1])):
            if classes[:3] in self.blocks.sides[side].wedges:
                return self.blocks.by_wedges(name, side)
        # Two high vertices between two low ends.
        return self.blocks.by_pairs(name, 0)

    def resize(self, m: int) -> tuple[Ladder, Ladder]:
        ladder = Ladder(CLASSES, (0, self._high or max(m, SMALLEST_M) ** (1 / 3)))
        return ladder, ladder

    def load(self, changes: Iterable[ClassedChange]) -> None:
        for change in changes:
            self.update(*change)

    def update(self, relation: int, classes: str, left: int, right: int, weight: int) -> None:
        self.blocks.relations[relation][classes].add(left, right, weight)

    def tick(self) -> None:
        """Nothing is ever left unfinished."""

    def paths(self, classes: str, u: int, v: int) -> int:
        return sum(term(u, v) for term in self._terms[classes])

    def describe(self) -> dict[str, str]:
        return {
            "bound": NO_BOUND
            if self._high
            else "O(m^(2/3)) steps a change: amortized by its authors, in the worst case by our own argument",
            "table sizes": f"wedges through L {self.blocks.wedge_entries('L'):,}, "
            f"through H {self.blocks.wedge_entries('H'):,}, "
            f"paths through two L {sum(table.entries for table in self.stored.values()):,} entries",
        }
