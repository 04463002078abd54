"""A `Delta` that runs each shared query at once, and stores a stage's changes."""

from collections.abc import Callable, Mapping, Sequence

from ivm.duck.lookups import by_index
from ivm.duck.spelling import spelling
from ivm.operators.bags import add_to_row, inserted, matching, netted, same, weighted
from ivm.operators.cycles import Cycles
from ivm.operators.expressions import WEIGHT
from ivm.operators.protocol import Delta, Inputs, Operator, Term, walk
from ivm.operators.scan import Scan
from ivm.operators.search import Searched
from ivm.operators.select import Select
from ivm.operators.sums import Sums
from ivm.operators.values import Values
from ivm.quoting import quote
from ivm.strategies.algebra import joins
from ivm.strategies.protocol import NeedsRecount, Rows
from ivm.strategies.steps.joins import join_in_steps
from ivm.strategies.steps.scratch import FEW_PAIRS, SMALL, Scratch


class Steps(Delta):
    """For one stored operator."""

    def __init__(self, scratch: Scratch, inputs: Inputs, stored: str, inexact: Mapping[str, str]) -> None:
        super().__init__(inputs, "netted", stored, inexact)
        self.scratch, self.sought = scratch, scratch.sought.get(stored)
        #: Whether anything needs the operator's changes, once they are stored.
        self.is_read = True
        #: The table of its changes and whether it may have lost rows, if its rule has stored them itself.
        self._written: tuple[str, bool] | None = None
        self._found = ""
        self._nulls: dict[str, Rows] = {}

    def of(self, operator: Operator) -> str:
        counts = self.scratch.counts
        if not isinstance(operator, Scan):
            changes = super().of(operator)
            if (
                changes not in counts
                and _is_projection(operator)
                and (count := counts.get(self.of(operator.inputs[0])))
            ):
                counts[changes] = count
            return changes
        changes = self.inputs.changes[operator.source]
        if count := self.inputs.netted.get(operator.source):
            changes = f"({weighted(changes, operator.columns, f'CAST({WEIGHT} AS HUGEINT)')})"
            counts[changes] = count
        return changes if changes in counts else super().of(operator)  # an earlier stage's are netted too

    def share(self, select: str, materialized: bool = True) -> str:
        return self.few(select)

    def few(self, select: str, like: str | None = None) -> str:
        rows = select.removeprefix("FROM ")
        return (
            rows if rows in self.scratch.counts else self.scratch.table(select, like=like, owner=self.stored)
        )

    def unchanged(self, operator: Operator) -> str:
        return self.scratch.table(like=f"FROM {super().unchanged(operator)}")

    def is_empty(self, changes: str) -> bool:
        return self.scratch.counts.get(changes) == 0

    def if_any(self, changes: str, rows: str) -> str:
        return rows if self.scratch.counts.get(changes) else super().if_any(changes, rows)

    def finding(self, changes: str, columns: Sequence[str], stored: str, other: str) -> str:
        return self.narrowed(changes, columns, stored, other, same(columns, stored, other))

    def found(self, rows: str) -> None:
        self._found = rows

    def narrowed(self, changes: str, columns: Sequence[str], stored: str, other: str, condition: str) -> str:
        """A condition that implies equal columns, written so that the index is used. That holds no NULL."""
        if self.sought is None or self.sought not in columns:
            return condition
        name = quote(self.sought)
        if changes not in self._nulls:
            self._nulls[changes] = self.scratch.run(f"SELECT 1 FROM {changes} WHERE {name} IS NULL LIMIT 1")
        if self._nulls[changes]:
            return condition
        return by_index(f"{stored}.{name} = {other}.{name}", condition)

    def replace(self, operator: Operator, changes: str, new: Callable[[str], str]) -> str:
        """Where each key has one row, it is quicker to take that out and put another in.

        But a maximum mostly stays as it is, and the operators above are better told so.
        """
        if isinstance(operator, Sums):
            if not self.is_read and self._add_in_place(operator, changes):
                return ""
        elif self.is_read or not operator.is_unique:
            return super().replace(operator, changes, new)
        old = self._take_out(operator, changes)
        if not self.is_read:
            self._insert(f"FROM {new(old)}")
            return ""
        columns = operator.columns
        own = self.scratch.table(
            f"{weighted('_ivm_new', columns, '1')} UNION ALL {weighted(old, columns, '-1')}",
            like=self._like_changes,
            first=f"WITH _ivm_new AS (INSERT INTO {self.stored} FROM {new(old)} RETURNING *) ",
        )
        self.scratch.sizes[self.stored] += self.scratch.counts[own] - self.scratch.counts[old]
        self._written = own, not self.is_empty(old)
        return own

    def add(self, sums: Sums, added: str) -> None:
        """Add sums by group to the stored ones."""
        if not self._add_in_place(sums, added):
            self.scratch.run(joins.add(sums, self, added))
            self.scratch.sizes[self.stored] += self.scratch.counts[added]

    def joined(self, select: Operator, changing: list[int]) -> list[Term] | None:
        assert isinstance(select, Select)
        if not changing:
            return []
        return join_in_steps(self.scratch, self, select, changing) if len(select.inputs) > 1 else None

    def net(self, operator: Operator, changes: str | None) -> str:
        """A table of the stored operator's changes, each row once."""
        if self._written:
            return self._written[0]
        selects = (
            [netted(changes, operator.columns, self.inexact)]
            if changes and not self.is_empty(changes)
            else []
        )
        return self.scratch.table(*selects, like=self._like_changes)

    def store(self, operator: Operator, changes: str) -> bool:
        """Add net changes to the stored rows. Returns whether they may have lost any."""
        if self._written:
            return self._written[1]
        columns, run = operator.columns, self.scratch.run
        [(lost, greatest)] = run(f"SELECT -sum(least({WEIGHT}, 0)), max({WEIGHT}) FROM {changes}")
        if lost and run(self._deletion(operator, changes)) != [(lost,)]:
            raise NeedsRecount(f"{self.stored} lacks a row that was to leave it")
        if greatest > 0:
            self._insert(inserted(changes, columns, once=greatest == 1))
        return bool(lost)

    @property
    def _like_changes(self) -> str:
        return f"SELECT *, 0::HUGEINT AS {WEIGHT} FROM {self.stored}"

    def _add_in_place(self, sums: Sums, added: str) -> bool:
        """Mostly by one UPDATE, if there are so few groups that it can try all pairs."""
        stored, keys, scratch = self.stored, sums.key_names, self.scratch
        update = add_to_row(stored, added, sums.measures)
        if not keys:
            scratch.run(update)
            return True
        if scratch.sizes[stored] * scratch.counts[added] > FEW_PAIRS:
            return False
        is_live = sums.is_live(sums.measures, "")
        found = scratch.run(f"{update} WHERE {same(keys, '_ivm_s', '_ivm_d')} RETURNING {is_live}")
        if len(found) < scratch.counts[added]:
            self._insert(f"FROM {matching(added, stored, keys, 'ANTI')}")
        if not all(is_kept for (is_kept,) in found):
            scratch.run(f"DELETE FROM {stored} WHERE NOT ({is_live})")
        return True

    def _take_out(self, operator: Operator, changes: str) -> str:
        """Move the stored rows that have the keys of some changes to a table."""
        stored, found = self.stored, self.finding(changes, operator.key, "_ivm_r", "_ivm_d")
        rows = (
            f"WHERE rowid IN (SELECT rowid FROM {stored} AS _ivm_r SEMI JOIN {changes} AS _ivm_d ON {found})"
        )
        if self.scratch.sizes[stored] > SMALL:
            rows = f"AS _ivm_r USING {changes} AS _ivm_d WHERE {found}"
        first = f"WITH _ivm_old AS (DELETE FROM {stored} {rows} RETURNING *) "
        return self.scratch.table("FROM _ivm_old", like=f"FROM {stored} WHERE false", first=first)

    def _insert(self, select: str) -> None:
        [(count,)] = self.scratch.run(f"INSERT INTO {self.stored} {select}")
        self.scratch.sizes[self.stored] += count

    def _deletion(self, operator: Operator, changes: str) -> str:
        columns, table = operator.columns, f"{self.stored} AS _ivm_s"
        spelled = [
            f"{spelling(f'_ivm_s.{name}', kind)} IS NOT DISTINCT FROM {spelling(f'_ivm_d.{name}', kind)}"
            for name, kind in self.inexact.items()
        ]
        alike = " AND ".join([same(columns, "_ivm_s", "_ivm_d"), *spelled])
        matches = self.narrowed(changes, columns, "_ivm_s", "_ivm_d", alike)
        deleted = f"(SELECT rowid AS _ivm_id, * FROM {changes} WHERE {WEIGHT} < 0) AS _ivm_d"
        if operator.is_unique and self.scratch.sizes[self.stored] > SMALL:
            return f"DELETE FROM {table} USING {deleted} WHERE {matches}"
        among, condition = (self._found, alike) if self._found else (self.stored, matches)
        chosen = f"FROM {among} AS _ivm_s JOIN {deleted} ON {condition}"
        if not operator.is_unique:
            chosen += f" QUALIFY row_number() OVER (PARTITION BY _ivm_id) <= -{WEIGHT}"
        if self.sought is None or matches == alike:
            return f"DELETE FROM {self.stored} WHERE rowid IN (SELECT _ivm_s.rowid {chosen})"
        name = quote(self.sought)
        condition = by_index(f"_ivm_s.{name} = _ivm_c.{name}", "_ivm_s.rowid = _ivm_c._ivm_id")
        rows = self.few(f"SELECT _ivm_s.rowid AS _ivm_id, _ivm_s.{name} {chosen}")
        return f"DELETE FROM {table} USING {rows} AS _ivm_c WHERE {condition}"


def _is_projection(operator: Operator) -> bool:
    return (
        isinstance(operator, Select)
        and len(operator.inputs) == 1
        and not operator.conditions
        and not operator.unnested
    )


def is_sized(operator: Operator) -> bool:
    """Whether the sizes of the tables that it names bound its work."""
    return not any(isinstance(part, Values | Searched | Cycles) or part.reruns for part in walk(operator))
