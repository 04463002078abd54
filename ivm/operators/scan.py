"""A base table. Its changes are its log's entries.

Netting drops a row that came and went before any expression sees it, so that it cannot make one fail.

>>> from tests.operators.example import show
>>> show("FROM t", "UPDATE t SET v = 6", t=[(1, 5)])
[(1, 5)] -> [(1, 6)]
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ivm.operators.bags import inexact_types, netted, weighted
from ivm.operators.expressions import WEIGHT
from ivm.operators.protocol import Delta, Operator, walk
from ivm.storage.layout import Column


@dataclass(frozen=True)
class Scan(Operator):
    #: A position in the plan's sources.
    source: int
    #: The columns that are read.
    read: tuple[Column, ...]

    inputs = ()
    is_monotone = True
    label = "table"

    @property
    def columns(self) -> list[str]:
        return [column.name for column in self.read]

    @cached_property
    def scanned(self) -> frozenset[int]:
        return frozenset([self.source])

    def rows(self, tables: Sequence[str]) -> str:
        return tables[self.source]

    def changes(self, delta: Delta) -> str:
        changes = delta.inputs.changes[self.source]
        if delta.form in ("raw", "ordered"):
            return changes
        if not may_change(self, delta):
            return delta.unchanged(self)
        net = netted(changes, self.columns, inexact_types(self.read))
        if delta.form == "netted":
            net = f"FROM {changes}" if only_grows(self, delta) else net
            return delta.few(net, like=weighted(changes, self.columns, "0::HUGEINT"))
        unit = f"unnest(list_resize([sign({WEIGHT})], CAST(abs({WEIGHT}) AS UBIGINT), sign({WEIGHT})))"
        return delta.share(weighted(f"({net})", self.columns, unit))

    def reads(self, columns: set[str]) -> list[set[str]]:
        return []

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "Scan":
        return Scan(self.source, tuple(column for column in self.read if column.name in columns))


def may_change(operator: Operator, delta: Delta) -> bool:
    changed = delta.inputs.changed
    return any(not changed or changed[source] for source in operator.scanned)


def only_grows(operator: Operator, delta: Delta) -> bool:
    """Whether its changes are known to net to inserts."""
    shrunk = delta.inputs.shrunk
    has_deletes = not shrunk or any(shrunk[source] for source in operator.scanned)
    return not has_deletes and all(part.is_monotone for part in walk(operator))


def only_inserts(operator: Operator, delta: Delta) -> bool:
    """Whether they are inserts even before netting. A join's rule has terms that undo others."""
    return only_grows(operator, delta) and all(len(part.inputs) < 2 for part in walk(operator))
