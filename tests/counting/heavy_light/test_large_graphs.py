"""Graphs large enough for the kernel's own thresholds, threads and vector loops, against SciPy."""

import os

import numpy as np
import pytest
from pyarrow import csv
from scipy import sparse

from ivm.counters import GraphCounter, LayeredCounter
from ivm.counting.heavy_light import HeavyLight, _kernel
from ivm.counting.protocol import Settings, Shape
from tests.counting.heavy_light.oracle import SHAPES, name
from tests.graphs import GRAPHS, data_file, raw_edges, simple_edges


def recount(shape, relation, left, right, weight):
    size = max(left.max(), right.max()) + 1
    ring = [
        sparse.csr_array((weight * (relation == i), (left, right)), shape=(size, size))
        for i in range(shape.length)
    ]
    if shape.form == "undirected":
        ring = [ring[0] + ring[0].T - sparse.diags_array(ring[0].diagonal(), dtype=np.int64)] * shape.length
    elif shape.form == "bipartite":
        ring = [ring[0], ring[0].T] * 2
    if shape.length == 3:
        return int((ring[0] @ ring[1]).multiply(ring[2].T).sum())
    a, b, c, d = ring
    total = (a @ b).multiply((c @ d).T).sum()
    if shape.distinct[0]:
        total -= (a @ b).diagonal() @ (c @ d).diagonal()
    if shape.distinct[1]:
        total -= (b @ c).diagonal() @ (d @ a).diagonal()
    if all(shape.distinct):
        total += a.multiply(b.T).multiply(c).multiply(d.T).sum()
    return int(total)


def random_tuples(shape, size, keys, skew, seed):
    rng = np.random.default_rng(seed)
    left, right = (keys * rng.random((2, size)) ** skew).astype(np.int64)
    right += (left == right) * (shape.form == "undirected")
    relation = rng.integers(shape.length if shape.form == "layered" else 1, size=size)
    return np.array([relation, left, right, np.ones_like(left)])


@pytest.fixture
def each_vector_unit():
    """Iterating over it switches to each vector unit of this processor in turn."""
    best = _kernel.vector_unit()
    yield (_kernel.use_vector_unit(unit) or unit for unit in _kernel.vector_units())
    _kernel.use_vector_unit(best)


@pytest.mark.parametrize("shape", [s for s in SHAPES if s.distinct[0] == s.distinct[1]], ids=name)
@pytest.mark.parametrize(("keys", "skew"), [(3000, 3), (90, 1), (1500, 1)], ids=["skewed", "dense", "even"])
def test_growing_loading_and_shrinking(shape, keys, skew, each_vector_unit):
    tuples = random_tuples(shape, 24_000 if shape.form == "layered" else 6000, keys, skew, seed=6)
    third = tuples.shape[1] // 3
    deletes = tuples * np.array([[1], [1], [1], [-1]])
    parts = (tuples[:, :third], tuples, tuples[:, third // 4 :], tuples[:, 2 * third :])
    expected = [recount(shape, *part) for part in parts]
    for unit in each_vector_unit:
        counter = HeavyLight(shape, Settings())
        grown = counter.apply(*tuples[:, :third])[-1]
        counter.absorb(*tuples[:, third:])
        loaded, shrinking = counter.count, counter.apply(*deletes)
        assert [grown, loaded, shrinking[third // 4 - 1], shrinking[2 * third - 1]] == expected, unit
        assert (counter.count, counter.tuples) == (0, 0)


@pytest.mark.parametrize("shape", [Shape(), Shape(form="undirected"), Shape(form="bipartite")], ids=name)
@pytest.mark.parametrize(
    ("choices", "limit"),
    [({"threshold": 1, "product": True}, 1 << 30), ({"threshold": 1, "product": False}, 1 << 30), ({}, 0)],
    ids=["product", "sparse", "no_tables"],
)
def test_long_lists_and_many_slots(shape, choices, limit, tune):
    """More slots than one band of a product, and more neighbours than one sweep holds; keys far apart."""
    tune(recount=True, **choices)
    tuples = random_tuples(shape, 40_000 if shape.form == "layered" else 10_000, 2000, 7, seed=11)
    tuples = np.random.default_rng(12).permutation(np.unique(tuples, axis=1), axis=1)
    spread = tuples * np.array([[1], [2**50 + 1], [2**50 + 1], [1]])
    counter = HeavyLight(shape, Settings(memory_limit=limit))
    counter.absorb(*spread[:, :-500])
    assert counter.apply(*spread[:, -500:])[-1] == recount(shape, *tuples)


@pytest.mark.parametrize("weight", [3, 200, 5000, 33_000])
@pytest.mark.parametrize("shape", [Shape(), Shape(form="undirected"), Shape(3)], ids=name)
def test_weights_near_the_limits_of_each_width(shape, weight, each_vector_unit):
    tuples = random_tuples(shape, 3000, 200, 3, seed=7)
    tuples[3, [5, 2500]] = weight
    for unit in each_vector_unit:
        counter = HeavyLight(shape, Settings())
        counter.absorb(*tuples[:, :2000])
        assert counter.apply(*tuples[:, 2000:])[-1] == recount(shape, *tuples), unit


QUICK_GRAPHS = ["as-caida20071105.txt", "as20000102.txt", "CollegeMsg.txt.gz"]
LONG_GRAPHS = ["Wiki-Vote.txt", "facebook_combined.txt.gz", "sx-mathoverflow.txt.gz"]


@pytest.mark.parametrize("file", QUICK_GRAPHS + LONG_GRAPHS * bool(os.environ.get("IVM_LONG_TESTS")))
def test_published_counts(file):
    known, edges = GRAPHS[file], raw_edges(file)
    for pattern, count in (("4-cycle", known.cycles), ("triangle", known.triangles)):
        graph = GraphCounter(pattern)
        graph.load(*edges[:-5000].T)
        assert graph.apply(*edges[-5000:].T, np.ones(5000, dtype=np.int64))[-1] == count
    u, v = simple_edges(file).T
    layered = LayeredCounter()
    layered.load(np.repeat(range(4), 2 * len(u)), np.tile(np.r_[u, v], 4), np.tile(np.r_[v, u], 4))
    assert layered.count == known.closed_walks


def test_733_days_of_the_internet():
    changes, days = (csv.read_csv(data_file(f"as-733-{part}")) for part in ("changes.csv.gz", "counts.csv"))
    weight = np.where(changes["op"].to_numpy() == "insert", 1, -1)
    for pattern, column in (("4-cycle", "four_cycles"), ("triangle", "triangles")):
        counts = GraphCounter(pattern).apply(changes["src"], changes["dst"], weight)
        assert counts[days["last_seq"].to_numpy() - 1].tolist() == days[column].to_pylist()


@pytest.mark.parametrize(("keys", "relayed"), [(250, True), (20_000, False)], ids=["dense", "sparse"])
def test_a_second_thread_joins_only_where_changes_are_long_and_adds_no_work(keys, relayed, tune):
    tuples, seen = random_tuples(Shape(), 100_000, keys, 1, seed=15), []
    for threads in (1, 2):
        tune(threads=threads)
        counter = HeavyLight(Shape(), Settings())
        counter.absorb(*tuples[:, :90_000])
        before = counter.work
        seen.append((counter.apply(*tuples[:, 90_000:]).tolist(), counter.work - before))
        assert bool(counter.statistics()["relayed"]) == (relayed and threads == 2)
    assert seen[0] == seen[1]
    assert counter.count == recount(Shape(), *tuples)


@pytest.mark.parametrize("degree", [1, 4, 5, 8, 9, 16, 17])
def test_a_lone_cycle_is_found_at_any_place_of_short_lists(degree, tune, each_vector_unit):
    tune(threshold=1000)
    for place in (place for _ in each_vector_unit for place in range(degree)):
        counter = HeavyLight(Shape(), Settings())
        tuples = [(3, 0, 0), *((1, 0, y) for y in range(degree))]
        tuples += [(2, place if y == place else 100 + y, 0) for y in range(degree)]
        counter.apply(*np.array(tuples).T.copy(), np.ones(len(tuples), np.int64))
        assert (counter.paths(0, 0, 0), counter.update(2, place, 0, -1), counter.paths(0, 0, 0)) == (1, 0, 0)
