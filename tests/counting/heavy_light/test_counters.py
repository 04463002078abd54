"""The public counters, as a user calls them."""

import random
from itertools import combinations

import numpy as np
import pytest

from ivm.counters import GraphCounter, LayeredCounter
from ivm.counting.registry import ALGORITHMS
from ivm.errors import CountOverflow, InputError, UnsupportedQuery


def patterns_in(edges, pattern):
    """Counts the pattern by its definition."""
    vertices = sorted({vertex for edge in edges for vertex in edge})
    if pattern == "butterfly":
        pairs = list(combinations(vertices, 2))
        return sum({(a, c), (a, d), (b, c), (b, d)} <= edges for a, b in pairs for c, d in pairs)
    joined = edges | {(v, u) for u, v in edges}
    if pattern == "triangle":
        rings = combinations(vertices, 3)
    else:
        rings = (
            ring
            for a, b, c, d in combinations(vertices, 4)
            for ring in ((a, b, c, d), (a, b, d, c), (a, c, b, d))
        )
    return sum(all((ring[i - 1], ring[i]) in joined for i in range(len(ring))) for ring in rings)


@pytest.mark.parametrize("algorithm", ALGORITHMS[1:])
@pytest.mark.parametrize("pattern", ["4-cycle", "triangle", "butterfly"])
def test_graph_counter_follows_a_multiset_of_edges(pattern, algorithm, tune):
    if pattern == "triangle" and algorithm != "heavy_light":
        with pytest.raises(UnsupportedQuery, match="heavy_light"):
            GraphCounter(pattern, algorithm)
        return
    tune(threshold=3, moves=1)
    rng, graph = random.Random(5), GraphCounter(pattern, algorithm)
    edges = [(rng.randrange(6), rng.randrange(6)) for _ in range(16)]
    graph.load(*np.array(edges).T)
    counts = {graph.count}
    assert counts == {patterns_in(set(edges), pattern)}
    for step in range(60):
        if step % 3 == 0 or step > 45:
            u, v = edges.pop(rng.randrange(len(edges)))
            u, v = (u, v) if pattern == "butterfly" else (v, u)
            count = graph.delete(u, v) if step % 2 else graph.apply([u], [v], [-1])[0]
        else:
            edges.append((rng.randrange(6), rng.randrange(6)))
            count = graph.insert(*edges[-1])
        assert count == graph.count == patterns_in(set(edges), pattern)
        counts.add(count)
    assert len(counts) > 3
    with pytest.raises(InputError, match=r"edge \(1, 99\).*absent"):
        graph.apply([0, 0, 1], [98, 97, 99], [1, 1, -1])
    with pytest.raises(InputError):
        graph.delete(0, 98)
    assert graph.count == count


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_layered_counter(algorithm):
    counter = LayeredCounter(algorithm)
    counter.load(np.array([0, 0, 1, 2]), [1, 1, 2, 3], np.array([2, 2, 3, 4], dtype=np.uint8))
    assert (counter.count, counter.paths("D", 4, 1), counter.paths(3, 1, 4)) == (0, 2, 0)
    assert counter.insert("D", 4, 1) == 2
    counts = counter.apply([1, 0, 3], [2, 1, 4], [3, 2, 1], [4, -1, -1])
    assert (counts.tolist(), counts.dtype) == ([10, 5, 0], np.int64)
    with pytest.raises(InputError):
        counter.delete("D", 4, 1)
    assert counter.insert(np.int8(3), np.int64(4), 1) == 5
    assert counter.work > 0
    assert "bound" in counter.explain()


def test_a_count_beyond_int64_is_exact_but_not_traced():
    counter = LayeredCounter()
    counter.apply([0, 1, 2], [7] * 3, [7] * 3, [2**62] * 3)
    with pytest.raises(CountOverflow, match="int64"):
        counter.apply([3], [7], [7], [1])
    assert counter.count == 0
    assert counter.paths("D", 7, 7) == counter.insert("D", 7, 7) == 2**186


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.insert("E", 1, 2), "no relation 'E'"),
        (lambda c: c.insert(4, 1, 2), "no relation 4"),
        (lambda c: c.insert(True, 1, 2), "no relation True"),
        (lambda c: c.insert([], 1, 2), "no relation"),
        (lambda c: c.insert("A", 1.0, 2), "float"),
        (lambda c: c.insert("A", True, 2), "bool"),
        (lambda c: c.insert("A", 1, "2"), "str"),
        (lambda c: c.delete("A", 1, 2**63), "int64"),
        (lambda c: c.delete("B", 1, 2), r"\(1, 2\) from relation B"),
        (lambda c: c.load([0, -1], [1, 1], [2, 2]), r"relation\[1\]"),
        (lambda c: c.load([0, 1], [1], [2, 2]), "length"),
        (lambda c: c.load([0], [1.5], [2]), "float64"),
        (lambda c: c.load([0], [None], [2]), "missing"),
        (lambda c: c.load([[0]], [[1]], [[2]]), "dimensions"),
        (lambda c: c.load([0], np.array([2**63], dtype=np.uint64), [2]), "int64"),
        (lambda c: c.load([0], np.ma.array([1], mask=[True]), [2]), "masked"),
        (lambda c: c.apply([0, 0], [1, 1], [1, 1], [1, -3]), "fewer copies"),
        (lambda _: LayeredCounter("fastest"), "no counting algorithm"),
        (lambda _: LayeredCounter(memory_limit="lots"), "not a size"),
        (lambda _: LayeredCounter(omega=2.1), "does not apply"),
        (lambda _: GraphCounter("square"), "no pattern"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    counter = LayeredCounter()
    counter.load(range(4), [1] * 4, [1] * 4)
    with pytest.raises(InputError, match=message):
        call(counter)
    assert counter.count == counter.paths("A", 1, 1) == 1
