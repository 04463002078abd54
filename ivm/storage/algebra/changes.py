"""The delta rules: from the changes of the tables to the changes of a relation over them.

Changes are rows with a signed weight. With X' = X − ΔX for the state before:

    Δ(X ⋈ Y ⋈ Z) = ΔX ⋈ Y ⋈ Z + X' ⋈ ΔY ⋈ Z + X' ⋈ Y' ⋈ ΔZ
    Δ(X ⊎ Y)     = ΔX + ΔY
    Δ(DISTINCT X) = [X > 0] − [X' > 0], for the rows of ΔX
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from ivm.planner.plan import Source
from ivm.planner.relations import (
    Distinct,
    Relation,
    Scan,
    Select,
    UnionAll,
    alias,
    column_names,
    named,
    rows_sql,
    select_sql,
    spelling,
    walk,
    width,
)
from ivm.quoting import quote
from ivm.storage.algebra.inputs import SEQ, WEIGHT, Inputs, any_row, gated, small

#: Up to this many relations in their earlier state, DuckDB's join order starts from the changes.
_UNGATED = 2

#: How a table's changes are read. `raw`: as logged. `netted`: each row once. `units`: netted, and then
#: repeated with weight ±1, so that no product with a 64-bit value overflows. `ordered`: with `_ivm_seq`,
#: and with the tables as they were before them.
Form = Literal["raw", "netted", "units", "ordered"]


class Term(NamedTuple):
    """One join of the sum that is a `Select`'s change."""

    tables: list[str]
    weight: str
    conditions: tuple[str, ...]


class Changes:
    """Writes the changes of relations for one statement, and collects the CTEs that they share.

    Netting drops a row that came and went before any expression sees it, so it cannot make one fail.
    """

    def __init__(self, sources: Sequence[Source], inputs: Inputs, form: Form) -> None:
        self._sources = sources
        self._inputs = inputs
        self._form = form
        self.ordered = form == "ordered"
        self._known: dict[Relation, str] = {}
        self._ctes: list[str] = []

    def statement(self, select: str) -> str:
        return f"WITH {', '.join(self._ctes)} {select}" if self._ctes else select

    def share(self, select: str, materialized: bool = True) -> str:
        """The name of a new CTE."""
        name = f"_ivm_c{len(self._ctes)}"
        self._ctes.append(f"{name} AS {'' if materialized else 'NOT '}MATERIALIZED ({select})")
        return name

    def of(self, relation: Relation) -> str:
        """A relation's changes, as an item of FROM."""
        if relation not in self._known:
            self._known[relation] = self._derive(relation)
        return self._known[relation]

    def terms(self, select: Select) -> list[Term]:
        changing = [at for at, relation in enumerate(select.inputs) if self._may_change(relation)]
        if not changing:
            return [Term([self._rows(relation) for relation in select.inputs], "0", ("false",))]
        terms = []
        for changed in changing:
            delta = self.of(select.inputs[changed])
            tables = [self._rows(relation, unless_empty=delta) for relation in select.inputs]
            tables[changed] = delta
            earlier = [at for at in changing if at < changed]
            for at in earlier:
                # DuckDB has no statistics on these, and may join two of them before it looks at the changes.
                rows = self._rows(select.inputs[at], delta, always=len(earlier) > _UNGATED)
                tables[at] = self._before(select.inputs[at], rows)
            weight = " * ".join(f"{alias(at)}.{WEIGHT}" for at in (changed, *earlier))
            terms.append(Term(tables, weight, select.conditions))
        return terms

    def seq(self, term: Term) -> str:
        """The position of a change. Only relations without a join have their changes in order."""
        return "0" if term.weight == "0" else f"{alias(0)}.{SEQ}"

    def _may_change(self, relation: Relation) -> bool:
        changed = self._inputs.changed
        return any(
            isinstance(part, Scan) and (not changed or changed[part.source]) for part in walk(relation)
        )

    def _rows(self, relation: Relation, unless_empty: str | None = None, always: bool = False) -> str:
        """DuckDB finishes a DISTINCT even when what it joins with is empty, unless its input is gated."""
        tables = self._inputs.rows
        if unless_empty and (always or any(isinstance(part, Distinct) for part in walk(relation))):
            tables = tuple(gated(table, any_row([unless_empty])) for table in tables)
        return rows_sql(relation, tables)

    def _before(self, relation: Relation, rows: str) -> str:
        columns = "".join(f"{column}, " for column in self._columns(relation))
        return (
            f"(SELECT {columns}1 AS {WEIGHT} FROM {rows} AS _ivm_r "
            f"UNION ALL SELECT {columns}-{WEIGHT} FROM {self.of(relation)} AS _ivm_r)"
        )

    def _columns(self, relation: Relation) -> list[str]:
        if isinstance(relation, Scan):
            return [quote(column.name) for column in self._sources[relation.source].columns]
        return column_names(width(relation))

    def _derive(self, relation: Relation) -> str:
        match relation:
            case Scan():
                return self._scan(relation)
            case UnionAll():
                branches = [f"SELECT * FROM {self.of(branch)} AS _ivm_u" for branch in relation.inputs]
                return f"({' UNION ALL '.join(branches)})"
            case Select():
                return self._select(relation)
            case Distinct() if self._may_change(relation):
                return self.share(small(self._distinct(relation)))
        seq = f", 0 AS {SEQ}" if self.ordered else ""
        return f"(SELECT *, 0 AS {WEIGHT}{seq} FROM {self._rows(relation)} AS _ivm_r WHERE false)"

    def _scan(self, scan: Scan) -> str:
        changes = self._inputs.changes[scan.source]
        if self._form in ("raw", "ordered"):
            return changes
        columns = self._columns(scan)
        # 'a' and 'A' must not cancel out just because a collation calls them equal.
        inexact = [column.name for column in self._sources[scan.source].columns if not column.exact]
        keys = columns + [spelling(quote(name)) for name in inexact]
        netted = (
            f"SELECT {', '.join([*columns, f'sum({WEIGHT}) AS {WEIGHT}'])} FROM {changes} AS _ivm_r "
            f"GROUP BY {', '.join(keys) or '()'} HAVING sum(_ivm_r.{WEIGHT}) <> 0"
        )
        if self._form == "netted":
            return self.share(small(netted))
        unit = f"unnest(list_resize([sign({WEIGHT})], CAST(abs({WEIGHT}) AS UBIGINT), sign({WEIGHT})))"
        return self.share(f"SELECT {', '.join([*columns, f'{unit} AS {WEIGHT}'])} FROM ({netted})")

    def _select(self, select: Select) -> str:
        selects = []
        for term in self.terms(select):
            items = [*named(select.outputs), f"{term.weight} AS {WEIGHT}"]
            items += [f"{self.seq(term)} AS {SEQ}"] if self.ordered else []
            selects.append(select_sql(items, term.tables, term.conditions))
        return f"({selects[0]})" if len(selects) == 1 else self.share(" UNION ALL ".join(selects))

    def _distinct(self, distinct: Distinct) -> str:
        names = self._columns(distinct)
        columns = ", ".join(names)
        delta = self.share(small(f"SELECT * FROM {self.of(distinct.input)} AS _ivm_r"))
        same = " AND ".join(f"_ivm_r.{name} IS NOT DISTINCT FROM _ivm_d.{name}" for name in names)
        touched = f"{self._rows(distinct.input, delta)} AS _ivm_r SEMI JOIN {delta} AS _ivm_d ON {same}"
        rows = (
            f"SELECT *, {WEIGHT if self.ordered else 0} AS held FROM {delta} "
            f"UNION ALL SELECT *, 0{', NULL' * self.ordered}, 1 FROM {touched}"
        )
        seq = f", {SEQ}" * self.ordered
        spelled = f", {distinct.spelling} AS spelling" if distinct.inexact else ""
        # n is how often a row is there after a change, and d by how much the change moved that.
        counts = (
            f"SELECT {columns}{seq}{spelled}, sum(held) AS n, sum({WEIGHT}) AS d FROM ({rows}) GROUP BY ALL"
        )
        row = f"{columns}, spelling" if distinct.inexact else columns
        if self.ordered:
            if distinct.inexact:  # a change to one spelling may bring out another, so each has every step
                counted = self.share(counts)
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
            return f"{present} AND spelling = {first}" if distinct.inexact else present

        return (
            f"SELECT {columns}, CASE WHEN is_shown THEN 1 ELSE -1 END AS {WEIGHT}{seq} "
            f"FROM (SELECT *, {shown('n > 0')} AS is_shown, {shown('n > d')} AS was_shown FROM ({counts})) "
            "WHERE is_shown <> was_shown"
        )
