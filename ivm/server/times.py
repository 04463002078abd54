"""Dates, times and intervals in PostgreSQL's two forms.

They are held as DuckDB holds them, in days or microseconds since 1970, because Python's own types have no
infinity, no year past 9999 and no months.
"""

import re
import struct
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import NamedTuple

#: Plus and minus these stand for infinity, here and in DuckDB.
ENDLESS_DAYS, ENDLESS = 2**31 - 1, 2**63 - 1

_DAY = 86_400_000_000
_DAYS_TO_2000, _ORDINAL_OF_1970, _DAYS_IN_400_YEARS = 10_957, 719_163, 146_097
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_INTERVAL, _ZONED_TIME = struct.Struct("!qii"), struct.Struct("!qi")
_ZONED_TEXT = re.compile(r"(\d+):(\d+):(\d+)\.?(\d*)([-+])(\d+):?(\d*):?(\d*)")


class Interval(NamedTuple):
    months: int
    days: int
    micros: int


def date_text(days: int) -> str:
    if abs(days) == ENDLESS_DAYS:
        return _infinity(days)
    return "".join(_day(days))


def time_text(micros: int) -> str:
    seconds, fraction = divmod(micros, 1_000_000)
    text = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{text}.{fraction:06}".rstrip("0") if fraction else text


def timestamp_text(micros: int, zone: tzinfo | None = None) -> str:
    """
    >>> timestamp_text(1_500_000), timestamp_text(-62_135_596_800_000_001, UTC)
    ('1970-01-01 00:00:01.5', '0001-12-31 23:59:59.999999+00 BC')
    """
    if abs(micros) == ENDLESS:
        return _infinity(micros)
    offset = 0 if zone is None else _offset(micros, zone)
    days, rest = divmod(micros + offset * 1_000_000, _DAY)
    day, era = _day(days)
    return f"{day} {time_text(rest)}{'' if zone is None else _offset_text(offset)}{era}"


def interval_text(value: Interval) -> str:
    """
    >>> interval_text(Interval(-14, 1, 3_600_000_000))
    '-1 years -2 mons +1 day 01:00:00'
    """
    years = int(value.months / 12)
    parts, plus = [], ""
    for count, unit in ((years, "year"), (value.months - 12 * years, "mon"), (value.days, "day")):
        if count:
            parts.append(f"{plus * (count > 0)}{count} {unit}{'s' * (count != 1)}")
            plus = "+" * (count < 0)
    if value.micros or not parts:
        parts.append(("-" if value.micros < 0 else plus) + time_text(abs(value.micros)))
    return " ".join(parts)


def pack_date(days: int) -> bytes:
    moved = days - (days < 0) if abs(days) == ENDLESS_DAYS else days - _DAYS_TO_2000
    return struct.pack("!i", moved)


def pack_timestamp(micros: int) -> bytes:
    moved = micros - (micros < 0) if abs(micros) == ENDLESS else micros - _DAYS_TO_2000 * _DAY
    return struct.pack("!q", moved)


def pack_interval(value: Interval) -> bytes:
    return _INTERVAL.pack(value.micros, value.days, value.months)


def pack_zoned_time(text: str) -> bytes:
    found = _ZONED_TEXT.fullmatch(text)
    assert found
    micros = _seconds(found[1], found[2], found[3]) * 1_000_000 + int(found[4].ljust(6, "0"))
    west = _seconds(found[6], found[7], found[8]) * (1 if found[5] == "-" else -1)
    return _ZONED_TIME.pack(micros, west)


def unpack_date(data: bytes) -> str:
    [days] = struct.unpack("!i", data)
    return _infinity(days) if abs(days) >= ENDLESS_DAYS else date_text(days + _DAYS_TO_2000)


def unpack_timestamp(data: bytes, zone: tzinfo | None = None) -> str:
    [micros] = struct.unpack("!q", data)
    return (
        _infinity(micros) if abs(micros) >= ENDLESS else timestamp_text(micros + _DAYS_TO_2000 * _DAY, zone)
    )


def unpack_interval(data: bytes) -> str:
    micros, days, months = _INTERVAL.unpack(data)
    return f"{months} months {days} days {micros} microseconds"


def unpack_zoned_time(data: bytes) -> str:
    micros, west = _ZONED_TIME.unpack(data)
    return time_text(micros) + _offset_text(-west)


def moment_for_duckdb(text: str) -> str:
    """DuckDB wants the era after the day, and would ignore or refuse it at the end.

    >>> moment_for_duckdb("0044-03-15 12:00:00 BC")
    '0044-03-15 (BC) 12:00:00'
    """
    return re.sub(r"^(\S+)(.*) BC\b", r"\1 (BC)\2", text) if " BC" in text else text


def _day(days: int) -> tuple[str, str]:
    """The calendar repeats every 400 years, which brings any day within Python's range."""
    cycles, ordinal = divmod(days + _ORDINAL_OF_1970 - 1, _DAYS_IN_400_YEARS)
    day = date.fromordinal(ordinal + 1)
    year = day.year + 400 * cycles
    return f"{year if year > 0 else 1 - year:04}-{day.month:02}-{day.day:02}", " BC" * (year <= 0)


def _offset(micros: int, zone: tzinfo) -> int:
    try:
        offset = (_EPOCH + timedelta(microseconds=micros)).astimezone(zone).utcoffset()
    except OverflowError:
        return 0
    return int(offset.total_seconds()) if offset else 0


def _offset_text(seconds: int) -> str:
    return "+-"[seconds < 0] + time_text(abs(seconds) * 1_000_000).removesuffix(":00").removesuffix(":00")


def _seconds(hours: str, minutes: str, seconds: str) -> int:
    return int(hours) * 3600 + int(minutes or 0) * 60 + int(seconds or 0)


def _infinity(sign: int) -> str:
    return "infinity" if sign > 0 else "-infinity"
