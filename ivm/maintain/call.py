"""Runs a user's statement as if the user had called DuckDB."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any, Literal

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from ivm.storage.connection import row

_CALL = compile("_ivm_call()", "<ivm>", "eval")
_HELD = "_ivm_result"


class Call:
    """One use of `execute`, `executemany` or `sql`."""

    def __init__(
        self,
        con: DuckDBPyConnection,
        method: Literal["execute", "executemany", "sql"],
        parameters: Any,
        caller: FrameType,
    ) -> None:
        self.method = method
        self.parameters = parameters
        #: What `sql` is to return.
        self.relation: DuckDBPyRelation | None = None
        self._con = con
        self._caller = caller
        self._holding = False

    def earlier(self) -> "Call":
        """The call for a statement before the last of a script. Only the last gets the parameters."""
        return Call(self._con, "execute", None, self._caller)

    def run(self, sql: Any) -> None:
        if self.method == "executemany":
            self._as_caller(partial(self._con.executemany, sql, self.parameters))
        elif self.method == "sql" or self._holding:
            self.relation = self._as_caller(partial(self._con.sql, sql, params=self.parameters))
        else:
            self._as_caller(partial(self._con.execute, sql, self.parameters))

    def answer(self, sql: str) -> None:
        """Give the result of a statement of our own."""
        if self.method == "sql":
            self.relation = self._con.sql(sql)
        else:
            self._con.execute(sql)

    @contextmanager
    def holding_result(self) -> Iterator[None]:
        """Keep the result of `run` from the statements that follow it, each of which would replace it."""
        if self._holding or self.method != "execute":
            yield
            return
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
        if self.relation is None:
            self._con.execute("SELECT true AS Success LIMIT 0")
            return
        scans = "current_setting('enable_external_access') AND current_setting('python_enable_replacements')"
        if not row(self._con, f"SELECT {scans}")[0]:
            self._con.register(_HELD, self.relation)
        eval(_CALL, {}, {_HELD: self.relation, "_ivm_call": partial(self._con.execute, f"FROM {_HELD}")})

    def _as_caller(self, call: "partial[Any]") -> Any:
        """DuckDB seeks data frames among the variables of the innermost Python frame: give it the user's."""
        return eval(_CALL, self._caller.f_globals, {**self._caller.f_locals, "_ivm_call": call})
