"""The dialect behind `ivm:///file.duckdb`. SQLAlchemy finds it by an entry point."""

from typing import Any, ClassVar

from sqlalchemy import URL, exc, pool
from sqlalchemy.engine.default import DefaultExecutionContext
from sqlalchemy.sql import compiler

from ivm.database import Database
from ivm.integrations import dbapi
from ivm.integrations.reflection import Reflecting
from ivm.quoting import literal

#: DuckDB has one level of isolation.
_SNAPSHOT, _AUTOCOMMIT = "REPEATABLE READ", "AUTOCOMMIT"
_FLAGS = {"true": True, "1": True, "false": False, "0": False}
_FLOAT_BITS = 24


class _Statements(compiler.SQLCompiler):
    def limit_clause(self, select: Any, **options: Any) -> str:
        clauses = {"LIMIT": select._limit_clause, "OFFSET": select._offset_clause}
        return "".join(
            f" {word} {self.process(n, **options)}" for word, n in clauses.items() if n is not None
        )

    def visit_sequence(self, sequence: Any, **options: Any) -> str:
        return f"nextval({literal(self.preparer.format_sequence(sequence))})"

    def visit_empty_set_expr(self, element_types: Any, **options: Any) -> str:
        return f"SELECT {', '.join(['NULL'] * max(len(element_types), 1))} WHERE false"

    def update_from_clause(
        self, update_stmt: Any, from_table: Any, extra_froms: Any, from_hints: Any, **options: Any
    ) -> str:
        return "FROM " + ", ".join(self.process(other, asfrom=True, **options) for other in extra_froms)


class _Types(compiler.GenericTypeCompiler):
    def visit_float(self, type_: Any, **options: Any) -> str:
        """DuckDB's FLOAT has 32 bits, and would round what Python and pandas call a float."""
        return "FLOAT" if type_.precision and type_.precision <= _FLOAT_BITS else "DOUBLE"

    def visit_TIMESTAMP(self, type_: Any, **options: Any) -> str:
        return "TIMESTAMPTZ" if type_.timezone else "TIMESTAMP"

    visit_datetime = visit_TIMESTAMP

    def visit_JSON(self, type_: Any, **options: Any) -> str:
        return "JSON"

    def visit_ARRAY(self, type_: Any, **options: Any) -> str:
        return self.process(type_.item_type, **options) + "[]" * (type_.dimensions or 1)


class _Names(compiler.IdentifierPreparer):
    def _requires_quotes(self, value: str) -> bool:
        """Quotes do not change how DuckDB matches a name, and its keywords grow with each release."""
        return True


class _Execution(DefaultExecutionContext):
    def fire_sequence(self, sequence: Any, type_: Any) -> Any:
        name = literal(self.identifier_preparer.format_sequence(sequence))
        return self._execute_scalar(f"SELECT nextval({name})", type_)


class Dialect(Reflecting):
    name = driver = "ivm"
    statement_compiler, type_compiler_cls, preparer = _Statements, _Types, _Names
    execution_ctx_cls = _Execution
    dbapi_exception_translation_map: ClassVar[Any] = {  # type: ignore[misc]
        "InputError": "ProgrammingError",
        "UnsupportedQuery": "NotSupportedError",
    }

    supports_statement_cache = supports_sequences = supports_default_values = True
    supports_native_boolean = supports_native_decimal = supports_native_uuid = returns_native_bytes = True
    insert_returning = update_returning = delete_returning = True
    # One statement for many rows: a statement costs DuckDB as much as a thousand rows do.
    supports_multivalues_insert = use_insertmanyvalues = use_insertmanyvalues_wo_returning = True
    postfetch_lastrowid = div_is_floordiv = supports_sane_rowcount_returning = False

    def __init__(self, json_serializer: Any = None, json_deserializer: Any = None, **options: Any) -> None:
        super().__init__(**options)
        self._json_serializer, self._json_deserializer = json_serializer, json_deserializer
        self._shared = dbapi.Shared()

    @classmethod
    def import_dbapi(cls) -> Any:
        return dbapi

    @classmethod
    def get_pool_class(cls, url: URL) -> type[pool.Pool]:
        return pool.QueuePool

    def create_connect_args(self, url: URL) -> tuple[list[str], dict[str, Any]]:
        if url.host or url.port or url.username or url.password:
            raise exc.ArgumentError(
                "an ivm URL names a file and no server; write ivm:///relative.duckdb, "
                "ivm:////absolute.duckdb, or ivm:// for a database in memory"
            )
        config = dict(url.query)
        if (read_only := _FLAGS.get(str(config.pop("read_only", "false")).lower())) is None:
            raise exc.ArgumentError(f"read_only is {url.query['read_only']!r}; give true or false")
        return [url.database or ":memory:"], {"read_only": read_only, "config": config}

    def connect(self, *arguments: Any, **options: Any) -> Any:
        return self._shared.connect(*arguments, **options)

    def get_driver_connection(self, connection: Any) -> Database:
        db: Database = connection.db
        return db

    def get_isolation_level_values(self, dbapi_connection: Any) -> Any:
        return [_SNAPSHOT, _AUTOCOMMIT]

    def get_isolation_level(self, dbapi_connection: Any) -> Any:
        return _SNAPSHOT

    def set_isolation_level(self, dbapi_connection: Any, level: str) -> None:
        dbapi_connection.autocommit = level == _AUTOCOMMIT

    def do_ping(self, dbapi_connection: Any) -> bool:
        """There is no server to lose."""
        return True

    def do_savepoint(self, connection: Any, name: str) -> None:
        raise exc.InvalidRequestError("DuckDB has no savepoints; use one transaction, or one for each part")
