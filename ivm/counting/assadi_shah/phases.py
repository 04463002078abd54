"""Section 5.1: phases, and the edges that are old and new in them.

What counts as old moves on at every boundary, and the tables over old and new edges cannot be remade at that
moment. So two generations run side by side. One serves the queries; its new edges are those of this phase
and the last. The next takes everything before this phase as old. It spends the phase on copying those edges
and multiplying them, a slice per update, then catches up with the edges that have arrived meanwhile.

    phase         j−1          j            j+1
    generation j  ── old ────┤ prepares     serves
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

from ivm.counting.assadi_shah.hard_paths import HardPath
from ivm.counting.assadi_shah.matrices import Matrix, Rows, Table
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.products import multiply, multiply_sparse
from ivm.counting.assadi_shah.slices import Job, Pace, Steps, advance, discard, finish, read
from ivm.counting.assadi_shah.thresholds import SLICE_FACTOR, Thresholds
from ivm.counting.assadi_shah.tuning import Tuning
from ivm.counting.assadi_shah.warm_up import WarmUp

#: How many more of its waiting changes the next generation takes, in an update, than that update adds.
CATCH_UP = 2


class OldAndNew(ABC):
    """One generation of the paths through one block each of A, B and C.

    The paper needs the vertices with new edges in A or C to be few, but only those with *many* are. So the
    first m^(2/3−ε) new edges of a vertex are kept apart as `early`: there is time to visit them all.
    """

    def __init__(self, meter: Meter, thresholds: Thresholds, tuning: Tuning) -> None:
        self.meter = meter
        self._tuning = tuning
        self.pace = Pace.within(thresholds.phase, thresholds.high)
        self._early_limit = thresholds.high
        self.old = [Matrix(meter) for _ in range(3)]
        self.new_inner = Matrix(meter)
        #: By side: A_new = early[0] + late[0], and the transpose of C_new = early[1] + late[1].
        self.early = Matrix(meter), Matrix(meter)
        self.late = Matrix(meter), Matrix(meter)
        self.old_outer = self.old[0], self.old[2].transposed()
        #: By side, then by age.
        self.inner = (
            {"old": self.old[1], "new": self.new_inner},
            {"old": self.old[1].transposed(), "new": self.new_inner.transposed()},
        )
        #: A_old·B_new·C_old
        self.warm_up = WarmUp(meter, self.old[0], self.old[2], thresholds.warm_up, tuning.cutoff)

    def prepare(self, *summands: Sequence[Matrix]) -> Steps:
        """Make the sum of these fixed chains the old edges, and compute their products."""
        for summand in summands:
            for source, old in zip(summand, self.old, strict=True):
                for left, piece in read(self.meter, source.rows, self.pace):
                    for right, weight in piece.items():
                        old.store(left, right, weight)
                    yield
        yield from self.warm_up.prepare()
        yield from self.multiply_old()

    def old_product(self, left: Rows, right: Rows, into: Table) -> Steps:
        """One side of each such product is a class of m^(1/3+ε) vertices, so edge by edge takes m^(4/3+ε)."""
        if self._tuning.parameters.by_paper:
            yield from multiply(left, right, into, self.pace, self._tuning.cutoff)
        else:
            yield from multiply_sparse(left, right, into, self.pace)
        self.meter.reached[HardPath.OLD_PRODUCT] += bool(into.rows)

    def update(self, relation: int, left: int, right: int, weight: int) -> None:
        if relation == 1:
            self.new_inner.add(left, right, weight)
            self.warm_up.update(left, right, weight)
        elif relation == 0:
            self.update_outer(0, left, right, weight)
        else:
            self.update_outer(1, right, left, weight)

    def update_outer(self, side: int, end: int, middle: int, weight: int) -> None:
        early = self.early[side]
        has_room = middle in early.row(end) or self.early_degree(side, end, middle) < self._early_limit
        (early if has_room else self.late[side]).add(end, middle, weight)

    def paths(self, u: int, v: int) -> int:
        return sum(self.terms(u, v).values())

    def dismantle(self) -> Steps:
        yield from self.warm_up.dismantle()
        yield from discard(chain(self.tables(), self.edges()), self.pace)

    def edges(self) -> list[Matrix]:
        return [*self.old, self.new_inner, *self.early, *self.late]

    @abstractmethod
    def early_degree(self, side: int, end: int, middle: int) -> int:
        """The early edges so far at whichever of the two vertices is limited."""

    @abstractmethod
    def multiply_old(self) -> Steps: ...

    @abstractmethod
    def terms(self, u: int, v: int) -> dict[str, int]:
        """The paths from u to v, by the ages of their three edges."""

    @abstractmethod
    def tables(self) -> Iterator[Table]: ...


#: One `OldAndNew` for each kind of path that needs phases.
Generation = Sequence[OldAndNew]


class Phases:
    def __init__(
        self, meter: Meter, thresholds: Thresholds, make: Callable[[Thresholds], Generation]
    ) -> None:
        self._meter = meter
        self._make = make
        #: May be replaced at any time. A generation keeps those that it started with.
        self.thresholds = thresholds
        self.serving = make(thresholds)
        self.next: Generation = ()
        self.number = 1
        self.updates = 0
        #: The most updates that any phase has taken, as a multiple of those it was meant to.
        self.longest = 1.0
        self._this_phase = self._no_edges()
        self._backlog: deque[tuple[int, int, int, int, int]] = deque()
        self._arrivals = 0
        self._preparing = Job()
        self._clearing = Job()

    def load(self, chains: Sequence[Sequence[Matrix]]) -> None:
        """Start with these edges as the old ones."""
        self.serving = self._make(self.thresholds)
        for part, edges in zip(self.serving, chains, strict=True):
            finish(part.prepare(edges))

    def update(self, part: int, relation: int, left: int, right: int, weight: int) -> None:
        self.serving[part].update(relation, left, right, weight)
        self._this_phase[part][relation].store(left, right, weight)
        if self.next:
            self._backlog.append((part, relation, left, right, weight))
            self._arrivals += 1

    def tick(self) -> None:
        self.updates += 1
        if self._preparing.steps is None:
            for _ in range(min(self._arrivals + CATCH_UP, len(self._backlog))):
                part, relation, left, right, weight = self._backlog.popleft()
                self.next[part].update(relation, left, right, weight)
        self._arrivals = 0

        jobs = [self._preparing, self._clearing, *(part.warm_up.job for part in (*self.serving, *self.next))]
        advance(self._meter, jobs, SLICE_FACTOR * self.thresholds.high)

        # A phase whose successor is late runs on; no update ever has to finish a job.
        late = self._backlog or self._preparing.steps or self._clearing.steps
        if self.updates >= self.thresholds.phase and not late:
            self._begin_phase()

    def describe(self) -> str:
        state = "none yet" if not self.next else "preparing" if self._preparing.steps else "following"
        position = f"at update {self.updates:,} of {self.thresholds.phase:,}"
        return f"number {self.number:,}, {position}; next generation: {state}"

    def _begin_phase(self) -> None:
        if self.next:
            self._clearing.steps = _dismantle(self.serving)
            self.serving = self.next
        self.next = self._make(self.thresholds)
        self._preparing.steps = _prepare(self.next, self.serving, self._this_phase)
        self._this_phase = self._no_edges()
        self.longest = max(self.longest, self.updates / self.thresholds.phase)
        self.number += 1
        self.updates = 0

    def _no_edges(self) -> list[list[Matrix]]:
        return [[Matrix(self._meter) for _ in range(3)] for _ in self.serving]


def _prepare(generation: Generation, before: Generation, phase: list[list[Matrix]]) -> Steps:
    for part, earlier, edges in zip(generation, before, phase, strict=True):
        yield from part.prepare(earlier.old, edges)
        yield from discard(edges, part.pace)


def _dismantle(generation: Generation) -> Steps:
    for part in generation:
        yield from part.dismantle()
