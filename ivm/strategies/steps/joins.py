"""The rule of an inner join, one relation at a time.

Each term of the rule starts from one relation's changes. It takes in the other changed relations first. From
there on the terms are alike, and go on as one. A term ends where it finds no row.
"""

from collections.abc import Collection
from functools import cache, lru_cache, partial
from typing import NamedTuple

from ivm.duck.lookups import by_index
from ivm.operators.expressions import (
    WEIGHT,
    Ref,
    Sql,
    alias,
    as_role,
    is_equality,
    refs,
    roles,
    spell,
    substitute,
)
from ivm.operators.protocol import Delta, Term
from ivm.operators.select import Select
from ivm.quoting import quote
from ivm.strategies.steps.scratch import SMALL, Scratch


class _Part(NamedTuple):
    """How far some terms have come."""

    joined: frozenset[int]
    #: The changed relations that are to be read as they were before.
    earlier: frozenset[int]


class _TooMany(Exception):
    """DuckDB streams what would here be held in a table, and may know a better order."""


def join_in_steps(scratch: Scratch, delta: Delta, select: Select, changing: list[int]) -> list[Term] | None:
    try:
        rows = _Join(scratch, delta, select).rows(changing)
    except _TooMany:
        return None
    outputs = _texts(select.conditions, select.outputs).outputs
    return [Term([rows], f"{alias(0)}.{WEIGHT}", (), outputs)] if rows else []


class _Join:
    def __init__(self, scratch: Scratch, delta: Delta, select: Select) -> None:
        self._scratch, self._delta, self._select = scratch, delta, select
        self._text = _texts(select.conditions, select.outputs)
        self._relations = [child.rows(delta.inputs.rows) for child in select.inputs]
        self._changes: dict[int, str] = {}

    def rows(self, changing: list[int]) -> str | None:
        for role in changing:
            changes = self._delta.of(self._select.inputs[role])
            if (kept := self._text.filtered(role, changes)) not in self._scratch.counts:
                kept = self._table(f"FROM {kept}")
            if self._scratch.counts[kept] > SMALL:
                raise _TooMany
            self._changes |= {role: kept} if self._scratch.counts[kept] else {}
        parts = {
            _Part(frozenset([role]), frozenset(other for other in self._changes if other < role)): rows
            for role, rows in self._changes.items()
        }
        for _ in self._relations[1:]:
            selects: dict[_Part, list[str]] = {}
            for part, rows in parts.items():
                role = min(set(range(len(self._relations))) - part.joined, key=partial(self._rank, part))
                after = _Part(part.joined | {role}, part.earlier - {role})
                selects.setdefault(after, []).extend(self._step(part, rows, role))
            tables = {part: self._table(*self._together(each)) for part, each in selects.items()}
            parts = {part: rows for part, rows in tables.items() if not self._delta.is_empty(rows)}
        return next(iter(parts.values()), None)

    def _step(self, part: _Part, so_far: str, role: int) -> list[str]:
        """The rows of one more relation are looked up among those so far."""
        rows, join = self._relations[role], partial(self._text.join, part.joined, role)
        if not self._is_large(rows):
            selects = [join(self._text.filtered(role, rows), so_far)]
        elif copy := self._passing(role):
            selects = [join(copy, so_far)]
        else:  # this is planned each time, and a subquery adds to that
            lookup = join(rows, so_far, self._indexed(part, role))
            selects = [f"{lookup} WHERE {self._text.filter(role) or 'true'}"]
        if role in part.earlier:
            selects.append(join(self._changes[role], so_far, is_undone=True))
        return selects

    def _indexed(self, part: _Part, role: int) -> Sql | None:
        """Among several conditions, the equality by which an index finds a large stage's rows."""
        links = self._text.links(part.joined, role)
        sought = role, self._scratch.sought.get(self._relations[role])
        return next(
            (link for link in links if links[1:] and is_equality(link) and sought in refs(link)), None
        )

    def _together(self, selects: list[str]) -> list[str]:
        """One statement scans several large tables side by side. Two scans of one would share no filter."""
        large = [select for select in selects if self._is_large(select)]
        names = [name for select in large for name in self._scratch.large_in(select)]
        if len(large) < 2 or len(set(names)) < len(names):
            return selects
        return [" UNION ALL ".join(large), *(select for select in selects if select not in large)]

    def _passing(self, role: int) -> str | None:
        """A copy of the few rows of a large table that pass its own conditions."""
        if not (own := self._text.filter(role)):
            return None
        rows, columns = self._relations[role], [quote(ref.column) for ref in self._text.needed({role})]
        select = f"SELECT {', '.join(columns) or 1} FROM {rows} AS {alias(0)} WHERE {own}"
        return self._scratch.copy(select, rows, self._delta.stored)

    def _rank(self, part: _Part, role: int) -> tuple[object, ...]:
        """First one that has an equality with a relation near the changes. A filter may end the term."""
        links = self._text.links(part.joined, role)
        equal = [link for link in links if is_equality(link)] or [link for link in links if " = " in link]
        near = [other in self._changes for link in equal for other in roles(link) - {role}]
        return (
            not equal,
            not links,
            role not in self._changes,
            not any(near),
            role not in self._text.filtered_roles,
            self._is_large(self._relations[role]),
            role,
        )

    def _is_large(self, sql: str) -> bool:
        return sum(self._scratch.read_by(sql)) > SMALL

    def _table(self, *selects: str) -> str:
        limited = (f"{select} LIMIT {SMALL + 1}" for select in selects)
        table = self._scratch.table(*limited, owner=self._delta.stored)
        if self._scratch.counts[table] > SMALL:
            raise _TooMany
        return table


class _Texts:
    """The SQL of a join's steps, which each refresh needs again."""

    def __init__(self, conditions: tuple[Sql, ...], outputs: tuple[Sql, ...]) -> None:
        self._conditions, self._outputs = [(sql, roles(sql)) for sql in conditions], outputs
        self.filtered_roles = {role for _, read in self._conditions if len(read) == 1 for role in read}
        #: The outputs, over the table that has all the relations joined.
        self.outputs = tuple(substitute(sql, lambda ref: Ref(0, _carried(ref)).sql) for sql in outputs)
        self.links, self.filter, self.join = cache(self._links), cache(self._filter), lru_cache(self._join)

    def filtered(self, role: int, rows: str) -> str:
        return f"(FROM {rows} AS {alias(0)} WHERE {own})" if (own := self.filter(role)) else rows

    def needed(self, joined: Collection[int]) -> list[Ref]:
        later = [sql for sql, read in self._conditions if not read.issubset(joined)]
        return sorted({ref for sql in (*self._outputs, *later) for ref in refs(sql) if ref.role in joined})

    def _join(
        self,
        joined: frozenset[int],
        role: int,
        rows: str,
        so_far: str,
        indexed: Sql | None = None,
        is_undone: bool = False,
    ) -> str:
        """The new relation is read as role 0. `so_far` is one relation's changes, or has `_carried` names."""

        def moved(ref: Ref) -> str:
            column = ref.column if len(joined) == 1 else _carried(ref)
            return (Ref(0, ref.column) if ref.role == role else Ref(1, column)).sql

        weight = f"-{alias(0)}.{WEIGHT} * " * is_undone + f"{alias(1)}.{WEIGHT} AS {WEIGHT}"
        items = [*(f"{ref.sql} AS {quote(_carried(ref))}" for ref in self.needed(joined | {role})), weight]
        link = " AND ".join(self.links(joined, role)) or "true"
        link = by_index(indexed, link) if indexed else link
        listed, link = (spell(substitute(sql, moved)) for sql in (", ".join(items), link))
        return f"SELECT {listed} FROM {rows} AS {alias(0)} JOIN {so_far} AS {alias(1)} ON {link}"

    def _links(self, joined: frozenset[int], role: int) -> list[Sql]:
        within = joined | {role}
        return [sql for sql, read in self._conditions if role in read and len(read) > 1 and read <= within]

    def _filter(self, role: int) -> str:
        return spell(" AND ".join(as_role(sql, 0) for sql, read in self._conditions if read <= {role}))


_texts = lru_cache(1024)(_Texts)


def _carried(ref: Ref) -> str:
    return f"{ref.role}_{ref.column}"
