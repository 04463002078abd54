"""The module that a dbt profile names."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

from dbt.adapters.duckdb.plugins import BasePlugin
from duckdb import DuckDBPyConnection

import ivm
from ivm.clients import Token, split_script, tokenize

#: Two transactions that rebuild tables of one view would both write its record, and one would fail.
_turn = threading.RLock()
_AS_DBT_DROPS = ["if", "exists", "cascade"]


class Plugin(BasePlugin):  # type: ignore[misc]
    def modify_cursor(self, cursor: DuckDBPyConnection) -> "Cursor":
        return Cursor(cursor)


class Cursor:
    """Waits its turn for each statement, and keeps it from BEGIN to the end of the transaction."""

    def __init__(self, con: DuckDBPyConnection) -> None:
        self._has_begun = self._has_replaced = False
        with _turn:
            self._db = ivm.connect(con)
        con.execute("SET VARIABLE ivm_plugin = true")  # the materialization looks for it

    def execute(self, sql: str, parameters: Any = None) -> Self:
        statements = [tokenize(statement) for statement in split_script(sql)]
        with _turn:
            if len(statements) != 1 or not self._replace(sql, statements[0]):
                self._db.execute(sql, parameters)
            # Asking DuckDB about the transaction would replace the statement's result.
            for verb in (tokens[0].word for tokens in statements):
                if verb in ("begin", "start") and not self._has_begun:
                    self._has_begun = _turn.acquire()
                elif verb in ("commit", "end", "rollback", "abort"):
                    self._end_turn()
        return self

    def rollback(self) -> None:
        try:
            self._db.rollback()
        finally:
            self._end_turn()

    def close(self) -> None:
        try:
            if self._has_replaced and not self._has_begun:
                with _turn:
                    self._db.views()  # repairs them
            self._db.close()
        finally:
            self._db.duckdb.close()
            self._end_turn()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._db, name)

    def _replace(self, sql: str, tokens: Sequence[Token]) -> bool:
        """Run the statement if it is a step by which dbt replaces a relation with its next version.

        On the plain connection the views over it stay, whichever columns that version has: dbt may be about
        to change them too. DuckDB renames no table that has triggers, so the backup is left out.
        """
        words = [token.word for token in tokens]
        if words[:2] in (["drop", "table"], ["drop", "view"]) and words[2:4] + words[-1:] == _AS_DBT_DROPS:
            name = "".join(token.text for token in tokens[4:-1])
        elif words[:2] in (["alter", "table"], ["alter", "view"]) and words[-3:-1] == ["rename", "to"]:
            name = "".join(token.text for token in tokens[2:-3])
        else:
            return False
        if words[0] == "drop" or "__dbt_backup" in words[-1]:
            sql = f"DROP {words[1]} IF EXISTS {name}"
        elif "__dbt_tmp" not in name:
            return False
        self._db.duckdb.execute(sql)
        self._has_replaced = True
        return True

    def _end_turn(self) -> None:
        if self._has_begun:
            self._has_begun = False
            with suppress(RuntimeError):  # after Ctrl-C, dbt closes the cursors of other threads
                _turn.release()
