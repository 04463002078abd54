"""PostgreSQL's types as DuckDB's, and its text for a value as something that DuckDB reads alike."""

import json
import re
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from ivm.errors import ChangeError, shown

#: Each type's kin in DuckDB, and in Arrow if Arrow reads its usual text, which is quicker and needs no check.
_KIN: dict[str, tuple[str, pa.DataType | None]] = {
    "bool": ("BOOLEAN", None),
    "int2": ("SMALLINT", pa.int16()),
    "int4": ("INTEGER", pa.int32()),
    "int8": ("BIGINT", pa.int64()),
    "oid": ("UINTEGER", pa.uint32()),
    "float4": ("FLOAT", pa.float32()),
    "float8": ("DOUBLE", pa.float64()),
    "date": ("DATE", pa.date32()),
    "timestamp": ("TIMESTAMP", pa.timestamp("us")),
    "timestamptz": ("TIMESTAMP WITH TIME ZONE", pa.timestamp("us", "UTC")),
    "time": ("TIME", None),
    "timetz": ("TIME WITH TIME ZONE", None),
    "interval": ("INTERVAL", None),
    "uuid": ("UUID", None),
    "bytea": ("BLOB", None),
    "json": ("JSON", None),
    "jsonb": ("JSON", None),
}
_BEFORE_CHRIST = [(r"^(\S+)(.*) BC$", r"\1 (BC)\2")]
#: Patterns, and what DuckDB has in their place.
_RESPELLINGS = {
    **dict.fromkeys(["date", "timestamp", "timestamptz"], _BEFORE_CHRIST),
    "bytea": [(r"^\\x", ""), ("(..)", r"\\x\1")],
    "interval": [(r"\+", "")],
}
#: A numeric that does not say how many digits it has.
_ANY_NUMERIC = "DECIMAL(38,9)"
_MOST_DIGITS = 38
_HEADER = 4
_DECIMAL = re.compile(r"DECIMAL\((\d+),(\d+)\)")
_ARRAY_PART = re.compile(r'[{}]|"((?:[^"\\]|\\.)*)"|[^,{}]+', re.DOTALL)


class Kind(NamedTuple):
    """A column's type, without its domains."""

    #: That of its elements if it is an array. Empty for one that is not built in.
    name: str
    modifier: int
    dimensions: int

    @property
    def local(self) -> str:
        """
        >>> Kind("numeric", (12 << 16 | 2) + 4, 1).local, Kind("inet", -1, 0).local
        ('DECIMAL(12,2)[]', 'VARCHAR')
        """
        element = _decimal(self.modifier) if self.name == "numeric" else _KIN.get(self.name, ["VARCHAR"])[0]
        return ("VARCHAR" if element == "JSON" and self.dimensions else element) + "[]" * self.dimensions


def converted(text: pa.Array, kind: Kind, type: str) -> pa.Array:
    """For a column of this type of DuckDB's. One of text gets PostgreSQL's own."""
    if type == "VARCHAR":
        return text
    if kind.dimensions:
        return _arrays(text, kind, type)
    kin, own = _KIN.get(kind.name, ("", None))
    if decimal := _DECIMAL.fullmatch(type):
        kin, own = type, pa.decimal128(int(decimal[1]), int(decimal[2]))
    if kin == type and own is not None and (kind.name != "numeric" or type == kind.local != _ANY_NUMERIC):
        with suppress(pa.ArrowInvalid):
            return text.cast(own)
    for pattern, replacement in _RESPELLINGS.get(kind.name, ()):
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _decimal(modifier: int) -> str:
    if modifier < _HEADER:
        return _ANY_NUMERIC
    digits, scale = (modifier - _HEADER) >> 16, (((modifier - _HEADER) & 0x7FF) ^ 0x400) - 0x400
    digits, scale = max(digits - min(scale, 0), scale), max(scale, 0)
    return f"DECIMAL({digits},{scale})" if digits <= _MOST_DIGITS else "VARCHAR"


def _arrays(text: pa.Array, kind: Kind, type: str) -> pa.Array:
    depth = type.count("[")
    lists = []
    for row, value in enumerate(text.to_pylist()):
        try:
            lists.append(value and _parsed(value, kind, depth))
        except ValueError:
            cause = f"the array {shown(value)} does not start at 1, or has other dimensions than type {type}"
            raise ChangeError(row, cause) from None
    if type == "VARCHAR" + "[]" * depth:
        nested = pa.string()
        for _ in range(depth):
            nested = pa.list_(nested)
        return pa.array(lists, nested)
    return pa.array([None if each is None else json.dumps(each) for each in lists], pa.string())


def _parsed(text: str, kind: Kind, depth: int) -> list[Any]:
    r"""
    >>> _parsed(r'{{a,"b,\"c"},{NULL,"NULL"}}', Kind("text", -1, 2), 2)
    [['a', 'b,"c'], [None, 'NULL']]
    """
    open: list[list[Any]] = [[]]
    for part in _ARRAY_PART.finditer(text):
        if part[0] == "{":
            open[-1].append([])
            open.append(open[-1][-1])
        elif part[0] == "}":
            open.pop()
        elif len(open) != depth + 1:
            raise ValueError
        elif part[0] == "NULL":
            open[-1].append(None)
        else:
            value = part[0] if part[1] is None else re.sub(r"(?s)\\(.)", r"\1", part[1])
            for pattern, replacement in _RESPELLINGS.get(kind.name, ()):
                value = re.sub(pattern, replacement, value)
            open[-1].append(value)
    return list(open[0][0])
