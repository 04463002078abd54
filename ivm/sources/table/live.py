"""A source of type `table`: `Database.follow`, again and again."""

from functools import cached_property
from typing import ClassVar

from duckdb import DuckDBPyConnection

from ivm.duck.connection import snapshot
from ivm.sources.feed import Changes, LedgerRow, Position
from ivm.sources.live import CHANGE_OPTIONS, LiveFeed
from ivm.sources.table.feed import TableFeed


class LiveTable(LiveFeed):
    OPTIONS: ClassVar = {"changelog": str, "order_by": str, **CHANGE_OPTIONS}
    REQUIRED = ("changelog", "order_by")
    PATIENCE = 0.25

    @cached_property
    def _feed(self) -> TableFeed:
        others = map(self.options.get, ("table", "op_column", "relation_column"))
        return TableFeed(self.options["changelog"], self.options["order_by"], *others, key=self.key)  # type: ignore[misc]

    def check(self) -> None:
        with snapshot(self.con):
            self._feed.ledger_row(self.con)

    def begin(self, position: Position | None, is_continuous: bool) -> None:
        self._is_done = False

    def wait(self) -> bool:
        return not self._is_done

    def ledger_row(self, con: DuckDBPyConnection) -> LedgerRow | None:
        return self._feed.ledger_row(con)

    def take(self, con: DuckDBPyConnection, position: Position | None) -> Changes:
        changes = self._feed.take(con, position)
        self._applied = changes.position[-1] if changes.position else 0
        return changes

    def committed(self) -> None:
        self._is_done, self.shown_position = True, f"row {self._applied}"
