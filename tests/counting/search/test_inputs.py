"""Tables, timestamps and decimals going in, and copies of a finder."""

import copy
import pickle
import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ivm import InputError, RingFinder
from tests.counting.search.brute_force import columns, listed, random_case

WEEK = timedelta(days=7)
COPIES = [copy.copy, copy.deepcopy, lambda finder: pickle.loads(pickle.dumps(finder))]


@pytest.mark.parametrize("zone", [None, UTC])
@pytest.mark.parametrize("make", [dict, pa.table, pa.record_batch, pd.DataFrame, pl.DataFrame])
def test_a_table_with_timestamps_and_decimals(make, zone):
    """0.8 · 1.1 is above 0.88 in floats. The last payment is a microsecond too late."""
    start = datetime(2024, 3, 14, tzinfo=zone)
    times = [start, start + WEEK - timedelta(microseconds=1), start + WEEK]
    amounts = [Decimal("1.10"), Decimal("0.88"), Decimal("0.88")]
    table = make({"amount": amounts, "source": [1, 2, 2], "target": [2, 1, 1], "time": times})
    finder = RingFinder(2, 2, within=WEEK, keeps=0.8)
    [ring] = finder.find(table).to_pylist()
    assert (ring["change"], ring["times"], ring["amounts"]) == (1, times[:2], amounts[:2])
    assert finder.closes(2, 1, times[1], 0.88).num_rows == 1
    assert finder.closes(2, 1, times[1], Decimal("0.8799")).num_rows == 0
    assert finder.apply([], [], [], []).shape == (0, 1)
    assert finder.find(table)["amounts"].to_pylist() == [amounts[:2]] * 2
    finder.expire(start)
    assert finder.count == 4
    finder.expire(times[1])
    assert finder.count == 0


@pytest.mark.parametrize("unit", ["D", "m", "s", "ns"])
def test_numpy_times_in_any_unit(unit):
    times = np.array(["2024-03-01", "2024-03-07", "2024-03-08"], f"datetime64[{unit}]")
    finder = RingFinder(2, 2, within=np.timedelta64(7, "D"))
    assert finder.apply([1, 2, 2], [2, 1, 1], times).tolist() == [[0], [1], [0]]
    assert finder.closes(2, 1, date(2024, 3, 2)).num_rows == 1


def test_sliced_and_chunked_arrow_columns():
    amounts = pa.array([Decimal(n) / 10 for n in (1, -5, -5, 7)])[1:]
    ends = pa.chunked_array([[1], [2, 2]]), pa.array([9, 2, 1, 1], pa.int8())[1:]
    found = RingFinder(2, 2, keeps=1).find(*ends, pa.array([1, 2, 3]), amounts)
    assert found["amounts"].to_pylist() == [[Decimal("-0.5")] * 2]


NOON = datetime(2024, 3, 14, 12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([{"source": [2], "target": [1], "paid": [NOON]}], "has the columns source, target, paid"),
        ([{"source": [2], "target": [1]}, [1]], "give one table, or its columns"),
        ([[2]], "target is missing"),
        ([[2], [1], [5], [1]], "the times so far are timestamps without a zone, not integers"),
        ([[2], [1], [NOON.replace(tzinfo=UTC)], [1]], "not timestamps with a zone"),
        ([[2, 2], [1, 1], pd.Series([NOON, None]), [1, 1]], r"time\[1\] is missing"),
        ([[2], [1], np.array([1], "datetime64[ns]"), [1]], "round the times to microseconds"),
        ([[2, 2], [1, 1], [NOON] * 2, [Decimal(1), None]], r"amount\[1\] is missing"),
        ([[2], [1], [NOON], [Decimal(10**19)]], "more than 18 digits"),
        ([[2], [1], [NOON], [Decimal("1e-17")]], "more than 18 digits"),
    ],
)
def test_what_is_refused(arguments, message):
    finder = RingFinder(2, 2)
    finder.apply([1], [2], [NOON], [Decimal(100)])
    with pytest.raises(InputError, match=message):
        finder.apply(*arguments)
    assert finder.closes(2, 1, NOON + WEEK, 5)["amounts"].to_pylist() == [[100, 5]]


def test_within_is_of_the_times_kind():
    with pytest.raises(InputError, match="give within as a timedelta"):
        RingFinder(within=7).apply([1], [2], [NOON])
    with pytest.raises(InputError, match="give within as a number"):
        RingFinder(within=WEEK).apply([1], [2], [5])


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_copy_goes_on_as_the_original_does(duplicate):
    rng, seen = random.Random(5), 0
    for _ in range(30):
        rules, changes = random_case(rng)
        finder = RingFinder(**rules)
        rng.choice([finder.apply, finder.load])(*columns(changes[:25]))
        other = duplicate(finder)
        count, found = finder.count, listed(finder.find(*columns(changes[25:])))
        assert other.count == count
        assert listed(other.find(*columns(changes[25:]))) == found and other.count == finder.count
        seen += len(found)
    assert seen > 50


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_copy_keeps_its_own_amounts(duplicate):
    finder = RingFinder(2, 2)
    finder.apply([1], [2], [NOON], [Decimal("1.5")])
    other = duplicate(finder)
    finder.apply([3], [4], [NOON], [Decimal("1.125")])
    [ring] = other.closes(2, 1, NOON + WEEK, 1).to_pylist()
    assert (ring["times"], ring["amounts"]) == ([NOON, NOON + WEEK], [Decimal("1.5"), 1])


def test_neither_a_copy_nor_a_repr_searches():
    finder = RingFinder(2, 3, within=7, keeps=0.8)
    finder.apply([1, 2, 2], [2, 1, 1], [0, 1, 2], [5, 4, 4], weight=[2**31, 2**31, 3 * 2**30])
    shown = "<RingFinder(min_length=2, max_length=3, within=7, keeps=0.8): 3 edges"
    assert repr(copy.copy(finder)) == f"{shown}, {5 * 2**61:,} rings>"
    finder.load([1], [2], [0], [5])
    assert repr(copy.copy(finder)) == f"{shown}>"
