"""Changes between heavy vertices that reach the tables through matrix products."""

import random
from dataclasses import replace

import numpy as np
import pytest

from ivm.counting.heavy_light import HeavyLight
from ivm.counting.protocol import Settings, Shape
from ivm.errors import InputError
from tests.counting.heavy_light.oracle import SHAPES, Oracle, columns, name
from tests.counting.heavy_light.test_brute_force import tides
from tests.counting.heavy_light.test_large_graphs import random_tuples, recount

LAYERED = [shape for shape in SHAPES if (shape.form, shape.length) == ("layered", 4)]
SQUARE = [(relation, u, v, 1) for relation in range(4) for u in range(3) for v in range(3)]


@pytest.fixture
def square(tune):
    """A counter of four complete 3 by 3 relations, all of whose vertices are heavy."""
    tune(threshold=2, recount=False, product=True)
    counter = HeavyLight(Shape(), Settings())
    counter.absorb(*columns(SQUARE))
    assert (counter.count, counter.heavy_vertices()) == (81, [3] * 4)
    return counter


@pytest.mark.parametrize("shape", LAYERED, ids=name)
@pytest.mark.parametrize("threshold", [1, 4])
def test_blocks_and_single_changes_take_turns(shape, threshold, tune):
    tune(threshold=threshold, moves=1, recount=False, product=True)
    shape = replace(shape, signed=True)
    counter, oracle, rng = HeavyLight(shape, Settings()), Oracle(shape), random.Random(5)
    for _ in range(12):
        counter.absorb(*columns(list(tides(oracle, rng, 60, weights=(1, 1, 2, -3)))))
        assert (counter.count, counter.tuples) == (oracle.count(), len(oracle.weights))
        for change in tides(oracle, rng, 5):
            assert counter.update(*change) == oracle.count()
        gone = [(*key, -weight) for key, weight in oracle.weights.items() if rng.random() < 0.5]
        for change in gone:
            oracle.update(*change)
        counter.absorb(*columns(gone))
        assert (counter.count, counter.tuples) == (oracle.count(), len(oracle.weights))
    assert counter.statistics()["blocks"] > 24


def test_a_vertex_that_one_block_empties_and_the_next_fills(square):
    emptied = [
        (relation, *pair, -1) for i in range(3) for relation, pair in ((0, (0, i)), (3, (i, 0)), (0, (1, i)))
    ]
    square.absorb(*columns([*emptied, *((3, i, 1, 1) for i in range(3))]))
    assert (square.count, square.heavy_vertices(), square.statistics()["blocks"]) == (27, [2, 3, 3, 3], 2)
    assert square.update(0, 1, 0, 1) == 27 + 18


@pytest.mark.parametrize("bad", [(2, 1, 1, -2), (2, 7, 7, -1), (4, 1, 1, 1)])
def test_a_bad_row_undoes_the_blocks_before_it(square, bad):
    with pytest.raises(InputError):
        square.absorb(*columns([*((*row[:3], -1) for row in SQUARE[:18]), bad]))
    assert square.statistics()["blocks"] == 2
    assert (square.count, square.tuples, square.update(0, 0, 0, -1)) == (81, 36, 72)


@pytest.mark.parametrize(("weight", "blocks"), [(2000, 2), (4097, 1), (40_001, 0)])
def test_weights_beyond_single_precision_go_tuple_by_tuple(square, weight, blocks):
    changes = [(0, 0, 0, weight), (1, 0, 0, weight)]
    square.absorb(*columns(changes))
    assert square.count == recount(Shape(), *columns(SQUARE + changes))
    assert square.statistics()["blocks"] == blocks


def test_a_dense_batch_takes_products_by_itself():
    """With more rows than one band of a product; the later changes read the cells that it wrote."""
    tuples = random_tuples(Shape(), 120_000, 300, 1, seed=13)
    in_b = np.flatnonzero(tuples[0] == 1)[:6000]
    first = np.delete(tuples, in_b, axis=1)
    counter = HeavyLight(Shape(), Settings())
    counter.absorb(*first[:, :-200])
    counter.absorb(*tuples[:, in_b])
    assert [counter.statistics()[kind] for kind in ("recounts", "blocks")] == [1, 1]
    assert counter.apply(*first[:, -200:])[-1] == recount(Shape(), *tuples)
