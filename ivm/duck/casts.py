"""SQL that casts a change's value to its column's type, and SQL that tells whether anything was lost."""

import re
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

_SIGNED_BITS = {"TINYINT": 8, "SMALLINT": 16, "INTEGER": 32, "BIGINT": 64}
_INTEGER = re.compile(r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|BIGNUM")
_DECIMAL = re.compile(r"DECIMAL\(\d+, ?(\d+)\)")
_NESTED = re.compile(r"(STRUCT|MAP|UNION|TUPLE)\(.*|.*\]", re.DOTALL)
#: Spellings that always cast exactly.
_PLAIN_TEXT = {
    "INTEGER": r"^-?\d{1,9}$",
    "BIGINT": r"^-?\d{1,18}$",
    "DOUBLE": r"^-?\d{1,15}(\.\d+)?$",
    "DATE": r"^\d{4}-((0[1-9]|1[0-2])-(0[1-9]|1\d|2[0-8])|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31)$",
}
_TEXT = ("VARCHAR", "JSON")
_MOMENTS = ("DATE", "TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS")


class Cast(NamedTuple):
    """Neither expression can fail to bind or to run."""

    value: str
    #: True where the value cannot be cast, or not exactly. None if that never happens.
    lossy: str | None


def cast(column: str, source: str, target: str) -> Cast:
    if source == target:
        return Cast(column, None)
    if target == "VARCHAR" or source == '"NULL"':
        return Cast(f"CAST({column} AS {target})", None)
    if target != "JSON" and (_NESTED.fullmatch(source) or _NESTED.fullmatch(target)):
        # Structs with different fields do not bind, and TRY_CAST would put NULLs inside a list.
        if source in _TEXT:
            value, kept = _nested_from_text(column, target), _keeps_list(column, target)
        else:
            value = _through_text(column, target)
            kept = f"{_through_text(value, source)} IS NOT DISTINCT FROM {column}"
    else:
        value = f"TRY_CAST({column} AS {target})"
        is_text = source in _TEXT
        kept = _keeps_text(column, value, target) if is_text else _keeps(column, value, source, target)
    return Cast(value, f"({column} IS NOT NULL AND ({value} IS NULL OR NOT coalesce({kept}, false)))")


def is_plain(source: str, target: str) -> bool:
    """Whether a value that fits is read alike from its text as either type."""
    return source == target or bool(_INTEGER.fullmatch(source) and _INTEGER.fullmatch(target))


def fits(values: pa.ChunkedArray, target: str) -> bool:
    """Whether these are plainly of that type, which is quicker to see here than by SQL."""
    if pa.types.is_string(values.type) and target in _PLAIN_TEXT:
        return bool(pc.all(pc.match_substring_regex(values, _PLAIN_TEXT[target]), min_count=0).as_py())
    if not pa.types.is_integer(values.type) or target not in _SIGNED_BITS:
        return False
    limit = 1 << (_SIGNED_BITS[target] - 1)
    return all(end is None or -limit <= end < limit for end in pc.min_max(values).as_py().values())


def _keeps(column: str, value: str, source: str, target: str) -> str:
    if target == "JSON" or (_INTEGER.fullmatch(source) and _INTEGER.fullmatch(target)):
        return "true"
    back = f"TRY_CAST({value} AS {source}) = {column}"
    if (source, target) == ("DOUBLE", "FLOAT"):  # 0.1 is as good a FLOAT as it is a DOUBLE
        return f"({back} OR {_through_text(value, source)} = {column})"
    return back


def _keeps_text(text: str, value: str, target: str) -> str:
    """DuckDB rounds digits and drops times of day when it reads text."""
    decimal = _DECIMAL.fullmatch(target)
    if decimal or _INTEGER.fullmatch(target):
        places = decimal[1] if decimal else 0
        return rf"""CASE
            WHEN {text} = CAST({value} AS VARCHAR) THEN true
            WHEN regexp_matches({text}, '^[^xX]*[eE]')
                THEN TRY_CAST({text} AS DOUBLE) = TRY_CAST({value} AS DOUBLE)
            ELSE NOT regexp_matches(replace({text}, '_', ''), '\.\d{{{places}}}0*[1-9]') END"""
    if target in ("FLOAT", "DOUBLE"):
        return rf"""(NOT regexp_full_match({text}, '\s*[+-]?\d{{1,38}}\s*')
            OR TRY_CAST({text} AS HUGEINT) = TRY_CAST({value} AS HUGEINT))"""
    if target in _MOMENTS:
        return f"coalesce(TRY_CAST({text} AS TIMESTAMP_NS) = TRY_CAST({value} AS TIMESTAMP_NS), true)"
    return "true"


def _nested_from_text(text: str, target: str) -> str:
    """DuckDB's own spelling of a list has other escapes than JSON's, and would read "\\n" as "n"."""
    has_escapes = f"contains({text}, chr(92)) AND json_valid({text})"
    from_json = f"TRY(CAST(CAST({text} AS JSON) AS {target}))"
    return f"CASE WHEN {has_escapes} THEN {from_json} ELSE {_through_text(text, target)} END"


def _keeps_list(text: str, target: str) -> str:
    """The numbers of a list are rounded too."""
    item, bracket, sizes = target.partition("[")
    if not (_INTEGER.fullmatch(item) or _DECIMAL.fullmatch(item)):
        return "true"
    fractions = f"DOUBLE{bracket}{sizes}"
    value = _through_text(_nested_from_text(text, target), fractions)
    return f"{value} IS NOT DISTINCT FROM {_nested_from_text(text, fractions)}"


def _through_text(value: str, type: str) -> str:
    return f"TRY(CAST(CAST({value} AS VARCHAR) AS {type}))"
