"""Exact numbers summed by group, which is all that COUNT, SUM and AVG need. A sum is linear: Δ Σ X = Σ ΔX.

The result has keys g0..gj and measures m0..mk. m0 counts the rows, so a group ends when all are 0.

>>> from tests.operators.example import show
>>> show("SELECT k, sum(v) FROM t GROUP BY k", "DELETE FROM t WHERE v = 5", t=[(1, 5), (1, 6), (2, 5)])
[(1, 11), (2, 5)] -> [(1, 6)]
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ivm.operators.expressions import select_sql
from ivm.operators.protocol import Delta, Operator
from ivm.operators.select import Select

_DECIMAL = re.compile(r" AS DECIMAL\(38,\d+\)\)$")


@dataclass(frozen=True)
class Sums(Operator):
    #: Its outputs are the keys, and then the integers to sum, or casts to the widest decimals.
    join: Select
    keys: int
    #: Whether the query has no GROUP BY. Any keys then only split its one row, and the row of NULLs stays.
    single: bool

    is_stored = is_unique = True
    label = "sums: adds the changes to their groups"

    @property
    def inputs(self) -> tuple[Operator, ...]:
        return (self.join,)

    @property
    def key_names(self) -> list[str]:
        return [f"g{at}" for at in range(self.keys)]

    @property
    def key(self) -> list[str]:
        return self.key_names

    @property
    def measures(self) -> list[str]:
        return [f"m{at}" for at in range(len(self.join.outputs) - self.keys)]

    @property
    def columns(self) -> list[str]:
        return self.key_names + self.measures

    def rows(self, tables: Sequence[str]) -> str:
        relations = [relation.rows(tables) for relation in self.join.inputs]
        return self.rows_of(select_sql(self._items(self.join.outputs, None), relations, self.join.conditions))

    def rows_of(self, rows: str) -> str:
        """The same, from a query for all the keys and measures."""
        if self.single and self.keys:
            rows += f" UNION ALL SELECT {', '.join(['NULL'] * self.keys + ['0'] * len(self.measures))}"
        return f"({self.summed(rows, drop_empty=False)})"

    def changes(self, delta: Delta) -> str:
        return self.changes_of(self.terms(delta), delta)

    def changes_of(self, terms: str, delta: Delta) -> str:
        if not (added := self.added(terms, delta)):
            return ""
        return delta.replace(
            self, added, lambda old: f"({self.summed(f'FROM {old} UNION ALL FROM {added}')})"
        )

    def added(self, terms: str, delta: Delta) -> str:
        """The name of what some terms add to each group. Empty if that is known to be nothing."""
        if not terms:
            return ""
        sums = self.summed(terms)
        sums = sums if self.keys else f"FROM ({sums}) WHERE {self.is_live(self.measures, '')}"
        added = delta.few(sums, like=f"FROM {delta.stored}")
        return "" if delta.is_empty(added) else added

    def reads(self, columns: set[str]) -> list[set[str]]:
        return [set(self.join.columns)]

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "Sums":
        assert isinstance(inputs[0], Select)
        return replace(self, join=inputs[0])

    def terms(self, delta: Delta) -> str:
        """The changes of the join, with their weights multiplied into the measures."""
        terms = self.join.terms(delta)
        return " UNION ALL ".join(
            select_sql(self._items(t.outputs, t.weight), t.tables, t.conditions) for t in terms
        )

    def summed(self, rows: str, drop_empty: bool = True) -> str:
        keys, sums = self.key_names, [f"coalesce(sum(_ivm_j.{name}), 0)" for name in self.measures]
        items = [*keys, *map("{} AS {}".format, sums, self.measures)]
        sql = f"SELECT {', '.join(items)} FROM ({rows}) AS _ivm_j"
        if not keys:
            return sql
        return f"{sql} GROUP BY {', '.join(keys)}" + f" HAVING {self.is_live(sums, '')}" * drop_empty

    def is_live(self, sums: list[str], prefix: str) -> str:
        """Whether a row with these measures is worth keeping."""
        tests = [f"{value} <> 0" for value in sums]
        if self.single and self.keys:
            tests.append(" AND ".join(f"{prefix}{key} IS NULL" for key in self.key_names))
        return " OR ".join(tests)

    def _items(self, outputs: Sequence[str], weight: str | None) -> list[str]:
        values = list(outputs)
        if weight:
            values[self.keys :] = [_times(value, weight) for value in values[self.keys :]]
        return [f"{value} AS {name}" for value, name in zip(values, self.columns, strict=True)]


def _times(value: str, weight: str) -> str:
    """A decimal times a HUGEINT would be a DOUBLE."""
    if _DECIMAL.search(value):
        weight = f"CAST({weight} AS DECIMAL(38,0))"
    return weight if value == "1" else f"({value}) * {weight}"
