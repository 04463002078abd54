"""Gives each row of L some values that it looks up in other relations: f(l, R). That is a subquery in an
expression, the test for a partner in an outer join, or an ASOF join.

A *link* is a condition that a row of R has to meet to matter to a row of L. The stored rows T that a change
of R is linked to, or that L has lost, are looked up again together with the new rows of L:

Δ = f(T + ΔL, R ⋉ (T + ΔL)) − T

Where f is whether R has some row, an insert leaves alone the rows that have one, and a delete the others.

>>> from tests.operators.example import show
>>> show("SELECT k, k IN (SELECT k FROM u) FROM t", "UPDATE u SET k = 2", t=[(1, 5), (2, 6)], u=[(1, 7)])
[(1, True), (2, False)] -> [(1, False), (2, True)]
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

from ivm.duck.lookups import by_index
from ivm.operators.bags import listed, netted, weighted
from ivm.operators.expressions import WEIGHT, Sql, alias, filled, gap, is_equality, refs, roles, spell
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
    #: The roles that only one column reads, and that column, which more rows can only turn true.
    witnessed: tuple[tuple[int, str], ...] = ()

    is_stored = True

    @property
    def columns(self) -> list[str]:
        return [*self.carried, *(name for name, _ in self.items)]

    @property
    def key(self) -> Sequence[str]:
        return [
            name for role in range(1, len(self.inputs)) for name in self._equalities(role)
        ] or self.carried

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
        changes = {
            role: shared
            for role, child in enumerate(self.inputs)
            if may_change(child, delta) and not delta.is_empty(shared := delta.few(f"FROM {delta.of(child)}"))
        }
        stored = f"SELECT rowid, * FROM {delta.stored} AS {own}"
        linked = [stored] * self.moves
        if 0 in changes and not only_grows(left, delta):
            condition = delta.finding(changes[0], self.carried, own, "_ivm_d")
            linked.append(
                f"{stored} SEMI JOIN (FROM {changes[0]} WHERE {WEIGHT} < 0) AS _ivm_d ON {condition}"
            )
        for role in sorted(changes.keys() - {0}):
            equality = self._equalities(role).get(delta.sought or "")
            condition = self._link(role)
            if (name := dict(self.witnessed).get(role)) in self.columns:
                condition += f" AND {own}.{name} = ({alias(role)}.{WEIGHT} < 0)"
            condition = by_index(spell(equality, own), condition) if equality else condition
            linked.append(f"{stored} SEMI JOIN {changes[role]} AS {alias(role)} ON {condition}")
        if delta.sought and linked[1:]:  # in one statement, they would share a scan and use no index
            linked = [f"FROM {delta.few(each)}" for each in linked]
        none = f"SELECT rowid, * FROM {delta.stored} WHERE false"
        old = delta.few(" UNION ".join(linked), like=none) if linked else ""
        parts = [weighted(old, self.carried, "1")] if old and not delta.is_empty(old) else []
        undone = [weighted(old, self.columns, "-1")] if parts else []
        delta.found(old)
        parts += [weighted(changes[0], self.carried)] if 0 in changes else []
        if not parts:
            return ""
        rows = f"({' UNION ALL '.join(parts)})"
        if 0 in changes and not only_grows(left, delta):  # a row that has left must not be looked up
            like = weighted(delta.stored, self.carried, "0::HUGEINT")
            rows = delta.few(netted(rows, self.carried, delta.inexact), like)
            if delta.is_empty(rows):
                return f"({undone[0]})" if undone else ""
        others = [self._linked(role, delta, rows) for role in range(1, len(self.inputs))]
        new = f"FROM {self._over([rows, *others], f'{own}.{WEIGHT}')}"
        return f"({' UNION ALL '.join([new, *undone])})"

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

    def _equalities(self, role: int) -> dict[str, Sql]:
        """The parts of a link that equate a column of L with one of the relation, by that of L."""
        parts = [part for part in self.links[role - 1] if is_equality(part)]
        return {
            ref.column: part
            for part in parts
            for ref in refs(part)
            if roles(part) == {0, role} and not ref.role
        }

    def _linked(self, role: int, delta: Delta, left: str) -> str:
        """Left alone, DuckDB reads all of a relation for a subquery about a few rows."""
        relation = self.inputs[role]
        rows = relation.rows(delta.inputs.rows)
        if not self.links[role - 1]:
            return rows
        equalities, link = self._equalities(role).values(), self._link(role)
        if 0 < len(equalities) < len(self.links[role - 1]):  # the rest is tested on the rows that they find
            link = by_index(spell(" AND ".join(equalities), self._alias), link)
        joined = f"{rows} AS {alias(role)} SEMI JOIN {left} AS {self._alias} ON {link}"
        return delta.share(f"SELECT {listed(relation.columns) or '1'} FROM {joined}")

    def _over(self, inputs: list[str], *more: str) -> str:
        carried = [f"{self._alias}.{name}" for name in self.carried]
        items = ", ".join([*carried, *(f"{sql} AS {name}" for name, sql in self.items), *more])
        return filled(
            spell(f"(SELECT {items} FROM {gap(0)} AS {self._alias} {self.tail})", self._alias), inputs
        )
