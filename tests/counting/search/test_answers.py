"""The finder against brute force, and against the known counts of public streams."""

import gzip
import os
import random
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from ivm import RingFinder
from ivm.counting.search import Edges, Rules, Search
from tests.counting.search.brute_force import HIGHEST, Edge, columns, difference, listed, random_case, rings
from tests.graphs import data_file

LONG = os.environ.get("IVM_LONG_TESTS") == "1"
DAY = 86_400


@pytest.mark.parametrize("seed", range(4))
def test_each_change_makes_and_breaks_the_rings_of_the_definition(seed):
    rng, seen = random.Random(seed), 0
    for _ in range(2000 if LONG else 50):
        rules, changes = random_case(rng)
        counter, lister, prober, loader = (RingFinder(**rules) for _ in range(4))
        counts, found = counter.apply(*columns(changes)), listed(lister.find(*columns(changes)))
        held, before = Counter(), Counter()
        for index, (edge, weight) in enumerate(changes):
            held[edge] += weight
            after = rings(held, **rules)
            expected = difference(after, before)
            assert found.get(index, {}) == expected, (rules, changes[: index + 1])
            lengths = range(rules["min_length"], rules["max_length"] + 1)
            by_length = [sum(n for ring, n in expected.items() if len(ring) == length) for length in lengths]
            assert counts[index].tolist() == by_length
            if weight == 1 and index % 3 == 0:
                prober.load(*columns(changes[: index + 1]))
                prober.load(*columns([(edge, -1)]))
                assert listed(prober.closes(*edge)).get(0, {}) == expected
                prober = RingFinder(**rules)
            before, seen = after, seen + len(expected)
        loader.load(*columns(changes))
        assert counter.count == lister.count == loader.count == before.total(), (rules, changes)
    assert seen > 500


@pytest.mark.parametrize("reads", [0, 1, 5])
def test_expiry_drops_older_edges_and_their_rings(reads):
    """`reads`: after how many rounds the count is read, which decides whether it is kept or made anew."""
    rng, rules = random.Random(reads), {"min_length": 2, "max_length": 4, "within": 9, "ties": True}
    finder, held = RingFinder(**rules), Counter()
    for clock in range(60):
        edges = [Edge(rng.randrange(6), rng.randrange(6), clock - rng.randrange(15)) for _ in range(5)]
        changes = [(edge, rng.choice([1, 2])) for edge in edges]
        changes += [(edge, -1) for edge in list(+held)[:1] if edge.source != edge.target]
        finder.apply(*columns(changes))
        for edge, weight in changes:
            held[edge] += weight
        finder.expire(clock - 10)
        held = Counter({edge: n for edge, n in held.items() if edge.time >= clock - 10})
        if reads and clock % reads == 0:
            assert finder.count == rings(held, **rules).total()
    assert finder.count == rings(held, **rules).total() > 0
    finder.expire(HIGHEST)
    assert finder.count == 0


@pytest.mark.parametrize("length", range(2, 13))
def test_every_length_from_every_edge(length):
    ring = [Edge(i, (i + 1) % length, 10 + i) for i in range(length)]
    for last in range(length):
        changes = [(edge, 1) for edge in ring[last + 1 :] + ring[: last + 1]]
        assert listed(RingFinder(2, 12, within=length).find(*columns(changes))) == {
            length - 1: {tuple(ring): 1}
        }
        assert not RingFinder(2, 12, within=length - 1).apply(*columns(changes)).any()


@pytest.mark.parametrize("order", ["rising", "falling", "shuffled"])
def test_a_hub_with_thousands_of_edges_in_any_order(order):
    """Its lists are split into runs, which fill, split and vanish."""
    rng, size = np.random.default_rng(3), 3000
    times, spokes, outward = (
        np.sort(rng.integers(900, size=size)),
        rng.integers(1, 6, size),
        rng.random(size) < 0.5,
    )
    rows = np.array([np.where(outward, 0, spokes), np.where(outward, spokes, 0), times])
    rows = rows[
        :,
        {"rising": np.arange(size), "falling": np.arange(size)[::-1], "shuffled": rng.permutation(size)}[
            order
        ],
    ]
    gaps = rows[2] - rows[2][:, None]
    pairs = (rows[0] == rows[1][:, None]) & (rows[1] == rows[0][:, None]) & (gaps != 0) & (abs(gaps) < 200)
    finder = RingFinder(2, 2, within=200)
    assert np.array_equal(finder.apply(*rows)[:, 0], np.tril(pairs).sum(axis=1))
    assert np.array_equal(finder.apply(*rows, weight=[-1] * size)[:, 0], -np.triu(pairs).sum(axis=1))
    assert finder.count == 0


def test_matches_come_out_as_ids():
    search, pieces = Search(Rules(2, 2, ids=True)), []
    source, target, id, weight = np.array([[1, 1, 2, 1], [2, 2, 1, 2], [10, 11, 12, 10], [1, 2, 1, -1]])
    search.find(Edges(source, target, None, None, None, id, weight), pieces.append)
    [piece] = pieces
    found = zip(piece.change.tolist(), piece.diff.tolist(), piece.ids.reshape(-1, 2).tolist(), strict=True)
    assert sorted(found) == [(2, 1, [10, 12]), (2, 2, [11, 12]), (3, -1, [10, 12])]


@pytest.mark.parametrize(
    ("keeps", "first", "second", "is_ring"),
    [
        (0.55, 100, 55, True),  # 0.55 * 100 is above 55 in floats
        (0.55, 100.0, 55.0, False),
        (Fraction(1, 3), HIGHEST - 1, (HIGHEST - 1) // 3, True),
        (Fraction(1, 3), HIGHEST - 1, (HIGHEST - 1) // 3 - 1, False),
        (1, HIGHEST - 1, HIGHEST, False),
        (0.8, 100, 80.5, True),
        (0.8, 100, 79.5, False),
        (0.8, 100.5, 81, True),
    ],
)
def test_amounts_at_the_boundary(keeps, first, second, is_ring):
    finder = RingFinder(2, 2, keeps=keeps)
    finder.apply([1], [2], [1], [first])
    assert finder.find([2], [1], [2], [second])["amounts"].to_pylist() == [[first, second]] * is_ring


def test_the_first_fraction_leaves_the_rings_among_integers_as_they_were():
    finder = RingFinder(2, 2, keeps=0.55)
    finder.apply([1, 2], [2, 1], [1, 2], [100, 55])
    assert finder.apply([2, 2], [1, 1], [3, 2], [60.5, 55], [1, -1]).tolist() == [[1], [-1]]


@pytest.mark.parametrize(
    ("name", "within", "known"),
    [
        ("sx-mathoverflow.txt.gz", DAY, [63_127, 3_652, 1_155, 460, 202]),
        ("sx-mathoverflow.txt.gz", 7 * DAY, [96_045, 43_545, 121_224, 348_491, 851_725]),
        ("CollegeMsg.txt.gz", DAY, [95_074, 9_850, 64_099, 106_822, 449_791]),
        ("CollegeMsg.txt.gz", 7 * DAY, [None, 71_930, 1_445_258, 7_199_390]),
        ("amlsim-transactions.csv.gz", 200, [597, 1_319, 1_314, 1_235, 2_272]),
    ],
)
def test_published_streams(name, within, known):
    """In the files' own order, in which most of mathoverflow's rows are late."""
    layout = {"delimiter": ",", "skiprows": 1, "usecols": (0, 1, 3)} if ".csv" in name else {}
    with gzip.open(data_file(name), "rt") as lines:
        stream = np.loadtxt(lines, dtype=np.int64, **layout).T
    shortest, known = 2 + known.count(None), list(filter(None, known))
    finder, loader = (RingFinder(shortest, shortest + len(known) - 1, within) for _ in range(2))
    assert finder.apply(*stream).sum(axis=0).tolist() == known
    loader.load(*stream)
    assert loader.count == sum(known)
