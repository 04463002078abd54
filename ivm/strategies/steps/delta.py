"""A `Delta` that runs each shared query at once, and stores a stage's changes."""

from collections.abc import Callable, Collection, Sequence

from ivm.duck.lookups import by_index
from ivm.operators.bags import inserted, listed, netted, same
from ivm.operators.cycles import Cycles
from ivm.operators.expressions import WEIGHT, spelling
from ivm.operators.protocol import Delta, Inputs, Operator, Term, walk
from ivm.operators.scan import Scan
from ivm.operators.search import Searched
from ivm.operators.select import Select
from ivm.operators.values import Values
from ivm.quoting import quote
from ivm.strategies.protocol import NeedsRecount
from ivm.strategies.steps.joins import join_in_steps
from ivm.strategies.steps.scratch import SMALL, Scratch


class Steps(Delta):
    """For one stored operator."""

    def __init__(
        self, scratch: Scratch, inputs: Inputs, stored: str, inexact: Collection[str], indexed: str | None
    ) -> None:
        super().__init__(inputs, "netted", stored, inexact)
        self.scratch, self.indexed = scratch, indexed
        #: Whether anything needs the operator's changes, once they are stored.
        self.is_read = True

    def of(self, operator: Operator) -> str:
        if isinstance(operator, Scan) and self.inputs.changes[operator.source] in self.scratch.counts:
            return self.inputs.changes[operator.source]  # those of an earlier stage, which are netted
        return super().of(operator)

    def share(self, select: str, materialized: bool = True) -> str:
        return self.few(select) if materialized else f"({select})"

    def few(self, select: str, like: str | None = None) -> str:
        is_table = select.removeprefix("FROM ") in self.scratch.counts
        return select.removeprefix("FROM ") if is_table else self.scratch.table(select, like, self.stored)

    def unchanged(self, operator: Operator) -> str:
        return self.scratch.table(None, like=f"FROM {super().unchanged(operator)}")

    def is_empty(self, changes: str) -> bool:
        return self.scratch.counts.get(changes) == 0

    def if_any(self, changes: str, rows: str) -> str:
        return rows if self.scratch.counts.get(changes) else super().if_any(changes, rows)

    def finding(self, changes: str, columns: Sequence[str], stored: str, other: str) -> str:
        return self.narrowed(changes, columns, stored, other, same(columns, stored, other))

    def narrowed(self, changes: str, columns: Sequence[str], stored: str, other: str, condition: str) -> str:
        """A condition that implies equal columns, written so that the index is used. That holds no NULL."""
        if self.indexed is None or self.indexed not in columns:
            return condition
        name = quote(self.indexed)
        if self.scratch.run(f"SELECT 1 FROM {changes} WHERE {name} IS NULL LIMIT 1"):
            return condition
        return by_index(f"{stored}.{name} = {other}.{name}", condition)

    def replace(self, operator: Operator, changes: str, new: Callable[[str], str]) -> str:
        """Where each key has one row, it is quicker to take that out and put another in."""
        if self.is_read or not operator.is_unique:
            return super().replace(operator, changes, new)
        stored, found = self.stored, self.finding(changes, operator.key, "_ivm_r", "_ivm_d")
        rows = (
            f"WHERE rowid IN (SELECT rowid FROM {stored} AS _ivm_r SEMI JOIN {changes} AS _ivm_d ON {found})"
        )
        if self.scratch.sizes[stored] > SMALL:
            rows = f"AS _ivm_r USING {changes} AS _ivm_d WHERE {found}"
        first = f"WITH _ivm_old AS (DELETE FROM {stored} {rows} RETURNING *) "
        old = self.scratch.table("FROM _ivm_old", like=f"FROM {stored} WHERE false", first=first)
        self._insert(f"FROM {new(old)}")
        return ""

    def joined(self, select: Operator, changing: list[int]) -> list[Term] | None:
        assert isinstance(select, Select)
        if not changing:
            return []
        return join_in_steps(self.scratch, self, select, changing) if len(select.inputs) > 1 else None

    def net(self, operator: Operator, changes: str | None) -> str:
        """A table of the stored operator's changes, each row once."""
        select = netted(changes, operator.columns, self.inexact) if changes else None
        return self.scratch.table(select, like=f"SELECT *, 0::HUGEINT AS {WEIGHT} FROM {self.stored}")

    def store(self, operator: Operator, changes: str) -> int:
        """Add net changes to the stored rows. Returns the number that they have lost."""
        columns, run = operator.columns, self.scratch.run
        [(lost, greatest)] = run(f"SELECT -sum(least({WEIGHT}, 0)), max({WEIGHT}) FROM {changes}")
        if lost and run(self._deletion(operator, changes)) != [(lost,)]:
            raise NeedsRecount(f"{self.stored} lacks a row that was to leave it")
        if greatest > 0:
            once = f"SELECT {listed(columns)} FROM {changes} WHERE {WEIGHT} > 0"
            self._insert(once if greatest == 1 else inserted(changes, columns))
        return int(lost)

    def _insert(self, select: str) -> None:
        [(count,)] = self.scratch.run(f"INSERT INTO {self.stored} {select}")
        self.scratch.sizes[self.stored] += count

    def _deletion(self, operator: Operator, changes: str) -> str:
        columns, table = operator.columns, f"{self.stored} AS _ivm_s"
        spelled = [
            f"{spelling(f'_ivm_s.{c}')} IS NOT DISTINCT FROM {spelling(f'_ivm_d.{c}')}" for c in self.inexact
        ]
        alike = " AND ".join([same(columns, "_ivm_s", "_ivm_d"), *spelled])
        matches = self.narrowed(changes, columns, "_ivm_s", "_ivm_d", alike)
        deleted = f"(SELECT rowid AS _ivm_id, * FROM {changes} WHERE {WEIGHT} < 0) AS _ivm_d"
        if operator.is_unique and self.scratch.sizes[self.stored] > SMALL:
            return f"DELETE FROM {table} USING {deleted} WHERE {matches}"
        chosen = f"FROM {table} JOIN {deleted} ON {matches}"
        if not operator.is_unique:
            chosen += f" QUALIFY row_number() OVER (PARTITION BY _ivm_id) <= -{WEIGHT}"
        if self.indexed is None or matches == alike:
            return f"DELETE FROM {self.stored} WHERE rowid IN (SELECT _ivm_s.rowid {chosen})"
        name = quote(self.indexed)
        condition = by_index(f"_ivm_s.{name} = _ivm_c.{name}", "_ivm_s.rowid = _ivm_c._ivm_id")
        rows = self.few(f"SELECT _ivm_s.rowid AS _ivm_id, _ivm_s.{name} {chosen}")
        return f"DELETE FROM {table} USING {rows} AS _ivm_c WHERE {condition}"


def is_sized(operator: Operator) -> bool:
    """Whether the sizes of the tables that it names bound its work."""
    return not any(isinstance(part, Values | Searched | Cycles) or part.reruns for part in walk(operator))
