"""Sections 5.2 and 5.3: the paths between two low ends through two dense vertices, A^{LD}·B^{DD}·C^{DL}.

Visiting the pairs of the ends' neighbours would cost m^(2/3+2ε). With an old edge of B, wedge tables answer
instead. With a new one and a new outer edge, the pairs are affordable if that edge is late, because only
m^(1/3+ε−δ) dense vertices have late edges; a dense vertex's early edges are tabulated, as a sparse one's are.
"""

from collections.abc import Iterator

from ivm.counting.assadi_shah.hard_paths import HardPath
from ivm.counting.assadi_shah.matrices import EMPTY, Matrix, Row, Table, across, dot
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.phases import OldAndNew
from ivm.counting.assadi_shah.slices import Steps
from ivm.counting.assadi_shah.thresholds import Thresholds
from ivm.counting.assadi_shah.tuning import Tuning
from ivm.counting.assadi_shah.upkeep import wedge_table


class LowPairs(OldAndNew):
    def __init__(self, meter: Meter, thresholds: Thresholds, tuning: Tuning) -> None:
        super().__init__(meter, thresholds, tuning)
        self.new_outer = Matrix(meter), Matrix(meter)
        #: A_old^{LD}·B_old^{DD}, by side.
        self.old_old = Table(meter), Table(meter)
        #: A_new^{LD}·B_old^{DD}. A change costs the dense vertices.
        self.new_old = [wedge_table(self.new_outer[side], self.inner[side]["old"]) for side in (0, 1)]
        #: A_early^{LD}·B_new^{DD}. A change costs the dense vertices, or the early edges of one.
        self.early_new = [wedge_table(self.early[side], self.inner[side]["new"]) for side in (0, 1)]

    def update_outer(self, side: int, end: int, middle: int, weight: int) -> None:
        super().update_outer(side, end, middle, weight)
        self.new_outer[side].add(end, middle, weight)

    def early_degree(self, side: int, end: int, middle: int) -> int:
        return len(self.early[side].columns.get(middle, EMPTY))

    def multiply_old(self) -> Steps:
        for side, table in enumerate(self.old_old):
            yield from self.old_product(self.old_outer[side].rows, self.inner[side]["old"].rows, table)

    def terms(self, u: int, v: int) -> dict[str, int]:
        meter, ends = self.meter, (u, v)
        old = self.old_outer[0].row(u), self.old_outer[1].row(v)
        new = self.new_outer[0].row(u), self.new_outer[1].row(v)
        busier = int(len(new[0]) < len(new[1]))
        terms = {
            # Case 1
            "old·old·old": dot(meter, self.old_old[0].row(u), old[1]),
            "old·old·new": dot(meter, self.old_old[0].row(u), new[1]),
            "new·old·old": dot(meter, self.old_old[1].row(v), new[0]),
            # Case 2
            "new·old·new": dot(meter, self.new_old[busier].row(ends[busier]), new[1 - busier]),
            # Case 3
            "new·new·new": self._two_new_edges(0, u, new[1]),
            "new·new·old": self._two_new_edges(0, u, old[1]),
            "old·new·new": self._two_new_edges(1, v, old[0]),
            # Case 4
            "old·new·old": self.warm_up.paths(u, v),
        }
        meter.reached[HardPath.LL_OLD] += bool(terms["old·old·old"])
        meter.reached[HardPath.LL_WARM_UP] += bool(terms["old·new·old"])
        return terms

    def tables(self) -> Iterator[Table]:
        yield from (*self.old_old, *self.new_old, *self.early_new)

    def edges(self) -> list[Matrix]:
        return [*super().edges(), *self.new_outer]

    def _two_new_edges(self, side: int, end: int, last: Row) -> int:
        early = dot(self.meter, self.early_new[side].row(end), last)
        late = across(self.meter, self.late[side].row(end), self.inner[side]["new"].rows, last)
        self.meter.reached[HardPath.LL_PAIRS] += bool(late)
        return early + late
