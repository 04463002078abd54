"""A ring of 3 or 4, as rows (corner, m0..mk) that are good only for summing by corner.

In SQL there is one for each cycle. The counter gives one for each corner and measure, and lists no cycle.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ivm.counting.patterns import ALLOWED, CornerRing
from ivm.counting.registry import DEFAULT_ALGORITHM
from ivm.operators.expressions import WEIGHT, alias, column_names, named, select_sql
from ivm.operators.search import Carried, Search


@dataclass(frozen=True)
class Corners(Search):
    """The cells of each input are two keys, and a weight for each measure."""

    ring: CornerRing
    corner: Carried

    algorithm = DEFAULT_ALGORITHM

    @property
    def label(self) -> str:
        return f"{self.shape}: kept by a counter"

    @property
    def measures(self) -> range:
        return range(len(self.cells[0]) - 2)

    @property
    def columns(self) -> list[str]:
        return column_names(1 + len(self.measures))

    def rows(self, tables: Sequence[str]) -> str:
        sides = self.ring.sides
        lefts, rights = (
            [f"{alias(at)}.c{end ^ flipped}" for at, (_, flipped) in enumerate(sides)] for end in (0, 1)
        )
        conditions = [f"{rights[at - 1]} = {left}" for at, left in enumerate(lefts)]
        operators = {bits: operator for operator, bits in ALLOWED.items() if operator}
        conditions += [
            f"{lefts[test.left]} {operators[test.allowed]} {lefts[test.right]}"
            for test in self.ring.opposite
            if test.allowed in operators
        ]
        values = [self.corner.restored(lefts[0], self.relations(tables))] + [
            " * ".join(f"CAST({alias(at)}.c{2 + measure} AS HUGEINT)" for at in range(len(sides)))
            for measure in self.measures
        ]
        joined = [self.inputs[table].rows(tables) for table, _ in sides]
        return f"({select_sql(named(values), joined, conditions)})"

    def restored(self, found: str, tables: Sequence[str]) -> str:
        values = [self.corner.restored("_ivm_f.c0", self.relations(tables))]
        for at in self.measures:  # nearly all fit their low half, and a product of 128 bits is slow
            wide = f"(CAST(high{at} AS HUGEINT) + CAST(low{at} < 0 AS INTEGER)) * {1 << 64} + low{at}"
            values.append(f"CASE WHEN high{at} = -CAST(low{at} < 0 AS INTEGER) THEN low{at} ELSE {wide} END")
        return f"(SELECT {', '.join(named(values))}, 1 AS {WEIGHT} FROM {found} AS _ivm_f)"
