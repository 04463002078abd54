"""An operator that treats each key apart from the others is rerun for the keys K that a change touches:

Δ op(X) = op(X ⋉ K) − stored ⋉ K

The key is GROUP BY for an aggregate, and PARTITION BY for a window. With no key, all of X is one key.

A maximum or a top-k only *selects* from its input, and gives rows of the same form. Unless a delete takes
what it selected, it need not look at X: op(X + inserts) = op(stored + inserts).

UNPIVOT treats even each row apart, and needs only the changes: Δ op(X) = op(inserts) − op(deletes).

>>> from tests.operators.example import show
>>> show("SELECT k, max(v) FROM t GROUP BY k", "DELETE FROM t WHERE v = 6", t=[(1, 5), (1, 6), (2, 7)])
[(1, 6), (2, 7)] -> [(1, 5), (2, 7)]
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from ivm.operators.bags import inserted, listed, matching, netted, same, weighted
from ivm.operators.expressions import WEIGHT, Sql, alias, filled, gap, refs, spell
from ivm.operators.protocol import Delta, Operator, rows_like
from ivm.operators.scan import only_grows, only_inserts


@dataclass(frozen=True)
class Keyed(Operator):
    inputs: tuple[Operator, ...]
    #: The construct, in words.
    kind: str
    #: Columns that the first input and the result both have.
    keys: tuple[str, ...]
    #: Each column's name and expression.
    items: tuple[tuple[str, Sql], ...]
    #: What follows FROM, such as GROUP BY.
    tail: str = ""
    #: What it selects: each value on its own, or whole rows.
    selects: Literal["values", "rows", None] = None
    #: Whether its input is small whatever the tables hold.
    is_bounded: bool = False
    #: The item of FROM, where that is more than the one input.
    source: str = gap(0)
    #: Whether it treats each row apart from the others.
    is_linear: bool = False

    is_stored = True

    @property
    def columns(self) -> list[str]:
        return [name for name, _ in self.items]

    @property
    def key(self) -> Sequence[str]:
        return self.columns if self.is_linear else self.keys

    @property
    def is_unique(self) -> bool:
        return self.selects == "values" or self.tail.startswith("GROUP BY")

    @property
    def reruns(self) -> str:
        if self.selects or self.is_bounded or self.is_linear:
            return ""
        if not self.keys:
            return self.kind
        is_constant = all(map(self.inputs[0].is_constant, self.keys))
        return f"{self.kind} with a constant key" if is_constant else ""

    @property
    def label(self) -> str:
        if self.selects:
            return f"{self.kind}: takes in inserts, and reruns a key only if it loses what it had selected"
        if self.is_linear:
            return f"{self.kind}: passes changes through"
        is_whole = self.reruns or not self.keys
        return f"{self.kind}: reruns {'on its whole input' if is_whole else 'the keys that change'}"

    def rows(self, tables: Sequence[str]) -> str:
        return self._over([child.rows(tables) for child in self.inputs])

    def changes(self, delta: Delta) -> str:
        if self.is_linear:
            return self._row_by_row(delta)
        first, *others = (child.rows(delta.inputs.rows) for child in self.inputs)
        parts = [delta.of(child) for child in self.inputs]
        if all(map(delta.is_empty, parts)):
            return ""
        if self.selects and only_inserts(self.inputs[0], delta):
            changes = delta.few(weighted(parts[0], self.columns))
        elif self.selects:
            changes = delta.few(netted(parts[0], self.columns, delta.inexact))
        else:
            each = [weighted(part, self.keys, "0") for part in parts]
            changes = delta.few(f"SELECT DISTINCT * FROM ({' UNION ALL '.join(each)})")
        if delta.is_empty(changes):
            return ""

        def new(old: str) -> str:
            rows = (
                self._candidates(delta, first, changes, old)
                if self.selects
                else self._of_keys(delta, first, changes)
            )
            return self._over([rows, *others])

        return delta.replace(self, changes, new)

    def reads(self, columns: set[str]) -> list[set[str]]:
        if self.source != gap(0):
            return [set(child.columns) for child in self.inputs]
        texts = [self.tail, *(sql for _, sql in self._kept(columns))]
        return [{ref.column for text in texts for ref in refs(text)}]

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "Keyed":
        return replace(self, inputs=inputs, items=self._kept(columns))

    def _kept(self, columns: set[str]) -> tuple[tuple[str, Sql], ...]:
        needed = {*columns, *self.keys, *(ref.column for ref in refs(self.tail) if self.selects)}
        return tuple(item for item in self.items if item[0] in needed) or self.items[:1]

    def _over(self, inputs: list[str]) -> str:
        items = ", ".join(f"{sql} AS {name}" for name, sql in self.items)
        return f"(SELECT {spell(items)} FROM {filled(self.source, inputs)} AS {alias(0)} {spell(self.tail)})"

    def _row_by_row(self, delta: Delta) -> str:
        [child] = self.inputs
        changes = delta.share(weighted(delta.of(child), child.columns))
        terms = []
        for sign in "+-":
            rows = inserted(f"({weighted(changes, child.columns, sign + WEIGHT)})", child.columns)
            terms.append(weighted(self._over([f"({rows})"]), self.columns, f"{sign}1"))
        return f"({' UNION ALL '.join(terms)})"

    def _of_keys(self, delta: Delta, rows: str, changes: str) -> str:
        return f"({rows_like(delta, rows, changes, self.keys)})" if self.keys else rows

    def _candidates(self, delta: Delta, rows: str, changes: str, old: str) -> str:
        """Rows from which it selects what it would from all those of the changed keys."""
        known = f"(FROM {old} UNION ALL {inserted(changes, self.columns, once=self.selects == 'values')})"
        if only_grows(self.inputs[0], delta):
            return known
        values = [same([name], "_ivm_r", "_ivm_d") for name in self.columns if name not in self.keys]
        is_taken = (" OR " if self.selects == "values" else " AND ").join(values) or "true"
        condition = f"{same(self.keys, '_ivm_r', '_ivm_d')} AND {WEIGHT} < 0 AND ({is_taken})"
        lost = delta.few(f"FROM {old} AS _ivm_r SEMI JOIN {changes} AS _ivm_d ON {condition}")
        if delta.is_empty(lost):
            return known
        return (
            f"(FROM {matching(known, lost, self.keys, 'ANTI')} "
            f"UNION ALL SELECT {listed(self.columns)} FROM {self._of_keys(delta, rows, lost)})"
        )
