"""Graphs large enough for the kernel's own thresholds, threads and vector loops, against SciPy."""

import gzip

import numpy as np
import pytest
from scipy import sparse

from ivm.counters import GraphCounter, LayeredCounter
from ivm.counting.heavy_light import HeavyLight, _kernel
from ivm.counting.protocol import Settings, Shape
from tests.graphs import GRAPHS, data_file, raw_edges, simple_edges
from tests.kernel.oracle import SHAPES, name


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


@pytest.fixture(params=_kernel.vector_units())
def vector_unit(request):
    best = _kernel.vector_unit()
    _kernel.use_vector_unit(request.param)
    yield
    _kernel.use_vector_unit(best)


@pytest.mark.parametrize("shape", [s for s in SHAPES if s.distinct[0] == s.distinct[1]], ids=name)
@pytest.mark.parametrize(("keys", "skew"), [(3000, 3), (90, 1), (1500, 1)], ids=["skewed", "dense", "even"])
def test_growing_loading_and_shrinking(shape, keys, skew, vector_unit):
    tuples = random_tuples(shape, 24_000 if shape.form == "layered" else 6000, keys, skew, seed=6)
    third = tuples.shape[1] // 3
    deletes = tuples * np.array([[1], [1], [1], [-1]])
    counter = HeavyLight(shape, Settings())
    assert counter.apply(*tuples[:, :third])[-1] == recount(shape, *tuples[:, :third])
    counter.absorb(*tuples[:, third:])
    assert counter.count == recount(shape, *tuples)
    counts = counter.apply(*deletes)
    for done in (third // 4, 2 * third):
        assert counts[done - 1] == recount(shape, *tuples[:, done:])
    assert (counter.count, counter.tuples) == (0, 0)


@pytest.mark.parametrize("weight", [3, 200, 5000, 33_000])
@pytest.mark.parametrize("shape", [Shape(), Shape(form="undirected"), Shape(3)], ids=name)
def test_weights_near_the_limits_of_each_width(shape, weight, vector_unit):
    tuples = random_tuples(shape, 3000, 200, 3, seed=7)
    tuples[3, [5, 2500]] = weight
    counter = HeavyLight(shape, Settings())
    counter.absorb(*tuples[:, :2000])
    assert counter.apply(*tuples[:, 2000:])[-1] == recount(shape, *tuples)


@pytest.mark.parametrize("file", [file for file in GRAPHS if file != "routes.dat"])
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
    with gzip.open(data_file("as-733-changes.csv.gz"), "rt") as lines:
        changes = np.genfromtxt(lines, delimiter=",", names=True, dtype=None, encoding="ascii")
    days = np.genfromtxt(
        data_file("as-733-counts.csv"), delimiter=",", names=True, dtype=None, encoding="ascii"
    )
    weight = np.where(changes["op"] == "insert", 1, -1)
    for pattern, column in (("4-cycle", "four_cycles"), ("triangle", "triangles")):
        counts = GraphCounter(pattern).apply(changes["src"], changes["dst"], weight)
        assert counts[days["last_seq"] - 1].tolist() == days[column].tolist()
