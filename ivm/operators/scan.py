"""A base table. Its changes are its log's entries.

Netting drops a row that came and went before any expression sees it, so that it cannot make one fail.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ivm.duck.gates import small
from ivm.operators.expressions import WEIGHT, spelling
from ivm.operators.protocol import Delta, Operator, walk
from ivm.quoting import quote
from ivm.storage.layout import Column


@dataclass(frozen=True)
class Scan:
    #: A position in the plan's sources.
    source: int
    #: The columns that are read.
    read: tuple[Column, ...]
    inputs = ()

    @property
    def columns(self) -> list[str]:
        return [column.name for column in self.read]

    def rows(self, tables: Sequence[str]) -> str:
        return tables[self.source]

    def changes(self, delta: Delta) -> str:
        changes = delta.inputs.changes[self.source]
        if delta.form in ("raw", "ordered"):
            return changes
        columns = list(map(quote, self.columns))
        # 'a' and 'A' must not cancel out just because a collation calls them equal.
        keys = columns + [spelling(quote(column.name)) for column in self.read if not column.exact]
        netted = (
            f"SELECT {', '.join([*columns, f'sum({WEIGHT}) AS {WEIGHT}'])} FROM {changes} AS _ivm_r "
            f"GROUP BY {', '.join(keys) or '()'} HAVING sum(_ivm_r.{WEIGHT}) <> 0"
        )
        if delta.form == "netted":
            return delta.share(small(netted))
        unit = f"unnest(list_resize([sign({WEIGHT})], CAST(abs({WEIGHT}) AS UBIGINT), sign({WEIGHT})))"
        return delta.share(f"SELECT {', '.join([*columns, f'{unit} AS {WEIGHT}'])} FROM ({netted})")

    def reads(self, columns: set[str]) -> list[set[str]]:
        return []

    def narrowed(self, inputs: tuple[Operator, ...], columns: set[str]) -> "Scan":
        return Scan(self.source, tuple(column for column in self.read if column.name in columns))


def may_change(operator: Operator, delta: Delta) -> bool:
    changed = delta.inputs.changed
    return any(isinstance(part, Scan) and (not changed or changed[part.source]) for part in walk(operator))
