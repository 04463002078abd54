"""What SQLAlchemy asks about a database's tables and views, from DuckDB's catalog."""

import re
from typing import Any

from sqlalchemy import Connection, exc, types
from sqlalchemy.engine.default import DefaultDialect

from ivm.quoting import quote

_TYPES: dict[str, types.TypeEngine[Any]] = {
    **dict.fromkeys(["TINYINT", "UTINYINT", "SMALLINT"], types.SmallInteger()),
    **dict.fromkeys(["USMALLINT", "INTEGER"], types.Integer()),
    **dict.fromkeys(["UINTEGER", "BIGINT"], types.BigInteger()),
    "FLOAT": types.REAL(),
    "DOUBLE": types.Double(),
    "BOOLEAN": types.Boolean(),
    "VARCHAR": types.String(),
    "BLOB": types.LargeBinary(),
    "UUID": types.Uuid(),
    "JSON": types.JSON(),
    "DATE": types.Date(),
    "TIME": types.Time(),
    **dict.fromkeys(["TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS"], types.DateTime()),
    "TIMESTAMP WITH TIME ZONE": types.DateTime(timezone=True),
}
_DECIMAL = re.compile(r"DECIMAL\((\d+), ?(\d+)\)")
_HERE = "database_name = current_database() AND lower(schema_name) = lower(coalesce($1, current_schema()))"
_OF_TABLE = f"{_HERE} AND lower(table_name) = lower($2)"

Schema = str | None


class _Native(types.UserDefinedType[Any]):
    """A type that SQLAlchemy lacks, such as HUGEINT or a STRUCT. Its values pass as DuckDB gives them."""

    cache_ok = True

    def __init__(self, name: str) -> None:
        self.name = name

    def get_col_spec(self, **options: Any) -> str:
        return self.name


class Reflecting(DefaultDialect):
    def _get_default_schema_name(self, connection: Connection) -> str:
        return str(connection.exec_driver_sql("SELECT current_schema()").scalar())

    def _get_server_version_info(self, connection: Connection) -> tuple[int, ...]:
        return tuple(
            map(int, re.findall(r"\d+", connection.exec_driver_sql("SELECT version()").scalar_one()))
        )

    def get_schema_names(self, connection: Connection, **options: Any) -> list[str]:
        own = "database_name = current_database() AND schema_name <> '_ivm'"
        return _names(connection, f"SELECT schema_name FROM duckdb_schemas() WHERE {own}")

    def get_table_names(self, connection: Connection, schema: Schema = None, **options: Any) -> list[str]:
        return _names(connection, f"SELECT table_name FROM duckdb_tables() WHERE {_HERE}", schema)

    def get_view_names(self, connection: Connection, schema: Schema = None, **options: Any) -> list[str]:
        """With the materialized ones, which many tools never ask for."""
        return _names(
            connection, f"SELECT view_name FROM duckdb_views() WHERE {_HERE} AND NOT internal", schema
        )

    def get_materialized_view_names(
        self, connection: Connection, schema: Schema = None, **options: Any
    ) -> list[str]:
        own = "lower(schema_name) = lower(coalesce($1, current_schema()))"
        return _names(connection, f"SELECT name FROM ivm_views WHERE {own}", schema)

    def get_view_definition(
        self, connection: Connection, view_name: str, schema: Schema = None, **options: Any
    ) -> str:
        own = "lower(schema_name) = lower(coalesce($1, current_schema())) AND lower(name) = lower($2)"
        plain = f"SELECT sql FROM duckdb_views() WHERE {_HERE} AND lower(view_name) = lower($2)"
        for sql in (f"SELECT definition FROM ivm_views WHERE {own}", plain):
            for definition in _names(connection, sql, schema, view_name):
                return definition
        raise exc.NoSuchTableError(view_name)

    def has_table(
        self, connection: Connection, table_name: str, schema: Schema = None, **options: Any
    ) -> bool:
        temporary = "$1 IS NULL AND database_name = 'temp' AND lower(table_name) = lower($2)"
        sql = f"SELECT table_name FROM duckdb_columns() WHERE NOT internal AND ({_OF_TABLE} OR {temporary})"
        return bool(_names(connection, sql, schema, table_name))

    def has_sequence(
        self, connection: Connection, sequence_name: str, schema: Schema = None, **options: Any
    ) -> bool:
        sql = (
            f"SELECT sequence_name FROM duckdb_sequences() WHERE {_HERE} AND lower(sequence_name) = lower($2)"
        )
        return bool(_names(connection, sql, schema, sequence_name))

    def get_columns(
        self, connection: Connection, table_name: str, schema: Schema = None, **options: Any
    ) -> Any:
        rows = connection.exec_driver_sql(
            "SELECT column_name, data_type, is_nullable, column_default, comment "
            f"FROM duckdb_columns() WHERE {_OF_TABLE} ORDER BY column_index",
            (schema, table_name),
        ).all()
        if not rows:
            raise exc.NoSuchTableError(table_name)
        return [
            {"name": name, "type": _type(type), "nullable": nullable, "default": default, "comment": comment}
            | {"autoincrement": False}
            for name, type, nullable, default, comment in rows
        ]

    def get_pk_constraint(
        self, connection: Connection, table_name: str, schema: Schema = None, **options: Any
    ) -> Any:
        found = _constraints(connection, "PRIMARY KEY", schema, table_name)
        return {"name": None, "constrained_columns": found[0][0] if found else []}

    def get_unique_constraints(
        self, connection: Connection, table_name: str, schema: Schema = None, **options: Any
    ) -> Any:
        found = _constraints(connection, "UNIQUE", schema, table_name)
        return [{"name": None, "column_names": columns} for columns, *_ in found]

    def get_foreign_keys(
        self, connection: Connection, table_name: str, schema: Schema = None, **options: Any
    ) -> Any:
        """In DuckDB, none leaves its schema."""
        keys = "constrained_columns", "referred_table", "referred_columns"
        found = _constraints(connection, "FOREIGN KEY", schema, table_name)
        return [
            {"name": None, "referred_schema": schema, **dict(zip(keys, row, strict=True))} for row in found
        ]

    def get_indexes(
        self, connection: Connection, table_name: str, schema: Schema = None, **options: Any
    ) -> Any:
        sql = f"SELECT index_name, is_unique, expressions::VARCHAR[] FROM duckdb_indexes() WHERE {_OF_TABLE}"
        names = [column["name"] for column in self.get_columns(connection, table_name, schema)]
        columns = {spelling: name for name in names for spelling in (name, quote(name))}
        return [
            {
                "name": name,
                "unique": unique,
                "column_names": list(map(columns.get, keys)),
                "expressions": keys,
            }
            for name, unique, keys in connection.exec_driver_sql(sql, (schema, table_name))
        ]


def _names(connection: Connection, sql: str, *parameters: Schema) -> list[str]:
    return sorted(connection.exec_driver_sql(sql, parameters).scalars())


def _constraints(connection: Connection, kind: str, schema: Schema, table: str) -> list[Any]:
    sql = (
        "SELECT constraint_column_names, referenced_table, referenced_column_names "
        f"FROM duckdb_constraints() WHERE {_OF_TABLE} AND constraint_type = $3 ORDER BY constraint_index"
    )
    return list(connection.exec_driver_sql(sql, (schema, table, kind)))


def _type(name: str) -> types.TypeEngine[Any]:
    if decimal := _DECIMAL.fullmatch(name):
        return types.Numeric(int(decimal[1]), int(decimal[2]))
    return _TYPES[name].copy() if name in _TYPES else _Native(name)
