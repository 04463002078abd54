"""Every shape against brute force, with thresholds so low that small graphs reach every case."""

import random
from dataclasses import replace
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ivm.counting import heavy_light
from ivm.counting.heavy_light import HeavyLight, Tuning
from ivm.counting.protocol import Settings, Shape
from ivm.errors import CountOverflow, InputError
from tests.counting.heavy_light.oracle import SHAPES, Oracle, columns, name

KEYS = [0, 1, -1, 2**63 - 1, -(2**63), 2**32, 7, 8, 9, 10, 11, 12]

every_shape = pytest.mark.parametrize("shape", SHAPES, ids=name)


def tides(oracle, rng, steps, weights=(1,), loops=True):
    """Changes that fill the graph and drain it, each time round other hubs. They go to the oracle too."""
    keys = list(KEYS)
    for step in range(steps):
        tide = 25 * (oracle.relations + 1)
        if step % tide == 0:
            rng.shuffle(keys)
        if oracle.weights and rng.random() < (0.15, 0.45, 0.85)[step // tide % 3]:
            (relation, left, right), weight = rng.choice(list(oracle.weights.items()))
            change = (relation, left, right, -rng.choice([weight, 1]))
            if oracle.shape.form == "undirected" and rng.random() < 0.5:
                change = (relation, right, left, change[3])
        else:
            left, right = (keys[int(len(keys) * rng.random() ** 2)] for _ in range(2))
            if left == right and not loops:
                continue
            change = (rng.randrange(oracle.relations), left, right, rng.choice(weights))
        oracle.update(*change)
        yield change


@every_shape
@pytest.mark.parametrize("loops", [False, True], ids=["no_loops", "loops"])
def test_every_update_through_every_class_case(shape, loops, tune):
    tune(threshold=4, moves=1)
    shape = replace(shape, signed=True)
    counter, oracle, rng = HeavyLight(shape, Settings()), Oracle(shape), random.Random(1)
    for step, change in enumerate(tides(oracle, rng, 500, weights=(1, 1, 2, -3), loops=loops)):
        assert counter.update(*change) == oracle.count()
        assert counter.tuples == len(oracle.weights)
        if step % 7 == 0 and (loops or change[1] != change[2]):
            probe = (rng.randrange(oracle.relations), change[2], change[1])
            assert counter.paths(*probe) == oracle.paths(*probe)
    seen = counter.statistics()
    cases = ("heavy_heavy", "heavy_light", "light_light", "promotions", "demotions", "changes_in_transit")
    assert [case for case in cases if not seen[case]] == []


@every_shape
@pytest.mark.parametrize("product", [False, True], ids=["sparse", "product"])
def test_updates_continue_from_a_recount(shape, product, tune):
    rng = random.Random(2)
    for threshold in (1, 3, 5):
        tune(threshold=threshold, recount=True, product=product, threads=2)
        counter, oracle = HeavyLight(shape, Settings()), Oracle(shape)
        for _ in range(3):
            changes = list(tides(oracle, rng, 60 * oracle.relations, weights=(1, 3), loops=threshold == 3))
            rng.shuffle(changes)
            counter.absorb(*columns(changes))
            assert (counter.count, counter.tuples) == (oracle.count(), len(oracle.weights))
            for change in tides(oracle, rng, 12, loops=False):
                assert counter.update(*change) == oracle.count()
        assert bool(counter.multiplication_work) == (product and shape.length == 4)


@every_shape
def test_tables_that_are_full(shape, tune):
    tune(threshold=2)
    limit = 400 if shape.form == "layered" else 100
    counter, oracle = HeavyLight(shape, Settings(memory_limit=limit)), Oracle(shape)
    for change in tides(oracle, random.Random(3), 500, loops=False):
        assert counter.update(*change) == oracle.count()
        assert counter.statistics()["table_memory"] <= limit
    assert counter.statistics()["evictions"]


@every_shape
@pytest.mark.parametrize(("scale", "bits"), [(2**20, 128), (2**62, 640)])
def test_large_weights_are_exact(shape, scale, bits, tune):
    tune(threshold=3, moves=1)
    shape = replace(shape, signed=True)
    counter, oracle, rng = HeavyLight(shape, Settings()), Oracle(shape), random.Random(4)
    widths = set()
    for relation, left, right, weight in tides(oracle, rng, 250, weights=(1, 2, -1, 1, scale, -scale)):
        if not -(2**63) <= weight < 2**63:
            oracle.update(relation, left, right, -weight)
        else:
            assert counter.update(relation, left, right, weight) == oracle.count()
        widths.add(counter.statistics()["bits"])
    assert max(widths) == bits


weights = st.integers(-2, 3) | st.sampled_from([2**14, 2**31, -(2**40), 2**63 - 1, -(2**63)])
keys = st.sampled_from(KEYS[:5])
batches = st.lists(st.tuples(st.integers(0, 3), keys, keys, st.just(1) | weights), max_size=25)
tunings = st.builds(
    Tuning,
    threshold=st.integers(0, 4),
    moves=st.integers(1, 2),
    recount=st.none() | st.booleans(),
    product=st.booleans(),
)


@every_shape
@settings(max_examples=18, derandomize=True, deadline=None, database=None)
@given(signed=st.booleans(), tuning=tunings, calls=st.lists(st.tuples(st.booleans(), batches), max_size=6))
def test_a_batch_is_all_or_nothing(shape, signed, tuning, calls):
    shape = replace(shape, signed=signed)
    with mock.patch.object(heavy_light, "TUNING", tuning):
        counter, oracle = HeavyLight(shape, Settings()), Oracle(shape)
    for in_order, batch in calls:
        changes = [(relation % oracle.relations, *rest) for relation, *rest in batch]
        before, counts, errors = dict(oracle.weights), [], []
        for change in changes:
            oracle.update(*change)
            if in_order:
                counts.append(oracle.count())
                errors += absent(oracle) or overflow(counts[-1])
        errors = errors or absent(oracle)
        call = counter.apply if in_order else counter.absorb
        if errors:
            with pytest.raises(errors[0]):
                call(*columns(changes))
            oracle.weights = before
        elif in_order:
            assert call(*columns(changes)).tolist() == counts
        else:
            call(*columns(changes))
        assert (counter.count, counter.tuples) == (oracle.count(), len(oracle.weights))


def absent(oracle):
    return [InputError] if not oracle.shape.signed and min(oracle.weights.values(), default=0) < 0 else []


def overflow(count):
    return [] if -(2**63) <= count < 2**63 else [CountOverflow]


@every_shape
@pytest.mark.parametrize("product", [False, True], ids=["sparse", "product"])
def test_counts_that_outgrow_their_short_cells_and_shrink_again(shape, product, tune):
    """Wedges and paths pass 2^15 and 0 both ways, in changes, recounts and blocks, all in the 32-bit form."""
    shape, rng = replace(shape, signed=True), random.Random(8)
    weights = (1, 2, 127, 128, 181, 256, -1, -128, -256, 900)
    for recount in (True, False):
        tune(threshold=6, moves=1, recount=recount, product=product)
        counter, oracle = HeavyLight(shape, Settings()), Oracle(shape)
        for _ in range(2):
            counter.absorb(*columns(list(tides(oracle, rng, 20 * oracle.relations, weights, loops=False))))
            for change in tides(oracle, rng, 25, weights, loops=False):
                assert counter.update(*change) == oracle.count()
        assert counter.statistics()["bits"] == 32


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("heavy", [(0, 2), (0, 3)], ids=["wedge", "path"])
def test_the_largest_counts_that_the_32_bit_tables_hold(sign, heavy, tune):
    tune(threshold=4, recount=True)
    counter, most = HeavyLight(Shape(signed=True), Settings()), 2**15 - 1
    spokes = [(layer, 0, key, 1) for layer in heavy for key in range(1, 5)]
    counter.absorb(*columns([*spokes, (0, 0, 0, sign * most), (1, 0, 0, most), (2, 0, 0, most)]))
    assert counter.update(3, 0, 0, 1) == sign * most**3
    assert counter.update(1, 0, 0, -2 * most) == -sign * most**3
    assert counter.update(3, 0, 0, -1) == 0
    assert counter.heavy_vertices() == [int(layer in heavy) for layer in range(4)]
    assert counter.statistics()["bits"] == 32


@every_shape
def test_a_batch_whose_vertices_vanish_or_change_class_after_they_were_looked_up(shape, tune):
    tune(threshold=4, moves=1)
    shape = replace(shape, signed=True)
    counter, oracle = HeavyLight(shape, Settings()), Oracle(shape)
    played = [(change, oracle.count()) for change in tides(oracle, random.Random(9), 300, loops=False)]
    changes, counts = zip(*played, strict=True)
    assert tuple(counter.apply(*columns(changes))) == counts


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape.length == 4], ids=name)
def test_a_second_thread_takes_the_tables_of_pairs(shape, tune):
    """Through changes of class, tables that grow and shrink, and a bad change after the first hundreds."""
    tune(threshold=4, moves=1, threads=2)
    counter, oracle = HeavyLight(shape, Settings()), Oracle(shape)
    played = [(change, oracle.count()) for change in tides(oracle, random.Random(10), 400, (1, 1, 200))]
    changes, counts = zip(*played, strict=True)
    assert tuple(counter.apply(*columns(changes[:60]))) == counts[:60]
    with pytest.raises(InputError):
        counter.apply(*columns([*changes[60:], (0, 99, 98, -1)]))
    assert counter.count == counts[59]
    assert tuple(counter.apply(*columns(changes[60:]))) == counts[60:]
    assert counter.statistics()["relayed"] >= 340


def test_the_part_of_the_count_that_the_first_thread_has_cannot_wrap(tune):
    """With each delete the first thread takes away walks that the second adds. The sanitizers see a wrap."""
    tune(threshold=1, recount=True, threads=2)
    shape, large = Shape(form="undirected"), 2**14 - 1
    counter, oracle = HeavyLight(shape, Settings()), Oracle(shape)
    held, turn = [(0, 0, 1, large), (0, 2, 3, 1)], [(0, 1, 2, large), (0, 1, 2, -large)]
    counter.absorb(*columns(held))
    counts = [(oracle.update(*change), oracle.count())[1] for change in held + turn][2:]
    assert counter.apply(*columns(turn * 50)).tolist() == counts * 50
    assert (counter.statistics()["bits"], counter.statistics()["relayed"]) == (32, 100)


@every_shape
@pytest.mark.parametrize("weight", [1, 30])
def test_large_weights_get_tables_with_both_halves_of_a_count_together(shape, weight, tune):
    for recount in (True, False):
        tune(threshold=4, recount=recount)
        counter, oracle, rng = HeavyLight(shape, Settings()), Oracle(shape), random.Random(11)
        changes = [(r, u, v, weight) for r in range(oracle.relations) for u in (0, 1) for v in range(6, 12)]
        for change in changes:
            oracle.update(*change)
        counter.absorb(*columns(changes))
        assert counter.statistics()["joined_tables"] == (weight > 1)
        for change in tides(oracle, rng, 40, (1, 300), loops=False):
            assert counter.update(*change) == oracle.count()
