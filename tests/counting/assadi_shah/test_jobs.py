"""Every long computation stops after each small piece, and goes on until it is done."""

import random
import re
from dataclasses import replace
from itertools import chain, count, groupby, islice, pairwise, product

import pytest

from ivm.counting.assadi_shah.classes import STRIDE, ChangingClasses
from ivm.counting.assadi_shah.high_pairs import HighPairs
from ivm.counting.assadi_shah.low_pairs import LowPairs
from ivm.counting.assadi_shah.main import AssadiShah
from ivm.counting.assadi_shah.matrices import Matrix, Table
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.phases import CATCH_UP
from ivm.counting.assadi_shah.slices import finish
from ivm.counting.assadi_shah.thresholds import SLICE_FACTOR, WarmUpSizes
from ivm.counting.assadi_shah.warm_up import RebuiltWarmUp, WarmUp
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
    assert part.pace.piece == part.warm_up.pace.piece == HIGH / 4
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
    edges += [blocks[name] for blocks in part.warm_up._blocks for name in "LH"]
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


def test_the_next_generation_catches_up_at_a_steady_rate_however_many_changes_an_update_brings():
    meter = Meter("test", 1 << 30)
    core = AssadiShah(meter, tuning(omega=2.807, thresholds=f"high={HIGH}, phase=60"))
    core.load((1, "SS", -x, -x, 1) for x in range(1, 200))
    # A change of class makes several changes of the tables out of one update.
    arrivals, keys, taken, states = CATCH_UP + 1, count(), [0], []
    while core.phases.number < 3:
        assert len(states) < 200
        for key in islice(keys, arrivals):
            core.update(1, "SS", key, key, 1)
        following = core.phases.next
        states.append(core.describe()["phase"].split(": ")[1])
        core.tick()
        taken.append(len(following[0].new_inner.rows) if following else 0)
    assert max(after - before for before, after in pairwise(taken)) == arrivals + CATCH_UP
    assert [state for state, _ in groupby(states)] == ["none yet", "preparing", "following"]


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_chunk_multiplies_between_its_dense_vertices_and_visits_the_rest_in_pieces(mirrored):
    """Vertices 0 and 1 are dense on both sides. Many sparse ones meet them on one side."""
    meter, ends = Meter("test", 1 << 30), 40
    chunk = [
        *product(range(2), repeat=2),
        *((0, y) for y in range(2, 9)),
        *((x, x % 2) for x in range(2, 30)),
    ]
    outer = list(product(range(ends), range(30)))
    sizes = WarmUpSizes(medium=32, high=32, chunk=len(chunk), dense=2)
    warm_up = WarmUp(meter, matrix(meter, outer), matrix(meter, outer).transposed(), sizes, None)
    warm_up.pace = replace(warm_up.pace, product_pieces=1000)
    finish(warm_up.prepare())
    for x, y in chunk:
        warm_up.update(*((y, x) if mirrored else (x, y)), 1)
    assert longest_piece(meter, warm_up.job.steps) <= 3 * warm_up.pace.piece
    assert warm_up.paths(0, 0) == len(chunk)
    # On each side, both factors are cleared and then multiplied.
    assert meter.multiplications == 2 * (2 * 2 + 2 * ends + 2 * 2 * ends)


def test_chunks_that_run_on_do_not_keep_growing():
    """Dense vertices are few, so a longer chunk between them makes its job hardly longer."""
    meter, rng = Meter("test", 1 << 30), random.Random(0)
    core = AssadiShah(meter, tuning(omega=2.807, thresholds=FIXED.replace("chunk=99999", "chunk=4")))
    outer = list(product(range(40), range(3)))
    core.load([(0, "LD", u, x, 1) for u, x in outer] + [(2, "DL", y, v, 1) for v, y in outer])
    warm_up, lengths = core.phases.serving[1].warm_up, []
    for updates in range(1, 500):
        chunk, before = warm_up.filling, meter.steps
        core.update(1, "DD", rng.randrange(3), rng.randrange(3), 1)
        core.tick()
        assert meter.steps - before <= 6 * HIGH
        assert core.paths("LL", 0, 0) == updates
        if warm_up.filling is not chunk:
            lengths.append(chunk.updates)
    assert len(lengths) >= 12
    assert 4 * warm_up.sizes.chunk < max(lengths[6:]) <= max(lengths[:6])


def test_a_stale_warm_up_is_freed_over_the_next_updates_or_before_the_next_is_built():
    meter = Meter("test", 1 << 30)
    counter = RebuiltWarmUp(meter, tuning())
    counter.load([dict.fromkeys(product(range(30), repeat=2), 1)] * 3)
    full, before, bound = meter.bytes, meter.work, counter.current.sizes.high
    counter.update(0, 0, 0, 1)
    assert 0 < meter.bytes < full
    assert meter.work - before >= SLICE_FACTOR * bound
    assert counter.paths(0, 0) == 31 * 30
    assert meter.bytes == full
    for _ in range(30):
        counter.update(0, 0, 0, 1)
    assert counter.paths(-1, 0) == counter.paths(0, -1) == meter.bytes == 0


def test_the_first_generation_has_the_sizes_of_the_graph_that_was_loaded():
    meter = Meter("test", 1 << 30)
    counter = ChangingClasses(meter, AssadiShah(meter, tuning()))
    counter.load([{(key, key): 1 for key in range(100)}] * 3)
    assert {part.warm_up.sizes for part in counter.core.phases.serving} == {tuning().warm_up_sizes(300)}


def test_the_sweep_stops_when_it_has_been_round_and_explain_accounts_for_every_step():
    meter = Meter("test", 1 << 30)
    counter = ChangingClasses(meter, AssadiShah(meter, tuning()))
    assert counter.describe()["steps"] == "none yet"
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
