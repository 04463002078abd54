"""DISTINCT is recomputed for the rows that changed: Δ(DISTINCT X) = [X > 0] − [X' > 0], with X' = X − ΔX.

Of rows that are equal and can be told apart, such as 'a' and 'A' under a collation, it shows the one whose
spelling comes first. So it never shows one that has left its input.

>>> from tests.operators.example import show
>>> show("SELECT DISTINCT k FROM t", "DELETE FROM t WHERE v = 5", t=[(1, 5), (1, 6), (2, 5)])
[(1,), (2,)] -> [(1,)]
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ivm.duck.spelling import spelling
from ivm.operators.expressions import SEQ, WEIGHT
from ivm.operators.protocol import Delta, Operator, walk
from ivm.operators.scan import may_change


@dataclass(frozen=True)
class Distinct(Operator):
    inputs: tuple[Operator, ...]
    #: The columns in which equal values can be told apart.
    inexact: tuple[tuple[str, str], ...]

    is_unique = True
    label = "DISTINCT: counts the rows that change"

    @property
    def columns(self) -> list[str]:
        return self.inputs[0].columns

    @property
    def _spelling(self) -> str:
        return f"[{', '.join(spelling(*column) for column in self.inexact)}]"

    def rows(self, tables: Sequence[str]) -> str:
        rows, columns = f"FROM {self.inputs[0].rows(tables)} AS _ivm_d", ", ".join(self.columns)
        if not self.inexact:
            return f"(SELECT DISTINCT * {rows})"
        # DISTINCT ON would show whichever of 0.0 and -0.0 it met first, whatever its ORDER BY.
        spellings = f"SELECT DISTINCT *, {self._spelling} AS spelling {rows}"
        is_first = f"spelling = min(spelling) OVER (PARTITION BY {columns})"
        return f"(SELECT {columns} FROM ({spellings}) QUALIFY {is_first})"

    def changes(self, delta: Delta) -> str:
        if not may_change(self, delta):
            return delta.unchanged(self)
        [child], columns = self.inputs, ", ".join(self.columns)
        changes = delta.few(f"FROM {delta.of(child)}")
        if delta.is_empty(changes):
            return delta.unchanged(self)
        same = " AND ".join(f"_ivm_r.{name} IS NOT DISTINCT FROM _ivm_d.{name}" for name in self.columns)
        touched = f"{rows_to_join(child, delta, changes)} AS _ivm_r SEMI JOIN {changes} AS _ivm_d ON {same}"
        rows = (
            f"SELECT *, {WEIGHT if delta.ordered else 0} AS held FROM {changes} "
            f"UNION ALL SELECT *, 0{', NULL' * delta.ordered}, 1 FROM {touched}"
        )
        seq = f", {SEQ}" * delta.ordered
        spelled = f", {self._spelling} AS spelling" if self.inexact else ""
        # n is how often a row is there after a change, and d by how much the change moved that.
        counts = (
            f"SELECT {columns}{seq}{spelled}, sum(held) AS n, sum({WEIGHT}) AS d FROM ({rows}) GROUP BY ALL"
        )
        row = f"{columns}, spelling" if self.inexact else columns
        if delta.ordered:
            if self.inexact:  # a change to one spelling may bring out another, so each has every step
                counted = delta.share(counts)
                steps = f"(SELECT DISTINCT {columns}, {SEQ} FROM {counted}) AS _ivm_d"
                spellings = f"(SELECT DISTINCT {row} FROM {counted}) AS _ivm_r"
                idle = f"SELECT _ivm_r.*, {SEQ}, 0 AS n, 0 AS d FROM {spellings} JOIN {steps} ON {same}"
                counts = (
                    f"SELECT {row}{seq}, sum(n) AS n, sum(d) AS d "
                    f"FROM (SELECT * FROM {counted} UNION ALL BY NAME {idle}) GROUP BY ALL"
                )
            running = f"sum(n) OVER (PARTITION BY {row} ORDER BY {SEQ} ASC NULLS FIRST)"
            counts = f"SELECT * REPLACE ({running} AS n) FROM ({counts})"

        def shown(present: str) -> str:
            first = f"min(CASE WHEN {present} THEN spelling END) OVER (PARTITION BY {columns}{seq})"
            return f"{present} AND spelling = {first}" if self.inexact else present

        shown_or_hidden = (
            f"SELECT {columns}, CASE WHEN is_shown THEN 1 ELSE -1 END AS {WEIGHT}{seq} "
            f"FROM (SELECT *, {shown('n > 0')} AS is_shown, {shown('n > d')} AS was_shown FROM ({counts})) "
            "WHERE is_shown <> was_shown"
        )
        return delta.few(shown_or_hidden)

    def reads(self, columns: set[str]) -> list[set[str]]:
        return [set(self.columns)]

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "Distinct":
        return Distinct(inputs, self.inexact)


def has_distinct(operator: Operator) -> bool:
    return any(isinstance(part, Distinct) for part in walk(operator))


def rows_to_join(operator: Operator, delta: Delta, changes: str, always_gated: bool = False) -> str:
    """DuckDB finishes a DISTINCT even to join it with no changes, unless its input is gated."""
    is_gated = always_gated or has_distinct(operator)
    return operator.rows([delta.if_any(changes, rows) if is_gated else rows for rows in delta.inputs.rows])
