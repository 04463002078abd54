"""A left join is the inner join, and the rows without a partner, padded with NULLs:

Δ(L ⟕ R) = Δ(L ⋈ R) + pad(Δ(L without a partner))

A `Lookup` below it marks the rows of L that have a partner, so what is left to do here is linear.

>>> from tests.operators.example import show
>>> show("FROM t LEFT JOIN u USING (k)", "DELETE FROM u", t=[(1, 5)], u=[(1, 7)])
[(1, 5, 7)] -> [(1, 5, None)]
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ivm.operators.expressions import Ref, Sql, alias, column_names, named, roles, spell
from ivm.operators.protocol import Delta, Operator
from ivm.operators.select import Select
from ivm.operators.union_all import UnionAll

#: The column of L that holds the mark.
MATCHED = "matched"


@dataclass(frozen=True)
class OuterJoin(Operator):
    inputs: tuple[Operator, ...]
    conditions: tuple[Sql, ...]
    #: Each is a bare column.
    outputs: tuple[Sql, ...]

    label = "outer join: passes changes through"

    @property
    def columns(self) -> list[str]:
        return column_names(len(self.outputs))

    def rows(self, tables: Sequence[str]) -> str:
        left, right = (f"{child.rows(tables)} AS {alias(role)}" for role, child in enumerate(self.inputs))
        items = spell(", ".join(named(self.outputs)))
        return f"(SELECT {items} FROM {left} LEFT JOIN {right} ON {spell(' AND '.join(self.conditions))})"

    def changes(self, delta: Delta) -> str:
        padded = tuple(Sql("NULL") if 1 in roles(output) else output for output in self.outputs)
        unmatched = Select(self.inputs[:1], (Sql(f"NOT {Ref(0, MATCHED).sql}"),), padded)
        return delta.of(UnionAll((self._inner, unmatched)))

    def reads(self, columns: set[str]) -> list[set[str]]:
        left, right = self._inner.reads(columns)
        return [left | {MATCHED}, right]

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "OuterJoin":
        return replace(self, inputs=inputs, outputs=self._inner.narrowed(inputs, columns).outputs)

    @property
    def _inner(self) -> Select:
        return Select(self.inputs, self.conditions, self.outputs)
