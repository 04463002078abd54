"""The list of a database's sources, in the table `_ivm.sources`, and the view `ivm_sources` over it."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from duckdb import DuckDBPyConnection

from ivm.engine.overview import SOURCES, overview_is_ours
from ivm.errors import InputError
from ivm.quoting import fold, literal, quote
from ivm.sources.feed import LedgerRow
from ivm.storage.format import SCHEMA, ensure_schema, own, own_tables

_TABLE = "sources"
#: `position` is as users see it. `state` is whatever else a source needs to go on from there.
_POSITION = {"position": "VARCHAR", "state": "VARCHAR"}
_DEFINITION = ("id", "name", "type", "options", "search_path")
_OVERVIEW = f"""
    SELECT name, type, position, greatest(epoch(now()) - behind_since, 0) AS lag, last_error
    FROM {quote(SCHEMA, _TABLE)} ORDER BY name"""


class Source(NamedTuple):
    database: str
    #: Random, so that a source is told from an earlier one of the same name.
    id: str
    name: str
    type: str
    options: Mapping[str, Any]
    #: The schemas in which its options' bare names are sought.
    search_path: tuple[str, ...]

    @property
    def shown(self) -> str:
        return f"source {quote(self.name)}"

    @property
    def ledger_row(self) -> LedgerRow:
        """For a source whose position has no other home."""
        return LedgerRow(self.database, _TABLE, {"id": self.id}, _POSITION, self.shown, exists=True)


class Status(NamedTuple):
    #: The Unix time of the last change that is applied, if there may be later ones that are not.
    behind_since: float | None = None
    last_error: str | None = None


def load(con: DuckDBPyConnection, database: str) -> list[Source]:
    if _TABLE not in own_tables(con, database):
        return []
    rows = con.execute(
        f"SELECT {', '.join(_DEFINITION)} FROM {own(database, _TABLE)} ORDER BY name"
    ).fetchall()
    return [
        Source(database, row[0], row[1], row[2], json.loads(row[3]), tuple(json.loads(row[4])))
        for row in rows
    ]


def find(con: DuckDBPyConnection, database: str, name: str) -> Source | None:
    return next((source for source in load(con, database) if fold(source.name) == fold(name)), None)


def add(con: DuckDBPyConnection, source: Source) -> None:
    database, table = source.database, own(source.database, _TABLE)
    ensure_schema(con, database)
    if not overview_is_ours(con, database, SOURCES):
        raise InputError(f"the name {SOURCES} is taken; rename that table or view")
    if _TABLE not in own_tables(con, database):
        texts = ", ".join(f"{column} VARCHAR" for column in (*_DEFINITION, *_POSITION, "last_error"))
        con.execute(f"CREATE TABLE {table} ({texts}, behind_since DOUBLE)")
    con.execute(f"CREATE VIEW IF NOT EXISTS {quote(database, 'main', SOURCES)} AS {_OVERVIEW}")
    values = *source[1:4], json.dumps(source.options), json.dumps(source.search_path)
    con.execute(f"INSERT INTO {table} ({', '.join(_DEFINITION)}) VALUES ({', '.join(map(literal, values))})")


def remove(con: DuckDBPyConnection, source: Source) -> None:
    """The table stays, empty, since another connection may be adding to it."""
    con.execute(f"DELETE FROM {own(source.database, _TABLE)} WHERE id = {literal(source.id)}")


def status(con: DuckDBPyConnection, source: Source) -> Status | None:
    """None if the source has been dropped."""
    table = own(source.database, _TABLE)
    rows = con.execute(f"SELECT {', '.join(Status._fields)} FROM {table} WHERE id = {literal(source.id)}")
    return next(map(Status._make, rows.fetchall()), None)


def store(con: DuckDBPyConnection, source: Source, **columns: object) -> None:
    assignments = ", ".join(f"{column} = ?" for column in columns)
    sql = f"UPDATE {own(source.database, _TABLE)} SET {assignments} WHERE id = {literal(source.id)}"
    con.execute(sql, list(columns.values())).fetchall()
