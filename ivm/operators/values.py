"""Constant rows, which never change.

>>> from tests.operators.example import show
>>> show("SELECT k, n FROM t, range(2) AS r(n)", "UPDATE t SET k = 3", t=[(1, 5)])
[(1, 0), (1, 1)] -> [(3, 0), (3, 1)]
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ivm.operators.expressions import column_names
from ivm.operators.protocol import Delta, Operator


@dataclass(frozen=True)
class Values(Operator):
    #: An item of FROM: a VALUES list in parentheses, or a call such as `range(10)`.
    text: str
    width: int

    inputs = ()
    is_monotone = True
    label = "constant rows"

    @property
    def columns(self) -> list[str]:
        return column_names(self.width)

    def rows(self, tables: Sequence[str]) -> str:
        return f"(SELECT * FROM {self.text} AS _ivm_v({', '.join(self.columns)}))"

    def changes(self, delta: Delta) -> str:
        return delta.unchanged(self)

    def reads(self, columns: set[str]) -> list[set[str]]:
        return []

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "Values":
        return self
