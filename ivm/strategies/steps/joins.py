"""The rule of an inner join, one relation at a time.

Each term of the rule starts from one relation's changes. It takes in the other changed relations first. From
there on the terms are alike, and go on as one. A term ends where it finds no row.
"""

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

    #: In the order in which they were.
    joined: tuple[int, ...]
    #: An item of FROM, with the columns that are still needed.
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
        parts = [self._start(role) for role in self._changes]
        while parts:
            first = min(parts, key=lambda part: len(part.joined))
            alike = [
                part
                for part in parts
                if set(part.joined) == set(first.joined) and part.earlier == first.earlier
            ]
            parts = [part for part in parts if part not in alike]
            rows = (
                f"({' UNION ALL '.join(f'FROM {part.rows}' for part in alike)})" if alike[1:] else first.rows
            )
            if len(first.joined) == len(self._relations):
                return rows
            step = self._step(first._replace(rows=rows))
            parts += [] if self._delta.is_empty(step.rows) else [step]
        return None

    def _start(self, role: int) -> _Part:
        items = [f"{quote(ref.column)} AS {quote(_carried(ref))}" for ref in self._needed({role})]
        rows = f"(SELECT {', '.join([*items, WEIGHT])} FROM {self._changes[role]})"
        return _Part((role,), rows, frozenset(other for other in self._changes if other < role))

    def _step(self, part: _Part) -> _Part:
        """The new relation is read as role 0, and its rows are looked up among those so far."""
        role = min(
            set(range(len(self._relations))) - set(part.joined), key=lambda role: self._rank(part, role)
        )
        joined = {*part.joined, role}

        def local(sql: str) -> str:
            return spell(
                substitute(sql, lambda r: (Ref(0, r.column) if r.role == role else Ref(1, _carried(r))).sql)
            )

        items = [f"{local(ref.sql)} AS {quote(_carried(ref))}" for ref in self._needed(joined)]
        link = local(" AND ".join(self._links(part, role)) or "true")
        weights = {self._filtered(role, self._relations[role]): f"{alias(1)}.{WEIGHT}"}
        if role in part.earlier:
            weights[self._changes[role]] = f"-{alias(0)}.{WEIGHT} * {alias(1)}.{WEIGHT}"
        selects = [
            f"SELECT {', '.join([*items, f'{weight} AS {WEIGHT}'])} "
            f"FROM {rows} AS {alias(0)} JOIN {part.rows} AS {alias(1)} ON {link}"
            for rows, weight in weights.items()
        ]
        return _Part((*part.joined, role), self._table(" UNION ALL ".join(selects)), part.earlier - {role})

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
        joined = {*part.joined, role}
        return [sql for sql, read in self._conditions if role in read and len(read) > 1 and read <= joined]

    def _filtered(self, role: int, rows: str) -> str:
        own = [as_role(sql, 0) for sql, read in self._conditions if read <= {role}]
        return f"(FROM {rows} AS {alias(0)} WHERE {spell(' AND '.join(own))})" if own else rows

    def _needed(self, joined: set[int]) -> list[Ref]:
        later = [sql for sql, read in self._conditions if not read <= joined]
        return sorted(
            {ref for sql in (*self._select.outputs, *later) for ref in refs(sql) if ref.role in joined}
        )

    def _table(self, select: str) -> str:
        table = self._delta.few(f"FROM ({select}) LIMIT {SMALL + 1}")
        if self._scratch.counts[table] > SMALL:
            raise _TooMany
        return table


def _carried(ref: Ref) -> str:
    return f"{ref.role}_{ref.column}"
