"""What the planner asks of a database, answered from DuckDB's catalog and its parsed and bound trees.

It may run in a user's open transaction, so it provokes no error but the one in the user's own query.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.bound import SEQUENCES, SUMMABLE, Binding, Bound, Entry, Function
from ivm.duck.connection import listing, relation, row, settings
from ivm.duck.names import Name, Scope, scope
from ivm.duck.tokens import Path
from ivm.quoting import fold, literal, quote

_Json = dict[str, Any]
_MAX_JSON_DEPTH = 256
# Listing DuckDB's functions takes longer than the rest of planning, and most queries need only these.
_COMMON = SUMMABLE | {"cast", "lower", "error", "__between"}

# DuckDB marks a client's function as internal too. But it has no extension, and a later oid than theirs.
_FUNCTIONS = """
    SELECT database_name, schema_name, function_name,
           CASE WHEN bool_or(function_type = 'scalar' AND extension_name IS NULL AND function_oid > core)
                THEN 'client' ELSE min(function_type) END,
           bool_and(coalesce(stability <> 'CONSISTENT', false)),
           bool_or(coalesce(stability <> 'CONSISTENT', false)),
           list(macro_definition) FILTER (macro_definition IS NOT NULL)
    FROM (SELECT *, min(function_oid) FILTER (extension_name = 'core_functions') OVER () AS core
          FROM system.main.duckdb_functions())
    WHERE function_type IN ('scalar', 'aggregate', 'macro')
    GROUP BY 1, 2, 3"""


class Binder:
    """Good for planning one view: it remembers what it has read."""

    def __init__(self, con: DuckDBPyConnection) -> None:
        self._con = con
        self._bindings: dict[str, Binding | str] = {}

    def check_syntax(self, sql: str) -> None:
        self._con.extract_statements(sql)

    def canonical(self, sql: str) -> str | None:
        """One SELECT as DuckDB prints it, fully parenthesised; None if the text is something else."""
        [text] = row(self._con, f"SELECT system.main.json_serialize_sql({literal(sql)})")
        tree = json.loads(text)
        if _depth(tree) >= _MAX_JSON_DEPTH:
            raise RecursionError("DuckDB cannot read back a tree this deep")
        if len(tree.get("statements", ())) != 1:
            return None
        return str(row(self._con, f"SELECT system.main.json_deserialize_sql({literal(text)})")[0])

    def columns(self, select: str) -> list[tuple[str, str]]:
        relation = self._con.sql(select)
        return [(name, str(kind)) for name, kind in zip(relation.columns, relation.types, strict=True)]

    def bind(self, select: str) -> Binding | str:
        """The query as DuckDB binds it, or the reason why it does not."""
        if select not in self._bindings:
            self._bindings[select] = self._bind(select)
        return self._bindings[select]

    def _bind(self, select: str) -> Binding | str:
        [text] = row(self._con, f"SELECT system.main.json_serialize_plan({literal(select)})")
        answer = json.loads(text)
        if answer["error"]:
            return str(answer["error_message"])
        [plan] = answer["plans"]
        objects = list(_objects(plan))
        gets = [node for node in objects if node.get("type") == "LOGICAL_GET"]
        scans = [
            node.get("function_data") or {} for node in gets if node["qname"]["path"][-1] not in SEQUENCES
        ]
        tries = [node for node in objects if node.get("type") == "OPERATOR_TRY"]
        tried = set(map(id, _objects(tries)))
        expressions = [node for node in objects if "expression_class" in node]
        types = _objects([node.get("return_type") or node.get("value") for node in expressions])
        collation = self._default_collation
        return Binding(
            outputs=tuple(_bound(node, collation) for node in plan.get("expressions", ())),
            calls=tuple(
                _bound(node, collation, id(node) in tried) for node in expressions if "qname" in node
            ),
            types=frozenset(part["id"] for part in types if "id" in part),
            tables=frozenset(tuple(scan.get("qualified_name", {}).get("path", ())) for scan in scans),
        )

    def built_in(self, call: Bound) -> list[Function]:
        """What the catalog says of a call, unless that is known to be nothing of note."""
        if call.function in _COMMON or not call.function.isidentifier():
            return []
        return [function for function in self.functions(call.function) if function.database == "system"]

    def literals(self, constants: Sequence[str]) -> list[str]:
        """Constant expressions, each as a cast of its text, or as NULL."""
        cells = row(self._con, "SELECT " + ", ".join(f"typeof({c}), CAST({c} AS VARCHAR)" for c in constants))
        pairs = zip(cells[::2], cells[1::2], strict=True)
        return ["NULL" if text is None else f"CAST({literal(text)} AS {kind})" for kind, text in pairs]

    def values(self, constants: Sequence[str]) -> list[Fraction | bool | tuple[int, int, int] | None]:
        """The numbers, truth values and intervals among some constant expressions, and None for the rest.

        An interval is months, days and microseconds.
        """
        if not constants:
            return []
        table = relation(self._con, "SELECT " + ", ".join(f"TRY({c})" for c in constants)).to_arrow_table()
        return [_value(column[0]) for column in table.columns]

    def clock_range(self, zone: str) -> int:
        """The microseconds between the least and the greatest offset that a zone has, week by week."""
        offset = f"epoch_us(system.main.timezone({literal(zone)}, t)) - epoch_us(t)"
        weeks = "SELECT to_timestamp(range * 604800) AS t FROM range(-7000, 4000)"
        return int(row(self._con, f"SELECT max({offset}) - min({offset}) FROM ({weeks})")[0])

    def casts(self, text: str, kind: str) -> bool:
        return bool(row(self._con, f"SELECT TRY_CAST({literal(text)} AS {kind}) IS NOT NULL")[0])

    def find(self, path: Path, inside: Entry | None) -> Entry | None:
        """What a name in FROM means, in the query itself or inside a view."""
        entries = self._entries.get(fold(path[-1]), {})
        name = None
        if inside is not None:
            # A view's own schema comes before the reader's search path, though after the temporary one.
            home = quote(*inside.path[:2])
            name = Scope(inside.database, home).resolve(path, entries)
        name = name or self._scope.resolve(path, entries)
        if name is None:
            return None
        entry, is_view = entries[name]
        if not is_view:
            return entry
        place = {"database": entry.database, "schema": entry.schemas[-1], "view": entry.name}
        return replace(entry, definition=listing(self._con, "views", "min(sql)", **place)[0][0])

    def functions(self, name: str) -> tuple[Function, ...]:
        """The functions of this name in any schema, those that a bare name reaches first."""
        places = [("temp", "main"), *self._scope.schemas(), ("system", "main"), ("system", "pg_catalog")]
        order = [(fold(database), fold(schema)) for database, schema in places]

        def rank(function: Function) -> int:
            place = fold(function.database), fold(function.schema)
            return order.index(place) if place in order else len(order)

        return tuple(sorted(self._functions.get(fold(name), ()), key=rank))

    @cached_property
    def _default_collation(self) -> str:
        return settings(self._con, ["default_collation"])["default_collation"]

    @cached_property
    def _scope(self) -> Scope:
        return scope(self._con)

    @cached_property
    def _entries(self) -> dict[str, dict[Name, tuple[Entry, bool]]]:
        rows = self._con.execute("""
            SELECT 's', oid, parent_schema_oid, database_name, schema_name FROM system.main.duckdb_schemas()
            UNION ALL SELECT 't', 0, schema_oid, database_name, table_name FROM system.main.duckdb_tables()
            UNION ALL SELECT 'v', 0, schema_oid, database_name, view_name FROM system.main.duckdb_views()
            WHERE NOT internal""").fetchall()
        schemas = {oid: (parent, name) for kind, oid, parent, _, name in rows if kind == "s"}
        entries: dict[str, dict[Name, tuple[Entry, bool]]] = {}
        for kind, _, parent, database, name in rows:
            if kind == "s":
                continue
            path: Path = ()
            while parent in schemas:
                parent, schema = schemas[parent]
                path = (schema, *path)
            named = entries.setdefault(fold(name), {})
            named[Name(database, ".".join(path), name)] = Entry(database, path, name), kind == "v"
        return entries

    @cached_property
    def _functions(self) -> dict[str, list[Function]]:
        functions: dict[str, list[Function]] = {}
        for database, schema, name, kind, always, partly, bodies in self._con.execute(_FUNCTIONS).fetchall():
            function = Function(database, schema, name, kind, always, partly, tuple(sorted(bodies or ())))
            functions.setdefault(fold(name), []).append(function)
        return functions


def _value(scalar: pa.Scalar) -> Fraction | bool | tuple[int, int, int] | None:
    kind = scalar.type
    if scalar.is_valid and pa.types.is_interval(kind):
        months, days, nanoseconds = scalar.value
        return months, days, nanoseconds // 1000
    if scalar.is_valid and pa.types.is_boolean(kind):
        return bool(scalar.as_py())
    if scalar.is_valid and (
        pa.types.is_integer(kind) or pa.types.is_decimal(kind) or pa.types.is_floating(kind)
    ):
        return Fraction(scalar.as_py()) if math.isfinite(scalar.as_py()) else None
    return None


def _objects(tree: object) -> Iterator[_Json]:
    pending = [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, dict):
            yield node
            pending.extend(node.values())
        elif isinstance(node, list):
            pending.extend(node)


def _depth(tree: object) -> int:
    depth, level = 0, [tree]
    while level := [node for node in level if isinstance(node, dict | list)]:
        depth += 1
        level = [child for node in level for child in (node.values() if isinstance(node, dict) else node)]
    return depth


def _bound(node: _Json, default_collation: str, tried: bool = False, depth: int = 6) -> Bound:
    """An expression, down to a depth that is enough for any chain of collations."""
    constant = node["value"] if node["expression_class"] == "BOUND_CONSTANT" else {}
    kind = constant.get("type") or node.get("return_type") or {"id": ""}
    details = kind.get("type_info") or {}
    inner = list(_objects(list(details.values())))
    name = node.get("qname", {}).get("path", [""])[-1]
    value = constant.get("value")
    if kind["id"] == "INTERVAL" and value:
        value = value.get("months", 0), value.get("days", 0), value.get("micros", 0)
    children = node.get("children", ()) if depth else ()
    nested = {part["id"] for part in inner if "id" in part}
    collated = any(part.get("collation") for part in inner) or (default_collation and "VARCHAR" in nested)
    return Bound(
        type=f"DECIMAL({details['width']},{details['scale']})" if kind["id"] == "DECIMAL" else kind["id"],
        function="cast" if name == "__cast" else name,
        arguments=tuple(_bound(child, default_collation, tried, depth - 1) for child in children),
        collation=details.get("collation") or (default_collation if kind["id"] == "VARCHAR" else ""),
        nested=frozenset(nested | {"COLLATE"} if collated else nested),
        fields=frozenset(_fields(kind)),
        value=value if isinstance(value, str | int | tuple) else None,
        tried=tried or (name == "__cast" and node["function_data"]["try_cast"]),
        is_json=details.get("alias") == "JSON",
    )


def _fields(kind: _Json, path: Path = ()) -> Iterator[Path]:
    details = kind.get("type_info") or {}
    if "child_type" in details:
        yield from _fields(details["child_type"], path)
    for field in details.get("child_types", ()):
        yield from _fields(field["second"], (*path, fold(field["first"])))
    yield (*path, kind["id"])
