"""Statements that a connection runs again and again. Parsing is a quarter of a small one's time."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import duckdb
from duckdb import DuckDBPyConnection

_MOST_PARSED = 2000


@dataclass
class Known:
    """What one connection has seen. Statements go by their text."""

    prefix: str = field(default_factory=lambda: f"_ivm_{secrets.token_hex(4)}_")
    parsed: dict[str, duckdb.Statement] = field(default_factory=dict)
    #: The names of the queries that read no table.
    prepared: dict[str, str] = field(default_factory=dict)
    #: Another connection, which has no transaction open.
    spare: DuckDBPyConnection | None = None
    #: For `plans.py`: the statements that have run once, the names of their plans, and how they join.
    tried: set[str] = field(default_factory=set)
    planned: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    hashed: dict[str, bool] = field(default_factory=dict)
    #: For the steps of a refresh: their temporary tables, and for how many more refreshes that holds.
    scratch: dict[str, int] = field(default_factory=dict)
    trust: int = 0
    #: For `versions.py`: how the catalogs are watched, their versions, and what was read from them.
    table_of: Callable[[str], str | None] = lambda _: None
    scope: tuple[str, str] | None = None
    has_macro: bool = False
    versions: dict[str, int] = field(default_factory=dict)
    steady: dict[tuple[object, ...], tuple[Any, ...] | None] | None = None
    remembered: dict[str, tuple[object, list[Any]]] = field(default_factory=dict)


_known: WeakKeyDictionary[DuckDBPyConnection, Known] = WeakKeyDictionary()


def known(con: DuckDBPyConnection) -> Known:
    return _known.get(con) or _known.setdefault(con, Known())


def parsed(con: DuckDBPyConnection, sql: str) -> duckdb.Statement:
    statements = known(con).parsed
    if (statement := statements.get(sql)) is None:
        if len(statements) >= _MOST_PARSED:
            statements.clear()
        [statement] = con.extract_statements(sql)
        statements[sql] = statement
    return statement


def again(con: DuckDBPyConnection, sql: str) -> DuckDBPyConnection:
    """Execute a statement, which is parsed only once."""
    return con.execute(parsed(con, sql))


def prepared(con: DuckDBPyConnection, sql: str, *arguments: str, anew: bool = False) -> DuckDBPyConnection:
    """Execute a query that reads no table, and so is planned only once. The arguments are expressions."""
    own = known(con)
    if anew or sql not in own.prepared:
        name = own.prepared.get(sql, f"{own.prefix}q{len(own.prepared)}")
        con.execute(f"PREPARE {name} AS {sql}")
        own.prepared[sql] = name
    return again(con, call(own.prepared[sql], *arguments))


def call(name: str, *arguments: str) -> str:
    return f"EXECUTE {name}({', '.join(arguments)})" if arguments else f"EXECUTE {name}"
