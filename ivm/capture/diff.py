"""Capture without triggers: the changes are the tables less `seen`, a log that sums to their last state."""

from functools import cached_property

from duckdb import DuckDBPyConnection

from ivm.duck.connection import row
from ivm.storage.layout import ViewLayout

#: Rows of `seen` that are tolerated beyond twice the tables' size.
_SLACK = 1024


class DiffCapture:
    is_live = False
    trigger_count = 0
    backlog_sql = "NULL::BIGINT"

    def __init__(self, layout: ViewLayout) -> None:
        self.layout = layout

    @cached_property
    def pending_sql(self) -> str:
        handed_on = f" UNION ALL BY NAME FROM {self.layout.log}" * bool(self.layout.lower)
        return f"({self._differences}{handed_on})"

    @cached_property
    def _differences(self) -> str:
        undone = f"SELECT * REPLACE (-weight AS weight) FROM {self.layout.seen}"
        return self.layout.netted([undone, *self.layout.all_entries()])

    def mismatch_sql(self, gate: str = "true") -> str:
        return "SELECT 1 WHERE false"

    def check_possible(self, con: DuckDBPyConnection) -> None:
        pass

    def install(self, con: DuckDBPyConnection) -> None:
        con.execute(f"CREATE TABLE {self.layout.seen} AS {self.layout.empty_log()}")
        self._copy_tables(con)

    def fill_log(self, con: DuckDBPyConnection) -> None:
        con.execute(f"INSERT INTO {self.layout.log} BY NAME {self._differences}")

    def before_emptying(self, con: DuckDBPyConnection, size: int) -> None:
        seen, log = self.layout.seen, self.layout.log
        con.execute(f"INSERT INTO {seen} FROM {log} WHERE {self.layout.is_captured}")
        if row(con, f"SELECT count(*) FROM {seen}")[0] > 2 * size + _SLACK:
            con.execute(f"DELETE FROM {seen}")
            self._copy_tables(con)

    def after_emptying(self, con: DuckDBPyConnection) -> None:
        pass

    def _copy_tables(self, con: DuckDBPyConnection) -> None:
        for entries in self.layout.all_entries():
            con.execute(f"INSERT INTO {self.layout.seen} BY NAME {entries}")
