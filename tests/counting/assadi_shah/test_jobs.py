"""Every long computation stops after each small piece, and goes on until it is done."""

import re
from dataclasses import replace
from itertools import chain, product

import pytest

from ivm.counting.assadi_shah.classes import STRIDE, ChangingClasses
from ivm.counting.assadi_shah.high_pairs import HighPairs
from ivm.counting.assadi_shah.low_pairs import LowPairs
from ivm.counting.assadi_shah.main import AssadiShah
from ivm.counting.assadi_shah.matrices import Matrix, Table
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.warm_up import RebuiltWarmUp
from tests.counting.assadi_shah.streams import tuning

SIDE = 12
#: Makes a piece 4 entries.
HIGH = 16
FIXED = f"high={HIGH}, warm_up_medium={HIGH}, warm_up_high={HIGH}, phase=999999, chunk=99999, chunk_dense=2"


def longest_piece(meter, steps):
    """The most work between two yields, or after the last."""
    longest, before = 0, meter.work
    for _ in chain(steps, [None]):
        longest, before = max(longest, meter.work - before), meter.work
    return longest


def matrix(meter, pairs):
    edges = Matrix(meter)
    for left, right in pairs:
        edges.store(left, right, 1)
    return edges


@pytest.mark.parametrize("options", [{}, {"strassen_cutoff": 8}, {"omega": 2.807}], ids=str)
@pytest.mark.parametrize("kind", [HighPairs, LowPairs])
def test_a_generation_is_built_tabulated_and_freed_in_pieces(kind, options):
    # Half the ends are high in the warm-up. The chunk has a dense square, and many sparse vertices.
    square = list(product(range(SIDE), repeat=2))
    a = [(u, x) for u, x in product(range(SIDE), range(5 * SIDE)) if u % 2 or x < SIDE + 3]
    chunk = square + [(x, x) for x in range(SIDE, 9 * SIDE)]
    meter, chosen = Meter("test", 1 << 30), tuning(thresholds=FIXED, **options)
    part = kind(meter, chosen.thresholds(0), chosen, *([Table(meter)] if kind is HighPairs else []))
    old = [matrix(meter, pairs) for pairs in (a, square, [(y, v) for v, y in a])]
    assert longest_piece(meter, part.prepare(old)) <= 4 * part.pace.piece

    part.warm_up.sizes = replace(part.warm_up.sizes, chunk=len(chunk))
    for x, y in chunk:
        part.update(1, x, y, 1)
    assert longest_piece(meter, part.warm_up.job.steps) <= 4 * part.warm_up.pace.piece
    assert part.paths(1, 1) == 2 * SIDE**2 + 4 * SIDE
    assert part.paths(0, 0) == 2 * SIDE**2 + 3

    for relation, (u, x) in product((0, 2), product(range(2 * HIGH), repeat=2)):
        part.update(relation, u, x, 1)
    edges = [value for value in vars(part).values() if isinstance(value, list | tuple)]
    edges = [each for each in (*chain(*edges), part.new_inner) if isinstance(each, Matrix)]
    assert all(each.rows for each in edges)
    assert longest_piece(meter, part.dismantle()) <= part.warm_up.pace.piece
    assert meter.bytes == 0
    assert not any(each.rows or each.columns for each in edges)


def test_a_phase_runs_on_until_its_successor_is_ready_and_no_update_finishes_the_job():
    meter = Meter("test", 1 << 30)
    core = AssadiShah(meter, tuning(omega=2.807, thresholds=f"high={HIGH}, phase=2"))
    core.load([])
    for x in range(300):
        core.update(1, "SS", x, x, 1)
    serving = core.phases.serving
    for _ in range(2):
        core.tick()
    first, costs = core.phases.next, []
    while core.phases.serving is not first:
        before = meter.work
        core.tick()
        costs.append(meter.work - before)
        assert len(costs) < 100
    # An edge is read, stored from both ends, and freed from both.
    assert sum(costs) == 300 * 5
    assert max(costs) <= 5 * HIGH
    assert first[0].old[1].rows == {x: {x: 1} for x in range(300)}
    assert core.phases.longest == len(costs) / 2
    assert serving[0].new_inner.rows
    for _ in range(100):
        core.tick()
    assert not serving[0].new_inner.rows


def test_a_stale_warm_up_is_freed_over_the_next_updates_or_before_the_next_is_built():
    meter = Meter("test", 1 << 30)
    counter = RebuiltWarmUp(meter, tuning())
    counter.load([dict.fromkeys(product(range(30), repeat=2), 1)] * 3)
    full = meter.bytes
    counter.update(0, 0, 0, 1)
    assert 0 < meter.bytes < full
    assert counter.paths(0, 0) == 31 * 30
    assert meter.bytes == full
    for _ in range(30):
        counter.update(0, 0, 0, 1)
    assert counter.paths(-1, 0) == meter.bytes == 0


def test_the_sweep_stops_when_it_has_been_round_and_explain_accounts_for_every_step():
    meter = Meter("test", 1 << 30)
    counter = ChangingClasses(meter, AssadiShah(meter, tuning()))
    for relation, u, v in product(range(3), range(8), range(8)):
        counter.update(relation, u, v, 1)
        counter.paths(u, v)
    costs = []
    for key in range(100, 200):
        counter.update(1, key, key, 1)
        before = meter.work
        counter.update(1, key, key, 1)
        costs.append(meter.work - before)
    spent = re.findall(r"([\d,]+) in (\w+)", counter.describe()["steps"])
    assert {part for _, part in spent} == {"tables", "class", "phases", "queries"}
    assert sum(int(steps.replace(",", "")) for steps, _ in spent) == meter.work
    assert counter.unswept == 0
    assert min(costs) + STRIDE in costs
