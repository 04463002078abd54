"""UNION ALL passes its inputs' changes through: Δ(X ⊎ Y) = ΔX + ΔY.

>>> from tests.operators.example import show
>>> show("FROM t UNION ALL FROM u", "DELETE FROM u", t=[(1, 5)], u=[(1, 5)])
[(1, 5), (1, 5)] -> [(1, 5)]
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ivm.operators.protocol import Delta, Operator


@dataclass(frozen=True)
class UnionAll(Operator):
    inputs: tuple[Operator, ...]

    is_monotone = True
    label = "UNION ALL: passes changes through"

    @property
    def columns(self) -> list[str]:
        return self.inputs[0].columns

    def rows(self, tables: Sequence[str]) -> str:
        return f"({' UNION ALL '.join(f'FROM {branch.rows(tables)}' for branch in self.inputs)})"

    def changes(self, delta: Delta) -> str:
        parts = [delta.of(branch) for branch in self.inputs]
        if all(map(delta.is_empty, parts)):
            return delta.unchanged(self)
        branches = [f"SELECT * FROM {part} AS _ivm_u" for part in parts]
        return f"({' UNION ALL '.join(branches)})"

    def reads(self, columns: set[str]) -> list[set[str]]:
        return [columns] * len(self.inputs)

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "UnionAll":
        return UnionAll(inputs)
