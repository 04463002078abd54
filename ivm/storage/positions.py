"""How far each followed file has been applied. A position commits with the changes that reach it."""

from typing import NamedTuple

from duckdb import DuckDBPyConnection

from ivm.quoting import literal
from ivm.storage.connection import scope
from ivm.storage.format import check_format, ensure_schema, own, own_tables

_TABLE = "positions"


class Position(NamedTuple):
    lines: int
    #: SHA-256 of those lines, as UTF-8 with line feeds. It tells the file from another of the same name.
    digest: str


class Positions:
    """The position of one file in the current database. The same file may feed several tables."""

    def __init__(self, con: DuckDBPyConnection, file: str, table: str) -> None:
        self._con = con
        self._database = scope(con).database
        self._table = own(self._database, _TABLE)
        self._key = f"{literal(file)}, {literal(table)}"
        self._exists = False

    def read(self) -> Position | None:
        if not self._exists:
            if _TABLE not in own_tables(self._con, self._database):
                return None
            check_format(self._con, self._database)
            self._exists = True
        rows = self._con.execute(
            f"SELECT lines, digest FROM {self._table} WHERE (file, target) = ({self._key})"
        ).fetchall()
        return Position(*rows[0]) if rows else None

    def write(self, position: Position) -> None:
        """In the open transaction."""
        if not self._exists:
            ensure_schema(self._con, self._database)
            self._con.execute(
                f"CREATE TABLE IF NOT EXISTS {self._table} "
                "(file VARCHAR, target VARCHAR, lines BIGINT, digest VARCHAR)"
            )
        self.forget()
        self._con.execute(
            f"INSERT INTO {self._table} VALUES ({self._key}, {position.lines:d}, {literal(position.digest)})"
        )

    def forget(self) -> None:
        """In the open transaction, for a file that has a position."""
        self._con.execute(f"DELETE FROM {self._table} WHERE (file, target) = ({self._key})")
