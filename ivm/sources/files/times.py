"""Dates, times and durations as people write them. A time without a zone is in UTC."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ivm.errors import InputError
from ivm.sources.files.batch import Batch, Ints, Options, shown
from ivm.sources.files.roles import as_text, distinct

SECOND = 10**9
DAY = 86_400 * SECOND
#: Times stay below this many ticks, so that the sum of two fits int64.
TICK_LIMIT = 1 << 62

_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_SAMPLE_ROWS = 1000
_SERIAL_OF_EPOCH = 25_569
#: In seconds, this is in 1973.
_EARLIEST_UNIX_TIME = 10**8
#: For each kind of number: the nanoseconds in its unit, and its value at the start of 1970.
_COUNTS = {
    "s": (SECOND, 0),
    "ms": (10**6, 0),
    "us": (10**3, 0),
    "ns": (1, 0),
    "m": (60 * SECOND, 0),
    "h": (3600 * SECOND, 0),
    "d": (DAY, 0),
    "excel": (DAY, _SERIAL_OF_EPOCH),
}
_UNITS = {
    word: length
    for words, length in [
        ("ns", 1),
        ("us", 10**3),
        ("ms", 10**6),
        ("s sec second seconds", SECOND),
        ("m min minute minutes", 60 * SECOND),
        ("h hour hours", 3600 * SECOND),
        ("d day days", DAY),
        ("w week weeks", 7 * DAY),
    ]
    for word in words.split()
}
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905

_NUMBER = re.compile(r"[-+]?\d{1,30}(\.\d{0,30})?([eE][-+]?\d{1,2})?", re.ASCII)
_DATE = re.compile(
    r"(?:[a-z]{3,9},? (?=\d\d? [a-z]|[a-z]))?"  # a weekday
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ])\s*(?P<b>\d\d?|[a-z]{3,9})[-/.,\s]+(?P<c>\d{1,4})"
    r"(?:[,\st]+(?P<hour>\d\d?)(?P<rest>:\d\d[\d:.,]*)\s*(?P<half>[ap]m)?\s*(?P<zone>z|utc|gmt|[-+][\d:]+)?)?",
    re.ASCII,
)
_ISO = r"\d{4}-\d\d-\d\d([ T]\d\d:[-+:.\dZ]+)?$"


@dataclass(frozen=True)
class Duration:
    nanoseconds: int
    #: False for a bare number, which is in the time column's own unit and is kept as if that were seconds.
    has_unit: bool
    #: Whether it was written in seconds, which suggests that a column of small numbers holds seconds.
    in_seconds: bool = field(default=False, compare=False)


def duration(text: str) -> Duration:
    """Such as "7d", "1h30m" or "1000"."""
    spelled = re.sub(r"\s+", "", text)
    parts = re.findall(r"(\d{1,20}(?:\.\d+)?)([a-zA-Z]*)", spelled, re.ASCII)
    bare = len(parts) == 1 and not parts[0][1]
    # "1M" could as well be a month.
    known = bare or all(unit.lower() in _UNITS and unit != "M" for _, unit in parts)
    if known and "".join(map("".join, parts)) == spelled:
        total = sum(int(Decimal(number) * _UNITS.get(unit.lower(), SECOND)) for number, unit in parts)
        if total > 0:
            return Duration(total, not bare, all(_UNITS.get(unit.lower()) == SECOND for _, unit in parts))
    raise InputError(
        f"{text!r} is no length of time; write it like 7d or 1h30m, with the units ms, s, m, h, d, w"
    )


class Times:
    """Reads one column, batch after batch. What the first values settle holds for the rest."""

    def __init__(self, format: str | None = None, note: Callable[[str], None] = Options.note) -> None:
        if format is not None and format not in _COUNTS and "%" not in format:
            raise InputError(
                f"{format!r} is no time format; give one of {', '.join(_COUNTS)}, "
                "or a pattern such as '%d/%m/%Y'"
            )
        self._pattern = format if format not in _COUNTS else None
        self._count = _COUNTS.get(format or "")
        self._note = note
        self._day_first: bool | None = None
        self._is_first = True
        #: False once the times are seen to be numbers of some unknown unit, which are kept as if seconds.
        self.is_calendar = True
        self._is_coarse = False

    @property
    def tick(self) -> int:
        """The nanoseconds in a unit of `ticks`. It is fixed once there has been a time."""
        return SECOND if self._is_coarse else 1 if self._count == _COUNTS["ns"] else 1000

    def ticks(self, batch: Batch, index: int, window: Duration | None) -> Ints:
        """Each row's time since 1970, in units of `tick`. The batch is not empty."""
        column = _written(batch, index)
        if self._is_first:
            self._is_first = False
            self._settle_numbers([*column[:_SAMPLE_ROWS].to_pylist(), column[-1].as_py()], batch, window)
        if self._count is None and window is not None and not window.has_unit:
            raise batch.error(
                0, f"the time {shown(column[0])} is no number, so --window needs a unit, as in 7d"
            )
        if not column.null_count and (ticks := self._by_arrow(column)) is not None:
            return ticks
        words, codes = distinct(column)
        self._settle_order(words)
        values = []
        for code, word in enumerate(words):
            try:
                if word is None:
                    raise ValueError("the time is missing")
                nanoseconds = self._counted(word) if self._count else _since_epoch(self._moment(word))
                if abs(nanoseconds) // self.tick >= TICK_LIMIT:
                    raise ValueError(f"the time {shown(word)} is too large for the unit of the first one")
            except ValueError as error:
                raise batch.error(int((codes == code).argmax()), str(error)) from None
            values.append(nanoseconds // self.tick)
        return np.array(values, dtype=np.int64)[codes]

    def name(self, ticks: int) -> str | Decimal:
        """A time for printing: a number in the file's own unit, or else a date and time in UTC."""
        if self._count is None:
            return str(np.datetime64(ticks, "us")).replace("T", " ").removesuffix(".000000")
        unit, origin = self._count
        return Decimal(ticks * self.tick) / unit + origin

    def _by_arrow(self, column: pa.Array) -> Ints | None:
        """Whole numbers and ISO dates, which are the usual case. None for anything else."""
        if self._count is not None and pc.all(pc.ascii_is_decimal(column)).as_py():
            scale, origin = self._count[0] // self.tick, self._count[1]
            with suppress(pa.ArrowInvalid):
                numbers: Ints = column.cast(pa.int64()).to_numpy()
                if numbers.max() < TICK_LIMIT // scale:
                    return (numbers - origin) * scale
        elif self._count is None and self._pattern is None:
            for zone in (None, "UTC"):
                with suppress(pa.ArrowInvalid):
                    column[:1].cast(pa.timestamp("us", zone))  # a failure costs as much for every row
                    return np.asarray(column.cast(pa.timestamp("us", zone)).cast(pa.int64()))
        return None

    def iso(self, batch: Batch, index: int, *, strict: bool = False) -> pa.Array:
        """The column as DuckDB reads dates. Unless `strict`, what does not look like one is left to it."""
        column = as_text(batch, index)
        if (
            not strict
            and self._pattern is None
            and pc.all(pc.match_substring_regex(column, f"^{_ISO}")).as_py()
        ):
            return column
        words, codes = distinct(column)
        self._settle_order(words)
        written: list[str | None] = []
        for code, word in enumerate(words):
            try:
                if not word or (self._pattern is None and re.match(_ISO, word)):
                    written.append(word)
                elif self._count and _NUMBER.fullmatch(word):
                    written.append(str(_EPOCH + (self._counted(word) + 500) // 1000 * _MICROSECOND))
                elif strict or self._pattern or _DATE.fullmatch(word.lower()):
                    written.append(str(self._moment(word)))
                elif _NUMBER.fullmatch(word):
                    raise ValueError(
                        f"{shown(word)} is a number, not a date; "
                        "say what it counts with --time-format excel, s, ms or %Y%m%d"
                    )
                else:
                    written.append(word)
            except (ValueError, OverflowError) as error:
                raise batch.error(int((codes == code).argmax()), str(error)) from None
        return pa.array([word and word.removesuffix(" 00:00:00") for word in written], pa.string()).take(
            codes
        )

    def fits(self, word: str) -> bool:
        with suppress(ValueError):
            return bool(self._moment(word))
        return False

    def _counted(self, word: str) -> int:
        assert self._count is not None
        if not _NUMBER.fullmatch(word):
            raise ValueError(f"the time {shown(word)} is not a number, as the times of this column are")
        unit, origin = self._count
        return int((Decimal(word) - origin) * unit)

    def _settle_numbers(self, words: list[str | None], batch: Batch, window: Duration | None) -> None:
        """A Unix time's unit shows in its size: 10^11 seconds are 3,000 years, and 10^11 ms are three."""
        if not _NUMBER.fullmatch(words[0] or "") or self._pattern is not None:
            return
        numbers = [word for word in words if word and _NUMBER.fullmatch(word)]
        size = abs(Decimal(numbers[0]))
        if window is not None and not window.has_unit:
            self._count, self.is_calendar, self._is_coarse = _COUNTS["s"], False, size >= 10**11
        elif self._count is not None:
            return
        elif all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", word) for word in numbers):
            self._pattern = "%Y%m%d"
        elif size < _EARLIEST_UNIX_TIME:
            self._count, self.is_calendar = _COUNTS["s"], False
            if window is not None and not window.in_seconds:
                self._doubt_unit(numbers, batch, window)
        else:
            self._count = _COUNTS[
                "s" if size < 10**11 else "ms" if size < 10**14 else "us" if size < 10**17 else "ns"
            ]

    def _doubt_unit(self, numbers: list[str], batch: Batch, window: Duration) -> None:
        """Small numbers count from some start of their own, in a unit that nothing tells."""
        if max(abs(Decimal(word)) for word in numbers) * SECOND < window.nanoseconds:
            raise batch.error(
                0,
                f"the time {numbers[0]} could be seconds, a count of days or a year; "
                "say which with --time-format s, excel, %Y, d, h, m or ms",
            )
        self._note(
            f"{batch.locate(0)}: the time {numbers[0]} is taken for seconds; --time-format changes that"
        )

    def _settle_order(self, words: list[str | None]) -> None:
        if self._day_first is not None or self._count or self._pattern:
            return
        for word in words:
            if word and (match := re.match(r"(\d\d?)([-/.])(\d\d?)[-/.]", word)):
                if match[2] == "." or int(match[1]) > 12:
                    self._day_first = True
                    return
                if int(match[3]) > 12:
                    self._day_first = False
                    return

    def _moment(self, word: str) -> datetime:
        if self._pattern is not None:
            try:
                return datetime.strptime(word, self._pattern)
            except (ValueError, re.error):
                raise ValueError(
                    f"the time {shown(word)} does not fit the format {self._pattern!r}"
                ) from None
        if word[4:5] == "-":
            with suppress(ValueError):
                return datetime.fromisoformat(word)
        if match := _DATE.fullmatch(word.lower()):
            year, month, day = self._ordered(match, word)
            with suppress(ValueError):
                return _assembled(year, month, day, match)
        raise ValueError(f"{shown(word)} is not a date; mend it, or give its pattern with --time-format")

    def _ordered(self, match: re.Match[str], word: str) -> tuple[str, str, str]:
        a, b, c = match["a"], match["b"], match["c"]
        if a.isdigit() and len(a) == 4:
            return a, b, c
        if a.isalpha() or b.isalpha():
            return (c, a, b) if a.isalpha() else (c, b, a)
        if self._day_first is None and a.lstrip("0") != b.lstrip("0"):
            mark, year = match["mark"], "%Y" if len(c) == 4 else "%y"
            raise ValueError(
                f"the date {shown(word)} could have the day or the month first; say which with "
                f"--time-format, as in '%d{mark}%m{mark}{year}{' %H:%M' * bool(match['hour'])}'"
            )
        return (c, b, a) if self._day_first else (c, a, b)


def _written(batch: Batch, index: int) -> pa.Array:
    """Arrow needs a zone database to write a zoned time, and its instant is all that matters."""
    values = batch.table.column(index)
    if pa.types.is_timestamp(values.type):
        return values.combine_chunks().cast(pa.timestamp(values.type.unit)).cast(pa.string())
    return as_text(batch, index)


def _assembled(year: str, month: str, day: str, match: re.Match[str]) -> datetime:
    if len(year) == 2:
        year = str(datetime.strptime(year, "%y").year)
    if month.isalpha():
        [month] = [str(number) for number, name in enumerate(_MONTHS, 1) if name.startswith(month)]
    text = f"{year}-{int(month):02}-{int(day):02}"
    if match["hour"]:
        hour = int(match["hour"])
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"] == "pm")
        zone = "Z" if (match["zone"] or "").isalpha() else match["zone"] or ""
        text += f"T{hour:02}{match['rest']}{zone}"
    return datetime.fromisoformat(text)


def _since_epoch(moment: datetime) -> int:
    return (moment - (_EPOCH.replace(tzinfo=UTC) if moment.tzinfo else _EPOCH)) // _MICROSECOND * 1000
