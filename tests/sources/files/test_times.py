from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pytest

from ivm import InputError
from ivm.sources.files.batch import Batch
from ivm.sources.files.times import DAY, SECOND, Duration, Times, duration

MIDNIGHT = int(datetime(2024, 1, 31, tzinfo=UTC).timestamp())


def seconds(values, format=None, window="7d"):
    batch = Batch(pa.table({"t": values}), np.arange(1, len(values) + 1), "f")
    times = Times(format)
    return [value * times.tick / SECOND for value in times.ticks(batch, 0, duration(window)).tolist()]


@pytest.mark.parametrize(
    "text",
    [
        *("2024-01-31", "2024/1/31", "31/01/2024", "1/31/2024", "31.01.2024", "31-01-24", "20240131"),
        *("31 Jan 2024", "31-JAN-2024", "January 31, 2024", "Wed, 31 Jan 2024 01:00:00 +0100"),
        *("2024-01-31T00:00:00Z", "2024-01-30 19:00:00-05", "2024-01-31 00:00:00 UTC", "1/31/2024 12:00 AM"),
        *(str(MIDNIGHT * 1000**power) for power in range(4)),
        f"{MIDNIGHT}.0",
        "1.7066592e9",
    ],
)
def test_spellings(text):
    assert seconds([text]) == [MIDNIGHT]


def test_typed_columns():
    moment = datetime(2024, 1, 31, tzinfo=UTC)
    assert seconds([moment.date()]) == seconds([MIDNIGHT]) == seconds([float(MIDNIGHT)]) == [MIDNIGHT]
    assert seconds(pa.array([moment], pa.timestamp("ns", "Asia/Tokyo"))) == [MIDNIGHT]


def test_a_later_date_settles_the_order():
    assert seconds(["01/02/2024", "31/01/2024"]) == [MIDNIGHT + 86_400, MIDNIGHT]


def test_a_format_settles_the_rest():
    assert seconds(["01/02/2024"], "%d/%m/%Y") == [MIDNIGHT + 86_400]
    assert seconds(["2"], "d") == seconds(["48"], "h") == seconds(["2880"], "m") == [172_800]
    assert seconds(["45322.5"], "excel") == [MIDNIGHT + 43_200]
    assert seconds(["45322"], "s") == seconds(["45322"], window="10") == [45_322]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2024"], "line 1: the date '01/02/2024' could have the day or the month first"),
        (["1", "40", "80", "120"], "line 1: the time 1 could be seconds, a count of days"),
        (["45322"], "--time-format s, excel"),
        (["31/01/2024", "01/31/2024"], "line 2: '01/31/2024' is not a date"),
        (["2024-01-31", "2024-02-30"], "line 2: '2024-02-30' is not a date"),
        ([str(MIDNIGHT), str(MIDNIGHT * 10**6)], "line 2: the time .* is too large"),
        (["2024-01-31", None], "line 2: the time is missing"),
        ([str(MIDNIGHT), "soon"], "line 2: the time 'soon' is not a number"),
    ],
)
def test_refusals(values, message):
    with pytest.raises(InputError, match=message):
        seconds(values)


def test_a_bare_window_takes_numbers_as_they_are():
    assert seconds([str(10**18 + 1)], window="5") == [float(10**18)]
    assert seconds(["-1.5", "2"], window="5") == [-1.5, 2]


def test_durations():
    assert duration("7d") == duration("1 week") == duration("6d23h60m") == Duration(7 * DAY, True)
    assert duration("1.5") == Duration(3 * SECOND // 2, False)
    for text in ("", "0d", "-1d", "1M", "1y", "d", "1d2"):
        with pytest.raises(InputError, match="no length of time"):
            duration(text)
    with pytest.raises(InputError, match="needs a unit"):
        seconds(["2024-01-31"], window="7")
