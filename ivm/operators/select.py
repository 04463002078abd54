"""An inner join, filtered and projected. With X' = X − ΔX for the state before:

Δ(X ⋈ Y ⋈ Z) = ΔX ⋈ Y ⋈ Z + X' ⋈ ΔY ⋈ Z + X' ⋈ Y' ⋈ ΔZ

>>> from tests.operators.example import show
>>> show("FROM t JOIN u USING (k)", "INSERT INTO u VALUES (1, 8)", t=[(1, 5)], u=[(1, 7)])
[(1, 5, 7)] -> [(1, 5, 7), (1, 5, 8)]
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ivm.operators.distinct import rows_to_join
from ivm.operators.expressions import (
    SEQ,
    WEIGHT,
    Ref,
    Sql,
    alias,
    column_names,
    equals_constant,
    named,
    position,
    refs,
    select_sql,
    substitute,
)
from ivm.operators.protocol import Delta, Operator, Term
from ivm.operators.scan import may_change
from ivm.quoting import quote

#: Up to this many relations in their earlier state, DuckDB's join order starts from the changes.
_UNGATED = 2


@dataclass(frozen=True)
class Select(Operator):
    inputs: tuple[Operator, ...]
    conditions: tuple[Sql, ...]
    outputs: tuple[Sql, ...]
    #: The columns that UNNEST gives. They make rows, even if nothing reads them.
    unnested: frozenset[str] = frozenset()

    is_monotone = True

    @property
    def label(self) -> str:
        if not self.inputs:
            return "constant row"
        kind = "join" if len(self.inputs) > 1 else "filter" if self.conditions else "projection"
        return f"{'UNNEST' if self.unnested else kind}: passes changes through"

    @property
    def columns(self) -> list[str]:
        return column_names(len(self.outputs))

    def is_constant(self, column: str) -> bool:
        pinned = {ref for sql in self.conditions if equals_constant(sql) for ref in refs(sql)}
        read = [ref for ref in refs(self.outputs[position(column)]) if ref not in pinned]
        is_fixed = all(self.inputs[ref.role].is_constant(ref.column) for ref in read)
        return is_fixed and column not in self.unnested

    def rows(self, tables: Sequence[str]) -> str:
        children = [child.rows(tables) for child in self.inputs]
        return f"({select_sql(named(self.outputs), children, self.conditions)})"

    def changes(self, delta: Delta) -> str:
        selects = []
        for term in self.terms(delta):
            items = [
                *named(term.outputs),
                f"{term.weight} AS {WEIGHT}",
                *[f"{term.seq} AS {SEQ}"] * delta.ordered,
            ]
            selects.append(select_sql(items, term.tables, term.conditions))
        if not selects:
            return delta.unchanged(self)
        return f"({selects[0]})" if len(selects) == 1 else delta.share(" UNION ALL ".join(selects))

    def terms(self, delta: Delta) -> list[Term]:
        changing = [at for at, child in enumerate(self.inputs) if may_change(child, delta)]
        changing = [at for at in changing if not delta.is_empty(delta.of(self.inputs[at]))]
        if (stepped := delta.joined(self, changing)) is not None:
            return stepped
        if not changing:
            rows = [child.rows(delta.inputs.rows) for child in self.inputs]
            return [Term(rows, "0", ("false",), self.outputs, "0")]
        terms = []
        for changed in changing:
            changes = delta.of(self.inputs[changed])
            tables = [rows_to_join(child, delta, changes) for child in self.inputs]
            tables[changed] = changes
            earlier = [at for at in changing if at < changed]
            for at in earlier:
                # DuckDB has no statistics on these, and may join two of them before it looks at the changes.
                own = rows_to_join(self.inputs[at], delta, changes, always_gated=len(earlier) > _UNGATED)
                tables[at] = before(self.inputs[at], own, delta)
            weight = " * ".join(f"{alias(at)}.{WEIGHT}" for at in (changed, *earlier))
            terms.append(Term(tables, weight, self.conditions, self.outputs))
        return terms

    def reads(self, columns: set[str]) -> list[set[str]]:
        kept = [self.outputs[position(column)] for column in columns | self.unnested]
        read = [ref for sql in (*kept, *self.conditions) for ref in refs(sql)]
        return [{ref.column for ref in read if ref.role == role} for role in range(len(self.inputs))]

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "Select":
        kept = columns | self.unnested
        outputs = [sql if f"c{at}" in kept else Sql("NULL") for at, sql in enumerate(self.outputs)]
        return Select(inputs, self.conditions, tuple(outputs), self.unnested)


def gathered(join: Select, texts: Sequence[Sql]) -> tuple[Select, list[Sql]]:
    """A join with the columns that some expressions read added to its outputs, and those over its result."""
    outputs = (*join.outputs, *dict.fromkeys(ref.sql for text in texts for ref in refs(text)))
    moved = [substitute(text, lambda ref: Ref(0, f"c{outputs.index(ref.sql)}").sql) for text in texts]
    return replace(join, outputs=outputs or (Sql("NULL"),)), moved


def before(operator: Operator, rows: str, delta: Delta) -> str:
    """An operator's rows before the changes, with weights."""
    columns = "".join(f"{quote(column)}, " for column in operator.columns)
    return (
        f"(SELECT {columns}1 AS {WEIGHT} FROM {rows} AS _ivm_r "
        f"UNION ALL SELECT {columns}-{WEIGHT} FROM {delta.of(operator)} AS _ivm_r)"
    )
