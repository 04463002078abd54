"""A prepared statement's parameters, from the client's bytes to DuckDB's values."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from ivm.clients import tokenize
from ivm.quoting import literal
from ivm.server import types
from ivm.server.sqlstate import LIMIT, PROTOCOL, UNSUPPORTED, Failure
from ivm.server.statements import Declare, Sql, Statement

_UNTYPED = (0, 705)
_MOST = 65_535

#: Gives the rows of a query, on the client's connection.
Ask = Callable[[str], list[Any]]


class Prepared:
    """What a Parse message makes. `statement` is None if it is empty."""

    def __init__(self, statement: Statement | None, oids: Sequence[int]) -> None:
        self.statement = statement
        #: The types of the result's columns, once the client has been told them.
        self.promised: list[int] | None = None
        self._oids = [0 if oid in _UNTYPED else oid for oid in oids]
        self._used: set[int] = set()
        self._lists: set[int] = set()
        self._inferred: dict[int, types.Type] | None = None
        if isinstance(statement, Sql):
            self.statement = self._typed(statement)
        elif isinstance(statement, Declare):
            self.statement = replace(statement, query=self._typed(statement.query))

    def oids(self, ask: Ask) -> list[int]:
        return [oid or self._guess(ask, number).oid for number, oid in enumerate(self._oids, 1)]

    def nulls(self) -> dict[str, None]:
        return dict.fromkeys(map(str, self._used))

    def bind(self, ask: Ask, values: Sequence[bytes | None], formats: Sequence[int]) -> dict[str, Any]:
        if len(values) != len(self._oids):
            raise Failure(PROTOCOL, f"the statement has {len(self._oids)} parameters, and got {len(values)}")
        self._inferred = None  # the tables may have changed
        binary = are_binary(formats, len(values))
        return {str(n): self._value(ask, n, values[n - 1], binary[n - 1]) for n in self._used}

    def _value(self, ask: Ask, number: int, data: bytes | None, is_binary: bool) -> Any:
        if data is None:
            return None
        if oid := self._oids[number - 1]:
            kind = types.BY_OID.get(oid)
        else:  # DuckDB casts text to what it needs, but has other spellings of arrays, bytes and eras
            is_odd = is_binary or data.startswith((b"{", b"\\x")) or b" BC" in data
            kind = self._guess(ask, number) if is_odd else types.TEXT
        if kind is None and is_binary:
            raise Failure(
                UNSUPPORTED, f"${number} has the type {oid}, which is unknown here; send it as text"
            )
        try:
            return types.read(kind or types.TEXT, data if is_binary else data.decode())
        except UnicodeDecodeError:
            raise Failure("22021", f"${number} is not valid UTF-8") from None

    def _typed(self, sql: Sql) -> Sql:
        """The statement with each parameter cast to its declared type."""
        if "$" not in sql.text:
            return sql
        data, tokens, pieces, end = sql.text.encode(), tokenize(sql.text), [], 0
        for at, (sign, digits) in enumerate(pairwise(tokens)):
            if sign.text != "$" or not (digits.text.isascii() and digits.text.isdigit()):
                continue
            if not 0 < (number := int(digits.text[:9])) <= _MOST:
                raise Failure(LIMIT, f"parameters are $1 to ${_MOST}")
            self._used.add(number)
            self._oids += [0] * (number - len(self._oids))
            before = [token.word for token in tokens[max(at - 2, 0) : at]]
            after = [token.text for token in tokens[at + 2 : at + 5]]
            if before in (["any", "("], ["all", "("], ["unnest", "("]) or after[::2] == ["::", "["]:
                self._lists.add(number)
            if (kind := types.BY_OID.get(self._oids[number - 1])) and kind.cast:
                pieces += [data[end : sign.start], f" CAST(${number} AS {kind.cast}) ".encode()]
                end = digits.end
        return replace(sql, text=b"".join([*pieces, data[end:]]).decode())

    def _guess(self, ask: Ask, number: int) -> types.Type:
        """The type of a parameter that was declared with none. DuckDB tells it only for some statements."""
        if self._inferred is None:
            self._inferred = {}
            if isinstance(self.statement, Sql):
                [(plan,)] = ask(f"SELECT system.main.json_serialize_plan({literal(self.statement.text)})")
                self._inferred = dict(_parameters(json.loads(plan)))
        return self._inferred.get(number) or (
            types.array_of(types.TEXT) if number in self._lists else types.TEXT
        )


def are_binary(formats: Sequence[int], count: int) -> list[bool]:
    """No format means text, and one format stands for all."""
    if len(formats) not in (0, 1, count) or not set(formats) <= {0, 1}:
        raise Failure(PROTOCOL, f"the formats {list(formats)[:10]} do not fit {count} values")
    return [bool(each) for each in formats] if len(formats) == count else [any(formats)] * count


def _parameters(node: Any) -> Iterator[tuple[int, types.Type]]:
    if isinstance(node, dict) and "parameter_data" in node:
        kind = node["return_type"]
        if is_list := kind["id"] == "LIST":
            kind = kind["type_info"]["child_type"]
        item = types.KIN.get(kind["id"].lower(), types.TEXT)
        if node["identifier"].isdigit():
            yield int(node["identifier"]), types.array_of(item) if is_list else item
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _parameters(child)
