"""Prepares the statements that read a count repeatedly: with it as a parameter, they are planned once."""

import secrets

from duckdb import DuckDBPyConnection

from ivm.duck.references import Reads, replace_tables
from ivm.duck.tokens import tokenize
from ivm.planner.plan import Plan
from ivm.storage.layout import Column
from ivm.strategies import algebra

_MOST_SEEN, _MOST_PREPARED = 256, 32


class RepeatedReads:
    def __init__(self, con: DuckDBPyConnection) -> None:
        self._con = con
        self._seen: set[str] = set()
        self._prepared: dict[tuple[str, Column], str] = {}

    def statement(self, sql: str, reads: Reads, plan: Plan, count: int) -> str | None:
        """What to run for `sql`, which reads nothing but a view that is a bare count. None the first time."""
        key = sql, plan.columns[0]
        if key not in self._prepared:
            if sql not in self._seen or len(self._prepared) >= _MOST_PREPARED:
                self._seen = {sql} if len(self._seen) >= _MOST_SEEN else self._seen | {sql}
                return None
            if any(token.text[0] in "?$" for token in tokenize(sql)):
                return None
            name = f"_ivm_{secrets.token_hex(6)}"
            # As text, the parameter has one type whatever its size; another type would bind anew.
            view = algebra.output_sql(plan, "(SELECT $1::VARCHAR::HUGEINT AS m0)")
            self._con.execute(
                f"PREPARE {name} AS {replace_tables(sql, dict.fromkeys(reads.tables, f'({view})'))}"
            )
            self._prepared[key] = name
        return f"EXECUTE {self._prepared[key]}('{count}')"
