"""What a name means on a connection, by the rules of DuckDB's search path."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import duckdb
from duckdb import DuckDBPyConnection

from ivm.duck.connection import restoring, setting_sql
from ivm.duck.repeated import again, known, prepared
from ivm.duck.tokens import Cursor, Path, tokenize
from ivm.duck.versions import remembered_under, version
from ivm.quoting import fold, literal, quote

#: The two fields of a `Scope`.
SCOPE_ITEMS = ("system.main.current_database()", "system.main.current_setting('search_path')")


class Name(NamedTuple):
    """The full name of a table or a view."""

    database: str
    schema: str
    name: str

    @property
    def key(self) -> tuple[str, str, str]:
        return fold(self.database), fold(self.schema), fold(self.name)

    @property
    def shown(self) -> str:
        """As an error message gives it."""
        return quote(self.name) if self.schema == "main" else quote(self.schema, self.name)


class Scope(NamedTuple):
    """What decides the meaning of a name that is not complete."""

    database: str
    search_path: str

    def schemas(self) -> list[tuple[str, str]]:
        """The (database, schema) pairs in which a bare name is sought, after the temporary ones."""
        paths = Cursor(tokenize(self.search_path)).paths() if self.search_path else ()
        listed = [(path[0] if len(path) > 1 else self.database, path[-1]) for path in paths]
        return [*listed, (self.database, "main")]

    def resolve(self, path: Path, among: Iterable[Name]) -> Name | None:
        """The object that `path` means. `among` must hold every object that has its last part as name."""
        objects = {name.key: name for name in among}
        return next(filter(None, (objects.get(name.key) for name in self._candidates(path))), None)

    def tries_first(self, path: Path, name: Name) -> bool:
        """Whether only a temporary object could keep `path` from meaning `name`."""
        keys = [other.key for other in self._candidates(path) if fold(other.database) != "temp"]
        return keys[:1] == [name.key]

    def catalogs(self, paths: Iterable[Path]) -> list[str]:
        """The databases in which these names are sought. None are given if they could be any."""
        is_known = all(len(path) == 1 for path in paths) and "." not in self.search_path
        return [self.database, "temp"] if is_known else []

    def _candidates(self, path: Path) -> list[Name]:
        searched = [("temp", "main"), *self.schemas()]
        if len(path) == 1:
            places = searched
        elif len(path) == 2:
            places = [place for place in searched if fold(path[0]) == fold(place[1])]
            places += [(self.database, path[0])]
            places += [place for place in searched if fold(path[0]) == fold(place[0])]
            places += [(path[0], "main")]
        else:
            places = [(path[0], ".".join(path[1:-1]))]
        return [Name(*place, path[-1]) for place in places]


def parse_name(text: str) -> Path:
    """A name given through Python: SQL's dotted and quoted spelling, or else the text as it stands."""
    cursor = Cursor(tokenize(text))
    path = cursor.path()
    spelled = "".join(token.text for token in cursor.tokens) == text and not text.endswith(".")
    closed = text.count('"') % 2 == 0
    return path if 0 < len(path) <= 3 and cursor.peek() is None and spelled and closed else (text,)


def scope(con: DuckDBPyConnection) -> Scope:
    return Scope(*prepared(con, "SELECT $1::VARCHAR, $2::VARCHAR", *SCOPE_ITEMS).fetchall()[0])


def find(con: DuckDBPyConnection, path: Path) -> Name | None:
    """The table or view that `path` means on this connection."""
    wanted = f"lower({literal(path[-1])})"
    listed = f"""
        SELECT database_name, schema_name, table_name FROM system.main.duckdb_tables()
        WHERE lower(table_name) = {wanted}
        UNION ALL
        SELECT database_name, schema_name, view_name FROM system.main.duckdb_views()
        WHERE lower(view_name) = {wanted}"""
    here, rows = sought(con, listed, [path])
    return here.resolve(path, map(Name._make, rows))


def sought(con: DuckDBPyConnection, sql: str, paths: Collection[Path]) -> tuple[Scope, list[Any]]:
    """The connection's scope, and the rows of a query that lists what these names could mean."""
    own = known(con)
    guess = Scope(*own.scope) if own.scope else scope(con)
    watched = *SCOPE_ITEMS, setting_sql("default_collation")
    catalogs = tuple(guess.catalogs(paths))
    if (now := version(con, catalogs, *watched) if catalogs else None) and now[1:3] == guess:
        own.scope = guess
        return guess, remembered_under(con, sql, now)
    own.scope = here = scope(con)
    return here, again(con, sql).fetchall()


def place(con: DuckDBPyConnection, path: Path) -> Name:
    """Where CREATE puts an object called `path`."""
    here = scope(con)
    rows = con.execute("SELECT database_name, schema_name FROM system.main.duckdb_schemas()").fetchall()
    names = [Name(database, schema, path[-1]) for database, schema in rows if database != "temp"]
    if name := here.resolve(path, names):
        return name
    raise duckdb.CatalogException(f"Catalog Error: Schema with name {quote(*path[:-1])} does not exist!")


@contextmanager
def searching(con: DuckDBPyConnection, schemas: Iterable[tuple[str, str]]) -> Iterator[None]:
    """Resolve names in these (database, schema) pairs for a while."""
    here, wanted = scope(con), list(schemas)
    if here.schemas() == wanted:
        yield
        return
    set_search_path(con, wanted)
    with restoring(con, lambda: set_search_path(con, here.schemas())):
        yield


def set_search_path(con: DuckDBPyConnection, schemas: list[tuple[str, str]]) -> None:
    listed = schemas[:-1] or schemas  # the last one, the database's `main`, is always searched
    con.execute(f"SET search_path = {literal(','.join(quote(*pair) for pair in listed))}")
