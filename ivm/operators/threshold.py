"""A filter that compares rows with a moving value s, such as the clock or a maximum. With X' = X − ΔX:

Δσ(X, s) = σ(ΔX, s) + σ(X', s) − σ(X', s')

The last two differ only in the rows that lie between the old value and the new one.

>>> from tests.operators.example import show
>>> show("FROM t WHERE v > (SELECT max(v) FROM u)", "UPDATE u SET v = 5", t=[(1, 5), (2, 6)], u=[(1, 4)])
[(1, 5), (2, 6)] -> [(2, 6)]
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ivm.operators.expressions import WEIGHT, Ref, Sql, alias, refs, select_sql, spell, substitute
from ivm.operators.protocol import Delta, Operator
from ivm.operators.scan import may_change
from ivm.operators.select import before
from ivm.quoting import quote

OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}


@dataclass(frozen=True)
class Threshold(Operator):
    #: X, and a relation of one row.
    inputs: tuple[Operator, ...]
    condition: Sql
    #: The same condition, if it can be written as (a value of X, an operator of `OPPOSITES`, the bound).
    comparison: tuple[Sql, str, Sql] | None
    carried: tuple[str, ...]
    #: The type of that value, if it has no time zone and the bound has one.
    local: str = ""

    label = "moving filter: passes changes through, and adds the rows that cross its edge"

    @property
    def columns(self) -> list[str]:
        return list(self.carried)

    def rows(self, tables: Sequence[str]) -> str:
        return f"({select_sql(self._items, [child.rows(tables) for child in self.inputs], [self.condition])})"

    def changes(self, delta: Delta) -> str:
        rows, value = self.inputs
        weight, new = f"{alias(0)}.{WEIGHT}", value.rows(delta.inputs.rows)
        terms = [select_sql([*self._items, weight], [delta.of(rows), new], [self.condition])]
        if may_change(value, delta) and not delta.is_empty(values := delta.few(f"FROM {delta.of(value)}")):
            terms += self._crossings(delta, values)
        elif delta.is_empty(delta.of(rows)):
            return delta.unchanged(self)
        return delta.share(" UNION ALL ".join(terms))

    def reads(self, columns: set[str]) -> list[set[str]]:
        read = [{ref.column for ref in refs(self.condition) if ref.role == role} for role in (0, 1)]
        return [read[0] | columns, read[1]]

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "Threshold":
        return replace(self, inputs=inputs, carried=tuple(name for name in self.carried if name in columns))

    @property
    def _items(self) -> list[str]:
        return [f"{Ref(0, name).sql} AS {quote(name)}" for name in self.carried] or ["NULL AS _ivm_none"]

    def _crossings(self, delta: Delta, values: str) -> list[str]:
        """`values` has the old value and the new one. A row counts for the one that alone lets it pass."""
        rows = self.inputs[0].rows(delta.inputs.rows)

        def term(rows: str, tables: list[str], conditions: list[str]) -> str:
            items = [*self._items, f"{alias(0)}.{WEIGHT} * {alias(1)}.{WEIGHT} AS {WEIGHT}"]
            return select_sql(items, [before(self.inputs[0], rows, delta), *tables], conditions)

        other = substitute(self.condition, lambda ref: ref._replace(role=2 * ref.role).sql)
        anywhere = [f"{alias(1)}.{WEIGHT} <> {alias(2)}.{WEIGHT}", self.condition, f"{other} IS NOT TRUE"]
        if self.comparison is None:
            return [term(rows, [values, values], anywhere)]
        # Written as a range, the condition lets DuckDB skip most of a table. A NULL bound gives no range.
        own, operator, bound = self.comparison
        bounds = delta.share(f"SELECT {spell(bound)} AS bound, {WEIGHT} FROM {values} AS {alias(1)}")
        # A cast of the column would hide the range. No zone is two days from another.
        low, high = (f"CAST({end}(a.bound, b.bound) AS TIMESTAMP)" for end in ("least", "greatest"))
        near = f", ({low} - INTERVAL 2 DAY)::{self.local} AS low"
        near += f", ({high} + INTERVAL 2 DAY)::{self.local} AS high"
        pairs = delta.few(
            f"SELECT a.bound, b.bound AS other, a.{WEIGHT}{near * bool(self.local)} "
            f"FROM {bounds} AS a, {bounds} AS b WHERE a.{WEIGHT} <> b.{WEIGHT}"
        )
        between = [f"{own} {operator} {alias(1)}.bound", f"{own} {OPPOSITES[operator]} {alias(1)}.other"]
        coarse = [f"{own} >= {alias(1)}.low", f"{own} <= {alias(1)}.high"] if self.local else []
        terms = [term(rows, [pairs], [*coarse, *between])]
        if not delta.is_empty(delta.few(f"FROM {bounds} WHERE bound IS NULL")):
            terms.append(term(rows, [pairs], [between[0], f"{alias(1)}.other IS NULL"]))
        return terms
