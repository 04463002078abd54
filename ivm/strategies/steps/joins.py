"""The rule of an inner join, one relation at a time.

Each term of the rule starts from one relation's changes. It takes in the other changed relations first. From
there on the terms are alike, and go on as one. A term ends where it finds no row.
"""

from functools import partial
from typing import NamedTuple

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
    """Some relations, joined."""

    joined: frozenset[int]
    #: An item of FROM: one relation's changes, or else the columns that are still needed, as `_carried`.
    rows: str
    #: The changed relations that are to be read as they were before.
    earlier: frozenset[int]


class _TooMany(Exception):
    """DuckDB streams what would here be held in a table, and may know a better order."""


def join_in_steps(scratch: Scratch, delta: Delta, select: Select, changing: list[int]) -> list[Term] | None:
    try:
        rows = _Join(scratch, delta, select).rows(changing)
    except _TooMany:
        return None
    outputs = tuple(substitute(sql, lambda ref: Ref(0, _carried(ref)).sql) for sql in select.outputs)
    return [Term([rows], f"{alias(0)}.{WEIGHT}", (), outputs)] if rows else []


class _Join:
    def __init__(self, scratch: Scratch, delta: Delta, select: Select) -> None:
        self._scratch, self._delta, self._select = scratch, delta, select
        self._conditions = [(condition, roles(condition)) for condition in select.conditions]
        self._relations = [child.rows(delta.inputs.rows) for child in select.inputs]
        self._changes: dict[int, str] = {}

    def rows(self, changing: list[int]) -> str | None:
        for role in changing:
            changes = self._delta.of(self._select.inputs[role])
            if (kept := self._filtered(role, changes)) not in self._scratch.counts:
                kept = self._table(f"FROM {kept}")
            if self._scratch.counts[kept] > SMALL:
                raise _TooMany
            self._changes |= {role: kept} if self._scratch.counts[kept] else {}
        parts = [
            _Part(frozenset([role]), rows, frozenset(other for other in self._changes if other < role))
            for role, rows in self._changes.items()
        ]
        while parts:
            first = min(parts, key=lambda part: len(part.joined))
            alike = [part for part in parts if (part.joined, part.earlier) == (first.joined, first.earlier)]
            parts = [part for part in parts if part not in alike]
            rows = (
                f"({' UNION ALL '.join(f'FROM {part.rows}' for part in alike)})" if alike[1:] else first.rows
            )
            if len(first.joined) == len(self._relations):
                return rows
            step = self._step(first._replace(rows=rows))
            parts += [] if self._delta.is_empty(step.rows) else [step]
        return None

    def _step(self, part: _Part) -> _Part:
        """The new relation is read as role 0, and its rows are looked up among those so far."""
        role = min(set(range(len(self._relations))) - part.joined, key=partial(self._rank, part))
        joined = part.joined | {role}

        def moved(ref: Ref) -> str:
            column = ref.column if len(part.joined) == 1 else _carried(ref)
            return (Ref(0, ref.column) if ref.role == role else Ref(1, column)).sql

        items = [f"{ref.sql} AS {quote(_carried(ref))}" for ref in self._needed(joined)]
        link = " AND ".join(self._links(part, role)) or "true"

        def join(rows: str, weight: str) -> str:
            tables = f"{rows} AS {alias(0)} JOIN {part.rows} AS {alias(1)}"
            listed = spell(substitute(", ".join([*items, f"{weight} AS {WEIGHT}"]), moved))
            return f"SELECT {listed} FROM {tables} ON {spell(substitute(link, moved))}"

        rows, weight = self._relations[role], f"{alias(1)}.{WEIGHT}"
        is_large = sum(self._scratch.read_by(rows)) > SMALL
        if is_large and (copy := self._passing(role)):
            selects = [join(copy, weight)]
        elif is_large:  # this is planned each time, and a subquery adds to that
            selects = [f"{join(rows, weight)} WHERE {self._filter(role) or 'true'}"]
        else:
            selects = [join(self._filtered(role, rows), weight)]
        if role in part.earlier:
            selects.append(join(self._changes[role], f"-{alias(0)}.{WEIGHT} * {weight}"))
        return _Part(joined, self._table(*selects), part.earlier - {role})

    def _passing(self, role: int) -> str | None:
        """A copy of the few rows of a large table that pass its own conditions."""
        if not (own := self._filter(role)):
            return None
        rows, columns = self._relations[role], [quote(ref.column) for ref in self._needed(frozenset([role]))]
        select = f"SELECT {', '.join(columns) or 1} FROM {rows} AS {alias(0)} WHERE {own}"
        return self._scratch.copy(select, rows, self._delta.stored)

    def _rank(self, part: _Part, role: int) -> tuple[object, ...]:
        """First one that has an equality with a relation near the changes. A filter may end the term."""
        links = self._links(part, role)
        equal = [link for link in links if is_equality(link)] or [link for link in links if " = " in link]
        near = [other in self._changes for link in equal for other in roles(link) - {role}]
        is_filtered = any(read == {role} for _, read in self._conditions)
        size = sum(self._scratch.read_by(self._relations[role]))
        return (
            not equal,
            not links,
            role not in self._changes,
            not any(near),
            not is_filtered,
            size > SMALL,
            role,
        )

    def _links(self, part: _Part, role: int) -> list[Sql]:
        joined = part.joined | {role}
        return [sql for sql, read in self._conditions if role in read and len(read) > 1 and read <= joined]

    def _filter(self, role: int) -> str:
        return spell(" AND ".join(as_role(sql, 0) for sql, read in self._conditions if read <= {role}))

    def _filtered(self, role: int, rows: str) -> str:
        return f"(FROM {rows} AS {alias(0)} WHERE {own})" if (own := self._filter(role)) else rows

    def _needed(self, joined: frozenset[int]) -> list[Ref]:
        later = [sql for sql, read in self._conditions if not read <= joined]
        return sorted(
            {ref for sql in (*self._select.outputs, *later) for ref in refs(sql) if ref.role in joined}
        )

    def _table(self, *selects: str) -> str:
        limited = (f"{select} LIMIT {SMALL + 1}" for select in selects)
        table = self._scratch.table(*limited, owner=self._delta.stored)
        if self._scratch.counts[table] > SMALL:
            raise _TooMany
        return table


def _carried(ref: Ref) -> str:
    return f"{ref.role}_{ref.column}"
