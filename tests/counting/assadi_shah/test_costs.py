"""The steps of a query, and apart from them those of upkeep, for every choice of classes.

With the paper's ε, m^(2/3+2ε) is hardly more than m^(2/3−ε) at any size that a test can take. So the classes
are given here, with degrees and sizes in the proportions of a much smaller and a much larger ε. Each graph is
the worst that its classes allow.
"""

import math
from itertools import product
from typing import NamedTuple

import pytest

from ivm.counting.assadi_shah.hard_paths import HardPath
from ivm.counting.assadi_shah.hhh import HanauerHenzingerHua
from ivm.counting.assadi_shah.main import AssadiShah
from ivm.counting.assadi_shah.meter import Meter
from tests.counting.assadi_shah.streams import tuning

CASES = ["".join(classes) for classes in product("TLMH", "TSD", "TSD", "TLMH")]
AGES = list(product(("old", "new"), repeat=3))
#: m^(2/3−ε)
BOUND = 64
FIXED = f"high={BOUND}, phase=1000000, warm_up_medium=48, warm_up_high={BOUND}, chunk={BOUND}, chunk_dense=4"


class Scale(NamedTuple):
    #: m^(1/3−2ε)
    tiny: float
    #: m^(1/3+ε)
    few: float

    @property
    def m(self):
        return self.tiny * self.few**2

    def degree(self, name):
        bound = self.tiny * self.few
        return {"T": self.tiny, "L": self.few, "M": bound, "S": bound}.get(name, self.m)

    def members(self, name):
        not_tiny = self.few**2
        return {"T": self.m, "L": not_tiny, "S": not_tiny, "M": self.tiny * self.few}.get(name, self.few)

    def neighbours(self, own, theirs):
        return min(self.degree(own), self.members(theirs))

    def between(self, classes):
        """The most neighbours of the two ends, and the most edges between those. A scan reads every edge."""
        u, x, y, v = classes
        left, right = self.neighbours(u, x), self.neighbours(v, y)
        return left, right, min(left * self.degree(x), right * self.degree(y), left * right, self.m)


SMALL_EPSILON, LARGE_EPSILON = Scale(tiny=8, few=8), Scale(tiny=2, few=32)


def chain(classes, left, right, edges):
    """A, B and C with `edges` paths from vertex 0 to vertex 0. An end's other neighbours lead nowhere."""
    period = math.lcm(left, right)
    b = {(i % left, (i + i // period) % right) for i in range(edges)}
    assert len(b) == edges
    b |= {(x, -x) for x in range(edges, left)} | {(-y, y) for y in range(edges, right)}
    pairs = [(0, x) for x in range(left)], sorted(b), [(y, 0) for y in range(right)]
    return [[(i, classes[i : i + 2], *pair, 1) for pair in pairs[i]] for i in range(3)]


def start(old, new=(), omega=2.807):
    """That ω multiplies the old edges as sparse matrices, which is quicker here."""
    meter = Meter("test", 1 << 30)
    core = AssadiShah(meter, tuning(thresholds=FIXED, omega=omega))
    core.load(old)
    for change in new:
        core.update(*change)
        core.tick()
    return meter, core


def cost(meter, function, *arguments):
    before = meter.work
    result = function(*arguments)
    return result, meter.work - before


@pytest.mark.parametrize("ends", ["".join(pair) for pair in product("TLMH", repeat=2)])
def test_a_query_keeps_the_bound_in_every_case_of_classes(ends):
    # In the paper's proportions, at a size where a scan that has a larger exponent is far over the bound.
    huge = Scale(tiny=1e300 ** (1 / 3 - 0.02), few=1e300 ** (1 / 3 + 0.01))
    for classes in (case for case in CASES if case[::3] == ends):
        scale = max(SMALL_EPSILON, LARGE_EPSILON, key=lambda scale: scale.between(classes)[::-1])
        left, right, edges = scale.between(classes)
        a, b, c = chain(classes, left, right, edges)
        meter, core = start(b + a + c)
        paths, steps = cost(meter, core.paths, ends, 0, 0)
        assert paths == edges, classes
        assert steps <= 2.5 * BOUND, classes
        if huge.between(classes)[2] > 2 * huge.tiny * huge.few:
            assert edges >= 8 * BOUND, classes


@pytest.mark.parametrize("ages", AGES, ids="-".join)
@pytest.mark.parametrize("classes", ["HSSH", "LDDL"])
def test_a_phased_query_keeps_the_bound_at_every_age(classes, ages):
    left, right, edges = LARGE_EPSILON.between(classes)
    relations = chain(classes, left, right, edges)
    if classes == "LDDL":
        # Other ends use up the early edges of two dense vertices on each side.
        others = list(product(range(1, BOUND + 1), range(2)))
        relations[0][:0] = [(0, "LD", u, x, 1) for u, x in others]
        relations[2][:0] = [(2, "DL", y, v, 1) for v, y in others]
    by_age = {"old": [], "new": []}
    for age, changes in zip(ages, relations, strict=True):
        by_age[age] += changes
    meter, core = start(**by_age)
    paths, steps = cost(meter, core.paths, classes[::3], 0, 0)
    assert paths == edges >= 16 * BOUND
    assert steps <= 4 * BOUND

    old, tables, warm_up = (
        (HardPath.HH_OLD, HardPath.HH_TABLES, HardPath.HH_WARM_UP)
        if classes == "HSSH"
        else (HardPath.LL_OLD, HardPath.LL_PAIRS, HardPath.LL_WARM_UP)
    )
    assert [bool(meter.reached[path]) for path in (old, tables, warm_up, HardPath.HIGH_END)] == [
        "new" not in ages,
        "new" in ages[::2] and (classes == "HSSH" or ages[1] == "new"),
        ages == ("old", "new", "old"),
        classes == "HSSH",
    ]


def fans(scale, ends, middles):
    """Vertex 0 of each middle class has as many neighbours of each class as it can."""
    inner, outer = [], []
    for own, theirs in product(middles, middles + ends):
        for other in range(1, scale.neighbours(own, theirs) + 1):
            if theirs in ends:
                outer += [(0, theirs + own, other, 0, 1), (2, own + theirs, 0, other, 1)]
            else:
                inner += [(1, own + theirs, 0, other, 1), (1, theirs + own, other, 0, 1)]
    return inner, outer


@pytest.mark.parametrize("age", ["old", "new"])
@pytest.mark.parametrize("scale", [SMALL_EPSILON, LARGE_EPSILON], ids=["small", "large"])
def test_upkeep_keeps_the_bound_in_every_block(scale, age):
    inner, outer = fans(scale, "TLMH", "TSD")
    meter, core = start(inner + outer) if age == "old" else start(inner, outer)
    for relation, blocks in enumerate(core.blocks.relations):
        for classes in blocks:
            assert cost(meter, core.update, relation, classes, 0, 0, 1)[1] <= 7 * BOUND, (relation, classes)


def test_every_wedge_table_is_read_by_some_query():
    sides = start([])[1].blocks.sides
    for side, name in [(i, name) for i in (0, 1) for name in sides[i].wedges]:
        cases = [name + v if side == 0 else (name + v)[::-1] for v in "TLMH"]
        missed = 0
        for classes in cases:
            _, core = start([change for changes in chain(classes, 1, 1, 1) for change in changes])
            core.blocks.sides[side].wedges[name].rows.clear()
            missed += core.paths(classes[::3], 0, 0) != 1
        assert missed, (side, name)


@pytest.mark.parametrize("classes", ["HSSH", "LDDL"])
def test_our_own_parameters_multiply_the_old_edges_in_m_times_few_steps(classes):
    few, many = 8, 100
    if classes == "HSSH":
        a = list(product(range(few), range(many)))
        b = [(x, (x + i) % many) for x, i in product(range(many), range(few))]
    else:
        a = [(u, (u + i) % few) for u, i in product(range(many), range(2))]
        b = list(product(range(few), repeat=2))
    c = [(y, v) for v, y in a]
    old = [(i, classes[i : i + 2], *pair, 1) for i, pairs in enumerate((a, b, c)) for pair in pairs]
    meter, core = start(old)
    first, last = {x for u, x in a if u == 0}, {y for y, v in c if v == 1}
    assert core.paths(classes[::3], 0, 1) == sum(x in first and y in last for x, y in b)
    assert meter.reached[HardPath.OLD_PRODUCT] == (3 if classes == "HSSH" else 2)
    assert meter.multiplications == 0 < start(old, omega=None)[0].multiplications
    assert meter.steps <= 4 * few * len(old)


@pytest.mark.parametrize("classes", ["".join(case) for case in product("LH", repeat=4)])
def test_a_query_of_hhh_keeps_its_bound(classes):
    """Here m^(1/3) is 8."""
    u, x, y, v = classes
    left, right = (8 if end == "L" else BOUND if near == "H" else 512 for end, near in ((u, x), (v, y)))
    edges = min(left * (8 if x == "L" else right), right * (8 if y == "L" else left), 1024)
    meter = Meter("test", 1 << 30)
    core = HanauerHenzingerHua(meter)
    core.load(change for changes in chain(classes, left, right, edges) for change in changes)
    paths, steps = cost(meter, core.paths, u + v, 0, 0)
    assert paths == edges
    assert steps <= 1.5 * BOUND
