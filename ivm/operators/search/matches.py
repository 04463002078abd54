"""The matches of a cyclic join. Each that a change makes or breaks contains the changed row, so the index
searches outward from that."""

from collections.abc import Sequence
from dataclasses import dataclass

from ivm.counting.patterns import Pattern
from ivm.operators.expressions import WEIGHT, Sql, column_names, named
from ivm.operators.protocol import Delta
from ivm.operators.search import Carried, Search
from ivm.operators.select import Select


@dataclass(frozen=True)
class Matches(Search):
    """After its cells, each input gives a bit for each role whose filters the row passes."""

    pattern: Pattern
    #: For each input and cell, a bit for each role that compares it, and so takes no row where it is NULL.
    compared: tuple[tuple[int, ...], ...]
    #: The same join in SQL, over the pattern's roles.
    conditions: tuple[Sql, ...]
    outputs: tuple[Sql, ...]
    carried: tuple[Carried, ...]

    @property
    def columns(self) -> list[str]:
        return column_names(len(self.outputs) or 1)

    def rows(self, tables: Sequence[str]) -> str:
        return self._join.rows(tables)

    def changes(self, delta: Delta) -> str:
        return delta.of(self._join)

    @property
    def _join(self) -> Select:
        relations = tuple(self.inputs[role.table].inputs[0] for role in self.pattern.roles)
        return Select(relations, self.conditions, self.outputs or (Sql("NULL"),))

    def restored(self, found: str, tables: Sequence[str]) -> str:
        relations = self.relations(tables)
        values = [value.restored(f"_ivm_f.c{at}", relations) for at, value in enumerate(self.carried)]
        return f"(SELECT {', '.join(named(values or ['NULL']))}, {WEIGHT} FROM {found} AS _ivm_f)"
