"""Counts by vertex and by edge, against brute force and the known totals of public graphs."""

import copy
import pickle
import random
from collections import Counter
from itertools import permutations
from math import comb

import numpy as np
import pytest

from ivm import Error, GraphCounter, InputError
from tests.counting.signals import interrupt
from tests.graphs import GRAPHS, raw_edges

PATTERNS = ["4-cycle", "triangle", "butterfly"]


def edge(pattern, u, v):
    """Vertices are pairs of a side and a key."""
    return frozenset([("u", u), ("v" if pattern == "butterfly" else "u", v)])


def brute_force(pattern, edges):
    copies = set()
    for path in permutations(set().union(*edges), 3 if pattern == "triangle" else 4):
        if (cycle := frozenset(map(frozenset, zip(path, path[1:] + path[:1], strict=True)))) <= edges:
            copies.add(cycle)
    by_vertex = Counter(vertex for cycle in copies for vertex in set().union(*cycle))
    return len(copies), by_vertex, Counter(one for cycle in copies for one in cycle)


def answers(pattern, counter):
    vertices = [
        ((row.get("side", "u"), row["vertex"]), row["count"]) for row in counter.by_vertex().to_pylist()
    ]
    edges = [(row["u"], row["v"], row["count"]) for row in counter.by_edge().to_pylist()]
    assert vertices == sorted(vertices) and edges == sorted(edges)
    assert pattern == "butterfly" or all(u < v for u, v, _ in edges)
    return counter.count, dict(vertices), {edge(pattern, u, v): count for u, v, count in edges}


def biclique(size):
    left, right = np.divmod(np.arange(size**2), size)
    return left, right + size


@pytest.mark.parametrize("pattern", PATTERNS)
def test_loads_inserts_and_deletes(pattern):
    rng, seen = random.Random(pattern), 0
    keys = [-(2**63), 0, 1, 2**63 - 1, *([] if pattern == "butterfly" else [5, 6])]
    for _ in range(2):
        counter, held = GraphCounter(pattern, per_vertex=True), []
        for _ in range(25):
            pairs = [(rng.choice(keys), rng.choice(keys)) for _ in range(rng.choice([1, 1, 6]))]
            way = rng.choice(["load", "insert", "delete", "delete"])
            if way == "delete" and held:
                pairs = [held.pop(rng.randrange(len(held))) for _ in range(min(len(pairs), len(held)))]
                assert counter.apply(*zip(*pairs, strict=True), [-1] * len(pairs))[-1] == counter.count
            elif way == "load":
                counter.load(*zip(*pairs, strict=True))
                held += pairs
            else:
                assert [counter.insert(u, v) for u, v in pairs][-1] == counter.count
                held += pairs
            edges = {edge(pattern, u, v) for u, v in held}
            assert answers(pattern, counter) == brute_force(pattern, {one for one in edges if len(one) == 2})
            seen += counter.count
    assert seen > 50


@pytest.mark.parametrize("name", ["as-caida20071105.txt", "CollegeMsg.txt.gz"])
@pytest.mark.parametrize("pattern", PATTERNS[:2])
def test_published_graphs(pattern, name):
    """A load counts by wedges and a change by scans, so each checks the other."""
    u, v = raw_edges(name).T
    loaded, changed = (GraphCounter(pattern, per_vertex=True) for _ in range(2))
    loaded.load(u, v)
    known, corners = (GRAPHS[name].triangles, 3) if pattern == "triangle" else (GRAPHS[name].cycles, 4)
    assert loaded.count == changed.apply(u, v, np.ones_like(u))[-1] == known
    assert loaded.by_vertex() == changed.by_vertex()
    for table in (loaded.by_vertex(), loaded.by_edge()):
        assert sum(table["count"].to_pylist()) == corners * known


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_copy_has_the_same_edges_and_copies_of_them(pattern):
    u, v = np.random.default_rng(2).integers(7, size=(2, 60))
    counter = GraphCounter(pattern, per_vertex=True)
    counter.load(u, v)
    copies = [copy.copy(counter), pickle.loads(pickle.dumps(counter))]
    before, counts = counter.by_vertex(), counter.apply(u, v, -np.ones_like(u))
    for other in copies:
        assert other.by_vertex() == before and len(before) > 5
        assert np.array_equal(other.apply(u, v, -np.ones_like(u)), counts) and "0 edges" in repr(other)


def test_no_cycle_is_listed():
    counter, size = GraphCounter(per_vertex=True), 150
    counter.load(*biclique(size))
    assert counter.count == comb(size, 2) ** 2 and counter.work < 3 * size**3 < counter.count / 10
    assert set(counter.by_vertex()["count"].to_pylist()) == {(size - 1) * comb(size, 2)}


def test_a_change_scans_from_its_cheaper_end():
    """Vertex 1 is next to a hub, and vertex 2 is not."""
    counter, spokes = GraphCounter(per_vertex=True), np.arange(10, 5000)
    counter.load([*0 * spokes, 0, 0, 2], [*spokes, 1, 3, 3])
    for u, v in [(1, 2), (2, 1)]:
        before = counter.work
        assert (counter.insert(u, v), counter.delete(u, v)) == (1, 0)
        assert counter.work - before < 20


def test_a_refused_batch_changes_nothing():
    counter = GraphCounter("triangle", per_vertex=True)
    counter.load([1, 2, 3], [2, 3, 1])
    before = answers("triangle", counter)
    with pytest.raises(InputError, match=r"cannot delete edge \(2, 1\)"):
        counter.apply([4, 4, 1, 2], [1, 3, 2, 1], [1, 1, -1, -1])
    with pytest.raises(Error, match="more copies than fit int64"):
        counter.apply([4, 1], [1, 2], [1, 2**63 - 1])
    assert answers("triangle", counter) == before


@pytest.mark.parametrize("method", ["load", "apply"])
def test_ctrl_c_changes_nothing(method):
    counter, (u, v) = GraphCounter(per_vertex=True), biclique(1000)
    counter.load(*biclique(2))
    before = answers("4-cycle", counter)
    interrupt(lambda: counter.load(u, v) if method == "load" else counter.apply(u, v, np.ones_like(u)))
    assert answers("4-cycle", counter) == before


def test_only_a_counter_by_vertex_has_them():
    with pytest.raises(InputError, match="per_vertex=True"):
        GraphCounter().by_vertex()
    with pytest.raises(InputError, match="algorithm hhh keeps only the total"):
        GraphCounter(algorithm="hhh", per_vertex=True)
