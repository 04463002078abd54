"""The options for thresholds and for multiplication, and what explain() says of them."""

import re
from itertools import product

import pytest

from ivm import GraphCounter, InputError, LayeredCounter
from ivm.counting.assadi_shah.hard_paths import HardPath
from ivm.counting.protocol import Shape
from tests.counting.assadi_shah.streams import BruteForce, columns, rise_and_fall, tuning


def explain(counter):
    return dict(re.split(r"  +", line, maxsplit=1) for line in counter.explain().splitlines())


def reached(counter):
    return {part.rstrip("0123456789, ") for part in explain(counter)["paths reached"].split(", ")} - {"none"}


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        ("assadi_shah", {"omega": 2.807}),
        ("assadi_shah", {"omega": 2.807, "thresholds": "low=1, high=4, chunk=6, chunk_dense=1"}),
        ("assadi_shah", {"thresholds": "low=1, medium=1, high=1, phase=1, chunk=1", "strassen_cutoff": 2}),
        ("assadi_shah", {"thresholds": "low=1000"}),
        ("warm_up", {"thresholds": "warm_up_high=3, chunk=9, chunk_dense=1", "strassen_cutoff": 2}),
        ("hhh", {"thresholds": "high=1"}),
    ],
)
def test_the_count_is_right_with_any_options(algorithm, options):
    counter, truth = LayeredCounter(algorithm, **options), BruteForce(Shape())
    for change in rise_and_fall(Shape(), 5, 50 if algorithm == "warm_up" else 110, keys=10):
        truth.add(*change)
        assert counter.apply(*columns([change])).tolist() == [truth.count]


def test_small_thresholds_take_a_small_graph_down_every_hard_path():
    sizes = "low=1, medium=4, high=4, phase=150, warm_up_medium=3, warm_up_high=4, chunk=8, chunk_dense=1"
    counter, truth = LayeredCounter("assadi_shah", thresholds=sizes, strassen_cutoff=2), BruteForce(Shape())
    assert reached(counter) == set()
    # In A·B·C, hubs 0 and 1 are high or dense, and their other neighbours are sparse or low.
    tuples = [(1, x, y) for x, y in product(range(2), repeat=2)] + [(1, x, x) for x in range(2, 10)]
    for hub, other in product(range(2), range(2, 10)):
        tuples += [(relation, *pair) for relation in (0, 2) for pair in ((hub, other), (other, hub))]
    tuples += [(3, end, end) for end in range(10)]
    for tuple_ in tuples * 8:
        truth.add(*tuple_, 1)
        assert counter.insert(*tuple_) == truth.count
    assert reached(counter) == {path.value for path in HardPath}
    assert explain(counter)["paths not reached"] == "none"


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "Strassen–Winograd from a side of 4,096"),
        ({"omega": 2.807}, "Strassen–Winograd from a side of 4"),
        ({"omega": 2.807, "multiplication": "classical"}, "classical"),
        ({"multiplication": "STRASSEN", "strassen_cutoff": 2}, "Strassen–Winograd from a side of 2"),
    ],
)
def test_the_multiplication_that_explain_names_is_the_one_that_runs(options, method):
    counter = LayeredCounter("warm_up", **options)
    # Every chunk of B is a full square, so that all its vertices are dense.
    block = list(product(range(8), repeat=2))
    counter.load(*columns((relation, *pair, 1) for relation in (0, 2, 3) for pair in block)[:3])
    counter.apply(*columns([(1, x, y, 1) for x, y in product(range(5), repeat=2)] * 4))
    assert counter.count == 4 * 5 * 5 * 8 * 8
    lines = explain(counter)
    assert lines["multiplication"] == method
    assert reached(counter) - {"Strassen"} == {"chunk DD product"}
    assert ("Strassen" in reached(counter)) == (method[-2:] in (" 2", " 4"))
    assert lines["paths not reached"].startswith("chunk HH product")


@pytest.mark.parametrize(
    ("options", "exponent", "source", "products"),
    [
        ({}, 0.6569, "by the paper", "are slower"),
        ({"epsilon": 0.03}, 0.6367, "our own argument, which has not been reviewed", "are slower"),
        ({"omega": 2.6}, 0.6429, "our own argument", "are slower"),
        ({"omega": 2.807}, 0.6556, "our own argument", "products included"),
        ({"omega": 2.807, "multiplication": "classical"}, 0.6556, "our own argument", "are slower"),
    ],
)
def test_explain_says_whose_bound_it_is_and_whether_the_products_meet_it(options, exponent, source, products):
    bound = explain(GraphCounter("4-cycle", "assadi_shah", **options))["bound"]
    assert re.fullmatch(rf"O\(m\^{exponent}\) steps .*{source}.*{products}.*", bound)


@pytest.mark.parametrize(
    ("algorithm", "thresholds", "shown"),
    [
        ("assadi_shah", "low = 2, MEDIUM=3,high=5", "ends L from 2.0, M from 3.0, H from 5.0"),
        (
            "warm_up",
            "warm_up_medium=2, warm_up_high=5, chunk_dense=3",
            "2.0, H from 5.0; dense in a chunk from 3",
        ),
        ("hhh", "high=5", "ends H from 5.0"),
    ],
)
def test_fixed_thresholds_are_used_and_void_the_bound(algorithm, thresholds, shown):
    lines = explain(GraphCounter("butterfly", algorithm, thresholds=thresholds))
    assert shown in lines["thresholds"]
    assert lines["bound"].startswith("none")


def test_thresholds_follow_m_until_they_meet_a_fixed_one():
    free = tuning(omega=2).thresholds(2**24)
    assert (free.low, free.medium, free.high) == pytest.approx((2**6, 2**9, 2**15))
    assert free.phase == pytest.approx(2**21 / 4, abs=1)
    assert list(vars(free.warm_up).values()) == pytest.approx([2 * 2**9, 2**15, 2**15, 2**3], abs=1)
    for text, degrees in (("high=100", (2**6, 100, 100)), ("low=600", (600, 600, 2**15))):
        found = tuning(omega=2, thresholds=f"{text}, phase=7, chunk=9").thresholds(2**24)
        assert (found.low, found.medium, found.high) == pytest.approx(degrees)
        assert (found.phase, found.warm_up.chunk) == (7, 9)


@pytest.mark.parametrize(
    ("algorithm", "options", "message"),
    [
        ("assadi_shah", {"thresholds": {"high": 3}}, "is not text"),
        ("assadi_shah", {"thresholds": ""}, "does not set a name"),
        ("assadi_shah", {"thresholds": "high=0"}, "'high=0' in thresholds .* from 1 up"),
        ("assadi_shah", {"thresholds": "low=1, high=2.5"}, "'high=2.5' in thresholds"),
        ("assadi_shah", {"thresholds": "high=3, high=4"}, "sets high twice"),
        ("assadi_shah", {"thresholds": "huge=3"}, "no threshold 'huge'; use low, medium"),
        ("assadi_shah", {"thresholds": "high=3, low=4"}, "low = 4 above high = 3"),
        ("warm_up", {"thresholds": "warm_up_medium=5, warm_up_high=4"}, "warm_up_medium = 5 above"),
        ("warm_up", {"thresholds": "phase=3"}, "warm_up has no threshold 'phase'"),
        ("hhh", {"thresholds": "low=3"}, "hhh has no threshold 'low'"),
        ("wedges", {"thresholds": "high=3"}, "does not apply to algorithm wedges"),
        ("auto", {"multiplication": "classical"}, "does not apply to algorithm auto"),
        ("assadi_shah", {"multiplication": "fast"}, "no multiplication 'fast'; use classical or strassen"),
        ("assadi_shah", {"multiplication": 3}, "no multiplication 3"),
        ("assadi_shah", {"strassen_cutoff": 1}, "from 2 up"),
        ("assadi_shah", {"strassen_cutoff": 2.5}, "from 2 up"),
        ("assadi_shah", {"strassen_cutoff": True}, "not a finite number"),
        ("assadi_shah", {"strassen_cutoff": 8, "multiplication": "classical"}, "does not apply to classical"),
    ],
)
def test_a_bad_option_is_named(algorithm, options, message):
    with pytest.raises(InputError, match=message):
        LayeredCounter(algorithm, **options)
    with pytest.raises(InputError, match=message):
        GraphCounter("4-cycle", algorithm, **options)
