"""PostgreSQL's types: which is kin to each of DuckDB's, and their values in text and in binary.

Towards a client a value goes through `show` or `pack`. From a client, `unpack` makes text of the binary
form, and `parse` makes of the text what DuckDB is given.
"""

import json
import math
import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

import numpy as np
from duckdb.sqltypes import DuckDBPyType

from ivm.errors import shown
from ivm.server import times
from ivm.server.sqlstate import Failure

_ARRAY_ITEM = re.compile(r'\s*(?:"((?:[^"\\]|\\.)*)"|((?:[^"\\,{}]|\\.)+?))\s*(?:,(?!$)|$)', re.DOTALL)
_NEEDS_QUOTES = re.compile(r'[\s"\\,{}]|^$|^null$', re.IGNORECASE).search
_SPECIAL_NUMBERS = {0xC000: "NaN", 0xD000: "Infinity", 0xF000: "-Infinity"}
_TRUTH = dict.fromkeys(["t", "true", "y", "yes", "on", "1"], True)
_TRUTH |= dict.fromkeys(["f", "false", "n", "no", "off", "0"], False)
_NEGATIVE = 0x4000
_INT = struct.Struct("!i")


@dataclass(frozen=True)
class Type:
    name: str
    oid: int
    array_oid: int
    #: What a parameter of this type is cast to. Empty where DuckDB decides.
    cast: str = ""
    size: int = -1
    show: Callable[[Any], str] = str
    pack: Callable[[Any], bytes] = lambda value: str(value).encode()
    unpack: Callable[[bytes], str] = bytes.decode
    parse: Callable[[str], Any] = str
    modifier: int = -1


def pack_fields(values: list[bytes | None]) -> bytes:
    """Values with their lengths, as in a row or an array."""
    return b"".join([b"\xff\xff\xff\xff" if v is None else _INT.pack(len(v)) + v for v in values])


def unpack_fields(read: Callable[[int], bytes], count: int) -> Iterator[bytes | None]:
    for _ in range(count):
        [length] = _INT.unpack(read(4))
        value = None if length == -1 else read(max(length, 0))
        if value is not None and len(value) != length:
            raise ValueError("a value is cut short")
        yield value


def _fixed(name: str, oid: int, array_oid: int, cast: str, code: str, **rest: Any) -> Type:
    layout = struct.Struct("!" + code)
    rest.setdefault("unpack", lambda data: repr(layout.unpack(data)[0]))
    return Type(name, oid, array_oid, cast, layout.size, pack=layout.pack, **rest)


def _show_float(value: float, digits: Callable[[float], str] = repr) -> str:
    if math.isfinite(value):
        return digits(value).removesuffix(".0")
    return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"


def _parse_bool(text: str) -> bool:
    return _TRUTH[text.strip().lower()]


def _parse_bytes(text: str) -> bytes:
    if text.startswith("\\x"):
        return bytes.fromhex(text[2:])
    return re.sub(rb"\\(\\|[0-3][0-7]{2})?", _escaped_byte, text.encode())


def _escaped_byte(found: re.Match[bytes]) -> bytes:
    return b"\\" if found[1] == b"\\" else bytes([int(found[1] or b"", 8)])


def _show_number(value: Decimal | int | str) -> str:
    return f"{value:f}" if isinstance(value, Decimal) else str(value)


def _pack_number(value: Decimal | int | str) -> bytes:
    """Digits in base 10,000, after the place of the first, the sign and the scale."""
    text = _show_number(value)
    whole, _, fraction = text.lstrip("-").partition(".")
    whole = "0" * (-len(whole) % 4) + whole
    digits = whole + fraction + "0" * (-len(fraction) % 4)
    groups = [int(digits[at : at + 4]) for at in range(0, len(digits), 4)]
    used = [at for at, group in enumerate(groups) if group]
    groups, weight = (groups[used[0] : used[-1] + 1], len(whole) // 4 - 1 - used[0]) if used else ([], 0)
    sign = _NEGATIVE * text.startswith("-")
    return struct.pack(f"!HhHH{len(groups)}H", len(groups), weight, sign, len(fraction), *groups)


def _unpack_number(data: bytes) -> str:
    count, weight, sign, scale = struct.unpack_from("!HhHH", data)
    groups = struct.unpack(f"!{count}H", data[8:])
    if sign in _SPECIAL_NUMBERS:
        return _SPECIAL_NUMBERS[sign]
    if sign not in (0, _NEGATIVE) or any(group > 9999 for group in groups):
        raise ValueError
    digits = "".join(f"{group:04}" for group in groups) or "0"
    number = Decimal(f"{'-' * bool(sign)}{digits}E{4 * (weight + 1 - count)}")
    return f"{number:.{scale}f}"


def _parse_number(text: str) -> Decimal | int | str:
    """DuckDB would round a Decimal of over 38 digits to a DOUBLE. As text it is cast to what is needed."""
    number = Decimal(text)
    if not number.is_finite():
        return text
    _, digits, exponent = number.as_tuple()
    assert isinstance(exponent, int)
    if exponent >= 0 and len(digits) + exponent <= 39 and -(2**127) <= int(number) < 2**128:
        return int(number)
    return number if exponent < 0 and max(len(digits), -exponent) <= 38 else text


def _unpack_jsonb(data: bytes) -> str:
    if data[:1] != b"\x01":
        raise ValueError
    return data[1:].decode()


def _parse_interval(text: str) -> str:
    """DuckDB takes no plus signs. psycopg writes `1 day, 0:00:01`, and psycopg2 `1 days 0.5 seconds`."""
    return text.replace("+", "").replace(",", "")


BOOL = _fixed("bool", 16, 1000, "BOOLEAN", "?", show=lambda value: "ft"[value], parse=_parse_bool)
INT2 = _fixed("int2", 21, 1005, "SMALLINT", "h", parse=int)
INT4 = _fixed("int4", 23, 1007, "INTEGER", "i", parse=int)
INT8 = _fixed("int8", 20, 1016, "BIGINT", "q", parse=int)
OID = _fixed("oid", 26, 1028, "BIGINT", "I", parse=int)
# Floats stay text until DuckDB casts them, because it takes Python's NaN for NULL.
FLOAT4 = _fixed(
    "float4", 700, 1021, "FLOAT", "f", show=partial(_show_float, digits=lambda v: str(np.float32(v)))
)
FLOAT8 = _fixed("float8", 701, 1022, "DOUBLE", "d", show=_show_float)
NUMERIC = Type("numeric", 1700, 1231, "", -1, _show_number, _pack_number, _unpack_number, _parse_number)
TEXT = Type("text", 25, 1009)
JSON = Type("json", 114, 199, "JSON")
JSONB = Type("jsonb", 3802, 3807, "JSON", unpack=_unpack_jsonb)
BYTEA = Type(
    "bytea", 17, 1001, "BLOB", -1, lambda v: "\\x" + v.hex(), bytes, lambda v: "\\x" + v.hex(), _parse_bytes
)
GUID = Type("uuid", 2950, 2951, "UUID", 16, str, lambda v: UUID(str(v)).bytes, lambda v: str(UUID(bytes=v)))
DATE = Type(
    "date",
    1082,
    1182,
    "DATE",
    4,
    times.date_text,
    times.pack_date,
    times.unpack_date,
    times.moment_for_duckdb,
)
TIME = _fixed(
    "time", 1083, 1183, "TIME", "q",
    show=times.time_text, unpack=lambda data: times.time_text(*struct.unpack("!q", data)),
)  # fmt: skip
TIMETZ = Type("timetz", 1266, 1270, "TIMETZ", 12, str, times.pack_zoned_time, times.unpack_zoned_time)
TIMESTAMP = Type(
    "timestamp", 1114, 1115, "TIMESTAMP", 8,
    times.timestamp_text, times.pack_timestamp, times.unpack_timestamp, times.moment_for_duckdb,
)  # fmt: skip
TIMESTAMPTZ = replace(
    TIMESTAMP, name="timestamptz", oid=1184, array_oid=1185, cast="TIMESTAMPTZ",
    unpack=partial(times.unpack_timestamp, zone=UTC),
)  # fmt: skip
INTERVAL = Type(
    "interval", 1186, 1187, "INTERVAL", 16,
    times.interval_text, times.pack_interval, times.unpack_interval, _parse_interval,
)  # fmt: skip

#: By the id of DuckDB's type.
KIN = {
    "boolean": BOOL,
    **dict.fromkeys(["tinyint", "utinyint", "smallint"], INT2),
    **dict.fromkeys(["usmallint", "integer"], INT4),
    **dict.fromkeys(["uinteger", "bigint"], INT8),
    **dict.fromkeys(["ubigint", "hugeint", "uhugeint", "bignum", "decimal"], NUMERIC),
    "float": FLOAT4,
    "double": FLOAT8,
    "blob": BYTEA,
    "uuid": GUID,
    "date": DATE,
    **dict.fromkeys(["time", "time_ns"], TIME),
    "time with time zone": TIMETZ,
    **dict.fromkeys(["timestamp", "timestamp_s", "timestamp_ms", "timestamp_ns"], TIMESTAMP),
    **dict.fromkeys(["timestamp with time zone", "timestamptz_ns"], TIMESTAMPTZ),
    "interval": INTERVAL,
}
LISTS, RECORDS = ("list", "array"), ("struct", "tuple", "map")
#: Types that Python or Arrow would garble. DuckDB is asked for their text, and that of what holds them.
_AS_TEXT = {"bignum", "bit", "time with time zone", "variant", "geometry", "union", "type"}


def array_of(item: Type) -> Type:
    def show(values: list[Any]) -> str:
        return "{" + ",".join(["NULL" if v is None else _quoted(item.show(v)) for v in values]) + "}"

    def pack(values: list[Any]) -> bytes:
        head = struct.pack("!iiI", bool(values), None in values, item.oid)
        fields = pack_fields([None if value is None else item.pack(value) for value in values])
        return head + struct.pack("!ii", len(values), 1) + fields if values else head

    def unpack(data: bytes) -> str:
        dimensions, _, _ = struct.unpack_from("!iiI", data)
        if dimensions not in (0, 1):
            raise ValueError
        rest = memoryview(data)[20:]

        def read(count: int) -> bytes:
            nonlocal rest
            taken, rest = rest[:count], rest[count:]
            return bytes(taken)

        fields = unpack_fields(read, _INT.unpack_from(data, 12)[0] if dimensions else 0)
        return "{" + ",".join(["NULL" if v is None else _quoted(item.unpack(v)) for v in fields]) + "}"

    def parse(text: str) -> list[Any]:
        return [None if each is None else item.parse(each) for each in split_array(text)]

    cast = f"{item.cast}[]" if item.cast else ""
    return Type(f"_{item.name}", item.array_oid, 0, cast, -1, show, pack, unpack, parse, item.modifier)


def as_text(kind: Type) -> Type:
    return replace(TEXT, show=kind.show, pack=lambda value: kind.show(value).encode())


def split_array(text: str) -> list[str | None]:
    """
    >>> split_array('{a, "b,c",NULL,"NULL"}')
    ['a', 'b,c', None, 'NULL']
    """
    text = text.strip()
    if text[:1] + text[-1:] != "{}":
        raise ValueError
    inner, position = text[1:-1].strip(), 0
    items: list[str | None] = []
    while position < len(inner):
        if not (found := _ARRAY_ITEM.match(inner, position)):
            raise ValueError
        is_null = found[1] is None and found[2].upper() == "NULL"
        items.append(None if is_null else re.sub(r"(?s)\\(.)", r"\1", found[1] or found[2] or ""))
        position = found.end()
    return items


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"' if _NEEDS_QUOTES(text) else text


SCALARS = [*dict.fromkeys(KIN.values()), TEXT, JSON, JSONB, OID]
SCALARS += [Type("varchar", 1043, 1015), Type("bpchar", 1042, 1014), Type("name", 19, 1003)]
BY_OID = {each.oid: each for scalar in SCALARS for each in (scalar, array_of(scalar))}


def read(kind: Type, value: str | bytes) -> Any:
    """What DuckDB is given for a client's value: text, or bytes in the binary form."""
    try:
        return kind.parse(value if isinstance(value, str) else kind.unpack(value))
    except (ValueError, KeyError, ArithmeticError, struct.error):
        if isinstance(value, str):
            raise Failure("22P02", f"invalid input for type {kind.name}: {shown(value)}") from None
        raise Failure("22P03", f"invalid binary input for type {kind.name}") from None


def parts(duck: DuckDBPyType) -> list[DuckDBPyType]:
    """The types directly within a list, a struct or a map."""
    children = duck.children if duck.id in LISTS + RECORDS else []
    return [child for _, child in children if isinstance(child, DuckDBPyType)]


def ids_within(duck: DuckDBPyType) -> set[str]:
    return {duck.id}.union(*map(ids_within, parts(duck)))


def needs_text(duck: DuckDBPyType) -> bool:
    return not _AS_TEXT.isdisjoint(ids_within(duck))


def kin(duck: DuckDBPyType, zone: tzinfo = UTC) -> Type:
    """The type in which a client gets DuckDB's. What PostgreSQL has no type for is JSON, or else text."""
    name = duck.id
    if name == "decimal":
        precision, scale = (int(str(number)) for _, number in duck.children)
        return replace(NUMERIC, modifier=(precision << 16 | scale) + 4)
    if name in KIN:
        is_zoned = KIN[name] is TIMESTAMPTZ
        return replace(TIMESTAMPTZ, show=partial(times.timestamp_text, zone=zone)) if is_zoned else KIN[name]
    if name not in LISTS + RECORDS or needs_text(duck):
        return JSON if str(duck) == "JSON" else TEXT
    if name in LISTS and parts(duck)[0].id not in LISTS:
        return array_of(kin(parts(duck)[0], zone))
    show = _json_writer(duck, zone)
    return replace(JSON, show=show, pack=lambda value: show(value).encode())


def _json_writer(duck: DuckDBPyType, zone: tzinfo) -> Callable[[Any], str]:
    """A list or a tuple is a sequence, a struct a sequence of its fields, and a map one of pairs."""
    inner = [_json_writer(part, zone) for part in parts(duck)]
    own = TEXT if inner or duck.id in RECORDS else kin(duck, zone)
    names = [_json_string(name) for name, _ in duck.children] if duck.id == "struct" else []

    def write(value: Any) -> str:
        if value is None:
            return "null"
        if duck.id in LISTS:
            return f"[{','.join(map(inner[0], value))}]"
        if duck.id == "map":
            keys = [key if (key := inner[0](k))[0] == '"' else _json_string(key) for k, _ in value]
            return "{" + ",".join(f"{k}:{inner[1](v)}" for k, (_, v) in zip(keys, value, strict=True)) + "}"
        if duck.id in RECORDS:
            fields = [each(field) for each, field in zip(inner, value, strict=True)]
            if duck.id == "tuple":
                return f"[{','.join(fields)}]"
            return "{" + ",".join(f"{name}:{field}" for name, field in zip(names, fields, strict=True)) + "}"
        if own is BOOL:
            return json.dumps(value)
        is_number = isinstance(value, int | float | Decimal) and own.parse is not times.moment_for_duckdb
        is_bare = own is JSON or (is_number and own is not TIME and math.isfinite(value))
        return own.show(value) if is_bare else _json_string(own.show(value))

    return write


def _json_string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
