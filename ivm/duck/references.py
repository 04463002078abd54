"""Where a SELECT names tables, by DuckDB's own parser, and how to put other SQL in those places."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from duckdb import DuckDBPyConnection

from ivm.duck.tokens import Cursor, Path, Token, tokenize
from ivm.quoting import fold, literal, quote

#: The one table function whose argument is a table that views can follow.
RINGS = "ivm_rings"
_ARGUMENT = "_ivm_table"


@dataclass(frozen=True)
class Reference:
    path: Path
    #: The bytes that the name takes in the statement.
    start: int
    end: int
    has_alias: bool
    #: Whether a subquery in its place leaves the statement's meaning and its column names as they are.
    replaceable: bool
    #: If it is the first argument of `ivm_rings`: the bytes of that call, to which `has_alias` then applies.
    call: tuple[int, int] | None = None


@dataclass(frozen=True)
class Reads:
    """What a SELECT reads."""

    tables: tuple[Reference, ...]
    #: The functions that it calls. A table function counts as the empty name.
    functions: frozenset[str]


def find_reads(con: DuckDBPyConnection, sql: str) -> Reads | None:
    """None unless `sql` is a single SELECT that parses."""
    [(text,)] = con.execute(f"SELECT system.main.json_serialize_sql({literal(sql)})").fetchall()
    try:
        tree = json.loads(text)
        nodes = list(_walk(tree, True))
    except RecursionError:
        return None
    if tree["error"] or len(tree["statements"]) != 1:
        return None
    ctes = {fold(cte["key"]) for node, _ in nodes for cte in node.get("cte_map", {}).get("map", ())}
    # In `schema.view.column`, the first two parts would no longer match a subquery.
    qualifiers = {fold(part) for node, _ in nodes for part in node.get("column_names", ())[1:-1]}
    tokens = tokenize(sql)
    positions = {token.start: position for position, token in enumerate(tokens)}

    tables, functions = [], set()
    for node, named in nodes:
        kind = node.get("type")
        if kind == "TABLE_FUNCTION":
            functions.add("")
            if fold(node["function"].get("function_name", "")) == RINGS:
                at = positions.get(node["query_location"])
                tables += [] if at is None else _in_call(tokens, at, bool(node["alias"]), named, ctes)
        elif "function_name" in node:
            functions.add(fold(node["function_name"]))
        elif kind == "BASE_TABLE":
            path = tuple(node["qualified_name"]["path"])
            cursor = Cursor(tokens, positions.get(node["query_location"], len(tokens)))
            found = cursor.path() == path
            name = fold(path[-1])
            plain = found and named and node["at_clause"] is None and name not in ctes | qualifiers
            start, end = (node["query_location"], tokens[cursor.position - 1].end) if found else (0, 0)
            tables.append(Reference(path, start, end, bool(node["alias"]), plain))
    if any(token.word == "table" for token in tokens):  # `TABLE v` takes a name and no subquery
        return None
    return Reads(tuple(tables), frozenset(functions))


def replace_tables(sql: str, replacements: Mapping[Reference, str]) -> str:
    """`sql` with each reference replaced by a name or a parenthesised query, under its old name."""
    data = sql.encode()
    for reference in sorted(replacements, key=lambda reference: -reference.start):
        start, end, text = reference.start, reference.end, replacements[reference]
        if reference.call and not text.startswith("("):
            data = data[:start] + literal(text).encode() + data[end:]
            continue
        if reference.call:  # a table function takes no subquery, but sees a CTE
            before, after = data[reference.call[0] : start].decode(), data[end : reference.call[1]].decode()
            start, end = reference.call
            text = f"(WITH {_ARGUMENT} AS (FROM {text}) FROM {before}{_ARGUMENT}{after})"
        alias = "" if reference.has_alias else f" AS {quote(RINGS if reference.call else reference.path[-1])}"
        data = data[:start] + f" {text}{alias} ".encode() + data[end:]
    return data.decode()


def spell_out_main(sql: str, is_table_of_main: Callable[[str, str], bool]) -> str:
    """`sql` with `main` put into each two-part name that is a database and one of its tables."""
    tokens, data = tokenize(sql), sql.encode()
    for at in reversed(range(1, len(tokens) - 2)):
        before, database, dot, table = tokens[at - 1 : at + 3]
        two_parts = dot.text == "." and database.is_name and table.is_name and before.text != "."
        two_parts = two_parts and [token.text for token in tokens[at + 3 : at + 4]] != ["."]
        if two_parts and is_table_of_main(database.name, table.name):
            data = data[: dot.end] + b"main." + data[dot.end :]
    return data.decode()


def _in_call(tokens: list[Token], at: int, has_alias: bool, named: bool, ctes: set[str]) -> list[Reference]:
    """The table of the call of `ivm_rings` that starts at this token."""
    cursor = Cursor(tokens, at)
    if not (cursor.path() and cursor.accept("(")):
        return []
    first = cursor.position
    if tokens[first].text.startswith("'"):
        path, cursor.position = _path_in(tokens[first].text[1:-1].replace("''", "'")), first + 1
    else:
        path = cursor.path()
    last, depth = cursor.position - 1, 1
    if not path or not cursor.accept(","):
        return []
    for token in tokens[cursor.position :]:
        if not (depth := depth + (token.text == "(") - (token.text == ")")):
            break
    plain = named and fold(path[-1]) not in ctes
    return [
        Reference(
            path, tokens[first].start, tokens[last].end, has_alias, plain, (tokens[at].start, token.end)
        )
    ]


def _path_in(text: str) -> Path:
    cursor = Cursor(tokenize(text))
    path = cursor.path()
    return path if cursor.peek() is None else (text,)


def _walk(tree: Any, named: bool) -> Iterator[tuple[dict[str, Any], bool]]:
    """Each node, and whether no column takes its name from the text around that node."""
    if isinstance(tree, list):
        for item in tree:
            yield from _walk(item, named)
    elif isinstance(tree, dict):
        named = named and tree.get("type") != "SHOW_REF"
        yield tree, named
        for key, child in tree.items():
            if key == "select_list":
                for column in child:
                    yield from _walk(column, named and bool(column["alias"]))
            else:
                yield from _walk(child, named)
