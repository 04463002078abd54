"""The settings that change what a query means, and the calls that depend on the time zone."""

import re

from ivm.duck.binder import Binder
from ivm.duck.bound import Bound

#: They change what operators, functions and ORDER BY do.
EXPRESSION_SETTINGS = (
    "default_null_order",
    "default_order",
    "error_on_division_by_zero",
    "ieee_floating_point_ops",
    "old_implicit_casting",
)
#: These act on the text as it is parsed, and only on these tokens. Stored SQL is parsed once and for all.
PARSER_SETTINGS = {"integer_division": {"/"}, "regex_match_operator_semantics": {"~", "!~", "~*", "!~*"}}
MEANING_SETTINGS = ("default_collation", *EXPRESSION_SETTINGS, *PARSER_SETTINGS)
UTC_NAMES = ("UTC", "Etc/UTC", "GMT", "Etc/GMT")
#: They may read a date in the calendar that is set.
BY_CALENDAR = ("timezone", "make_timestamptz", "time_bucket", "strptime", "try_strptime", "cast")

_LOCAL_CLOCKS = ("current_date", "today", "current_localtimestamp")
#: They write a TIMESTAMPTZ as text, or read one, though DuckDB's catalog does not say so.
_WRITE_TEXT = re.compile(r"json_(array|object|quote)|(\w+_)?to_json")
_READ_TEXT = re.compile(r"(from_json|json_transform)(_strict)?")
ZONED = frozenset({"TIMESTAMP WITH TIME ZONE", "TIMESTAMPTZ_NS"})
TIMETZ = "TIME WITH TIME ZONE"
_WITH_OFFSET = re.compile(r".*:\d\d(\.\d+)? ?(Z|UTC|[-+]\d\d(:?\d\d)?)|-?infinity", re.IGNORECASE)
_CLOCK_UNITS = re.compile(r"( ?-?[\d.]+ ?(hour|minute|min|second|millisecond|microsecond)s?)+", re.IGNORECASE)
_CLOCK_INTERVALS = ("to_hours", "to_minutes", "to_seconds", "to_milliseconds", "to_microseconds")


def in_zone(call: Bound, binder: Binder) -> bool:
    """Whether the call's result depends on the time zone."""
    name, types = call.function, [argument.type for argument in call.arguments]
    zoned = not ZONED.isdisjoint(types)
    if name == "cast":
        return _cast_needs_zone(call)
    if name in _LOCAL_CLOCKS:
        return True
    if name in ("+", "-", "add", "subtract"):
        return zoned and not any(map(_is_clock_interval, call.arguments))
    if _WRITE_TEXT.fullmatch(name):
        depends = any(map(_has_zoned, call.arguments))
    elif _READ_TEXT.fullmatch(name):
        depends = _has_zoned(call)
    elif name in ("strptime", "try_strptime"):
        formats = call.arguments[-1].arguments if types[-1] == "LIST" else ()
        depends = _has_zoned(call) and any("%z" not in str(each.value).lower() for each in formats)
    elif name == "make_timestamptz":
        depends = len(types) == 6
    elif name == "timezone":
        depends = zoned and len(types) == 1
    else:
        depends = zoned and not (name == "time_bucket" and types[-1] == "VARCHAR")
        depends = depends and any(function.partly_unstable for function in binder.built_in(call))
    return depends


def takes_todays_offset(call: Bound, zone: str | None) -> bool:
    """Whether it gives a time of day the offset that a zone has now. `zone` is the view's."""
    types = [argument.type for argument in call.arguments]
    if call.function == "timezone" and types == ["VARCHAR", TIMETZ]:
        return call.arguments[0].value not in UTC_NAMES
    is_local = call.function == "cast" and call.type == TIMETZ and types[0] not in ZONED
    return is_local and _cast_needs_zone(call) and zone not in UTC_NAMES


def _has_zoned(bound: Bound) -> bool:
    return bool(({bound.type} | bound.nested) & ZONED)


def _cast_needs_zone(cast: Bound) -> bool:
    [source] = cast.arguments
    if source.type == "NULL" or (isinstance(source.value, str) and _WITH_OFFSET.fullmatch(source.value)):
        return False
    before, after = ({path[:-1] for path in side.fields if path[-1] in ZONED} for side in (source, cast))
    if "TUPLE" in (source.type, cast.type):  # its fields have no names
        return bool(before) != bool(after)
    return before != after or (cast.type == TIMETZ and source.type != cast.type)


def _is_clock_interval(bound: Bound) -> bool:
    """Whether it is an interval without days or months, which alone is as long in every time zone."""
    if bound.function == "cast":
        text = bound.arguments[0].value
        return bound.type == "INTERVAL" and isinstance(text, str) and bool(_CLOCK_UNITS.fullmatch(text))
    has_no_days = isinstance(bound.value, tuple) and bound.value[:2] == (0, 0)
    return has_no_days or bound.function in _CLOCK_INTERVALS
