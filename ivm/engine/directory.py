"""What one connection knows of the views, so that most statements pass without a look at the catalog.

It may be out of date. That costs speed and never exactness: a view that it misses is read in full.
"""

import re
from collections.abc import Callable, Iterable
from functools import cached_property

from duckdb import DuckDBPyConnection

from ivm.capture import capture_of
from ivm.duck.connection import listing
from ivm.duck.names import Name
from ivm.duck.references import RINGS
from ivm.duck.tokens import tokenize
from ivm.engine.overview import EMPTY
from ivm.quoting import fold, literal
from ivm.storage import catalog
from ivm.storage.catalog import Record
from ivm.storage.format import SCHEMA

#: Words of statements that are ours, that can bring in or take away whole sets of views, or that run later.
_ALWAYS = ("materialized", "attach", "detach", "import", "database", "schema", "prepare", RINGS)
#: Words of statements that triggers block or do not see.
_RISKY = ("merge", "replace", "update", "alter", "drop", "create", "with")
#: The word alone is a common name for a column.
_ABOUT_A_SOURCE = re.compile(r"(?:create|drop|replace|\*/|--.*\n)\s*source\b", re.IGNORECASE).search


class Directory:
    def __init__(self, con: DuckDBPyConnection, generation: int) -> None:
        self.loaded = generation
        #: `refusals` says, for each database in the format of a later release, why it is left alone.
        self.records, self.refusals = catalog.load_all(con)
        databases = listing(con, "databases", "database_name, readonly", "NOT internal")
        self.read_only = {name for name, read_only in databases if read_only}
        self.has_attached = len(databases) > 1
        self.with_views = {record.name.database for record in self.records}
        self.with_triggers = [record for record in self.records if capture_of(record).is_live]
        self._readers = _readers(con, self.records)
        self._above: dict[tuple[str, str, str], list[Record]] = {}
        for record in self.records:
            for view in record.views:
                self._above.setdefault(view.key, []).append(record)

        self._dependencies = {
            fold(used.name) for view in self.records for used in view.dependencies if used.schema
        }
        dependency = _any_word(self._dependencies)
        self.mentions_view = _any_word([*EMPTY, *self._readers]).search
        self._is_ours = _any_word([*_ALWAYS, *EMPTY, *self._readers]).search
        self._mentions_dependency = dependency.search
        self._is_risky = dependency.search if self.has_attached else _any_word(_RISKY).search

    def concerns(self, sql: str) -> bool:
        """False if the text can go to DuckDB as it is."""
        return bool(
            self._is_ours(sql)
            or _ABOUT_A_SOURCE(sql)
            or (self._is_risky(sql) and self._mentions_dependency(sql))
        )

    def named(self, name: str) -> list[Record]:
        return [record for record in self.records if record.name.key[2] == fold(name)]

    def get(self, name: Name) -> Record | None:
        return next((record for record in self.records if record.name.key == name.key), None)

    def above(self, record: Record) -> list[Record]:
        """The views that read this one."""
        return self._above.get(record.name.key, [])

    def below(self, record: Record) -> list[Record]:
        """The views that this one reads, at any depth, from the bottom up."""
        return self._reached([record], lambda each: filter(None, map(self.get, each.views)))

    def built_on(self, records: Iterable[Record]) -> list[Record]:
        """The views that read any of these, at any depth, from the bottom up."""
        return self._reached(records, self.above)

    def _reached(self, start: Iterable[Record], step: Callable[[Record], Iterable[Record]]) -> list[Record]:
        found, pending = set(), list(start)
        while pending:
            new = [record for record in step(pending.pop()) if record.key not in found]
            found |= {record.key for record in new}
            pending += new
        return [record for record in self.bottom_up if record.key in found] if found else []

    @cached_property
    def bottom_up(self) -> list[Record]:
        """All the views, each after those that it reads. Views of one height go by their names."""
        ordered: list[Record] = []
        waiting = self.records
        while waiting:
            names = {record.name.key for record in waiting}
            ready = [r for r in waiting if not any(view.key in names for view in r.views)] or waiting
            ordered += ready
            done = {record.key for record in ready}
            waiting = [record for record in waiting if record.key not in done]
        return ordered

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
    ours = {record.name for record in records}
    views = listing(
        con, "views", "database_name, schema_name, view_name", f"NOT internal AND schema_name <> '{SCHEMA}'"
    )
    if all(view in ours or view[2] in EMPTY for view in views):  # DuckDB is slow to print a stored view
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
