"""Runs INSERT OR REPLACE and ON CONFLICT DO UPDATE so that only the rows with their keys are compared.

The rows to insert are put in a table first, and the statement takes them from there.
"""

import re
from collections.abc import Mapping
from itertools import accumulate
from typing import Any, NamedTuple

import duckdb

from ivm.duck.call import Call
from ivm.duck.connection import all_or_nothing, relation, row
from ivm.duck.lookups import index_filter
from ivm.duck.names import Name
from ivm.duck.tables import Table, Tables, constraints
from ivm.duck.tokens import Cursor, Token, tokenize
from ivm.engine.session import Session
from ivm.engine.upserts import logged_by_comparison
from ivm.quoting import fold, quote

_GIVEN = quote("temp", "main", "_ivm_given")
_STARTS_A_QUERY = ("select", "from", "values", "with", "(")
_ON_CONFLICT = ("on conflict (", "on conflict do", "on conflict on")
_NAMED_PARAMETER = re.compile(r"\$|\?\d").search


class _Upsert(NamedTuple):
    #: The text before the query, the query, and the text after it.
    head: str
    query: str
    tail: list[Token]
    tail_text: str
    #: None with BY NAME, and empty if they are not listed.
    columns: list[str] | None
    #: How many of its parameters are written `?` in the query.
    parameters: int


def run_by_key(session: Session, sql: str, call: Call, name: Name) -> bool:
    """Returns False, with nothing done, for a statement whose keys cannot be told."""
    con, upsert = session.con, _split(sql)
    table = (
        Tables(con, [quote(*name)]).find(quote(*name)) if upsert and call.method != "executemany" else None
    )
    if upsert is None or table is None or (key := _key(session, table, upsert)) is None:
        return False
    if (parameters := _divided(call.parameters, upsert)) is None:
        return False
    columns = ", ".join(map(quote, upsert.columns or ())) or ", ".join(quote(c.name) for c in table.stored)
    if upsert.columns is None:
        fill = f"CREATE TEMP TABLE {_GIVEN} AS {upsert.query}"
    else:
        fill = f"INSERT INTO {_GIVEN} {upsert.query}"
    with session.catalog_locked(), all_or_nothing(con):
        if upsert.columns is not None:
            con.execute(f"CREATE TEMP TABLE {_GIVEN} AS SELECT {columns} FROM {quote(*name)} LIMIT 0")
        try:
            call.earlier(parameters[0]).run(fill)
            con.fetchall()
        except duckdb.Error as error:
            raise type(error)(str(error).replace("_ivm_given", name.name)) from None
        with logged_by_comparison(session, [name], _with_keys(session, table, key)):
            call.parameters = parameters[1]
            call.run(f"{upsert.head} SELECT * FROM {_GIVEN} {upsert.tail_text}")
        con.execute(f"DROP TABLE {_GIVEN}")
    return True


def _with_keys(session: Session, table: Table, key: tuple[str, ...]) -> str | None:
    """A query for the table's rows that have a given key. None if a default gives that."""
    con, types = session.con, {column.name: column.type for column in table.columns}
    if not set(map(fold, key)) <= set(map(fold, relation(con, f"FROM {_GIVEN}").columns)):
        return None
    given = {name: f"CAST(given.{quote(name)} AS {types[name]})" for name in key}
    same = " AND ".join(f"held.{quote(name)} = {value}" for name, value in given.items())
    [count], first = row(con, f"SELECT count(*) FROM {_GIVEN}"), key[0]
    values = f"SELECT {given[first]} FROM {_GIVEN} AS given"
    narrowing = index_filter(con, table.name, quote(first), types[first], values, count * (len(key) == 1))
    return f"(FROM {quote(*table.name)} AS held SEMI JOIN {_GIVEN} AS given ON {same} WHERE {narrowing})"


def _key(session: Session, table: Table, upsert: _Upsert) -> tuple[str, ...] | None:
    """The table's one key, if it is never NULL and the statement leaves it as it is."""
    keys = [each for each in constraints(session.con, table) if each.kind in ("unique", "opaque")]
    if len(keys) != 1 or keys[0].kind == "opaque" or table.collated:
        return None
    key, words = keys[0].columns, [fold(token.name) for token in upsert.tail]
    if any(column.nullable for column in table.columns if column.name in key):
        return None
    sets = words[words.index("set") :] if "set" in words else []
    for at, word in enumerate(sets):
        is_set = (
            word in map(fold, key)
            and sets[at - 1] in ("set", ",", "(")
            and sets[at + 1 : at + 2] in (["="], [","], [")"])
        )
        is_kept = sets[at + 1 : at + 5] == ["=", "excluded", ".", word] and sets[at + 5 : at + 6] in (
            [],
            [","],
            ["where"],
            ["returning"],
        )
        if is_set and not is_kept:
            return None
    return key


def _split(sql: str) -> _Upsert | None:
    tokens = tokenize(sql)
    cursor = Cursor(tokens)
    if (
        not (cursor.accept("insert", "into") or cursor.accept("insert", "or", "replace", "into"))
        or not cursor.path()
    ):
        return None
    if cursor.accept("as"):
        cursor.path()
    columns: list[str] | None = None if cursor.accept("by", "name") else []
    cursor.accept("by", "position")
    following = [token.word for token in tokens[cursor.position : cursor.position + 2]]
    if (
        columns is not None
        and len(following) == 2
        and following[0] == "("
        and following[1] not in _STARTS_A_QUERY
    ):
        cursor.accept("(")
        columns = [path[-1] for path in cursor.paths()]
        if not cursor.accept(")"):
            return None
    rest = tokens[cursor.position :]
    words = [token.word for token in rest]
    depths = list(accumulate((word == "(") - (word == ")") for word in words))
    ends = (
        at
        for at, depth in enumerate(depths)
        if not depth and (words[at] == "returning" or " ".join(words[at : at + 3]) in _ON_CONFLICT)
    )
    end = next(ends, len(rest))
    if not end or words[0] not in _STARTS_A_QUERY or "default" in words[:end]:
        return None
    if words[:3] in (["(", "values", ","], ["(", "values", ")"]) or words[end - 1] in ("as", "."):
        return None  # a keyword is a column's name
    data, start, stop = sql.encode(), rest[0].start, rest[end - 1].end
    head, query, tail = (part.decode() for part in (data[:start], data[start:stop], data[stop:]))
    return _Upsert(head, query, rest[end:], tail, columns, words[:end].count("?"))


def _divided(parameters: Any, upsert: _Upsert) -> tuple[Any, Any] | None:
    """The parameters of the query, and those of the rest."""
    marks = [token.text for token in upsert.tail if token.text[0] in "?$"]
    if not marks:
        return parameters, None
    if isinstance(parameters, Mapping | None) or _NAMED_PARAMETER(upsert.query + upsert.tail_text):
        return None
    is_whole = len(parameters) == upsert.parameters + len(marks)
    return (parameters[: upsert.parameters], parameters[upsert.parameters :]) if is_whole else None
