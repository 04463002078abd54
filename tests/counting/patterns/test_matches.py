"""The matcher against a product of its tables."""

import random
from collections import Counter
from itertools import combinations, product

import numpy as np
import pyarrow as pa
import pytest

from ivm.counting import patterns
from ivm.counting.patterns import ALLOWED, INTEGER, REAL, TEXT, Gap, Index, Pattern, Role
from ivm.counting.patterns.kernels import Matcher, Texts
from ivm.counting.search import PIECE_VALUES, AbsentEdge
from ivm.errors import CountOverflow, Error
from tests.counting.signals import interrupt

LOWEST, HIGHEST = -(1 << 63), (1 << 63) - 1
SHAPES = {
    "ring of 2": [(0, 1), (1, 0)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "ring of 4": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tail": [(0, 1), (1, 2), (2, 0), (2, 3)],
    "diamond": [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)],
    "loop": [(0, 1), (1, 0), (1, 1)],
}
#: For each kind of cell: values, in classes of equal ones, in order.
WORDS = [[b""], [b"a"], [b"a\0"], [b"b"], [b"\xff"]]
REALS = [[-np.inf], [-1.5], [-0.0, 0.0], [5e-324], [np.inf], [np.nan, -np.nan]]
INTEGERS = [[LOWEST], [-1], [0], [1], [3], [HIGHEST]]


def edge_pattern(edges, tables=None, by_time=False, **rest):
    """Rows are (source, target, value). After the corners, there is a slot for each role's value."""
    corners, tables = 1 + max(map(max, edges)), tables or [0] * len(edges)
    roles = [Role(tables[at], ((0, u), (1, v), (2, corners + at))) for at, (u, v) in enumerate(edges)]
    indexes = [
        Index(
            table, key, 2 if by_time else 1 - key, sum(1 << at for at, t in enumerate(tables) if t == table)
        )
        for table in set(tables)
        for key in (0, 1)
    ]
    return Pattern((3,) * (1 + max(tables)), tuple(roles), tuple(indexes), **rest)


def summed(call):
    found = Counter()

    def sink(rows):
        for *cells, weight in rows.tolist():
            found[tuple(cells)] += weight

    call(sink)
    return {cells: weight for cells, weight in found.items() if weight}


def brute_force(pattern, held, ranks):
    found = Counter()
    choices = [
        [row for row in +held if row[0] == role.table and row[-1] >> at & 1]
        for at, role in enumerate(pattern.roles)
    ]

    def extend(at, slots, weight):
        if at == len(choices):
            orders = [np.sign(ranks[slots[t.left]] - ranks[slots[t.right]]) + 1 for t in pattern.tests]
            if all(test.allowed >> order & 1 for test, order in zip(pattern.tests, orders, strict=True)):
                found[tuple(slots[slot] for slot in pattern.outputs)] += weight
            return
        for row in choices[at]:
            own = dict(slots)
            if all(
                own.setdefault(slot, row[1 + cell]) == row[1 + cell] for cell, slot in pattern.roles[at].fills
            ):
                extend(at + 1, own, weight * held[row])

    extend(0, {}, 1)
    return found


@pytest.mark.parametrize("kind", [INTEGER, REAL, TEXT])
@pytest.mark.parametrize("shape", SHAPES)
def test_each_change_and_a_count_from_scratch(shape, kind):
    edges, matched = SHAPES[shape], 0
    for seed in range(6):
        rng, texts = random.Random(f"{shape}{kind}{seed}"), Texts()
        texts.numbers(pa.array([b"b", b"\xff", b"a\0"]))
        cell = {
            INTEGER: int,
            REAL: lambda value: int(np.float64(value).view(np.int64)),
            TEXT: lambda value, texts=texts: int(texts.numbers(pa.array([value]))[0]),
        }[kind]
        ranks = {cell(v): at for at, same in enumerate([INTEGERS, REALS, WORDS][kind]) for v in same}
        corners = 1 + max(map(max, edges))
        pairs = rng.sample(list(combinations(range(corners, corners + len(edges)), 2)), 1 + (len(edges) > 3))
        tests = [patterns.Test(*pair, kind, ALLOWED[rng.choice(["<", "<=", "!=", ">"])]) for pair in pairs]
        gaps = [Gap(t.left, t.right, -(t.allowed == 1)) for t in tests if kind == INTEGER and t.allowed < 4]
        tables = [0, *(rng.randrange(1 + seed % 2) for _ in edges[2:]), seed % 2]
        outputs = tuple(rng.sample(range(corners + len(edges)), rng.randint(0, 3)))
        pattern = edge_pattern(edges, tables, seed > 2, tests=tuple(tests), gaps=tuple(gaps), outputs=outputs)
        matcher, held, found = Matcher(pattern, texts), Counter(), Counter()
        keys = rng.choice([[0, 1], [LOWEST, 0, HIGHEST]])
        for step in range(30):
            mask = rng.choice([31, 31, rng.randrange(1, 32)])
            row = rng.choice(tables), rng.choice(keys), rng.choice(keys), rng.choice(list(ranks)), mask
            weight = rng.choice([1, 1, 3])
            if +held and rng.random() < 0.25:
                weight = -rng.randint(1, held[row := rng.choice(list(+held))])
            held[row] += weight
            changes = np.array([[*row[1:], weight]])
            found.update(summed(lambda sink, t=row[0], c=changes, m=matcher: m.change(t, c, sink)))
            if step % 10 == 9:
                assert +found == brute_force(pattern, held, ranks) == summed(matcher.everything)
        matched += found.total()
    assert matched > 50


def loaded(pattern, source, target, value=0):
    matcher = Matcher(pattern, Texts())
    matcher.change(0, np.column_stack(np.broadcast_arrays(source, target, value, 0xFFFF, 1)), None)
    return matcher


def ring(length):
    return [(at, (at + 1) % length) for at in range(length)]


def complete(size):
    return np.array(list(product(range(size), repeat=2))).T


def test_all_cores_list_in_bounded_pieces():
    sizes = []
    matcher = loaded(edge_pattern(ring(3), outputs=(0, 1, 2)), *complete(60))
    found = summed(lambda sink: matcher.everything(lambda rows: (sizes.append(rows.size), sink(rows))))
    assert found == dict.fromkeys(product(range(60), repeat=3), 1)
    assert max(sizes) <= PIECE_VALUES + 4


def test_a_total_lists_nothing():
    pieces = []
    loaded(edge_pattern(ring(4)), *complete(20)).everything(pieces.append)
    assert [piece.tolist() for piece in pieces] == [[[20**4]]]


def steps(matcher, *row):
    before = matcher.work
    found = summed(lambda sink: matcher.change(0, np.array([[*row, 0xFFFF, 1]]), sink))
    return sum(found.values()), matcher.work - before


def test_the_search_keeps_away_from_a_hub():
    spokes = np.arange(2, 5000)
    matcher = loaded(edge_pattern(ring(3)), np.r_[0 * spokes, spokes, 7], np.r_[spokes, 0 * spokes, 1])
    found, work = steps(matcher, 1, 0, 0)
    assert found == 3
    assert work < 50


def test_a_gap_narrows_the_lists():
    times = np.arange(5000)
    pattern = edge_pattern(ring(2), by_time=True, gaps=(Gap(2, 3, 5), Gap(3, 2, 5)))
    found, work = steps(loaded(pattern, 0, 1, times), 1, 0, 2560)
    assert found == 2 * 11
    assert work < 50


def test_memory_follows_the_rows():
    rows = np.column_stack([*np.random.default_rng(0).integers(5000, size=(3, 50_000)), [[7, 1]] * 50_000])
    matcher = Matcher(edge_pattern(ring(3), by_time=True), Texts())
    sizes = []
    for shift in range(3):
        rows[:, :2] += 5000 * shift
        matcher.change(0, rows, None)
        sizes.append(matcher.memory)
        matcher.change(0, rows * [1, 1, 1, 1, -1], None)
        assert matcher.rows == 0
    assert sizes[0] == sizes[-1] < 100 * len(rows)


@pytest.mark.parametrize(("weight", "error"), [(-2, AbsentEdge), (1 << 40, CountOverflow)])
def test_after_an_error_it_refuses_to_go_on(weight, error):
    matcher = loaded(edge_pattern(ring(2)), [0], [0])
    with pytest.raises(error):
        matcher.change(0, np.array([[0, 0, 0, 3, weight]]), print)
    with pytest.raises(Error, match="make a new one"):
        matcher.everything(print)


def test_an_error_in_the_sink_stops_all_threads():
    with pytest.raises(ZeroDivisionError):
        loaded(edge_pattern(ring(12), outputs=tuple(range(12))), *complete(60)).everything(lambda _: 1 / 0)


@pytest.mark.parametrize("outputs", [(), tuple(range(12))])
def test_ctrl_c(outputs):
    pattern = edge_pattern(ring(12), outputs=outputs)
    interrupt(lambda: loaded(pattern, *complete(60)).everything(len))
    interrupt(lambda: loaded(pattern, *complete(60)).change(0, np.array([[0, 1, 5, 1, 1]]), len))
