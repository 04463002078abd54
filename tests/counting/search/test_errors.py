"""What a finder refuses, and that a refusal changes nothing."""

import re

import numpy as np
import pytest

from ivm import Error, InputError, RingFinder


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_length": 1}, "min_length is 1; give a whole number from 2 to 12"),
        ({"max_length": 13}, "max_length is 13"),
        ({"min_length": 7}, "min_length 7 is above max_length 6"),
        ({"within": 0}, "within is 0"),
        ({"within": np.timedelta64(1, "M")}, "or a timedelta for timestamps"),
        ({"keeps": 80}, "keeps is 80"),
        ({"keeps": float("nan")}, "keeps is nan"),
        ({"ties": "no"}, "ties is 'no'"),
        ({"memory_limit": "lots"}, "not a size"),
    ],
)
def test_options(options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        RingFinder(**options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([3], [1], None, [5]), "keeps needs each edge's time"),
        (([3], [1], [3]), "keeps needs each edge's amount"),
        (([3], [1], [3.5], [5]), "time holds float64"),
        (([3], [1], [3], [np.nan]), "amount[0] is nan"),
        (([3], [1], [3], ["5"]), "amount holds <U1"),
        (([3], [1], [3], [0.5]), f"the amount {2**60} is too large to compare exactly"),
        (([3], [1, 2], [3], [5]), "source has 1, target has 2"),
        (
            ([3, 1, 1], [1, 2, 2], [3, 1, 1], [2**60] * 3, [1, -1, -1]),
            "cannot make change 2: its edge is absent",
        ),
        (([1], [2], [1], [7], [-1]), "with the same time and amount"),
        (([1], [2], [1], [2**60], [-(2**63)]), "fewer copies than are deleted"),
        (([1], [2], [1], [2**60], [2**63 - 1]), "than fit int64"),
        (([4, 3], [3, 1], [0, 3], [2**60] * 2, [1, 2**62]), "than fit int64"),
    ],
)
@pytest.mark.parametrize("method", ["apply", "find"])
def test_a_refused_batch_changes_nothing(method, arguments, message):
    finder = RingFinder(keeps=0.5)
    finder.apply([1, 2], [2, 3], [1, 2], [2**60] * 2, [1, 2])
    with pytest.raises(Error, match=re.escape(message)):
        getattr(finder, method)(*arguments)
    assert finder.count == 0
    assert finder.closes(3, 1, 3, 2**60)["diff"].to_pylist() == [2]


def test_the_first_edges_settle_the_columns():
    finder = RingFinder()
    assert finder.closes(1, 2, time=5).num_rows == 0
    finder.apply([1], [2])
    with pytest.raises(InputError, match="came without time"):
        finder.apply([2], [3], [1])
    with pytest.raises(InputError, match="edges that have no times"):
        finder.expire(5)


def test_a_sink_that_fails_or_calls_back_takes_the_batch_back():
    finder = RingFinder(2, 2)
    finder.apply([1], [2])
    with pytest.raises(Error, match="middle of a call"):
        finder.find([2], [1], into=lambda _: finder.count)
    assert finder.count == 0 and finder.closes(1, 2).num_rows == 0


def test_a_count_may_pass_int64():
    finder = RingFinder(2, 2)
    finder.apply([1, 2, 2, 2], [2, 1, 1, 1], [0, 1, 2, 3], weight=[2**31] * 4)
    assert finder.count == 3 * 2**62


def test_no_rings_have_the_columns_of_some():
    finder = RingFinder(2, 2)
    none, some = finder.find([1], [2], amount=[1.5]), finder.find([2], [1], amount=[2.5])
    assert none.num_rows == 0 and none.schema == some.schema
    row = {"change": 0, "diff": 1, "length": 2, "vertices": [1, 2], "times": None, "amounts": [1.5, 2.5]}
    assert some.to_pylist() == [row | {"ids": None}]
