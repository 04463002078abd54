"""Tells which expressions give a value whatever their columns hold.

A delta pairs old rows with new ones, and a counter weighs rows that join nothing. So both evaluate
expressions on values that the view's SELECT never meets, and that is safe only for those that cannot fail.
Whatever is not listed here is taken to be able to.
"""

import re
from fractions import Fraction

from ivm.duck.binder import Binder
from ivm.duck.bound import Bound
from ivm.duck.numbers import magnitude, scale

#: What DuckDB applies to both sides before it compares text, intervals, times and bits.
NORMALISERS = re.compile(
    r"lower|strip_accents|nfc_normalize|\w*collate_\w+|normalized_interval|\w+_comparable"
)
COMPARISONS = frozenset(
    ["=", "!=", "<", "<=", ">", ">=", "IS DISTINCT FROM", "IS NOT DISTINCT FROM", "__between"]
)

_TOTAL = COMPARISONS | {
    *("least", "greatest", "hash", "isfinite", "isinf", "isnan", "row", "struct_pack", "struct_extract"),
    *("upper", "length", "trim", "ltrim", "rtrim", "concat", "||", "encode", "md5"),
    *("~~", "!~~", "~~*", "!~~*", "contains", "starts_with", "ends_with", "prefix", "suffix"),
    *("year", "quarter", "month", "day", "hour", "minute", "dayofweek"),
}
_FLOATS = ("FLOAT", "DOUBLE")
#: Types whose names, as `Bound` gives them, lack their parameters.
_PARAMETRISED = ("ENUM", "LIST", "ARRAY", "STRUCT", "TUPLE", "MAP", "UNION")


def may_fail(call: Bound, binder: Binder) -> bool:
    """Whether this call itself, apart from its arguments, can raise an error."""
    if call.tried or call.function in _TOTAL or NORMALISERS.fullmatch(call.function):
        return False
    if call.function == "cast":
        return call.is_json or not _always_casts(call.arguments[0], call.type, binder)
    if call.function in ("%", "//"):
        divisor = call.arguments[1]
        value = (divisor.arguments[0] if divisor.function == "cast" else divisor).value
        return not (isinstance(value, int) and value > 0 and magnitude(call.type) and not scale(call.type))
    return True


def _always_casts(source: Bound, target: str, binder: Binder) -> bool:
    if source.type == "NULL" or target == "VARCHAR":
        return True
    if target in _PARAMETRISED:
        return False
    if isinstance(source.value, str):
        return binder.casts(source.value, target)
    most, room = magnitude(source.type), magnitude(target)
    if most is None:
        return source.type == target or (source.type, target) in (_FLOATS, ("TIMESTAMP", "DATE"))
    if target in (*_FLOATS, "BOOLEAN"):
        return True
    if room is None or scale(source.type) > scale(target):
        return False
    signed = not source.type.startswith(("U", "BOOL"))
    if isinstance(source.value, int):
        most, signed = abs(source.value) + 1, source.value < 0
    fits = Fraction(most, 10 ** scale(source.type)) <= Fraction(room, 10 ** scale(target))
    return fits and not (signed and target.startswith("U"))
