"""The list of a database's views: the table `_ivm.views`, and `ivm_views` over it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from duckdb import DuckDBPyConnection

from ivm.errors import Error
from ivm.planner.plan import Column, Source
from ivm.quoting import literal, quote
from ivm.statements.tokens import tokenize
from ivm.storage.connection import Name, row
from ivm.storage.format import SCHEMA, check_format, ensure_schema, own, own_tables
from ivm.storage.layout import Layout

#: Signatures start with this. Raise it when views that an earlier release stored may hold a wrong value.
REVISION = "2:"

OVERVIEW = "ivm_views"
EMPTY_OVERVIEW = (
    "SELECT '' AS name, '' AS definition, '' AS algorithm, 0::BIGINT AS pending_changes, "
    "NULL::TIMESTAMP AS last_refresh, '' AS capture, '' AS options, '' AS schema_name, "
    "'' AS last_error LIMIT 0"
)

_COLUMNS = (
    *("id", "schema_name", "name", "definition", "algorithm", "capture", "signature"),
    *("options", "search_path", "sources", "needs"),
)


class Need(NamedTuple):
    """A table, plain view, macro or setting that a view was planned against, and its definition then."""

    kind: str
    schema: str
    name: str
    text: str


@dataclass(frozen=True)
class Record:
    """One view. Each installation, also a repair, has a new `id`."""

    id: str
    name: Name
    definition: str
    algorithm: str
    capture: str
    #: A hash of the stored view's SQL.
    signature: str
    #: As the user gave them.
    options: Mapping[str, object]
    #: The schemas in which the definition's bare names are sought.
    search_path: tuple[str, ...]
    sources: tuple[Source, ...]
    needs: frozenset[Need]
    #: As of when the record was read.
    last_error: str | None = None

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.id, self.sources, self.name.database)

    @cached_property
    def tables(self) -> tuple[Name, ...]:
        return tuple(Name(self.name.database, source.schema, source.name) for source in self.sources)

    @property
    def is_outdated(self) -> bool:
        return not self.signature.startswith(REVISION)

    @property
    def settings(self) -> list[str]:
        return sorted(need.name for need in self.needs if need.kind == "setting")

    @property
    def key(self) -> tuple[str, str]:
        """Tells apart the same view in two attached copies of a database."""
        return self.name.database, self.id

    @property
    def has_triggers(self) -> bool:
        return self.capture == "triggers"

    @cached_property
    def sees_every_column(self) -> bool:
        """Whether adding a column to a table could change what the definition means."""
        queries = [self.definition, *(need.text for need in self.needs if need.kind == "view")]
        words = [token.word for query in queries for token in tokenize(query)]
        star = any(
            word == "*" and before in ("select", "distinct", ",", ".") for before, word in pairwise(words)
        )
        star = star or words.count("from") > words.count("select")
        compares_rows = self.algorithm == "recompute" or not {"distinct", "union"}.isdisjoint(words)
        return "natural" in words or "columns" in words or (star and compares_rows)

    @cached_property
    def pending(self) -> str:
        """A relation of the log entries that the stored state lacks."""
        return self.layout.log if self.has_triggers else f"({self.layout.difference()})"


def load_all(con: DuckDBPyConnection) -> tuple[list[Record], dict[str, str]]:
    """The views of all attached databases, and the reason for each database that cannot be read."""
    rows = con.execute(
        f"SELECT database_name, list(table_name) FROM system.main.duckdb_tables() "
        f"WHERE schema_name = {literal(SCHEMA)} "
        "AND table_name IN ('errors', 'format', 'views') GROUP BY 1 ORDER BY 1"
    ).fetchall()
    records, refusals = [], {}
    for database, tables in rows:
        try:
            if "format" in tables:
                check_format(con, database)
        except Error as error:
            refusals[database] = str(error)
        else:
            records += _load(con, database, "errors" in tables) if {"format", "views"} <= set(tables) else []
    return records, refusals


def add(con: DuckDBPyConnection, record: Record) -> None:
    database = record.name.database
    ensure_schema(con, database)
    columns = ", ".join(f"{column} VARCHAR" for column in _COLUMNS)
    con.execute(f"CREATE TABLE IF NOT EXISTS {own(database, 'views')} ({columns})")
    sources = [
        [s.schema, s.name, [[column.name, column.type] for column in s.columns]] for s in record.sources
    ]
    structured = (dict(record.options), record.search_path, sources, sorted(record.needs))
    values = (
        *(record.id, record.name.schema, record.name.name, record.definition),
        *(record.algorithm, record.capture, record.signature),
        *map(json.dumps, structured),
    )
    con.execute(f"INSERT INTO {own(database, 'views')} VALUES ({', '.join(map(literal, values))})")


def remove(con: DuckDBPyConnection, record: Record) -> None:
    con.execute(f"DELETE FROM {own(record.name.database, 'views')} WHERE id = {literal(record.id)}")


def publish(con: DuckDBPyConnection, database: str) -> None:
    """Rewrite `ivm_views` after a change to the list, or clear away what is ours if the list is empty."""
    records = _load(con, database)
    errors = own(database, "errors")
    con.execute(f"CREATE TABLE IF NOT EXISTS {errors} (id VARCHAR, message VARCHAR)")
    con.execute(f"DELETE FROM {errors} WHERE id NOT IN (SELECT id FROM {own(database, 'views')})")
    overview = quote(database, "main", OVERVIEW)
    if _overview_is_ours(con, database):
        con.execute(
            f"CREATE OR REPLACE VIEW {overview} AS {_overview(records)}"
            if records
            else f"DROP VIEW IF EXISTS {overview}"
        )
    if not records and own_tables(con, database) == {"errors", "format", "views"}:
        for table in ("errors", "views", "format"):
            con.execute(f"DROP TABLE {own(database, table)}")
        con.execute(f"DROP SCHEMA {quote(database, SCHEMA)}")


def store_error(con: DuckDBPyConnection, record: Record, message: str | None) -> None:
    """Set what `ivm_views` shows as a view's last error, in the open transaction."""
    database = record.name.database
    if "errors" not in own_tables(con, database):
        publish(con, database)
    con.execute(f"DELETE FROM {own(database, 'errors')} WHERE id = {literal(record.id)}")
    if message is not None:
        con.execute(f"INSERT INTO {own(database, 'errors')} VALUES (?, ?)", [record.id, message])


def _load(con: DuckDBPyConnection, database: str, has_errors: bool = False) -> list[Record]:
    errors = dict(con.execute(f"FROM {own(database, 'errors')}").fetchall()) if has_errors else {}
    rows = con.execute(f"SELECT {', '.join(_COLUMNS)} FROM {own(database, 'views')}").fetchall()
    records = []
    for id_, schema, name, definition, algorithm, capture, signature, *structured in rows:
        options, search_path, sources, needs = map(json.loads, structured)
        records.append(
            Record(
                id_,
                Name(database, schema, name),
                definition,
                algorithm,
                capture,
                signature,
                options,
                tuple(search_path),
                tuple(
                    Source(s, n, tuple(Column(*column) for column in columns)) for s, n, columns in sources
                ),
                frozenset(map(Need._make, needs)),
                errors.get(id_),
            )
        )
    return sorted(records, key=lambda record: record.name)


def _overview_is_ours(con: DuckDBPyConnection, database: str) -> bool:
    """False if the user has something else of that name."""
    here = f"database_name = {literal(database)} AND schema_name = 'main'"
    (others,) = row(
        con,
        f"""SELECT (SELECT count(*) FROM system.main.duckdb_tables()
                    WHERE {here} AND lower(table_name) = {literal(OVERVIEW)})
                 + (SELECT count(*) FROM system.main.duckdb_views()
                    WHERE {here} AND lower(view_name) = {literal(OVERVIEW)}
                        AND NOT contains(sql, '_ivm.'))""",
    )
    return not others


def _overview(records: list[Record]) -> str:
    parts = []
    for record in records:
        layout = record.layout.as_stored()
        pending = f"(SELECT count(*) FROM {layout.log} WHERE weight <> 0)"
        if not record.has_triggers:
            # Only a scan of the tables could tell, and one that is missing would break the whole list.
            pending = "NULL::BIGINT"
        parts.append(
            f"SELECT {literal(record.id)} AS id, {pending} AS pending_changes, last_refresh "
            f"FROM {layout.progress}"
        )
    return (
        "SELECT name, definition, algorithm, pending_changes, last_refresh, capture, options, schema_name, "
        f"last_error FROM {quote(SCHEMA, 'views')} JOIN ({' UNION ALL '.join(parts)}) USING (id) "
        f"LEFT JOIN (SELECT id, max(message) AS last_error "
        f"FROM {quote(SCHEMA, 'errors')} GROUP BY id) USING (id) "
        "ORDER BY schema_name, name"
    )
