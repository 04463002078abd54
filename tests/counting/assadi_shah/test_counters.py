"""Every algorithm against brute force, through the counter protocol."""

import random
from functools import cache
from itertools import product

import pytest

from ivm.counting.assadi_shah.hard_paths import HardPath
from ivm.counting.paper import ALGORITHMS
from ivm.counting.protocol import Settings, Shape
from ivm.counting.registry import make_counter
from ivm.errors import CountOverflow, InputError, MemoryLimitError, UnsupportedQuery
from tests.counting.assadi_shah.streams import BruteForce, columns, rise_and_fall

FORMS = ("layered", "undirected", "bipartite")
SHAPES = [
    Shape(form=form, distinct=distinct, signed=signed)
    for form in FORMS
    for distinct, signed in zip(product((False, True), repeat=2), (False, True, True, False), strict=True)
]

every_algorithm = pytest.mark.parametrize("algorithm", [*ALGORITHMS, "heavy_light"])
the_papers = pytest.mark.parametrize("algorithm", ALGORITHMS)
every_form = pytest.mark.parametrize("form", FORMS)


def name(shape):
    return f"{shape.form}-{int(shape.distinct[0])}{int(shape.distinct[1])}" + "-signed" * shape.signed


@cache
def changes_and_counts(shape, size, keys):
    truth, found = BruteForce(shape), []
    for change in rise_and_fall(shape, SHAPES.index(shape), size, keys):
        truth.add(*change)
        found.append((change, truth.count))
    return found


# The paper's algorithms share the code for shapes, so only two of them take every shape.
@pytest.mark.parametrize(
    ("algorithm", "shape"),
    [
        pytest.param(algorithm, shape, id=f"{algorithm}-{name(shape)}")
        for algorithm in (*ALGORITHMS, "heavy_light")
        for shape in (SHAPES[::5] if algorithm in ("hhh", "warm_up") else SHAPES)
    ],
)
def test_the_count_is_right_after_every_update(algorithm, shape):
    counter, seen = make_counter(algorithm, shape, Settings()), set()
    # warm_up rebuilds for half the changes.
    size, keys = (40, 24) if shape.form != "layered" else (100, 14) if algorithm == "warm_up" else (160, 24)
    for change, count in changes_and_counts(shape, size, keys):
        assert counter.update(*change) == counter.count == count
        seen.add(counter.count)
    assert counter.tuples == 0
    assert len(seen) > 10


@the_papers
@every_form
def test_huge_signed_weights_stay_exact(algorithm, form):
    shape = Shape(form=form, signed=True)
    counter, truth = make_counter(algorithm, shape, Settings()), BruteForce(shape)
    weights = (1, 2**31 + 1, 2**53 + 1, 2**63 - 1)
    for change in rise_and_fall(shape, 1, 80 if form == "layered" else 25, keys=16, weights=weights):
        truth.add(*change)
        assert counter.update(*change) == truth.count


@every_algorithm
@pytest.mark.parametrize("shape", SHAPES[::5], ids=name)
def test_batches_and_questions_agree_with_single_updates(algorithm, shape):
    rng = random.Random(2)
    counter, truth = make_counter(algorithm, shape, Settings()), BruteForce(shape)
    changes = list(rise_and_fall(shape, 3, 120 if shape.form == "layered" else 40, keys=16))
    for turn, size in enumerate([40, 0, 3, 10, 1, 10, 30, 20, len(changes)]):
        batch, changes = changes[:size], changes[size:]
        expected = []
        for change in batch:
            truth.add(*change)
            expected.append(truth.count)
        if turn % 2:
            assert counter.apply(*columns(batch)).tolist() == expected
        else:
            counter.absorb(*columns(batch))
        assert counter.count == truth.count
        for _ in range(5):
            tuple_ = rng.randrange(4) if shape.form == "layered" else 0, rng.randrange(3), rng.randrange(3)
            truth.add(*tuple_, 1)
            assert counter.count + counter.paths(*tuple_) == truth.count
            truth.add(*tuple_, -1)


@every_algorithm
def test_a_count_past_int64_is_exact_and_apply_refuses_it(algorithm):
    counter = make_counter(algorithm, Shape(), Settings())
    low, high = -(2**63), 2**63 - 1
    ring = [(0, low, high), (1, high, low), (2, low, high), (3, high, low)]
    counter.absorb(*columns((*tuple_, 100_000) for tuple_ in ring[:3]))
    with pytest.raises(CountOverflow):
        counter.apply(*columns([(*ring[3], 1), (*ring[3], 99_999)]))
    assert (counter.count, counter.tuples) == (0, 3)
    assert counter.update(*ring[3], 100_000) == 10**20


@every_algorithm
@every_form
def test_deleting_what_is_absent_changes_nothing(algorithm, form):
    counter = make_counter(algorithm, Shape(form=form), Settings())
    counter.absorb(*columns((relation, 1, 1, 2) for relation in range(4 if form == "layered" else 1)))
    for attempt in (
        lambda: counter.update(0, 1, 1, -3),
        lambda: counter.apply(*columns([(0, 1, 1, 1), (0, 1, 2, -1), (0, 1, 2, 1)])),
        lambda: counter.absorb(*columns([(0, 1, 1, 1), (0, 1, 2, -1)])),
        lambda: counter.update(4, 1, 1, 1),
    ):
        with pytest.raises(InputError):
            attempt()
        assert counter.count == 16
    counter.absorb(*columns([(0, 1, 2, -1), (0, 1, 2, 1)]))
    assert counter.update(0, 1, 1, -2) == 0


@pytest.mark.parametrize(
    ("form", "known", "where"), [("layered", "0 to 3", "relation A"), ("undirected", "0", "the graph")]
)
def test_a_refusal_speaks_of_the_counters_own_form(form, known, where):
    counter = make_counter("hhh", Shape(form=form), Settings())
    with pytest.raises(InputError, match=f"no relation 4 .* use {known}$"):
        counter.update(4, 1, 2, 1)
    with pytest.raises(InputError, match=f"from {where}, which holds 0"):
        counter.update(0, 1, 2, -1)


@the_papers
@pytest.mark.parametrize("method", ["apply", "absorb"])
def test_the_memory_limit_stops_a_batch_and_leaves_the_counter_as_it_was(algorithm, method):
    counter = make_counter(algorithm, Shape(), Settings(memory_limit=20_000))
    counter.absorb(*columns((relation, 1, 1, 2) for relation in range(4)))
    block = [(relation, u, v, 1) for relation in (0, 2, 1, 3) for u in range(20) for v in range(20)]
    work = counter.work
    with pytest.raises(MemoryLimitError, match=rf"{algorithm}.*memory_limit \(20,000 bytes\).*heavy_light"):
        getattr(counter, method)(*columns(block))
    assert (counter.count, counter.tuples) == (16, 4)
    assert counter.work > work
    assert counter.memory < 20_000
    assert counter.update(0, 1, 1, 1) == 24


def test_a_batch_is_loaded_afresh_only_if_it_is_larger_than_the_counter():
    counter = make_counter("assadi_shah", Shape(), Settings())
    counter.absorb(*columns(product(range(4), range(5), range(5), [1])))
    counter.absorb(*columns([(0, 0, 0, 1)] * 200 + [(0, 0, 1, 1)]))
    assert "number 1, at update 2 of" in counter.describe()["phase"]
    counter.absorb(*columns(product(range(4), range(6), range(6), [1])))
    assert "number 1, at update 0 of" in counter.describe()["phase"]


def test_warm_up_on_one_graph_rebuilds_once_for_a_batch():
    edges = [(0, u, v, 1) for u, v in product(range(6), repeat=2)]
    batched, fresh = (make_counter("warm_up", Shape(form="bipartite"), Settings()) for _ in range(2))
    batched.absorb(*columns(edges[:-9]))
    before = batched.work
    batched.absorb(*columns(edges[-9:]))
    fresh.absorb(*columns(edges))
    assert batched.count == fresh.count == 6**4
    assert batched.work - before <= fresh.work


def test_a_load_is_counted_from_the_smallest_relation_and_keeps_the_tally_of_hard_paths():
    counter = make_counter("assadi_shah", Shape(), Settings())
    small = [*product((1, 2), range(2), [0], [1]), (3, 0, 0, 1)]
    counter.absorb(*columns([*product([0], [0], range(99), [1]), *small]))
    assert (counter.count, counter.reached[HardPath.HIGH_END]) == (2, 1)
    counter.absorb(*columns(product([1], [-1], range(1, 200), [1])))
    assert counter.describe()["paths reached"].startswith("high end 2")


@the_papers
def test_memory_follows_the_live_tuples(algorithm):
    counter = make_counter(algorithm, Shape(), Settings())
    peak = 0
    for change in rise_and_fall(Shape(), 4, 100, keys=20):
        counter.update(*change)
        peak = max(peak, counter.memory)
    assert counter.memory < peak / 100


@the_papers
def test_work_grows_and_explain_starts_with_the_bound(algorithm):
    counter = make_counter(algorithm, Shape(), Settings())
    assert next(iter(counter.describe())) == "bound"
    assert ("paths reached" in counter.describe()) == (algorithm in ("warm_up", "assadi_shah"))
    for change in product(range(4), range(6), range(6), [1]):
        before = counter.work
        counter.update(*change)
        assert counter.work > before
    assert 0 <= counter.multiplication_work < counter.work
    assert "entries" in counter.describe()["table sizes"]


def test_explain_shows_thresholds_classes_and_the_phase():
    counter = make_counter("assadi_shah", Shape(), Settings(omega=2))
    counter.absorb(*columns([(0, 0, x, 1) for x in range(254)] + [(1, 0, 0, 1), (2, 0, 0, 1)]))
    lines = counter.describe()
    assert lines["bound"].startswith("O(m^0.6250)")
    assert lines["thresholds"].startswith("for m = 256: ends L from 4.0, M from 8.0, H from 32.0")
    assert lines["classes"].startswith("L1 0 T, 0 L, 0 M, 1 H; L2 254 T, 0 S, 0 D")
    assert lines["phase"].startswith("number 1, at update 0 of 32")


def test_warm_up_rebuilds_for_a_and_c_only_and_says_so():
    counter = make_counter("warm_up", Shape(), Settings())
    counter.absorb(*columns(product(range(4), range(8), range(8), [1])))
    for change in product(range(8), range(8), (1, 3)):
        counter.update(change[2], *change[:2], 1)
    assert counter.multiplication_work > 0
    assert counter.describe()["rebuilds"] == "0"
    counter.update(0, 1, 1, 1)
    assert counter.describe()["rebuilds"] == "1"
    assert "A or C is answered by rebuilding" in counter.describe()["bound"]


@the_papers
def test_triangles_are_refused(algorithm):
    with pytest.raises(UnsupportedQuery, match="heavy_light"):
        make_counter(algorithm, Shape(length=3), Settings())
