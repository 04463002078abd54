"""What the planner asks of a database, answered from DuckDB's catalog and its parsed and bound trees.

It may run in a user's open transaction, so it provokes no error but the one in the user's own query.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.bound import SUMMABLE, Binding, Bound, Entry, Function, Json, objects
from ivm.duck.connection import listing, relation, row, settings
from ivm.duck.names import Name, Scope, scope
from ivm.duck.tokens import Path
from ivm.quoting import fold, literal, quote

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
        if stacked := [node for node in objects(tree) if _later_clauses(node)]:
            [model] = row(self._con, "SELECT system.main.json_serialize_sql('FROM (SELECT 1)')")
            for node in stacked:
                _unstack(node, model)
            text = json.dumps(tree)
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
        return Binding(plan, self._default_collation)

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


def _later_clauses(node: Json) -> list[Json]:
    """Those of `(... LIMIT 4) ORDER BY a` after its parentheses, which DuckDB does not print.

    None are given unless they plainly sort by the query's outputs.
    """
    clauses = node.get("modifiers") or []
    limits = [at for at, clause in enumerate(clauses) if clause["type"] == "LIMIT_MODIFIER"]
    later = clauses[limits[0] + 1 :] if limits else []
    items = node.get("select_list", ()) if later else ()
    names = {fold(item["alias"] or item.get("column_names", [""])[-1]) for item in items}
    has_all = not items or any(_is_whole_star(item) for item in items)

    def is_output(key: Json) -> bool:
        path = key.get("column_names", ())
        return key["class"] in ("CONSTANT", "STAR") or (
            len(path) == 1 and (has_all or fold(path[0]) in names)
        )

    keys = [order["expression"] for clause in later for order in clause.get("orders", ())]
    return later if all(map(is_output, keys)) else []


def _is_whole_star(item: Json) -> bool:
    narrowings = ("relation_name", "exclude_list", "qualified_exclude_list", "rename_list", "columns")
    return item["class"] == "STAR" and not any(map(item.get, narrowings))


def _unstack(node: Json, model: str) -> None:
    """Move those clauses to a SELECT * around the query."""
    while later := _later_clauses(node):
        outer = json.loads(model)["statements"][0]["node"]
        outer["from_table"]["subquery"]["node"] = {**node, "modifiers": node["modifiers"][: -len(later)]}
        node.clear()
        node.update(outer, modifiers=later)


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


def _depth(tree: object) -> int:
    depth, level = 0, [tree]
    while level := [node for node in level if isinstance(node, dict | list)]:
        depth += 1
        level = [child for node in level for child in (node.values() if isinstance(node, dict) else node)]
    return depth
