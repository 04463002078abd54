"""The views that have lost a table to a rename or a DROP in the current transaction or script.

Until that ends, another table may take the name, and the view then follows the name, as a plain view does.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from duckdb import DuckDBPyConnection

from ivm.duck.names import Name, Scope
from ivm.duck.references import find_reads, replace_tables
from ivm.duck.tokens import tokenize
from ivm.engine.drafts import search_path
from ivm.frontend.commands import Alter
from ivm.quoting import fold, quote
from ivm.storage.catalog import Record


@dataclass
class Moves:
    #: The view as it was before them.
    record: Record
    #: What each table or plain view that it names is called now.
    names: dict[Name, Name] = field(default_factory=dict)


@dataclass
class Displaced:
    #: Both by the key of the view's name.
    moves: dict[tuple[str, str, str], Moves] = field(default_factory=dict)
    #: The views that lack something now, which stands in the way of COMMIT.
    broken: dict[tuple[str, str, str], str] = field(default_factory=dict)
    #: The open transaction, if they belong to one.
    transaction: int | None = None

    def __bool__(self) -> bool:
        return bool(self.moves or self.broken)

    def enter(self, transaction: int | None) -> None:
        """Forget what belongs to another transaction, which may have ended on the plain connection."""
        if transaction != self.transaction:
            self.moves, self.broken, self.transaction = {}, {}, transaction

    def script_ended(self) -> None:
        if self.transaction is None:
            self.moves, self.broken = {}, {}


def _moves(displaced: Displaced, record: Record) -> Moves:
    moves = displaced.moves.get(record.name.key)
    return Moves(moves.record, dict(moves.names)) if moves else Moves(record)


def after_rename(displaced: Displaced, record: Record, old: Name, new: Name) -> Moves:
    """The view follows `old` to its new name, and a name that it was written with to whatever takes that."""
    moves = _moves(displaced, record)
    written = {name: moves.names.get(name, name) for name in moves.record.named("table", "view")}
    moves.names = {
        name: new if now.key == old.key else now
        for name, now in written.items()
        if name.key != new.key and (now.key == old.key or now != name)
    }
    return moves


def after_column_rename(
    con: DuckDBPyConnection, displaced: Displaced, record: Record, table: Name, command: Alter
) -> Moves:
    """The definition gives the column its old name back."""
    moves = _moves(displaced, record)
    if uses(record, table, command.column):
        renaming = f"{quote(command.new_name or '')} AS {quote(command.column or '')}"
        queries = {
            name: f"(SELECT * RENAME ({renaming}) FROM {quote(name.schema, name.name)})"
            for name in moves.record.tables
            if moves.names.get(name, name) == table
        }
        moves.record = replace(moves.record, definition=_rewritten(con, moves.record, queries))
    return moves


def following(con: DuckDBPyConnection, record: Record, moves: Moves) -> Record:
    """The view with the names that its tables have now."""
    written = moves.record
    names = {old: quote(now.schema, now.name) for old, now in moves.names.items()}
    dependencies = set()
    for used in written.dependencies:
        name = Name(record.name.database, used.schema, used.name)
        is_moved = name in moves.names and not plain_view_names(written, name)
        dependencies.add(used._replace(name=moves.names[name].name) if is_moved else used)
    return replace(record, definition=_rewritten(con, written, names), dependencies=frozenset(dependencies))


def _rewritten(con: DuckDBPyConnection, record: Record, replacements: Mapping[Name, str]) -> str:
    reads = find_reads(con, record.definition)
    home = Scope(record.name.database, ",".join(quote(*place) for place in search_path(record)))
    meant = {
        table: home.resolve(table.path, record.named("table", "view"))
        for table in (reads.tables if reads else ())
    }
    return replace_tables(
        record.definition,
        {
            table: replacements[name]
            for table, name in meant.items()
            if table.replaceable and name and name in replacements
        },
    )


def plain_view_names(record: Record, table: Name) -> bool:
    """Whether the view reads this through a plain view, whose text no rename changes."""
    others = [
        used.text
        for used in record.dependencies
        if used.kind == "view" and (used.schema, used.name) != table[1:]
    ]
    return any(
        token.is_name and fold(token.name) == table.key[2] for text in others for token in tokenize(text)
    )


def uses(record: Record, table: Name, column: str | None) -> bool:
    columns = record.sources[record.tables.index(table)].columns if table in record.tables else ()
    return any(fold(used.name) == fold(column or "") for used in columns)
