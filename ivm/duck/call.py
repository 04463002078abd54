"""Runs a user's statement as if the user had called DuckDB."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any, Literal

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from ivm.duck.connection import relation, row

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
        #: The result, where it is not the connection's current one.
        self.relation: DuckDBPyRelation | None = None
        self._con = con
        self._caller = caller
        self._holding = False

    def earlier(self, parameters: Any = None) -> "Call":
        """The call for a statement that runs before the last one, with these parameters alone."""
        return Call(self._con, "execute", parameters, self._caller)

    def run(self, sql: Any) -> None:
        holds_last = self.method == "executemany" and self._holding and self.parameters is not None
        if holds_last and (sets := list(self.parameters)):
            if sets[:-1]:
                self._as_caller(partial(self._con.executemany, sql, sets[:-1]))
            self._con.abort()
            self.relation = self._as_caller(partial(self._con.sql, sql, params=sets[-1]))
        elif self.method == "executemany":
            self._as_caller(partial(self._con.executemany, sql, self.parameters))
        elif self.method == "sql" or self._holding:
            self._con.abort()
            self.relation = self._as_caller(partial(self._con.sql, sql, params=self.parameters))
        else:
            self._as_caller(partial(self._con.execute, sql, self.parameters))

    def answer(self, sql: str) -> None:
        """Give the rows of a statement of our own."""
        self.relation = relation(self._con, sql)

    def succeed(self) -> None:
        """Set the result that DuckDB gives for a statement without rows."""
        self._con.execute("SELECT true AS Success LIMIT 0")

    @contextmanager
    def holding_result(self) -> Iterator[None]:
        """Keep the result of `run` in `relation`, where the statements that follow cannot replace it."""
        self._holding = True
        yield
        if self.relation is None:
            self.succeed()

    def _as_caller(self, call: "partial[Any]") -> Any:
        """DuckDB seeks data frames among the variables of the innermost Python frame: give it the user's."""
        return eval(_CALL, self._caller.f_globals, {**self._caller.f_locals, "_ivm_call": call})


def make_current(con: DuckDBPyConnection, held: DuckDBPyRelation) -> None:
    """Make a held result the one that the connection's fetch methods read."""
    scans = "current_setting('enable_external_access') AND current_setting('python_enable_replacements')"
    if not row(con, f"SELECT {scans}")[0]:
        con.register(_HELD, held)
    eval(_CALL, {}, {_HELD: held, "_ivm_call": partial(con.execute, f"FROM {_HELD}")})
