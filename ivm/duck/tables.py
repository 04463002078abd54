"""What the catalog says about the tables that changes name."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from duckdb import DuckDBPyConnection

from ivm.duck.connection import listing_sql, setting_sql
from ivm.duck.names import Name, Scope, parse_name, sought
from ivm.duck.tokens import Path
from ivm.duck.triggers import USERS_OWN
from ivm.duck.versions import remembered
from ivm.quoting import fold, literal, quote

_NAME = "database_name, schema_name, table_name"


class Column(NamedTuple):
    name: str
    type: str
    nullable: bool
    has_default: bool
    generated: bool


class Constraint(NamedTuple):
    #: `opaque` is one that only DuckDB can check, such as a unique index on an expression.
    kind: Literal["unique", "check", "foreign key", "opaque"]
    text: str
    columns: tuple[str, ...]
    expression: str = ""
    parent: str = ""
    parent_columns: tuple[str, ...] = ()


class Keys(NamedTuple):
    """A table's primary key, and its part in foreign keys."""

    primary: tuple[str, ...] = ()
    #: The tables of its schema that it refers to, folded.
    parents: frozenset[str] = frozenset()
    is_referred_to: bool = False
    refers_to_itself: bool = False


@dataclass(frozen=True)
class Table:
    name: Name
    #: Generated ones included. A view has none.
    columns: tuple[Column, ...]
    #: Whether it has a CHECK or an index. Keys of all kinds have an index.
    constrained: bool
    collated: bool
    #: Whether an insert evaluates a CHECK, or a trigger of the user's.
    runs_code: bool = False

    @property
    def stored(self) -> list[Column]:
        return [column for column in self.columns if not column.generated]

    @property
    def positional(self) -> str:
        """For FROM: the table with its columns called t0, t1, ..., so that none of them hides `rowid`."""
        return f"{quote(*self.name)} AS held({', '.join(f't{i}' for i in range(len(self.columns)))})"


class Tables:
    """The tables and views that some names may mean, read in one statement."""

    def __init__(self, con: DuckDBPyConnection, names: Collection[str]) -> None:
        self._tables: dict[Name, Table] = {}
        self._scope = Scope("", "")
        paths = {name: parse_name(name) for name in names if "\0" not in name}
        if wanted := {part for name, path in paths.items() for part in (name, path[-1])}:
            listed = ", ".join(f"lower({literal(part)})" for part in sorted(wanted))
            self._read(con, listed, list(paths.values()))

    def find(self, text: str) -> Table | None:
        """The table or view that a user's name means, in SQL's spelling or else as it stands."""
        resolve = self._scope.resolve
        name = resolve(parse_name(text), self._tables) or resolve((text,), self._tables)
        return None if name is None else self._tables[name]

    def _read(self, con: DuckDBPyConnection, wanted: str, paths: list[Path]) -> None:
        sql = f"""
            SELECT {_NAME}, column_index,
                   column_name, data_type, is_nullable, column_default IS NOT NULL, is_generated
            FROM system.main.duckdb_columns() WHERE lower(table_name) IN ({wanted})
            UNION ALL
            SELECT {_NAME}, 0,
                   NULL, NULL, index_count + check_constraint_count > 0,
                   contains(sql, ' COLLATE ') OR {setting_sql("default_collation")} <> '',
                   check_constraint_count > 0
                   OR ({_NAME}) IN (SELECT ({_NAME}) FROM system.main.duckdb_triggers() WHERE {USERS_OWN})
            FROM system.main.duckdb_tables() WHERE lower(table_name) IN ({wanted})"""
        self._scope, rows = sought(con, sql, paths)
        columns: dict[Name, list[Column]] = {}
        for row in sorted(rows, key=lambda row: row[3]):
            if row[3]:
                columns.setdefault(Name(*row[:3]), []).append(Column(*row[4:]))
        self._tables = {name: Table(name, (), False, False) for name in columns}
        for database, schema, table, position, _, _, *facts in rows:
            if not position:
                name = Name(database, schema, table)
                self._tables[name] = Table(name, tuple(columns[name]), *facts)


def keys_of(con: DuckDBPyConnection, table: Table) -> Keys:
    if not table.constrained:
        return Keys()
    database, schema, name = table.name
    columns = "table_name, constraint_column_names, referenced_table"
    wanted = "constraint_type IN ('PRIMARY KEY', 'FOREIGN KEY')"
    rows = remembered(
        con, listing_sql("constraints", columns, wanted, database=database, schema=schema), database
    )
    spelling = {fold(column.name): column.name for column in table.columns}
    primary = [spelling[fold(each)] for own, names, to in rows if own == name and not to for each in names]
    parents = frozenset(fold(to) for own, _, to in rows if own == name and to)
    is_referred_to = any(fold(to or "") == fold(name) for *_, to in rows)
    return Keys(tuple(primary), parents, is_referred_to, fold(name) in parents)


def constraints(con: DuckDBPyConnection, table: Table) -> Iterator[Constraint]:
    """All but NOT NULL, which the columns tell."""
    if not table.constrained:
        return
    database, schema, name = map(literal, table.name)
    here = f"database_name = {database} AND schema_name = {schema} AND table_name = {name}"
    sql = f"""
        SELECT constraint_type, constraint_text, constraint_column_names,
               expression, referenced_table, referenced_column_names
        FROM system.main.duckdb_constraints() WHERE {here}
        UNION ALL
        SELECT 'INDEX', index_name, coalesce(TRY_CAST(expressions AS VARCHAR[]), ['']), NULL, NULL, NULL
        FROM system.main.duckdb_indexes() WHERE {here} AND is_unique"""
    rows = remembered(con, sql, table.name.database)
    spelling = {fold(column.name): column.name for column in table.columns}
    for kind, text, names, expression, parent, parent_columns in rows:
        if kind == "INDEX":
            text, names = f"the unique index {quote(text)}", [parse_name(name or "")[-1] for name in names]
        columns = tuple(spelling.get(fold(name), "") for name in names)
        if not all(columns) or (kind == "CHECK" and table.collated):
            yield Constraint("opaque", text, tuple(spelling.values()))
        elif kind == "CHECK":
            yield Constraint("check", text, columns, expression)
        elif kind == "FOREIGN KEY":
            yield Constraint("foreign key", text, columns, "", parent, tuple(parent_columns))
        elif kind != "NOT NULL":
            yield Constraint("unique", text, columns)
