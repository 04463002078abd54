"""Sections 5.2 and 5.3: the paths between two high ends through two sparse vertices, A^{HS}·B^{SS}·C^{SH}.

Keeping that product up to date would cost a change of B all pairs of high vertices, m^(2/3+2ε). Of the eight
ways for the three edges to be old or new, one is a finished product and one is the warm-up. In the other six
an outer edge is new, and only m^(1/3+ε−δ) ends have late edges, so the pairs are affordable. In those six
tables "new" therefore means late; an end's early edges are visited, as a medium vertex's would be.
"""

from collections.abc import Iterator
from itertools import product

from ivm.counting.assadi_shah.hard_paths import HardPath
from ivm.counting.assadi_shah.matrices import Table, dot
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.phases import OldAndNew
from ivm.counting.assadi_shah.slices import Steps
from ivm.counting.assadi_shah.thresholds import Thresholds
from ivm.counting.assadi_shah.tuning import Tuning
from ivm.counting.assadi_shah.upkeep import path_table, wedge_table

AGES = ("old", "new")


class HighPairs(OldAndNew):
    def __init__(self, meter: Meter, thresholds: Thresholds, tuning: Tuning, all_wedges: Table) -> None:
        """`all_wedges` is the transpose of B^{SS}·C^{SH} over the edges of every age."""
        super().__init__(meter, thresholds, tuning)
        self._all_wedges = all_wedges
        outer = [{"old": self.old_outer[side], "new": self.late[side]} for side in (0, 1)]
        #: A^{HS}·B^{SS} by side and ages. A change costs the degree of a sparse vertex.
        self.wedges = [
            {
                (a, b): Table(meter) if a == b == "old" else wedge_table(outer[side][a], self.inner[side][b])
                for a, b in product(AGES, repeat=2)
            }
            for side in (0, 1)
        ]
        #: A^{HS}·B^{SS}·C^{SH} by ages. A change of A or C costs the high vertices of the other end.
        self.stored = {("old", "old", "old"): Table(meter)}
        for a, b, c in product(AGES, repeat=3):
            if "new" in (a, c):
                factors = outer[0][a], self.inner[0][b], outer[1][c].transposed()
                self.stored[a, b, c] = path_table(
                    *factors, self.wedges[1][c, b].column, self.wedges[0][a, b].column
                )

    def early_degree(self, side: int, end: int, middle: int) -> int:
        return len(self.early[side].row(end))

    def multiply_old(self) -> Steps:
        for side in (0, 1):
            factors = self.old_outer[side].rows, self.inner[side]["old"].rows
            yield from self.old_product(*factors, self.wedges[side]["old", "old"])
        wedges = self.wedges[0]["old", "old"]
        yield from self.old_product(wedges.rows, self.old[2].rows, self.stored["old", "old", "old"])

    def terms(self, u: int, v: int) -> dict[str, int]:
        meter, last = self.meter, self.early[1].row(v)
        tables = {"·".join(ages): table.get(u, v) for ages, table in self.stored.items()}
        old, warm_up = tables.pop("old·old·old"), self.warm_up.paths(u, v)
        meter.reached[HardPath.HH_OLD] += bool(old)
        meter.reached[HardPath.HH_TABLES] += any(tables.values())
        meter.reached[HardPath.HH_WARM_UP] += bool(warm_up)
        return {
            **tables,
            "old·old·old": old,
            "old·new·old": warm_up,
            "early·any·any": dot(meter, self.early[0].row(u), self._all_wedges.row(v)),
            "other·any·early": sum(dot(meter, table.row(u), last) for table in self.wedges[0].values()),
        }

    def tables(self) -> Iterator[Table]:
        yield from (*self.wedges[0].values(), *self.wedges[1].values(), *self.stored.values())
