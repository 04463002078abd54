"""Section 8: the 4-cycles of a simple graph, through the public counter."""

import csv
import gzip
import os
import random
from collections import Counter
from functools import cache
from itertools import combinations, islice

import pytest

from ivm import GraphCounter
from ivm.counting.paper import ALGORITHMS
from tests.graphs import GRAPHS, data_file, raw_edges

long = pytest.mark.skipif(
    os.environ.get("IVM_LONG_TESTS") != "1", reason="takes minutes; set IVM_LONG_TESTS=1"
)


@cache
def four_cycles(edges):
    """Four vertices can be joined into a ring in three ways."""
    edges = {ends for u, v in edges for ends in ((u, v), (v, u))}
    return sum(
        {(a, b), (b, c), (c, d), (d, a)} <= edges
        for a, *others in combinations({u for u, _ in edges}, 4)
        for b, c, d in (others[i:] + others[:i] for i in range(3))
    )


@pytest.mark.parametrize("algorithm", [*ALGORITHMS, "heavy_light"])
def test_the_count_is_right_after_every_edge_with_loops_and_repeats(algorithm):
    rng = random.Random(0)
    edges = [(rng.randrange(10), rng.randrange(10)) for _ in range(90)]
    graph, copies, seen = GraphCounter("4-cycle", algorithm), Counter(), set()
    for u, v in edges:
        copies[u, v] += 1
        assert graph.insert(u, v) == four_cycles(frozenset(+copies))
    for u, v in rng.sample(edges, len(edges)):
        seen.add(graph.count)
        copies[u, v] -= 1
        assert graph.delete(v, u) == four_cycles(frozenset(+copies))
    assert len(seen) > 20


@long
def test_college_messages_edge_by_edge():
    graph = GraphCounter("4-cycle", "assadi_shah")
    for u, v in raw_edges("CollegeMsg.txt.gz").tolist():
        graph.insert(u, v)
    assert graph.count == GRAPHS["CollegeMsg.txt.gz"].cycles == 729_064


@long
def test_the_first_hundred_days_of_the_autonomous_systems():
    graph, made = GraphCounter("4-cycle", "assadi_shah"), 0
    days = list(csv.DictReader(data_file("as-733-counts.csv").read_text().splitlines()))[:100]
    with gzip.open(data_file("as-733-changes.csv.gz"), "rt") as lines:
        changes = csv.DictReader(lines)
        for day in days:
            for change in islice(changes, int(day["last_seq"]) - made):
                {"insert": graph.insert, "delete": graph.delete}[change["op"]](
                    int(change["src"]), int(change["dst"])
                )
            made = int(day["last_seq"])
            assert graph.count == int(day["four_cycles"]), day["day"]
    assert len(days) == 100
