"""Carries renames of tables and columns into a view's definition.

Until the transaction or script ends, another table may take an old name. The view then follows the name, as
a plain view does, so its definition is kept as it was before the renames.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from duckdb import DuckDBPyConnection

from ivm.duck.names import Name, Scope
from ivm.duck.references import Reference, find_reads, replace_tables
from ivm.engine.drafts import search_path
from ivm.quoting import quote
from ivm.storage.catalog import Record


@dataclass(frozen=True)
class Renames:
    #: The view as it was before them.
    record: Record
    #: What each table or plain view that it names is called now.
    names: Mapping[Name, Name] = field(default_factory=dict)

    def with_table(self, old: Name, new: Name) -> "Renames":
        """The view follows `old` to `new`. If it was written with the name `new`, it reads that again."""
        written = {name: self.names.get(name, name) for name in self.record.named("table", "view")}
        names = {
            name: new if now.key == old.key else now
            for name, now in written.items()
            if name.key != new.key and (now.key == old.key or now != name)
        }
        return Renames(self.record, names)

    def with_column(self, con: DuckDBPyConnection, table: Name, old: str, new: str) -> "Renames":
        """The definition gives the column its old name back."""
        select = f"SELECT * RENAME ({quote(new)} AS {quote(old)})"
        written = [name for name in self.record.tables if self.names.get(name, name) == table]
        queries = {name: f"({select} FROM {quote(name.schema, name.name)})" for name in written}
        return Renames(replace(self.record, definition=self._rewritten(con, queries)), self.names)

    def applied(self, con: DuckDBPyConnection, record: Record) -> Record:
        """The view with the names that its tables have now."""
        dependencies = set()
        for used in self.record.dependencies:
            name = Name(record.name.database, used.schema, used.name)
            is_moved = name in self.names and not self.record.reads_through_view(name)
            dependencies.add(used._replace(name=self.names[name].name) if is_moved else used)
        names = {old: quote(now.schema, now.name) for old, now in self.names.items()}
        return replace(record, definition=self._rewritten(con, names), dependencies=frozenset(dependencies))

    def obstacle(self, con: DuckDBPyConnection) -> str:
        """Why the definition may not follow its tables, if there is a reason."""
        if all(table.replaceable for table, name in self._references(con) if name in self.names):
            return ""
        return (
            "Its definition cannot follow a table that is in a column with no name of its own, in a "
            "three-part column name, or called like a CTE; name that column or alias that table"
        )

    def _rewritten(self, con: DuckDBPyConnection, replacements: Mapping[Name, str]) -> str:
        texts = {
            table: replacements[name]
            for table, name in self._references(con)
            if table.replaceable and name and name in replacements
        }
        return replace_tables(self.record.definition, texts)

    def _references(self, con: DuckDBPyConnection) -> list[tuple[Reference, Name | None]]:
        record, reads = self.record, find_reads(con, self.record.definition)
        home = Scope(record.name.database, ",".join(quote(*place) for place in search_path(record)))
        named = record.named("table", "view")
        return [(table, home.resolve(table.path, named)) for table in reads.tables] if reads else []
