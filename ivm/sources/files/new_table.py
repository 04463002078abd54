"""The types of a new table's columns. Text gets a type only if that keeps different values different."""

import re
from collections.abc import Collection
from dataclasses import replace
from decimal import Decimal
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ivm.errors import InputError
from ivm.sources.files import roles
from ivm.sources.files.batch import Batch, Options, first, shown
from ivm.sources.files.names import edge_names
from ivm.sources.files.numbers import Numbers, all_match, are_numbers, decimal_mark
from ivm.sources.files.times import Times

Values: TypeAlias = pa.ChunkedArray

#: 007 and +7 are no integers, and 1e5 may be a hash.
_INTEGER = r"0|-?[1-9]\d*"
_FRACTION = r"-?(0|[1-9]\d{0,14})|-?(0|[1-9]\d{0,14})(\.\d+([eE][-+]?\d\d?)?|[eE][-+]\d\d?)"
_ISO_DATE = r"\d{4}-\d\d-\d\d"
_CLOCK = r"[ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?"
_MOMENT = f"{_ISO_DATE}({_CLOCK})?"
#: The spellings of each type beyond the integers, narrowest type first, and Arrow's name for it.
_SPELLINGS = {
    "DOUBLE": (_FRACTION, pa.float64()),
    "BOOLEAN": ("(?i)true|false", pa.bool_()),
    "DATE": (_ISO_DATE, pa.date32()),
    "TIMESTAMP": (_MOMENT, pa.timestamp("us")),
    "TIMESTAMPTZ": (rf"{_ISO_DATE}{_CLOCK}(Z|[-+]\d\d(:?\d\d)?)", pa.timestamp("us", "UTC")),
}
_FIGURE = r"[-+]?\p{Sc}?\d[-\d.,:'’ \x{a0}\x{202f}]*\p{Sc}?"
_INTEGERS = {"BIGINT", "HUGEINT"}
_OTHER_DATE = (
    r"(?i)([a-z]{3,9},? )?(\d{4}[-/.]\d\d?[-/.]\d\d?"
    r"|(\d\d?|[a-z]{3,9})[-/. ]+(\d\d?|[a-z]{3,9})[-/., ]+\d{4})"
    r"([ ,T]+\d\d?:.*)?"
)
_WITH_EXPONENT = r"[-+]?[0-9]+\.?[0-9]*[eE][-+]?[0-9][0-9]?"
_CENTS = 2
#: The digits of DuckDB's decimals of 64 and of 128 bits.
_NARROW_DIGITS, _WIDE_DIGITS = 18, 38


def typed(batch: Batch, money: Collection[int], options: Options) -> tuple[pa.Table, list[str | None]]:
    """All rows of a file, with text as DuckDB reads it, and each column's type. None keeps the file's own."""
    names = batch.table.column_names
    ends = () if batch.declared else edge_names(names) or ((0, 1) if len(names) == 2 else ())
    columns, types = batch.table.columns, list[str | None]([None] * len(names))
    for index, column in enumerate(columns):
        if index in money:
            columns[index], types[index] = _money(batch, index, options)
        elif declared := (batch.declared or {}).get(names[index]):
            types[index] = _any_decimal(batch, index, options) if declared == "DECIMAL" else declared
        elif roles.is_text(column.type) and not batch.typed:
            columns[index], types[index] = _column(batch, index, options)
    # The ends of an edge get one type: joined to an integer, '007' would match 7.
    found = {types[index] for index in ends} - {None}
    texts = (columns[index] for index in ends if types[index] == "VARCHAR")
    if found == _INTEGERS:
        for index in ends:
            types[index] = "HUGEINT"
    elif found & _INTEGERS and any(
        pc.any(_matches(text, r"\s*[-+]?[\d._eE]*\d\.?\s*")).as_py() for text in texts
    ):
        for index in ends:
            columns[index], types[index] = batch.table.column(index), "VARCHAR"
    return pa.table(columns, names=names), types


def _any_decimal(batch: Batch, index: int, options: Options) -> str:
    try:
        return _money(batch, index, replace(options, decimal="."))[1]
    except InputError:  # too many digits
        return "VARCHAR"


def _column(batch: Batch, index: int, options: Options) -> tuple[Values, str]:
    values = batch.table.column(index)
    if values.null_count == len(values):
        return values, "VARCHAR"
    mark = decimal_mark(options.decimal)
    if mark is not None and are_numbers(values, mark):
        numbers = Numbers(mark).respelled(batch, index)
        if type := _type(numbers, merging=True):
            return numbers, type
    elif (type := _type(values)) and not (type == "DOUBLE" and mark == ","):
        if type == "DOUBLE":
            Numbers(None).respelled(batch, index)  # refuses a point that may separate thousands
        return values, type
    if _is_dated(values, options.time_format):
        return _dates(batch, index, options)
    _tell_why_text(batch, index, options)
    return values, "VARCHAR"


def _type(values: Values, *, merging: bool = False) -> str | None:
    """1.1 and 1.10 may be two versions, so they get a type only if `merging` them is known to be right."""
    if _all(values, _INTEGER):
        if roles.cast(values, pa.int64()) is not None:
            return "BIGINT"
        long = values.filter(pc.greater(pc.binary_length(values), _WIDE_DIGITS)).to_pylist()
        return "HUGEINT" if all(len(word) < 50 and -(2**127) <= int(word) < 2**127 for word in long) else None
    for type, (spelling, own) in _SPELLINGS.items():
        if _all(values, spelling) and (cast := roles.cast(words := pc.unique(values), own)) is not None:
            cast = pc.add(cast, 0.0) if type == "DOUBLE" else cast  # -0.0 is 0.0
            return type if merging or len(pc.unique(cast)) == len(words) else None
    return None


def _money(batch: Batch, index: int, options: Options) -> tuple[Values, str]:
    """A decimal with as many places as the amounts have."""
    written = roles.as_text(batch, index)
    mark = options.decimal if roles.is_text(batch.table.column(index).type) else "."
    table = batch.table.set_column(index, batch.table.column_names[index], written)
    values = Numbers(mark, money=True).respelled(replace(batch, table=table), index)
    if pc.any(_matches(values, _WITH_EXPONENT)).as_py():
        words = values.to_pylist()
        plain = [f"{Decimal(word):f}" if re.fullmatch(_WITH_EXPONENT, word or "") else word for word in words]
        values = pa.chunked_array([plain], pa.string())
    parts = pc.extract_regex(values, r"^[-+]?(?:0*(?P<whole>\d*)\.?(?P<places>\d*?)0*)$")
    is_amount = pc.and_(parts.is_valid(), pc.match_substring_regex(values, r"\d"))
    if (row := first(pc.and_not(values.is_valid(), is_amount))) is not None:
        raise batch.error(
            row, f"{shown(written[row])} is no amount; mend it, or leave the column out of --money"
        )
    whole, places = (pc.max(pc.binary_length(pc.struct_field(parts, part))).as_py() or 0 for part in (0, 1))
    if whole + (places := max(places, _CENTS)) > _WIDE_DIGITS:
        raise InputError(
            f"{batch.source}: column {shown(table.column_names[index])} needs {whole + places} digits, "
            f"and a DECIMAL has {_WIDE_DIGITS}; leave it out of --money"
        )
    return values, f"DECIMAL({_NARROW_DIGITS if whole + places <= _NARROW_DIGITS else _WIDE_DIGITS},{places})"


def _is_dated(values: Values, format: str | None) -> bool:
    if _all(values, _OTHER_DATE):
        return True
    return format is not None and "%" in format and Times(format).fits(str(values.drop_null()[0]))


def _dates(batch: Batch, index: int, options: Options) -> tuple[Values, str]:
    values = batch.table.column(index)
    words = pc.unique(values).drop_null()
    try:
        distinct = Batch(pa.table({"word": words}), np.zeros(len(words), dtype=np.int64), "")
        spelled = Times(options.time_format).iso(distinct, 0, strict=True)
    except InputError as error:
        _tell(batch, index, options, f":{str(error).partition(':')[2]}")
        return values, "VARCHAR"
    texts = spelled.to_pylist()
    zoned = {"+" in text[10:] or "-" in text[10:] for text in texts}
    if len(set(texts)) < len(texts) or len(zoned) > 1:
        return values, "VARCHAR"
    type = "TIMESTAMPTZ" if True in zoned else "TIMESTAMP" if any(" " in text for text in texts) else "DATE"
    return pc.take(spelled, pc.index_in(values, words)), type


def _tell_why_text(batch: Batch, index: int, options: Options) -> None:
    """A row of totals or units, or a decimal comma, spoils a column that is mostly figures."""
    values = batch.table.column(index)
    if 2 * (pc.sum(_matches(values, _FIGURE)).as_py() or 0) <= len(values) - values.null_count:
        return
    row = first(pc.invert(_matches(values, f"{_INTEGER}|{_FRACTION}|{_MOMENT}")))
    if row is not None:
        is_number = any(are_numbers(values, mark) for mark in ".,") and not _all(values, r"\+?\d+")
        advice = "; --decimal point or --decimal comma makes it numbers, and --money amounts" * is_number
        _tell(batch, index, options, f", as it holds {shown(values[row])}{advice}")
    elif _all(values, _FRACTION):
        _tell(batch, index, options, ", as it spells one number in two ways; --money makes it amounts")


def _tell(batch: Batch, index: int, options: Options, why: str) -> None:
    options.note(f"{batch.source}: column {shown(batch.table.field(index).name)} stays text{why}")


def _all(values: Values, spelling: str) -> bool:
    return all_match(values, f"^(?:{spelling})$")


def _matches(values: Values, spelling: str) -> Values:
    return pc.match_substring_regex(values, f"^(?:{spelling})$")
