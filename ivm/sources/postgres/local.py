"""The local tables of a PostgreSQL source, and its rows as changes to them."""

from collections.abc import Mapping

import duckdb
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.arrow import registered
from ivm.duck.casts import cast
from ivm.duck.connection import listing, row
from ivm.duck.names import Name
from ivm.duck.tables import Table as LocalTable
from ivm.duck.tables import Tables, keys_of
from ivm.errors import ChangeError, InputError, listed, shown
from ivm.quoting import fold, literal, quote
from ivm.sources.catalog import Source
from ivm.sources.columns import writable
from ivm.sources.feed import Changes, Mask, RefusedChange, Replica
from ivm.sources.postgres.tables import Column, SchemaChanged, Table
from ivm.sources.postgres.values import converted

_OP = "ivm op"


class Local:
    """PostgreSQL's schema `public` is where CREATE TABLE would put a table, and others keep their names."""

    def __init__(self, source: Source, con: DuckDBPyConnection) -> None:
        self._source, self._con = source, con
        self._replicas: dict[int, tuple[str, Replica]] = {}

    def name(self, table: Table) -> Name:
        default = next(iter(self._source.search_path), "main")
        return Name(self._source.database, default if table.schema == "public" else table.schema, table.name)

    def check(self, tables: list[Table]) -> None:
        """A table that is there already is used, with its own types, if it is empty."""
        names: dict[tuple[str, ...], Table] = {}
        for table in tables:
            name = self.name(table)
            if (other := names.setdefault(name.key, table)) is not table:
                raise InputError(
                    f"{other.shown} and {table.shown} would both be {name.shown} here; follow one"
                )
            if (found := Tables(self._con, [quote(*name)]).find(quote(*name))) is None:
                continue
            if set(_types(found)) != {fold(column.name) for column in table.columns}:
                columns = listed([column.name for column in table.columns])
                raise InputError(
                    f"{name.shown} exists here, and {table.shown} has {columns}; drop or alter it"
                )
            if row(self._con, f"SELECT EXISTS (FROM {quote(*name)})")[0]:
                raise InputError(
                    f"{name.shown} exists here and has rows; run DELETE FROM {name.shown}, or drop it"
                )

    def create(self, tables: list[Table]) -> None:
        self.check(tables)
        for table in tables:
            name = self.name(table)
            parts = [f"{quote(column.name)} {column.kind.local}" for column in table.columns]
            is_indexable = not any(
                column.kind.dimensions or column.kind.name in ("interval", "timetz")
                for column in table.columns
                if column.name in table.key
            )
            parts += [f"PRIMARY KEY ({', '.join(map(quote, table.key))})"] * bool(table.key and is_indexable)
            if not listing(self._con, "schemas", "1", database=name.database, schema=name.schema):
                self._con.execute(f"CREATE SCHEMA IF NOT EXISTS {quote(*name[:2])}")
            self._con.execute(f"CREATE TABLE IF NOT EXISTS {quote(*name)} ({', '.join(parts)})")

    def add(self, table: Table, column: Column, value: str | None) -> None:
        """The older rows' value stays the default, for the inserts from before that are still to come."""
        type, default = column.kind.local, ""
        if fold(column.name) in _types(self._replica(table).table):
            raise SchemaChanged(
                f"column {quote(column.name)} was added to {table.shown}, and exists here already"
            )
        if value is not None:
            try:
                values = converted(pa.array([value], pa.string()), column.kind, type)
            except ChangeError as error:
                raise SchemaChanged(
                    f"{quote(column.name)} was added to {table.shown}, but {error.cause}"
                ) from None
            with registered(self._con, pa.table({"value": values})) as given:
                exact = cast("value", given.types(self._con)["value"], type)
                text, is_lossy = row(
                    self._con, f"SELECT {exact.value}::VARCHAR, {exact.lossy or 'false'} FROM {given.sql}"
                )
            if is_lossy:
                raise SchemaChanged(
                    f"{quote(column.name)} was added to {table.shown}, but {shown(value)} is no {type}"
                )
            default = f" DEFAULT {literal(text)}"
        self._con.execute(
            f"ALTER TABLE {quote(*self.name(table))} ADD COLUMN {quote(column.name)} {type}{default}"
        )

    def changes(
        self, table: Table, ops: pa.Array, texts: Mapping[str, pa.Array], unchanged: Mapping[str, Mask]
    ) -> Changes:
        """Rows in PostgreSQL's text, as a part of a batch."""
        replica, place = self._replica(table), f"a row of {table.shown}"
        types = _types(replica.table)
        columns = {_OP: ops}
        for column in table.columns:
            if column.name not in texts:
                continue
            if fold(column.name) not in types:
                raise SchemaChanged(f"{self.name(table).shown} has lost its column {quote(column.name)} here")
            try:
                columns[column.name] = converted(texts[column.name], column.kind, types[fold(column.name)])
            except ChangeError as error:
                raise RefusedChange(
                    place, error.row, f"in column {quote(column.name)}, {error.cause}"
                ) from None
        return Changes(
            pa.table(columns),
            lambda _: place,
            _OP,
            key=table.key or None,
            unchanged=unchanged,
            replica=replica,
            more=True,
        )

    def _replica(self, table: Table) -> Replica:
        """The catalog is slow to read, so that is done only if the table's columns are not what they were."""
        name = quote(*self.name(table))
        try:
            columns = str(self._con.execute(f"FROM {name} LIMIT 0").description)
        except duckdb.CatalogException:
            raise SchemaChanged(f"{self.name(table).shown} was dropped or renamed here") from None
        if (known := self._replicas.get(table.oid)) is None or known[0] != columns:
            found = writable(Tables(self._con, [name]), name)
            known = self._replicas[table.oid] = columns, Replica(found, keys_of(self._con, found))
        return known[1]


def _types(table: LocalTable) -> dict[str, str]:
    return {fold(column.name): column.type for column in table.stored}
