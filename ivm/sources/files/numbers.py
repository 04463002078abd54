"""Numbers as each country writes them: with a decimal point or comma, and with marks between thousands."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from ivm.errors import InputError
from ivm.sources.files.batch import Batch, first, shown
from ivm.sources.files.roles import is_text, sample

_BLANK = r" \x{a0}\x{202f}\x{2009}"
#: By decimal mark. India groups by twos above the thousands.
_FORMS = {
    mark: rf"^[-+]?((\d+|[1-9]\d{{0,2}}([{other}'’{_BLANK}]\d{{3}})+{lakhs})([{mark}]\d*)?|[{mark}]\d+)"
    r"([eE][-+]?\d+)?$"
    for mark, other, lakhs in [(".", ",", r"|[1-9]\d?(,\d\d)+,\d{3}"), (",", ".", "")]
}
_NAMES = {".": "point", ",": "comma"}
#: A date or a fraction as they are written where a point separates thousands.
_CONTINENTAL = re.compile(r"\d\d?\.\d\d?\.(\d\d|\d{4})( .*)?|[-+]?[\d.]+,\d\d?")


def decimal_mark(stated: str | None) -> str | None:
    mark = next((mark for mark, name in _NAMES.items() if stated in (mark, name)), None)
    if mark is None and stated is not None:
        raise InputError(f"{shown(stated)} is no decimal mark; give point or comma")
    return mark


def are_numbers(values: pa.ChunkedArray, mark: str) -> bool:
    return all_match(values, _FORMS[mark])


def all_match(values: pa.ChunkedArray, pattern: str) -> bool:
    """Whether every value that is not NULL matches. Most columns that do not fail in their first rows."""
    parts = [values[:100], values] if len(values) > 100 else [values]
    return all(pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py() for part in parts)


class Numbers:
    """Reads one column, batch after batch. The first value that has only one reading settles the mark.

    `money` may also have one currency's symbol, and brackets for a minus.
    """

    def __init__(self, mark: str | None, *, money: bool = False) -> None:
        self._mark = decimal_mark(mark)
        self._money = money
        self._currency: str | None = None

    def respelled(self, batch: Batch, index: int) -> pa.ChunkedArray:
        """The column as DuckDB reads numbers. What is no number stays as it is."""
        written = batch.table.column(index)
        if pc.all(pc.ascii_is_decimal(written), min_count=0).as_py():
            return written
        if all_match(written, r"^-?\d+(\.\d+)?$" if self._mark == "." else r"^-?\d+$"):
            return written
        values = pc.replace_substring(self._bare(batch, written) if self._money else written, "−", "-")
        fits = {mark: pc.match_substring_regex(values, form) for mark, form in _FORMS.items()}
        self._mark = self._mark or self._settled(batch, values, fits)
        mark, other = (",", ".") if self._mark == "," else (".", ",")
        if (row := first(pc.and_not(fits[other], fits[mark]))) is not None:
            raise batch.error(
                row,
                f"{shown(written[row])} does not fit the decimal {_NAMES[mark]} of its column; "
                "mend it, or name the mark with --decimal",
            )
        digits = pc.replace_substring_regex(values, rf"[^-+\deE{mark}]", "")
        return pc.if_else(fits[mark], pc.replace_substring(digits, ",", "."), written)

    def _settled(self, batch: Batch, values: pa.ChunkedArray, fits: dict[str, pa.ChunkedArray]) -> str | None:
        if (row := first(pc.xor(fits["."], fits[","]))) is not None:
            return "." if fits["."][row].as_py() else ","
        # 1.200 is as any program writes a fraction, so only its surroundings can put it in doubt.
        for mark in ",.":
            if (row := first(pc.and_(fits["."], pc.match_substring(values, mark)))) is None:
                continue
            if mark == "." and not _is_continental(batch):
                return "."
            raise batch.error(
                row,
                f"the {_NAMES[mark]} in {shown(values[row])} could mark decimals or thousands; "
                "name the decimal mark with --decimal point or --decimal comma",
            )
        return None

    def _bare(self, batch: Batch, values: pa.ChunkedArray) -> pa.ChunkedArray:
        symbols = pc.struct_field(pc.extract_regex(values, r"(?P<symbol>\p{Sc})"), "symbol")
        for symbol in pc.unique(symbols.drop_null()).to_pylist():
            self._currency = self._currency or symbol
            if symbol != self._currency:
                row = first(pc.equal(symbols, symbol)) or 0
                raise batch.error(
                    row, f"{shown(values[row])} is not in {self._currency}, as the amounts before it are"
                )
        values = pc.replace_substring_regex(values, rf"^([-+−(]?)\p{{Sc}}[{_BLANK}]?", r"\1")
        values = pc.replace_substring_regex(values, rf"[{_BLANK}]?\p{{Sc}}(\)?)$", r"\1")
        return pc.replace_substring_regex(values, r"^\((.*)\)$", r"-\1")


def _is_continental(batch: Batch) -> bool:
    texts = (index for index, type in enumerate(batch.table.schema.types) if is_text(type))
    return batch.delimiter == ";" or any(
        _CONTINENTAL.fullmatch(value) for index in texts for value in sample(batch, index)
    )
