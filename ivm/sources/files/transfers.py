"""A file's rows as directed edges with times and amounts."""

from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ivm.sources.files import roles
from ivm.sources.files.batch import Batch, Options, first, shown
from ivm.sources.files.edge_reader import EdgeReader, Selection
from ivm.sources.files.names import edge_names, plain
from ivm.sources.files.numbers import Numbers

#: Amounts are counted in this many parts of a unit, so that money is whole and compares exactly.
_PARTS = 10_000
#: Who pays whom, beside the usual names of an edge's ends.
_PARTIES = [("payer", "payee"), ("debtor", "creditor"), ("originator", "beneficiary")]
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?$"


class TransferReader(EdgeReader):
    """An `EdgeReader` that also reads a column of amounts."""

    def __init__(self, selection: Selection, options: Options, amount: str | None = None) -> None:
        super().__init__(selection, options)
        if amount is not None and not amount.strip().isdigit():
            self.options = replace(self.options, expected=[*self.options.expected, amount])
        self._amount = amount
        self._spelling = Numbers(options.decimal, money=True)

    def has_ops(self, batch: Batch) -> bool:
        return roles.optional(batch, self.selection.op_column, batch.op_column, "op") is not None

    def amounts(self, batch: Batch) -> NDArray[Any] | None:
        """In parts of a unit, with NaN where one is missing."""
        if self._amount is None:
            return None
        values = self._numbers(batch, roles.column(batch, self._amount))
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

    def _numbers(self, batch: Batch, index: int) -> NDArray[np.float64]:
        if roles.is_text(batch.table.column(index).type):
            values = self._spelling.respelled(batch, index)
        else:
            values = roles.as_text(batch, index)
        if (row := first(pc.invert(pc.match_substring_regex(values, _PLAIN)))) is not None:
            raise batch.error(row, f"the amount {shown(values[row])} is not a number; write it like 1234.5")
        return np.asarray(values.cast(pa.float64()).to_numpy(zero_copy_only=False))
