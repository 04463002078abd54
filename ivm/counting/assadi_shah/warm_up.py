"""Section 3: A and C are fixed, and the updates of B come in chunks.

The chunk that is filling and the one before it are searched edge by edge. Meanwhile the tables of the one
before are computed, a slice per update. They then take over from its edges at a stroke, and are moved entry
by entry into the running sums; a query reads both, so it is right at every point of the move.

A deletion is an edge of negative weight in the chunk where it arrives.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from ivm.counting.assadi_shah.hard_paths import HardPath
from ivm.counting.assadi_shah.matrices import EMPTY, Matrix, Rows, Table, across, dot
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.products import multiply
from ivm.counting.assadi_shah.rotations import Edges
from ivm.counting.assadi_shah.slices import Job, Pace, Steps, advance, discard, finish, read
from ivm.counting.assadi_shah.thresholds import SLICE_FACTOR, WarmUpSizes
from ivm.counting.assadi_shah.tuning import Tuning

CLASSES = "LMH"

#: By side and name. Side 1 reads the chain backwards, so its "LSD" is the transpose of B_DS·C^{*L}.
#:   H    A^{H*}·B       M    A^{M*}·B       HH   A^{H*}·B·C^{*H}
#:   LDD  A^{L*}·B_DD    LSS  A^{L*}·B_SS    LSD  A^{L*}·B_SD
Tables = dict[tuple[int, str], Table]


def _tables(meter: Meter) -> Tables:
    tables = {(side, name): Table(meter) for side in (0, 1) for name in ("H", "M", "LDD", "LSS", "LSD")}
    return {**tables, (0, "HH"): Table(meter)}


class Chunk:
    def __init__(self, meter: Meter) -> None:
        self.edges = Matrix(meter)
        self.updates = 0
        self.tables = _tables(meter)
        #: Whether the tables have taken over from the edges.
        self.tabulated = False


class WarmUp:
    """(A·B·C)[u, v] for a B that starts empty. Run `prepare` first, and advance `job` with each update."""

    def __init__(self, meter: Meter, a: Matrix, c: Matrix, sizes: WarmUpSizes, cutoff: int | None) -> None:
        self._meter = meter
        self._cutoff = cutoff
        self.sizes = sizes
        self.pace = Pace.within(sizes.chunk, sizes.high)
        self._ends = a, c.transposed()
        #: For each side and class, the edges of that class by their middle vertex.
        self._blocks = [{name: Matrix(meter) for name in CLASSES} for _ in self._ends]
        self.sums = _tables(meter)
        self.filling = Chunk(meter)
        self.previous: Chunk | None = None
        self.chunks = 0
        self.job = Job()

    def prepare(self) -> Steps:
        for side, ends in enumerate(self._ends):
            for u, piece in read(self._meter, ends.rows, self.pace):
                block = self._blocks[side][self.classify(side, u)]
                for x, weight in piece.items():
                    block.store(x, u, weight)
                yield

    def classify(self, side: int, end: int) -> str:
        degree = len(self._ends[side].row(end))
        return "H" if degree >= self.sizes.high else "M" if degree >= self.sizes.medium else "L"

    def update(self, x: int, y: int, weight: int) -> None:
        chunk = self.filling
        chunk.edges.store(x, y, weight)
        chunk.updates += 1
        self._meter.steps += 4
        for side, near, far in ((0, x, y), (1, y, x)):
            for name in "HM":
                chunk.tables[side, name].add_column(far, self._blocks[side][name].row(near), weight)
        # A chunk whose predecessor is late grows on; no update ever has to finish a job.
        if chunk.updates >= self.sizes.chunk and self.previous is None:
            self.previous, self.filling = chunk, Chunk(self._meter)
            self.job.steps = self._tabulate(chunk)

    def paths(self, u: int, v: int) -> int:
        near, far = self._ends[0].row(u), self._ends[1].row(v)
        self._meter.steps += 2
        if not near or not far:
            return 0
        total = self._from_tables(self.sums, u, v)
        for chunk in (self.filling, self.previous):
            if chunk and chunk.tabulated:
                total += self._from_tables(chunk.tables, u, v)
            elif chunk:
                total += across(self._meter, near, chunk.edges.rows, far)
        return total

    def tables(self) -> Iterator[Table]:
        yield from self.sums.values()
        for chunk in (self.filling, self.previous):
            if chunk:
                yield from chunk.tables.values()

    def dismantle(self) -> Steps:
        self.job.cancel()
        yield from discard(self.tables(), self.pace)
        yield from discard((block for blocks in self._blocks for block in blocks.values()), self.pace)

    def _from_tables(self, tables: Tables, u: int, v: int) -> int:
        meter, ends = self._meter, (u, v)
        rows = self._ends[0].row(u), self._ends[1].row(v)
        # The end of larger degree reads its wedges; the neighbours of the other are visited.
        side = int(len(rows[0]) < len(rows[1]))
        name = self.classify(side, ends[side])
        if self.classify(1 - side, ends[1 - side]) == "H":
            return tables[0, "HH"].get(u, v)
        if name != "L":
            return dot(meter, tables[side, name].row(ends[side]), rows[1 - side])
        return dot(meter, tables[1 - side, "LSD"].row(ends[1 - side]), rows[side]) + sum(
            dot(meter, tables[side, name].row(ends[side]), rows[1 - side]) for name in ("LDD", "LSS", "LSD")
        )

    def _tabulate(self, chunk: Chunk) -> Steps:
        meter, pace, cutoff, tables = self._meter, self.pace, self._cutoff, chunk.tables
        yield from multiply(tables[0, "H"].rows, self._blocks[1]["H"].rows, tables[0, "HH"], pace, cutoff)
        meter.reached[HardPath.HIGH_PRODUCT] += bool(tables[0, "HH"].rows)

        parts = {name: Matrix(meter) for name in ("DD", "DS", "SD", "SS")}
        for x, piece in read(meter, chunk.edges.rows, pace):
            first = "D" if len(chunk.edges.rows[x]) >= self.sizes.dense else "S"
            for y, weight in piece.items():
                second = "D" if len(chunk.edges.columns[y]) >= self.sizes.dense else "S"
                parts[first + second].store(x, y, weight)
            yield
        mirrored = {name[::-1]: part.transposed() for name, part in parts.items()}
        for side, edges in enumerate((parts, mirrored)):
            low = self._blocks[side]["L"].rows
            yield from multiply(edges["DD"].columns, low, tables[side, "LDD"], pace, cutoff, transposed=True)
            meter.reached[HardPath.DENSE_PRODUCT] += bool(tables[side, "LDD"].rows)
            for name in ("SS", "SD"):
                yield from self._through_sparse(low, edges[name].rows, tables[side, "L" + name])

        chunk.tabulated = True
        for key, table in tables.items():
            for end, piece in table.take_pieces(pace.piece):
                self.sums[key].add_row(end, piece, 1)
                yield
        self.previous = None
        self.chunks += 1

    def _through_sparse(self, low: Rows, edges: Rows, into: Table) -> Steps:
        for x, row in edges.items():
            self._meter.steps += 1
            for u, weight in low.get(x, EMPTY).items():
                into.add_row(u, row, weight)
                yield
            yield


class RebuiltWarmUp:
    """The warm-up as a `PathCounter`. After a change to A or C, the next query builds it afresh.

    The ring's B and D are the A and C of two of the four copies, which no change of B or D asks anything.
    Those must not cost such a change their whole size either, so a stale warm-up is freed in slices.
    """

    def __init__(self, meter: Meter, tuning: Tuning) -> None:
        self._meter = meter
        self._tuning = tuning
        self.relations = [Matrix(meter) for _ in range(3)]
        self.current: WarmUp | None = None
        self.builds = 0
        self._clearing = Job()
        self._budget = 0.0

    def load(self, relations: Sequence[Edges]) -> None:
        for matrix, edges in zip(self.relations, relations, strict=True):
            for (left, right), weight in edges.items():
                matrix.store(left, right, weight)
        self._built()

    def update(self, relation: int, left: int, right: int, weight: int) -> None:
        if self.current and relation == 1:
            self.current.update(left, right, weight)
        elif self.current:
            self._clearing.steps = self.current.dismantle()
            self.current = None
        self.relations[relation].store(left, right, weight)
        advance(self._meter, [self.current.job if self.current else self._clearing], self._budget)

    def paths(self, u: int, v: int) -> int:
        self._meter.steps += 2
        if u not in self.relations[0].rows or v not in self.relations[2].columns:
            return 0
        return self._built().paths(u, v)

    def describe(self) -> dict[str, str]:
        warm_up = self._built()
        sizes, ends = warm_up.sizes, (self.relations[0].rows, self.relations[2].columns)
        members = Counter((side, warm_up.classify(side, end)) for side in (0, 1) for end in ends[side])
        when = "a change of B or D among about m^(2/3) keys a layer"
        lines = self._tuning.describe(self._tuning.parameters.epsilon1, when)
        return {
            **lines,
            "bound": f"{lines['bound']}; a change to A or C is answered by rebuilding",
            "thresholds": f"M from {sizes.medium:.1f}, H from {sizes.high:.1f}; "
            f"dense in a chunk from {sizes.dense:.1f}",
            "classes": "; ".join(
                f"{layer} " + ", ".join(f"{members[side, name]:,} {name}" for name in CLASSES)
                for side, layer in enumerate(("L1", "L4"))
            ),
            "chunk": f"{warm_up.chunks:,} tabulated; "
            f"{warm_up.filling.updates:,} of {sizes.chunk:,} updates in the next",
            "table sizes": f"{sum(table.entries for table in warm_up.tables()):,} entries",
            "rebuilds": f"{self.builds - 1:,}",
        }

    def _built(self) -> WarmUp:
        if self.current is None:
            advance(self._meter, [self._clearing], math.inf)
            a, b, c = self.relations
            # No cost depends on the size of B, so m is that of the fixed relations and never drifts.
            m = sum(len(row) for matrix in (a, c) for row in matrix.rows.values())
            self.current = WarmUp(self._meter, a, c, self._tuning.warm_up_sizes(m), self._tuning.cutoff)
            self._budget = SLICE_FACTOR * self.current.sizes.high
            self.builds += 1
            finish(self.current.prepare())
            for x, row in b.rows.items():
                for y, weight in row.items():
                    self.current.update(x, y, weight)
                    advance(self._meter, [self.current.job], math.inf)
        return self.current
