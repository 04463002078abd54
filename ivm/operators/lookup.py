"""Gives each row of L some values that it looks up in other relations: f(l, R). That is a subquery in an
expression, the test for a partner in an outer join, or an ASOF join.

A *link* is a condition that a row of R has to meet to matter to a row of L. The stored rows T that a change
of R is linked to, or that L has lost, are looked up again together with the new rows of L:

Δ = f(T + ΔL, R ⋉ (T + ΔL)) − T

>>> from tests.operators.example import show
>>> show("SELECT k, k IN (SELECT k FROM u) FROM t", "UPDATE u SET k = 2", t=[(1, 5), (2, 6)], u=[(1, 7)])
[(1, True), (2, False)] -> [(1, False), (2, True)]
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

from ivm.duck.gates import any_row, gated, small
from ivm.operators.bags import listed, netted, same, weighted
from ivm.operators.expressions import WEIGHT, Sql, alias, filled, gap, refs, spell
from ivm.operators.protocol import Delta, Operator
from ivm.operators.scan import may_change, only_grows


@dataclass(frozen=True)
class Lookup(Operator):
    #: L, which is role 0, and then the relations R.
    inputs: tuple[Operator, ...]
    kind: str
    #: The columns of L that are passed on.
    carried: tuple[str, ...]
    #: Each new column's name and expression, with a gap where it reads a relation.
    items: tuple[tuple[str, Sql], ...]
    #: For each relation: the parts of its link, none if any row may matter, and the columns that gaps read.
    links: tuple[tuple[Sql, ...], ...]
    needs: tuple[frozenset[str], ...]
    #: What follows L in FROM.
    tail: str = ""
    #: The subqueries around it. It gives L a name that hides none of theirs.
    depth: int = 0
    moves: bool = False

    is_stored = True

    @property
    def columns(self) -> list[str]:
        return [*self.carried, *(name for name, _ in self.items)]

    @property
    def reruns(self) -> str:
        has_rows = bool(self.inputs[0].inputs)
        return (
            f"{self.kind} that no condition ties to its outer rows" if has_rows and () in self.links else ""
        )

    @property
    def label(self) -> str:
        if not self.inputs[0].inputs:
            return (
                f"{self.kind}: one value, {'read at each refresh' if self.moves else 'kept with its input'}"
            )
        return f"{self.kind}: looks up {'every row' if self.reruns else 'the rows that a change is tied to'}"

    def rows(self, tables: Sequence[str]) -> str:
        return self._over([child.rows(tables) for child in self.inputs])

    def changes(self, delta: Delta) -> str:
        left, own = self.inputs[0], self._alias
        linked = [f"SELECT rowid, * FROM {delta.stored} WHERE {self.moves}"]
        parts = []
        if may_change(left, delta):
            changes = delta.share(weighted(delta.of(left), self.carried))
            deleted = f"({small(f'FROM {changes} WHERE {WEIGHT} < 0')}) AS _ivm_d"
            condition = same(self.carried, own, "_ivm_d")
            lost = f"SELECT rowid, * FROM {delta.stored} AS {own} SEMI JOIN {deleted} ON {condition}"
            linked += [] if only_grows(left, delta) else [lost]
            parts.append(f"FROM {changes}")
        for role, child in enumerate(self.inputs[1:], 1):
            if may_change(child, delta):
                other = f"({small(f'FROM {delta.of(child)}')}) AS {alias(role)}"
                linked.append(
                    f"SELECT rowid, * FROM {delta.stored} AS {own} SEMI JOIN {other} ON {self._link(role)}"
                )
        old = delta.share(" UNION ".join(linked))
        both = " UNION ALL ".join([weighted(old, self.carried, "1"), *parts])
        rows = delta.share(small(netted(f"({both})", self.carried, delta.inexact)))
        others = [self._linked(role, delta, rows) for role in range(1, len(self.inputs))]
        new = self._over([rows, *others], f"{own}.{WEIGHT}")
        return f"(FROM {new} UNION ALL {weighted(old, self.columns, '-1')})"

    def reads(self, columns: set[str]) -> list[set[str]]:
        items = [sql for _, sql in self._kept(columns)]
        read = [ref for text in (*items, *chain(*self.links), self.tail) for ref in refs(text)]
        needs = [(columns & set(self.carried)), *self.needs]
        return [{*need, *(ref.column for ref in read if ref.role == role)} for role, need in enumerate(needs)]

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "Lookup":
        carried = tuple(name for name in self.carried if name in self.reads(columns)[0])
        return replace(self, inputs=inputs, carried=carried, items=self._kept(columns))

    @property
    def _alias(self) -> str:
        return f"_ivm_l{self.depth}"

    def _kept(self, columns: set[str]) -> tuple[tuple[str, Sql], ...]:
        return tuple(item for item in self.items if item[0] in columns) or self.items[:1]

    def _link(self, role: int) -> str:
        return spell(" AND ".join(self.links[role - 1]) or "true", self._alias)

    def _linked(self, role: int, delta: Delta, left: str) -> str:
        """Left alone, DuckDB reads all of a relation for a subquery about a few rows."""
        relation = self.inputs[role]
        rows = relation.rows(delta.inputs.rows)
        if not self.links[role - 1]:
            return gated(rows, any_row([left]))
        joined = f"{rows} AS {alias(role)} SEMI JOIN {left} AS {self._alias} ON {self._link(role)}"
        return f"(SELECT {listed(relation.columns) or '1'} FROM {joined})"

    def _over(self, inputs: list[str], *more: str) -> str:
        carried = [f"{self._alias}.{name}" for name in self.carried]
        items = ", ".join([*carried, *(f"{sql} AS {name}" for name, sql in self.items), *more])
        return filled(
            spell(f"(SELECT {items} FROM {gap(0)} AS {self._alias} {self.tail})", self._alias), inputs
        )
