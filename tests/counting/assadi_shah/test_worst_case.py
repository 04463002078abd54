"""With the paper's own thresholds: no update pays for a whole product, class change or rebuild.

Work is counted, so these tests do not depend on the machine. The benchmark takes the same streams further.
"""

from itertools import pairwise

import numpy as np
import pytest

from benchmarks.paper_families import FAMILIES, build, thresholds
from benchmarks.paper_work import largest_work
from ivm.counting.assadi_shah.classes import ChangingClasses
from ivm.counting.assadi_shah.hard_paths import HardPath
from ivm.counting.assadi_shah.main import AssadiShah
from ivm.counting.assadi_shah.meter import Meter
from tests.counting.assadi_shah.streams import tuning

M = 1_500
BOUND = thresholds(M).high

#: The families that are built for some hard paths, which they reach from m = 3,000 on.
REACHING = {
    "high_pairs": ({}, {HardPath.HH_OLD, HardPath.HH_TABLES, HardPath.HH_WARM_UP, HardPath.HIGH_PRODUCT}),
    "low_pairs": ({}, {HardPath.LL_OLD, HardPath.LL_PAIRS, HardPath.LL_WARM_UP, HardPath.OLD_PRODUCT}),
    "dense_chunks": ({"omega": 2.807}, {HardPath.HIGH_END, HardPath.DENSE_PRODUCT, HardPath.STRASSEN}),
}


@pytest.mark.parametrize("family", REACHING)
def test_a_family_reaches_its_hard_paths_within_the_bound_products_included(family):
    options, paths = REACHING[family]
    largest = largest_work("assadi_shah", family, 2 * M, **options)
    assert set(largest.reached) >= paths
    assert largest.work <= 14 * thresholds(2 * M).high


@pytest.mark.parametrize(
    ("algorithm", "factor", "family"),
    [
        *(("assadi_shah", 12, family) for family in FAMILIES if family not in REACHING),
        ("warm_up", 6, "near_medium"),
        ("warm_up", 6, "back_and_forth"),
        ("hhh", 6, "near_tiny"),
    ],
)
def test_no_update_passes_a_small_multiple_of_the_bound(algorithm, factor, family):
    largest = largest_work(algorithm, family, M)
    assert 0 < largest.steps <= factor * BOUND
    assert largest.multiplications <= factor * BOUND


@pytest.mark.parametrize(
    ("limit", "family"), [("phases.SLICE_FACTOR", "near_high"), ("classes.STRIDE", "back_and_forth")]
)
def test_the_streams_would_show_a_job_done_in_one_update(limit, family, monkeypatch):
    monkeypatch.setattr(f"ivm.counting.assadi_shah.{limit}", 10**9)
    assert largest_work("assadi_shah", family, M).steps > 24 * BOUND


def test_thresholds_and_classes_follow_m_up_and_down():
    meter = Meter("test", 1 << 30)
    counter = ChangingClasses(meter, AssadiShah(meter, tuning()))
    changes = [change for change in build("rise_and_fall", 2 * M)[1] if change[0] < 3]
    # No update touches this vertex again, so only the sweep can change its class.
    idle = -1
    for middle in range(11):
        counter.update(0, idle, -middle - 1, 1)
    m, homes, estimates = 11, [], []
    for time, change in enumerate(changes):
        counter.update(*change)
        m += change[3]
        assert m / 1.5 <= counter.estimate <= m * 1.5
        estimates.append(counter.estimate)
        homes.append(counter.vertices[0, idle].home)
        if time % 50 == 0:
            for vertex in counter.vertices.values():
                ladder = counter.ladders[vertex.layer]
                rung = ladder.names.index(vertex.home)
                floor, ceiling = (*ladder.floors, np.inf)[rung : rung + 2]
                assert floor / 2 <= vertex.degree <= 3 * ceiling
    assert sum(before != after for before, after in pairwise(estimates)) > 15
    assert homes[0] == "H"
    assert homes[len(homes) // 2] in "TL"
    assert homes[-1] == "H"
    assert counter.core.phases.number > 20
    assert counter.core.phases.longest < 3
