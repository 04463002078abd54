"""A file's rows as directed edges with times and amounts."""

import re
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ivm.sources.files import roles
from ivm.sources.files.batch import Batch, Options, shown
from ivm.sources.files.edge_reader import EdgeReader, Selection
from ivm.sources.files.names import edge_names, plain

#: Amounts are counted in this many parts of a unit, so that money is whole and compares exactly.
_PARTS = 10_000
#: Who pays whom, beside the usual names of an edge's ends.
_PARTIES = [("payer", "payee"), ("debtor", "creditor"), ("originator", "beneficiary")]
_PLAIN = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?"
#: By decimal mark, with the other mark or a space between thousands.
_SPELLINGS = {
    ".": re.compile(rf"{_PLAIN}|[-+]?[1-9]\d?\d?([,'\s]\d{{3}})+(\.\d*)?"),
    ",": re.compile(r"[-+]?(\d+|[1-9]\d?\d?([.'\s]\d{3})+)(,\d+)?"),
}


class TransferReader(EdgeReader):
    """An `EdgeReader` that also reads a column of amounts."""

    def __init__(self, selection: Selection, options: Options, amount: str | None = None) -> None:
        super().__init__(selection, options)
        if amount is not None and not amount.strip().isdigit():
            self.options = replace(self.options, expected=[*self.options.expected, amount])
        self._amount = amount
        self._mark: str | None = None

    def has_ops(self, batch: Batch) -> bool:
        return roles.optional(batch, self.selection.op_column, batch.op_column, "op") is not None

    def amounts(self, batch: Batch) -> NDArray[Any] | None:
        """In parts of a unit, with NaN where one is missing."""
        if self._amount is None:
            return None
        values = self._numbers(batch, roles.as_text(batch, roles.column(batch, self._amount)))
        rounded = np.round(values * _PARTS)
        return np.where(rounded / _PARTS == values, rounded, values * _PARTS)

    @staticmethod
    def amount_name(parts: float) -> Decimal:
        return Decimal(f"{parts / _PARTS:.15g}")

    def _find_ends(self, batch: Batch, op: int | None, time: int | None, relation: int | None) -> list[str]:
        """Here their order matters, so a guess at it is told."""
        names = batch.table.column_names
        is_open = self.selection.columns is None and batch.named and edge_names(names) is None
        by_word = {plain(name).removesuffix("id"): name for name in names}
        for pair in _PARTIES if is_open else ():
            if by_word.keys() >= set(pair):
                return [by_word[word] for word in pair]
        # A column called relation is told apart by its name.
        taken = relation if self._amount is None else roles.column(batch, self._amount)
        ends = super()._find_ends(batch, op, time, taken)
        if is_open:
            self.options.note(
                f"{batch.source}: took each edge to go from {shown(ends[0])} to {shown(ends[1])}; "
                "--columns X,Y says otherwise"
            )
        return ends

    def _numbers(self, batch: Batch, column: pa.Array) -> NDArray[np.float64]:
        if self._mark != "," and pc.all(pc.match_substring_regex(column, f"^{_PLAIN}$")).as_py():
            values = np.asarray(column.cast(pa.float64()).to_numpy(zero_copy_only=False))
            if (values != np.floor(values))[~np.isnan(values)].any():
                self._mark = "."
            return values
        words, codes = roles.distinct(column)
        marks = [[mark for mark, form in _SPELLINGS.items() if form.fullmatch(word or "0")] for word in words]
        self._mark = self._mark or next((fits[0] for fits in marks if len(fits) == 1), None)
        numbers = []
        for code, (word, fits) in enumerate(zip(words, marks, strict=True)):
            mark = self._mark or "."
            if mark not in fits or (self._mark is None and "," in (word or "")):
                cause = "is not a number" if not fits else "leaves in doubt which mark is the decimal point"
                raise batch.error(
                    int((codes == code).argmax()), f"the amount {shown(word)} {cause}; write it like 1234.5"
                )
            numbers.append(float(re.sub(rf"[^-+\deE{mark}]", "", word).replace(",", ".")) if word else np.nan)
        return np.array(numbers)[codes]
