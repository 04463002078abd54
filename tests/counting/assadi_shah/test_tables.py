"""Each table and each term of a query against its defining product, and proof that each was put to use.

With the paper's thresholds, a graph in which all classes meet has thousands of edges. These tests set small
ones instead, which changes the cost of the algorithm but none of its steps.
"""

import random
from collections import Counter, defaultdict
from itertools import pairwise, product

import numpy as np
import pytest

from ivm.counting.assadi_shah import classes
from ivm.counting.assadi_shah.classes import COPY, DROP, MOVE, ChangingClasses
from ivm.counting.assadi_shah.hhh import HanauerHenzingerHua
from ivm.counting.assadi_shah.main import AssadiShah
from ivm.counting.assadi_shah.matrices import ENTRY_BYTES, ROW_BYTES, Matrix
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.slices import advance, finish
from ivm.counting.assadi_shah.thresholds import WarmUpSizes
from ivm.counting.assadi_shah.warm_up import WarmUp
from ivm.counting.assadi_shah.wedges import Wedges
from tests.counting.assadi_shah.streams import tides, tuning

KEYS = 20
PHASE = 200
SIZES = f"phase={PHASE}, warm_up_medium=2, warm_up_high=4, chunk=8, chunk_dense=2"
SMALL = f"low=3, medium=5, high=7, {SIZES}"


def dense(sparse):
    matrix = np.zeros((KEYS, KEYS), dtype=np.int64)
    for i, row in sparse.rows.items():
        assert row
        assert all(row.values())
        matrix[i, list(row)] = list(row.values())
    return matrix


class Audit:
    """Compares, and remembers which comparisons were of something other than zeros."""

    def __init__(self, seed=0):
        self.rng = random.Random(seed)
        self.checked = set()
        self.used = set()

    def equal(self, name, found, expected, used=True):
        assert np.array_equal(found, expected), name
        self.checked.add(name)
        if used and np.any(expected):
            self.used.add(name)

    def term(self, name, term, expected, among=None):
        """One pair of ends with paths between them, if there is one, and one pair taken blindly."""
        pairs = np.argwhere(expected if among is None else expected * among).tolist()
        blind = self.rng.randrange(KEYS), self.rng.randrange(KEYS)
        for u, v in [*self.rng.sample(pairs, min(1, len(pairs))), blind]:
            self.equal(name, term(u, v), expected[u, v], used=[u, v] in pairs)

    def blocks(self, core, ends, middles):
        a, b, c = ({name: dense(block) for name, block in blocks.items()} for blocks in core.blocks.relations)
        left, right = (side.wedges for side in core.blocks.sides)
        for name in left:
            u, x, y = name
            self.equal(("A·B", name), dense(left[name]), a[u + x] @ b[x + y])
        for name in right:
            u, x, y = name
            self.equal(("B·C", name), dense(right[name]).T, b[y + x] @ c[x + u])
        for u, x, y, v in product(ends, middles, middles, ends):
            name, paths = u + x + y + v, a[u + x] @ b[x + y] @ c[y + v]
            self.term(("query", name), core.term(name), paths)
            if name in core.stored:
                self.equal(("A·B·C", name), dense(core.stored[name]), paths)
        return a, b, c

    def main(self, core):
        a, b, c = self.blocks(core, "TLMH", "TSD")
        high, low = core.phases.serving
        self.high_pairs(high, [a["HS"], b["SS"], c["SH"]])
        self.low_pairs(low, [a["LD"], b["DD"], c["DL"]])
        return a, b, c

    def ages(self, part, now):
        """The edges of each relation by age."""
        early, late = ([dense(side[0]), 0, dense(side[1]).T] for side in (part.early, part.late))
        old = [dense(matrix) for matrix in part.old]
        new = [early[0] + late[0], dense(part.new_inner), early[2] + late[2]]
        self.equal("old + new", np.add(old, new), now)
        return [
            {
                "old": old[i],
                "new": new[i],
                "early": early[i],
                "late": late[i],
                "any": now[i],
                "other": now[i] - early[i],
            }
            for i in range(3)
        ]

    def terms(self, label, part, a, b, c):
        for name in part.terms(0, 0):
            first, second, third = name.split("·")
            paths = a[first] @ b[second] @ c[third]
            self.term((label, name), lambda u, v, name=name: part.terms(u, v)[name], paths)

    def high_pairs(self, part, now):
        a, b, c = self.ages(part, now)
        a["new"], c["new"] = a["late"], c["late"]
        for outer, inner in product(("old", "new"), repeat=2):
            self.equal(("HSS", outer, inner), dense(part.wedges[0][outer, inner]), a[outer] @ b[inner])
            self.equal(("SSH", outer, inner), dense(part.wedges[1][outer, inner]).T, b[inner] @ c[outer])
        for ages, table in part.stored.items():
            self.equal(("HSSH", *ages), dense(table), a[ages[0]] @ b[ages[1]] @ c[ages[2]])
        self.terms("HH", part, a, b, c)

    def low_pairs(self, part, now):
        a, b, c = self.ages(part, now)
        for outer, inner in (("old", "old"), ("new", "old"), ("early", "new")):
            left, right = getattr(part, f"{outer}_{inner}")
            self.equal(("LDD", outer, inner), dense(left), a[outer] @ b[inner])
            self.equal(("DDL", outer, inner), dense(right).T, b[inner] @ c[outer])
        self.terms("LL", part, a, b, c)
        for first, last in (("late", "any"), ("old", "late")):
            self.term(
                ("LL pairs", first), part.paths, now[0] @ now[1] @ now[2], a[first] @ b["new"] @ c[last]
            )


def follow(counter, changes):
    """Makes the changes, checking a query after each, and yields the three relations."""
    rng = random.Random(0)
    truth = np.zeros((3, KEYS, KEYS), dtype=np.int64)
    for relation, u, v, weight in changes:
        counter.update(relation, u, v, weight)
        truth[relation, u, v] += weight
        first = u if relation == 0 else rng.randrange(KEYS)
        last = v if relation == 2 else rng.randrange(KEYS)
        assert counter.paths(first, last) == truth[0, first] @ truth[1] @ truth[2, :, last]
        yield truth


def test_every_table_and_query_case_of_the_main_algorithm():
    audit, meter, rng = Audit(), Meter("test", 1 << 30), random.Random(0)
    core = AssadiShah(meter, tuning(thresholds=f"high=3, {SIZES}"))
    ladders = "TLMH", "TSD", "TSD", "TLMH"
    truth = defaultdict(lambda: np.zeros((KEYS, KEYS), dtype=np.int64))
    for time in range(2500):
        relation, u, v = rng.randrange(3), rng.randrange(6), rng.randrange(6)
        phased = rng.choice(("HSSH", "LDDL"))[relation : relation + 2]
        name = rng.choice((phased, rng.choice(ladders[relation]) + rng.choice(ladders[relation + 1])))
        block = truth[relation, name]
        weight = -int(block[u, v]) if block[u, v] and rng.random() < 0.7 else rng.choice((1, 2, -3))
        block[u, v] += weight
        core.update(relation, name, u, v, weight)
        core.tick()
        assert np.array_equal(dense(core.blocks.relations[relation][name]), block)
        if time % 59 == 0:
            audit.main(core)

    assert audit.checked == audit.used
    kinds = Counter(name[0] for name in audit.used)
    assert [kinds[kind] for kind in ("query", "A·B", "A·B·C", "HSSH", "HH", "LL")] == [144, 19, 5, 7, 10, 8]
    assert core.phases.number > 5
    assert meter.multiplications > 0


@pytest.mark.parametrize(("stride", "omega"), [(classes.STRIDE, None), (1, 2.807)])
def test_tables_and_queries_stay_right_through_every_kind_of_class_change(stride, omega, monkeypatch):
    # At one edge an update, changes of class last long enough for those of neighbours to overlap.
    monkeypatch.setattr(classes, "STRIDE", stride)
    audit, meter = Audit(), Meter("test", 1 << 30)
    counter = ChangingClasses(meter, AssadiShah(meter, tuning(omega=omega, thresholds=SMALL)))
    stages = set()
    for time, truth in enumerate(follow(counter, tides(0, 4000, KEYS, period=600))):
        stages |= {vertex.stage for vertex in counter.vertices.values() if vertex.target}
        if time % 197 == 0:
            a, _, c = audit.main(counter.core)
            assert np.array_equal([sum(a.values()), sum(c.values())], truth[::2])
    assert stages >= ({COPY, MOVE, DROP} if stride == 1 else {MOVE, DROP})
    assert counter.core.phases.number > 10
    assert {("HH", "old·old·old"), ("LL", "old·old·old")} <= audit.used
    for layer, ladder in enumerate(("TLMH", "TSD", "TSD", "TLMH")):
        for lower, upper in pairwise(ladder):
            assert counter.changes[layer, lower, upper]
            assert counter.changes[layer, upper, lower]


def test_old_edges_are_those_from_before_the_last_phase_and_bytes_are_given_back():
    meter = Meter("test", 1 << 30)
    core = AssadiShah(meter, tuning(thresholds=SMALL))
    phases, at_start, compared = core.phases, {1: np.zeros((3, KEYS, KEYS))}, 0
    for _ in follow(ChangingClasses(meter, core), tides(1, 2000, KEYS, period=1000)):
        if phases.updates == 0:
            at_start[phases.number] = [dense(block) for block in core.blocks.factors("HSSH")]
            assert np.array_equal([dense(old) for old in phases.serving[0].old], at_start[phases.number - 1])
        parts = (*phases.serving, *phases.next)
        if phases.updates == PHASE - 1 and not any(part.warm_up.job.steps for part in parts):
            tables = [table for side in core.blocks.sides for table in side.wedges.values()]
            tables += core.stored.values()
            tables += [table for part in parts for table in (*part.tables(), *part.warm_up.tables())]
            assert meter.bytes == sum(
                ROW_BYTES + len(row) * ENTRY_BYTES for t in tables for row in t.rows.values()
            )
            compared += 1
    assert compared >= 3


def test_every_table_and_query_case_of_hhh():
    audit, meter = Audit(), Meter("test", 1 << 30)
    counter = ChangingClasses(meter, HanauerHenzingerHua(meter))
    for time, _ in enumerate(follow(counter, tides(2, 3000, KEYS, period=1500))):
        if time % 37 == 0:
            audit.blocks(counter.core, "LH", "LH")
    assert audit.checked == audit.used
    assert set(counter.changes) == {(layer, *pair) for layer in range(4) for pair in ("LH", "HL")}


def test_the_table_of_wedges():
    counter = Wedges(Meter("test", 1 << 30))
    for truth in follow(counter, tides(3, 400, KEYS, period=300)):
        assert np.array_equal(dense(counter.wedges), truth[0] @ truth[1])


@pytest.mark.parametrize(("budget", "cutoff"), [(15, None), (10_000, 2)])
def test_every_table_and_query_case_of_the_warm_up(budget, cutoff):
    audit, meter, rng = Audit(), Meter("test", 1 << 30), random.Random(4)
    sizes = WarmUpSizes(medium=4, high=10, chunk=16, dense=3)
    ends = Matrix(meter), Matrix(meter)
    for side, end in product(ends, range(KEYS)):
        for middle in rng.sample(range(KEYS), (1, 3, 3, 6, 12)[end % 5]):
            side.store(end, middle, rng.choice((1, 2, -1)))
    outer = [dense(side) for side in ends]
    degrees = np.count_nonzero(outer[0], axis=1)
    masks = {"L": degrees < 4, "M": (degrees >= 4) & (degrees < 10), "H": degrees >= 10}
    warm_up = WarmUp(meter, ends[0], ends[1].transposed(), sizes, cutoff)
    finish(warm_up.prepare())

    b, filling = np.zeros((2, KEYS, KEYS), dtype=np.int64)
    tabulated = {name: np.zeros_like(b) for name in ("DD", "DS", "SD", "SS")}
    states = set()
    for _ in range(600 if budget < 100 else 250):
        x, y = (rng.choice((0, 1, rng.randrange(KEYS), rng.randrange(KEYS))) for _ in range(2))
        weight = -int(b[x, y]) if b[x, y] and rng.random() < 0.5 else rng.choice((1, 2))
        b[x, y] += weight
        filling[x, y] += weight
        warm_up.update(x, y, weight)
        if warm_up.filling.updates == 0:
            rows, columns = (np.count_nonzero(filling, axis=axis) >= sizes.dense for axis in (1, 0))
            for name, edges in tabulated.items():
                edges += filling * np.outer(rows == (name[0] == "D"), columns == (name[1] == "D"))
            filling[:] = 0
        advance(meter, [warm_up.job], budget)

        states.add(warm_up.previous and warm_up.previous.tabulated)
        paths = outer[0] @ b @ outer[1].T
        for first, last in product(masks, repeat=2):
            audit.term(first + last, warm_up.paths, paths, np.outer(masks[first], masks[last]))
        if warm_up.previous:
            continue
        for (side, name), table in warm_up.sums.items():
            edges = tabulated[name[:0:-1] if side else name[1:]] if name[0] == "L" else b - filling
            expected = (outer[side] * masks[name[0]][:, None]) @ (edges.T if side else edges)
            if name == "HH":
                expected = expected @ outer[1].T * masks["H"]
            audit.equal((side, name), dense(table), expected)

    assert audit.checked == audit.used
    assert len(audit.used) == 9 + 11
    assert warm_up.chunks >= 4
    assert states == ({None, False, True} if budget < 100 else {None})
