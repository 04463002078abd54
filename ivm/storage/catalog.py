"""The list of a database's views, in the tables `_ivm.views` and `_ivm.errors`."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, starmap
from typing import NamedTuple

from duckdb import DuckDBPyConnection

from ivm.duck.connection import listing
from ivm.duck.names import Name
from ivm.duck.tokens import tokenize
from ivm.errors import Error
from ivm.quoting import fold, literal
from ivm.storage.format import SCHEMA, check_format, own
from ivm.storage.layout import Column, Source, ViewLayout

#: Signatures start with this. Raise it when views that an earlier release stored may hold a wrong value.
REVISION = "2:"

_COLUMNS = (
    *("id", "schema_name", "name", "definition", "algorithm", "capture", "signature"),
    *("options", "search_path", "sources", "needs"),
)


class Dependency(NamedTuple):
    """A table, plain view, macro or setting that a view was planned against, and its definition then.

    That of a materialized view is its id. One of kind `stages` holds the number of tables that the view's
    operators are stored in. One of kind `pool` is named for a source's position, and holds its pool's id.
    """

    kind: str
    schema: str
    name: str
    text: str = ""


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
    dependencies: frozenset[Dependency]
    #: As of when the record was read.
    last_error: str | None = None

    @cached_property
    def layout(self) -> ViewLayout:
        pooled = sorted((int(used.name), used.text) for used in self.dependencies if used.kind == "pool")
        return ViewLayout(self.id, self.sources, self.name.database, pooled=tuple(pooled))

    @property
    def tables(self) -> tuple[Name, ...]:
        return self.layout.names

    @property
    def views(self) -> list[Name]:
        """The materialized views that it reads."""
        return [self.tables[index] for index in self.layout.lower]

    def named(self, *kinds: str) -> list[Name]:
        """Its dependencies of these kinds."""
        return [Name(self.name.database, d.schema, d.name) for d in self.dependencies if d.kind in kinds]

    def uses(self, table: Name, column: str) -> bool:
        columns = self.sources[self.tables.index(table)].columns if table in self.tables else ()
        return any(fold(used.name) == fold(column) for used in columns)

    def reads_through_view(self, table: Name) -> bool:
        """Whether it reads this through a plain view, whose text no rename changes."""
        views = [d.text for d in self.dependencies if d.kind == "view" and (d.schema, d.name) != table[1:]]
        return any(t.is_name and fold(t.name) == table.key[2] for text in views for t in tokenize(text))

    @property
    def is_outdated(self) -> bool:
        return not self.signature.startswith(REVISION)

    @cached_property
    def settings(self) -> dict[str, str]:
        return {used.name: used.text for used in sorted(self.dependencies) if used.kind == "setting"}

    @property
    def stages(self) -> int:
        return sum(int(used.text) for used in self.dependencies if used.kind == "stages")

    @property
    def key(self) -> tuple[str, str]:
        """Tells apart the same view in two attached copies of a database."""
        return self.name.database, self.id

    @cached_property
    def sees_every_column(self) -> bool:
        """Whether adding a column to a table could change what the definition means."""
        queries = [self.definition, *(used.text for used in self.dependencies if used.kind == "view")]
        words = [token.word for query in queries for token in tokenize(query)]
        star = any(word == "*" and last in ("select", "distinct", ",", ".") for last, word in pairwise(words))
        star = star or words.count("from") > words.count("select")
        compares_rows = (
            self.algorithm == "recompute" or self.stages > 0 or not {"distinct", "union"}.isdisjoint(words)
        )
        return "natural" in words or "columns" in words or (star and compares_rows)


def load_all(con: DuckDBPyConnection) -> tuple[list[Record], dict[str, str]]:
    """The views of all attached databases, and the reason for each database that cannot be read."""
    tables = set(listing(con, "tables", "database_name, table_name", schema=SCHEMA))
    records, refusals = [], {}
    for database in sorted(database for database, table in tables if table == "format"):
        try:
            check_format(con, database)
            if (database, "views") in tables:
                records += load(con, database, (database, "errors") in tables)
        except Error as error:
            refusals[database] = str(error)
    return records, refusals


def add(con: DuckDBPyConnection, record: Record) -> None:
    database = record.name.database
    columns = ", ".join(f"{column} VARCHAR" for column in _COLUMNS)
    con.execute(f"CREATE TABLE IF NOT EXISTS {own(database, 'views')} ({columns})")
    sources = [[s.schema, s.name, [[c.name, c.type] for c in s.columns], s.view] for s in record.sources]
    structured = (dict(record.options), record.search_path, sources, sorted(record.dependencies))
    texts = record.definition, record.algorithm, record.capture, record.signature
    values = record.id, record.name.schema, record.name.name, *texts, *map(json.dumps, structured)
    con.execute(f"INSERT INTO {own(database, 'views')} VALUES ({', '.join(map(literal, values))})")


def remove(con: DuckDBPyConnection, record: Record) -> None:
    con.execute(f"DELETE FROM {own(record.name.database, 'views')} WHERE id = {literal(record.id)}")


def update(con: DuckDBPyConnection, record: Record) -> None:
    remove(con, record)
    add(con, record)


def load(con: DuckDBPyConnection, database: str, has_errors: bool = False) -> list[Record]:
    errors = dict(con.execute(f"FROM {own(database, 'errors')}").fetchall()) if has_errors else {}
    rows = con.execute(f"SELECT {', '.join(_COLUMNS)} FROM {own(database, 'views')}").fetchall()
    records = []
    for id_, schema, name, definition, algorithm, capture, signature, *as_json in rows:
        options, search_path, stored, needs = map(json.loads, as_json)
        sources = tuple(Source(s, n, tuple(starmap(Column, columns)), *v) for s, n, columns, *v in stored)
        plain = id_, Name(database, schema, name), definition, algorithm, capture, signature
        structured = options, tuple(search_path), sources, frozenset(starmap(Dependency, needs))
        records.append(Record(*plain, *structured, errors.get(id_)))
    return sorted(records, key=lambda record: record.name)
