"""Sections 5 and 6: the main algorithm, for vertices whose classes are given.

The tables here cover the edges of every age. Those over old and new edges are in `high_pairs` and
`low_pairs`; `queries` says which table answers what.
"""

from collections.abc import Iterable
from itertools import product

from ivm.counting.assadi_shah.blocks import Blocks, Term
from ivm.counting.assadi_shah.classes import ClassedChange, Ladder
from ivm.counting.assadi_shah.hard_paths import HardPath
from ivm.counting.assadi_shah.high_pairs import HighPairs
from ivm.counting.assadi_shah.low_pairs import LowPairs
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.phases import Phases
from ivm.counting.assadi_shah.queries import ENDS, MIDDLES, Method, choose
from ivm.counting.assadi_shah.tuning import Tuning
from ivm.counting.assadi_shah.upkeep import path_table

#: From the first end of the chain.
WEDGES = (
    # A^{*S}·B^{S*} and A^{*T}·B^{T*}. A change costs the degree of a sparse or a tiny vertex.
    # No query reads the wedges of a tiny end, nor A^{LS}·B^{ST}, and those would be most of the entries.
    *(u + x + y for u in "LMH" for x in "ST" for y in MIDDLES if u + x + y != "LST"),
    # A^{HD}·B^{DD} and A^{MD}·B^{DD}. A change costs the dense vertices, or the high or medium ones.
    "HDD",
    "MDD",
)
#: From the other end. L–T–T–L and L–S–S–L are their own mirror images, and read from the first.
MIRRORED_WEDGES = tuple(name for name in WEDGES if name not in ("LTT", "LSS"))

#: A change of A or C costs the high or medium vertices of the other end.
STORED = (
    # A^{HT}·B^{TT}·C^{TH}, and with one end medium. A change of B costs the pairs of two tiny neighbourhoods.
    "HTTH",
    "MTTH",
    "HTTM",
    # A^{HT}·B^{TS}·C^{SH} and its mirror image. A change of B costs a tiny degree times the high vertices.
    "HTSH",
    "HSTH",
)

#: In the order of the parts of a generation.
PHASED = ("HSSH", "LDDL")
_PART = {
    (relation, name[relation : relation + 2]): i for i, name in enumerate(PHASED) for relation in range(3)
}


class AssadiShah:
    def __init__(self, meter: Meter, tuning: Tuning) -> None:
        self._meter = meter
        self._tuning = tuning
        self.blocks = Blocks(meter, ENDS, MIDDLES, (WEDGES, MIRRORED_WEDGES))
        left, right = (side.wedges for side in self.blocks.sides)
        self.stored = {
            name: path_table(*self.blocks.factors(name), right[name[:0:-1]].column, left[name[:3]].column)
            for name in STORED
        }
        self.phases = Phases(
            meter,
            tuning.thresholds(0),
            lambda now: (HighPairs(meter, now, tuning, right["HSS"]), LowPairs(meter, now, tuning)),
        )
        self._terms = {
            u + v: [self.term(u + x + y + v) for x, y in product(MIDDLES, repeat=2)]
            for u, v in product(ENDS, repeat=2)
        }

    def term(self, classes: str) -> Term:
        method, side = choose(classes)
        if method is Method.WEDGES:
            return self.blocks.by_wedges(classes, side)
        if method is Method.PAIRS:
            return self.blocks.by_pairs(classes, side)
        if method is Method.STORED:
            return self.stored[classes].get
        phases, part = self.phases, PHASED.index(classes)
        return lambda u, v: phases.serving[part].paths(u, v)

    def resize(self, m: int) -> tuple[Ladder, Ladder]:
        now = self.phases.thresholds = self._tuning.thresholds(m)
        return Ladder(ENDS, (0, now.low, now.medium, now.high)), Ladder(MIDDLES, (0, now.low, now.high))

    def load(self, changes: Iterable[ClassedChange]) -> None:
        for relation, classes, left, right, weight in changes:
            self.blocks.relations[relation][classes].add(left, right, weight)
        self.phases.load([self.blocks.factors(name) for name in PHASED])

    def update(self, relation: int, classes: str, left: int, right: int, weight: int) -> None:
        self.blocks.relations[relation][classes].add(left, right, weight)
        part = _PART.get((relation, classes))
        if part is not None:
            self.phases.update(part, relation, left, right, weight)

    def tick(self) -> None:
        self.phases.tick()

    def paths(self, classes: str, u: int, v: int) -> int:
        self._meter.reached[HardPath.HIGH_END] += "H" in classes
        return sum(term(u, v) for term in self._terms[classes])

    def describe(self) -> dict[str, str]:
        parts = (*self.phases.serving, *self.phases.next)
        sizes = {
            **{f"wedges through {name}": self.blocks.wedge_entries(name) for name in MIDDLES},
            "paths through T": sum(table.entries for table in self.stored.values()),
            "old and new": sum(table.entries for part in parts for table in part.tables()),
            "warm-up": sum(table.entries for part in parts for table in part.warm_up.tables()),
        }
        return {
            **self._tuning.describe(self._tuning.parameters.epsilon, "a change in the worst case"),
            "phase": self.phases.describe(),
            "table sizes": ", ".join(f"{name} {entries:,}" for name, entries in sizes.items()) + " entries",
        }
