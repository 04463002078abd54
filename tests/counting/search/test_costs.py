"""Steps, memory, threads and signals."""

from concurrent.futures import ThreadPoolExecutor
from math import comb

import numpy as np
import pytest

from ivm import Error, RingFinder
from ivm.counting import search as kernel
from ivm.counting.search import Edges, Rules, Search
from tests.counting.signals import interrupt


def edges(source, target, time=None, amount=None, floor=None):
    columns = [None if c is None else np.array(c, np.int64) for c in (source, target, time, amount, floor)]
    return Edges(*columns, None, np.ones(len(source), np.int64))


def closing(search, *edge):
    """The rings that one more edge closes, and the steps that it takes."""
    before = search.work
    rings = search.apply(edges(*([value] for value in edge))).sum()
    return rings, search.work - before


def clique(size):
    return np.array(np.divmod(np.arange(size**2), size))


def test_parallel_edges_are_counted_without_listing():
    search, times = Search(Rules(6, 6, times=True)), np.tile(np.arange(1000), 5)
    hops = np.repeat(np.arange(5), 1000)
    search.load(edges(hops, hops + 1, times))
    rings, steps = closing(search, 5, 0, 1000)
    assert rings == comb(1000, 5)
    assert steps < 5 * len(hops)


def test_the_search_meets_in_the_middle():
    """Trees of 10³ leaves grow from both ends, and one edge joins them. Either alone goes on for 10⁴ more."""
    child = np.arange(1, 11_111)
    parent, other = (child - 1) // 10, 100_000
    search = Search(Rules(8, 8))
    search.load(edges([*parent, *(child + other), 500], [*child, *(parent + other), 700 + other]))
    rings, steps = closing(search, other, 0)
    assert rings == 1
    assert steps < 15_000 < 2 * len(child)


def test_a_hub_is_not_scanned_where_the_other_end_is_cheap():
    spokes = np.arange(10, 20_000)
    for flip in (1, -1):
        search = Search(Rules(2, 6))
        search.load(edges(*[[*0 * spokes, 0, 1], [*spokes, 1, 2]][::flip]))
        rings, steps = closing(search, *[2, 0][::flip])
        assert rings == 1 and steps < 20


@pytest.mark.parametrize("rule", ["within", "keeps"])
def test_conditions_prune_the_search(rule):
    """A clique hangs between the ends, in which the rule allows no path."""
    source, target = clique(40)
    rules = Rules(3, 6, 100 if rule == "within" else None, keeps=rule == "keeps", times=True, amounts=True)
    search, amounts = Search(rules), np.full(1600, 10)
    search.load(edges(source, target, np.arange(1600) * 37 % 1600, amounts, amounts))
    search.load(edges([0, 2], [2, 1], [5000, 5001], [50, 50], [40, 40]))
    rings, steps = closing(search, 1, 0, 5002, 45, 36)
    assert rings == 1 and steps < 200


@pytest.mark.parametrize("degree", [2, 3, 5, 9, 300])
def test_an_edge_takes_at_most_100_bytes(degree):
    """Each of these degrees has just outgrown its lists' room."""
    rng, size = np.random.default_rng(degree), 9000
    source, search = rng.permutation(size) // degree, Search(Rules(3, 3, 5, times=True))
    search.apply(edges(source, (source + 1) % (size // degree), rng.permutation(size)))
    assert search.edges == size and search.memory <= 100 * size


def test_memory_and_steps_follow_the_window():
    search, sizes, steps = Search(Rules(3, 4, 100, times=True)), [], []
    for start in range(0, 30_000, 500):
        time, before = np.arange(start, start + 500), search.work
        search.apply(edges(time // 3, time // 3 + time % 3 * 3 - 2, time))
        search.expire(start)
        sizes.append(search.memory)
        steps.append(search.work - before)
    assert max(sizes) < 2 * sizes[4] and max(steps) < 2 * steps[4]


def test_a_listing_comes_in_bounded_pieces(monkeypatch):
    monkeypatch.setattr(kernel, "PIECE_VALUES", 100)
    pieces, finder = [], RingFinder(3, 5)
    assert finder.find(*clique(7), into=pieces.append).num_rows == 0
    assert max(sum(piece["length"].to_pylist()) for piece in pieces) <= 100
    assert sum(map(len, pieces)) == finder.count == 70 + 210 + 504


def test_too_many_rings_stop_at_the_memory_limit():
    finder = RingFinder(12, 12, memory_limit="1MB")
    finder.load(*clique(30))
    for call in (lambda: finder.find([0], [1]), lambda: finder.closes(0, 1)):
        with pytest.raises(Error, match="more than memory_limit, 1,000,000 bytes; narrow the search"):
            call()
    finder.load(*clique(30), weight=[-1] * 900)
    assert finder.count == 0 and finder.apply([0], [1], [5]).tolist() == [[0]]


@pytest.mark.parametrize("call", ["apply", "find", "count"])
def test_ctrl_c_changes_nothing(call):
    search = Search(Rules(12, 12))
    search.load(edges(*clique(50)))
    batch = edges([100, 0], [101, 1])
    calls = {"apply": lambda: search.apply(batch), "find": lambda: search.find(batch, len)}
    interrupt(calls.get(call, lambda: search.count))
    assert search.edges == 50 * 49


def test_threads_take_turns():
    rows = np.random.default_rng(1).integers(300, size=(3, 6000))
    shared, alone = RingFinder(within=100), RingFinder(within=100)
    with ThreadPoolExecutor(4) as pool:
        gained = sum(pool.map(lambda part: shared.apply(*part).sum(), np.split(rows, 20, axis=1)))
    alone.load(*rows)
    assert gained == shared.count == alone.count > 0
