"""Sums by corner against a sum over all tuples of keys."""

import random
from collections import Counter
from itertools import product
from math import prod

import numpy as np
import pyarrow as pa
import pytest

from ivm.counting import patterns
from ivm.counting.patterns import ALLOWED, INTEGER, TEXT, CornerRing
from ivm.counting.patterns.kernels import CornerCounter, Texts
from ivm.errors import CountOverflow
from tests.counting.signals import interrupt

OPERATORS = ["", "!=", "<", "<=", ">", ">="]
SQUARE = CornerRing(((0, False),) * 4)


def gained(counter):
    return Counter({key: (high << 64) + low % (1 << 64) for key, high, low in counter.gained().tolist()})


def from_scratch(ring, tables, texts=None):
    counter = CornerCounter(ring, texts or Texts())
    for table, rows in tables.items():
        counter.append(table, np.ascontiguousarray(rows))
    counter.merge()
    counter.count()
    return counter


def brute_force(ring, held, keys):
    """`keys` are in order."""
    sums, length = Counter(), len(ring.sides)
    for places in product(range(len(keys)), repeat=length):
        tests = ring.opposite if length == 4 else ()
        if all(t.allowed >> (1 + np.sign(places[t.left] - places[t.right])) & 1 for t in tests):
            ends = [(keys[places[at]], keys[places[(at + 1) % length]]) for at in range(length)]
            arcs = [
                (table, *pair[:: -1 if flip else 1])
                for (table, flip), pair in zip(ring.sides, ends, strict=True)
            ]
            sums[keys[places[0]]] += prod(held[arc] for arc in arcs)
    return {key: total for key, total in sums.items() if total}


@pytest.mark.parametrize(("length", "even", "odd"), [(3, "", ""), *product([4], OPERATORS, OPERATORS)])
def test_each_change_and_a_count_from_scratch(length, even, odd):
    for seed in range(4 if length == 4 else 20):
        rng, texts, kind = random.Random(f"{even} {odd} {seed}"), Texts(), [INTEGER, TEXT][seed % 2]
        texts.numbers(pa.array(["c", "a", "d", "b"]))
        keys = [1, 3, 0, 2] if kind == TEXT else [-(1 << 63), 0, 5, (1 << 63) - 1]
        sides = tuple((at % [1, 1, 2, 4][seed % 4], rng.random() < 0.3) for at in range(length))
        ring = CornerRing(
            sides, (patterns.Test(0, 2, kind, ALLOWED[even]), patterns.Test(1, 3, kind, ALLOWED[odd]))
        )
        counter, held, sums, log = CornerCounter(ring, texts), Counter(), Counter(), {}
        for step in range(60):
            arc = rng.choice(sides)[0], rng.choice(keys), rng.choice(keys)
            weight = rng.choice([1, 1, 2, -3, 1 << 25, -held[arc]])
            held[arc] += weight
            log.setdefault(arc[0], []).append([*arc[1:], weight])
            counter.change(arc[0], np.array([[*arc[1:], weight]]))
            sums.update(gained(counter))
            if step % 30 == 29:
                expected = brute_force(ring, held, keys)
                assert {key: total for key, total in sums.items() if total} == expected
                assert dict(gained(from_scratch(ring, log, texts))) == expected
        assert counter.rows == sum(map(bool, held.values()))


def test_all_cores_agree_with_a_matrix_power():
    matrix = (np.random.default_rng(1).random((120, 120)) < 0.3).astype(np.int64)
    counter = from_scratch(SQUARE, {0: np.column_stack([*matrix.nonzero(), matrix[matrix > 0]])})
    assert gained(counter) == dict(enumerate(np.linalg.matrix_power(matrix, 4).diagonal().tolist()))


def test_no_cycle_is_listed():
    """Two hubs with n common neighbours are in n² cycles each."""
    spokes = np.arange(2, 3002)
    rows = [
        np.column_stack(np.broadcast_arrays(*ends, 1)) for h in (0, 1) for ends in [(h, spokes), (spokes, h)]
    ]
    counter = from_scratch(SQUARE, {0: np.concatenate(rows)})
    assert gained(counter)[0] == 2 * len(spokes) ** 2
    assert (loading := counter.work) < 40 * counter.rows
    counter.change(0, np.array([[0, 2, -1]]))
    assert gained(counter)[0] < -len(spokes)
    assert counter.work - loading < 10 * counter.rows


APART = CornerRing(SQUARE.sides, tuple(patterns.Test(at, at + 2, INTEGER, ALLOWED["!="]) for at in (0, 1)))


def test_corners_that_differ_cost_little_more_than_any():
    rows = np.column_stack([*np.indices((60, 60)).reshape(2, -1), np.ones(60 * 60, np.int64)])
    counter = from_scratch(APART, {0: rows})
    assert counter.work < 1.2 * from_scratch(SQUARE, {0: rows}).work
    assert set(gained(counter).values()) == {60 * 59**2}
    counter.change(0, np.array([[0, 100, 1], [100, 0, 1]]))
    assert not gained(counter), "later changes still compare the corners"


def test_walks_that_are_left_out_cannot_overflow():
    rows = [[0, 1, 1 << 40], [1, 0, 1 << 40], *([2 + at, 2 + (at + 1) % 4, 1] for at in range(4))]
    assert gained(from_scratch(APART, {0: rows})) == dict.fromkeys(range(2, 6), 1)


def test_a_sum_that_passes_128_bits_is_an_error():
    with pytest.raises(CountOverflow):
        from_scratch(SQUARE, {0: [[0, 0, 1 << 40]]})
    with pytest.raises(CountOverflow):
        CornerCounter(SQUARE, Texts()).change(0, np.array([[0, 0, 1 << 40]]))


def test_ctrl_c():
    rows = np.column_stack([*np.indices((700, 700)).reshape(2, -1), np.ones(700 * 700, np.int64)])
    interrupt(lambda: from_scratch(SQUARE, {0: rows}))
    interrupt(lambda: CornerCounter(SQUARE, Texts()).change(0, rows))
