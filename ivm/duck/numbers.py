"""Exact arithmetic on DuckDB's integers and decimals."""

import re

#: The integer types that fit a BIGINT, each with the greatest magnitude of its values.
SMALL_INTEGERS = {
    "TINYINT": 1 << 7,
    "SMALLINT": 1 << 15,
    "INTEGER": 1 << 31,
    "BIGINT": 1 << 63,
    "UTINYINT": 1 << 8,
    "USMALLINT": 1 << 16,
    "UINTEGER": 1 << 32,
}
_MAGNITUDES = SMALL_INTEGERS | {"BOOLEAN": 1, "UBIGINT": 1 << 64, "HUGEINT": 1 << 127}
_DECIMAL = re.compile(r"DECIMAL\((\d+),(\d+)\)")
_MAX_DIGITS = 38


def magnitude(kind: str) -> int | None:
    """A bound on the values of an exact number type, without its decimal point; None for any other type."""
    decimal = _DECIMAL.fullmatch(kind)
    return 10 ** int(decimal[1]) if decimal else _MAGNITUDES.get(kind)


def scale(kind: str) -> int:
    decimal = _DECIMAL.fullmatch(kind)
    return int(decimal[2]) if decimal else 0


def unscaled(value: str, kind: str, target: str) -> str:
    """An exact number without its decimal point, as an integer type that it fits."""
    if digits := scale(kind):
        needed = (magnitude(kind) or 0) * 10**digits
        if needed <= 10**18:
            value = f"CAST({value} AS DECIMAL(18,{digits})) * {10**digits}"
        elif needed <= 10**_MAX_DIGITS:
            value = f"CAST({value} AS DECIMAL({_MAX_DIGITS},{digits})) * {10**digits}"
        else:
            value = f"replace(CAST({value} AS VARCHAR), '.', '')"
    return f"CAST({value} AS {target})"


def rescaled(total: str, kind: str) -> str:
    """The inverse of `unscaled`, in the type that SUM gives."""
    if not kind.startswith("DECIMAL"):
        return total
    whole = f"CAST({total} AS DECIMAL({_MAX_DIGITS},0))"
    if not (digits := scale(kind)):
        return whole
    return f"{whole} * CAST('0.{'1'.zfill(digits)}' AS DECIMAL({digits},{digits}))"
