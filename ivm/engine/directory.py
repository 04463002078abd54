"""What one connection knows of the views, so that most statements pass without a look at the catalog.

It may be out of date. That costs speed and never exactness: a view that it misses is read in full.
"""

import re
from collections.abc import Iterable

from duckdb import DuckDBPyConnection

from ivm.capture import capture_of
from ivm.duck.connection import listing
from ivm.duck.names import Name
from ivm.duck.tokens import tokenize
from ivm.engine.overview import OVERVIEW
from ivm.quoting import fold, literal
from ivm.storage import catalog
from ivm.storage.catalog import Record
from ivm.storage.format import SCHEMA

#: Words of statements that are ours, that can bring in or take away whole sets of views, or that run later.
_ALWAYS = ("materialized", "attach", "detach", "import", "database", "schema", "prepare")
#: Words of statements that triggers block or do not see.
_RISKY = ("merge", "replace", "update", "alter", "drop", "create", "with")


class Directory:
    def __init__(self, con: DuckDBPyConnection, generation: int) -> None:
        self.loaded = generation
        #: `refusals` says, for each database in the format of a later release, why it is left alone.
        self.records, self.refusals = catalog.load_all(con)
        databases = listing(con, "databases", "database_name, readonly", "NOT internal")
        self.read_only = {name for name, read_only in databases if read_only}
        self.has_attached = len(databases) > 1
        self.with_triggers = [record for record in self.records if capture_of(record).is_live]
        self._readers = _readers(con, self.records)

        self._dependencies = {
            fold(used.name) for view in self.records for used in view.dependencies if used.schema
        }
        dependency = _any_word(self._dependencies)
        self.mentions_view = _any_word([OVERVIEW, *self._readers]).search
        self._is_ours = _any_word([*_ALWAYS, OVERVIEW, *self._readers]).search
        self._mentions_dependency = dependency.search
        self._is_risky = dependency.search if self.has_attached else _any_word(_RISKY).search

    def concerns(self, sql: str) -> bool:
        """False if the text can go to DuckDB as it is."""
        return bool(self._is_ours(sql) or (self._is_risky(sql) and self._mentions_dependency(sql)))

    def named(self, name: str) -> list[Record]:
        return [record for record in self.records if record.name.key[2] == fold(name)]

    def get(self, name: Name) -> Record | None:
        return next((record for record in self.records if record.name.key == name.key), None)

    def read_through(self, name: str) -> list[Record]:
        """The views that a query may read by this name, directly or through plain views."""
        return self._readers.get(fold(name), [])

    def is_dependency(self, name: str) -> bool:
        return fold(name) in self._dependencies

    def dependents(self, name: Name) -> list[Record]:
        """The views that depend on this table or plain view."""
        return [r for r in self.records if any(used.key == name.key for used in r.named("table", "view"))]


def _readers(con: DuckDBPyConnection, records: list[Record]) -> dict[str, list[Record]]:
    """Each view under its own name, and under those of the plain views that mention it."""
    readers: dict[str, list[Record]] = {}
    for record in records:
        readers.setdefault(fold(record.name.name), []).append(record)
    if not records:
        return readers
    is_plain = f"NOT internal AND NOT contains(sql, {literal(SCHEMA + '.')})"
    for _, name, sql in sorted(listing(con, "views", "view_oid, view_name, sql", is_plain)):
        words = {fold(token.name) for token in tokenize(sql) if token.is_name} - {fold(name)}
        if read := {record.key: record for word in words for record in readers.get(word, ())}:
            readers.setdefault(fold(name), []).extend(read.values())
    return readers


def _any_word(names: Iterable[str]) -> re.Pattern[str]:
    spellings = "|".join(re.escape(name.replace('"', '""')) for name in names) or "(?!)"
    return re.compile(rf"(?<!\w)(?:{spellings})(?!\w)", re.IGNORECASE | re.ASCII)
