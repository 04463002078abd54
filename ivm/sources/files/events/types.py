"""Debezium's logical types: each as a type of DuckDB's, and its values as text that DuckDB reads exactly.

JSON's numbers arrive here as bytes.
"""

import base64
import hashlib
import re
import uuid
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

import numpy as np

Json = dict[str, Any]

#: What an update has in place of a large value that it did not change.
UNAVAILABLE = "__debezium_unavailable_value"

_BYTES = UNAVAILABLE.encode()
#: As milliseconds or microseconds, these stand for infinity. Nanoseconds have no room for them.
_INFINITE = {9223372036825200000: "infinity", -9223372036832400000: "-infinity"}
_INFINITE |= {2**63 - 1: "infinity", -(2**63): "-infinity"}
#: PostgreSQL's dates, in days since 1970.
_DAYS = range(-2_440_588, 2_145_042_906)
_PERIOD = re.compile(r"P(?:(.+)Y)?(?:([^T]+)M)?(?:(.+)D)?(?:T(?:(.+)H)?(?:(.+)M)?(?:(.+)S)?)?")
_MOST_DIGITS = 38


class Type(NamedTuple):
    #: None leaves a new table's column to be told from its values.
    name: str | None
    decode: Callable[[Any], Any] | None = None


def blob(value: str) -> str:
    return "".join(f"\\x{byte:02X}" for byte in base64.b64decode(value, validate=True))


def _placeholders() -> list[str]:
    """How the placeholder reads in a column of each type, once nested values are JSON text."""
    encoded = base64.b64encode(_BYTES).decode()
    words = [
        UNAVAILABLE,
        encoded,
        _BYTES.hex(),
        str(uuid.UUID(bytes=hashlib.md5(_BYTES, usedforsecurity=False).digest(), version=3)),
    ]
    return [
        *words,
        blob(encoded),
        *(f'["{word}"]' for word in words),
        *(f"[{','.join(str(kind(byte)) for byte in _BYTES)}]" for kind in (int, float)),
        f'{{"{UNAVAILABLE}":"{UNAVAILABLE}"}}',
    ]


PLACEHOLDERS = _placeholders()
_ARRAY_PLACEHOLDERS = [
    [base64.b64encode(_BYTES).decode()],
    [UNAVAILABLE],
    [b"%d" % byte for byte in _BYTES],
    [base64.b64encode(bytes([byte])).decode() for byte in _BYTES],
]


def date(days: bytes | str) -> str:
    if int(days) not in _DAYS:
        raise ValueError
    return _calendar(np.datetime64(int(days), "D"))


def _moment(unit: str, ticks: bytes) -> str:
    """
    >>> _moment("ms", b"-1"), _moment("us", b"-63517824000000000")
    ('1969-12-31 23:59:59.999', '0044-03-15 (BC) 00:00:00')
    """
    number = int(ticks)
    return _INFINITE.get(number) or re.sub(r"\.0+$", "", _calendar(np.datetime64(number, unit)))  # type: ignore[call-overload]


def _calendar(moment: np.datetime64) -> str:
    day, _, clock = str(moment).partition("T")
    year, rest = int(day[:-6]), day[-6:]
    return f"{year:04}{rest} {clock}".rstrip() if year > 0 else f"{1 - year:04}{rest} (BC) {clock}".rstrip()


def clock(digits: int, ticks: bytes | str) -> str:
    """A time of day, or a length of time. MySQL's times may be negative, and longer than a day.

    >>> clock(6, b"3600000000"), clock(3, b"-90000001")
    ('01:00:00', '-25:00:00.001')
    """
    seconds, fraction = divmod(abs(number := int(ticks)), 10**digits)
    text = f"{'-' * (number < 0)}{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{text}.{fraction:0{digits}}" if fraction else text


def period(text: str) -> str:
    """
    >>> period("P1Y2M-3DT4H5M6.78S")
    '14 months -3 days 14706780000 microseconds'
    """
    if (match := _PERIOD.fullmatch(text)) is None:
        raise ValueError
    years, months, days, hours, minutes = (int(part or 0) for part in match.groups()[:5])
    micros = round((3600 * hours + 60 * minutes + Decimal(match[6] or 0)) * 10**6)
    return f"{12 * years + months} months {days} days {micros} microseconds"


def _decimal(scale: str | bytes, value: str | bytes) -> str:
    """With the converter's decimal.format=NUMERIC it is a number already."""
    if isinstance(value, bytes):
        return format(Decimal(value.decode()), "f")
    digits = int.from_bytes(base64.b64decode(value, validate=True), signed=True)
    return format(Decimal(f"{digits}E{-int(scale)}"), "f")


def any_decimal(value: Json) -> str:
    return _decimal(value["scale"], value["value"])


def _bits(length: int, value: str) -> str:
    """A varying string of bits does not say how long it is."""
    number = int.from_bytes(base64.b64decode(value, validate=True), "little")
    return format(number, f"0{length if length < 2**31 - 1 else 1}b")


def _without_zone(text: str) -> str:
    return text.removesuffix("Z")


def _zoned_time(text: str) -> str:
    return re.sub("Z$", "+00", text)


def _each(decode: Callable[[Any], Any], values: list[Any]) -> Any:
    if values in _ARRAY_PLACEHOLDERS:
        return UNAVAILABLE
    return [None if value is None else decode(value) for value in values]


_LOGICAL = {
    "Date": Type("DATE", date),
    "Time": Type("TIME", partial(clock, 3)),
    "MicroTime": Type("TIME", partial(clock, 6)),
    "NanoTime": Type("TIME_NS", partial(clock, 9)),
    "Timestamp": Type("TIMESTAMP", partial(_moment, "ms")),
    "MicroTimestamp": Type("TIMESTAMP", partial(_moment, "us")),
    "NanoTimestamp": Type("TIMESTAMP_NS", partial(_moment, "ns")),
    "ZonedTimestamp": Type("TIMESTAMPTZ"),
    "ZonedTime": Type("TIMETZ", _zoned_time),
    "IsoDate": Type("DATE", _without_zone),
    "IsoTime": Type("TIME", _without_zone),
    "IsoTimestamp": Type("TIMESTAMP", _without_zone),
    "MicroDuration": Type("INTERVAL", partial(clock, 6)),
    "NanoDuration": Type("INTERVAL", partial(clock, 9)),
    "Interval": Type("INTERVAL", period),
    "VariableScaleDecimal": Type("DECIMAL", any_decimal),
    "Json": Type("JSON"),
    "Uuid": Type("UUID"),
}
_LITERAL = {
    **dict.fromkeys(["int8", "int16", "int32", "int64"], Type("BIGINT")),
    **dict.fromkeys(["float", "double", "float32", "float64"], Type("DOUBLE")),
    **dict.fromkeys(["struct", "map"], Type("JSON")),
    "boolean": Type("BOOLEAN"),
    "string": Type("VARCHAR"),
    "bytes": Type("BLOB", blob),
}


def type_of(field: Json) -> Type:
    """DECIMAL without digits has as many as its values need."""
    kind, parameters = str(field.get("name")).rpartition(".")[2], field.get("parameters") or {}
    if field.get("type") == "array":
        name, decode = type_of(field["items"])
        name = None if name in (None, "DECIMAL") else "VARCHAR[]" if name == "JSON" else f"{name}[]"
        return Type(name, decode and partial(_each, decode))
    if kind == "Decimal":
        scale = int(parameters["scale"])
        digits = int(parameters.get("connect.decimal.precision", _MOST_DIGITS)) - min(scale, 0)
        name = (
            f"DECIMAL({max(digits, scale)},{max(scale, 0)})"
            if max(digits, scale) <= _MOST_DIGITS
            else "DECIMAL"
        )
        return Type(name, partial(_decimal, parameters["scale"]))
    if kind == "Bits":
        return Type("BIT", partial(_bits, int(parameters.get("length", 1))))
    return _LOGICAL.get(kind) or _LITERAL.get(str(field.get("type")), Type(None))
