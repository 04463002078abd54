"""Sorts a client's statements: those for DuckDB, and PostgreSQL's own, which the server carries out."""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import NoReturn, TypeVar

from ivm.clients import Cursor, Token, split_script, tokenize
from ivm.errors import shown
from ivm.quoting import fold, quote
from ivm.server import catalog, guard
from ivm.server.copy_format import CopyFormat, read_format
from ivm.server.sqlstate import SYNTAX, UNSUPPORTED, Failure

_TAGS = {"insert": "INSERT 0 {}", "update": "UPDATE {}", "delete": "DELETE {}", "merge": "MERGE {}"}
_ENDINGS = {"commit": "COMMIT", "end": "COMMIT", "rollback": "ROLLBACK", "abort": "ROLLBACK"}
_MODES = re.compile(
    r"(transaction|work|isolation level (serializable|repeatable read|read (un)?committed)"
    r"|read (only|write)|(not )?deferrable|[, ])*"
).fullmatch
_SPELLED_OUT = {
    ("time", "zone"): "timezone",
    ("transaction", "isolation", "level"): "transaction_isolation",
    ("names",): "client_encoding",
}
_HEX_BYTES = re.compile(r"(?:'|[eE]'\\)\\x((?:[0-9a-fA-F]{2})*)'").fullmatch
_MOST_REMEMBERED, _LONGEST_REMEMBERED = 512, 4096

_Whole = TypeVar("_Whole")


@dataclass(frozen=True)
class Sql:
    """A statement for DuckDB."""

    text: str
    tag: str
    has_rows: bool = False
    writes: bool = False
    #: Whether it reads PostgreSQL's catalog.
    is_catalog: bool = False


@dataclass(frozen=True)
class Transaction:
    #: BEGIN, COMMIT, ROLLBACK, SAVEPOINT, RELEASE, ROLLBACK TO, SET or SET DEFAULT.
    action: str
    savepoint: str = ""
    read_only: bool | None = None


@dataclass(frozen=True)
class Set:
    name: str
    #: None for the default.
    value: str | None
    is_local: bool = False


@dataclass(frozen=True)
class Show:
    name: str
    #: What it means to DuckDB, if no setting has the name.
    otherwise: Sql


@dataclass(frozen=True)
class Declare:
    name: str
    query: Sql
    is_held: bool


@dataclass(frozen=True)
class Fetch:
    name: str
    count: int | None
    is_move: bool


@dataclass(frozen=True)
class Forget:
    """CLOSE, DEALLOCATE or DISCARD. No name means all."""

    verb: str
    name: str | None


@dataclass(frozen=True)
class Prepare:
    name: str
    text: str
    inner: Sql


@dataclass(frozen=True)
class Execute:
    name: str
    text: str


@dataclass(frozen=True)
class CopyIn:
    table: str
    columns: tuple[str, ...]
    format: CopyFormat


@dataclass(frozen=True)
class CopyOut:
    query: Sql
    format: CopyFormat


@dataclass(frozen=True)
class Subscribe:
    view: str
    format: CopyFormat


Statement = (
    Sql
    | Transaction
    | Set
    | Show
    | Declare
    | Fetch
    | Forget
    | Prepare
    | Execute
    | CopyIn
    | CopyOut
    | Subscribe
)


class Parser:
    """Checks statements for one kind of user, and remembers the short ones."""

    def __init__(self, checks: guard.Guard, may_write: bool) -> None:
        self._guard = checks
        self._may_write = may_write
        self._known: dict[str, list[Statement]] = {}

    def parse(self, script: str) -> list[Statement]:
        if (found := self._known.get(script)) is None:
            plain = guard.with_plain_spaces(script)
            texts = split_script(plain) if ";" in plain else [plain]
            found = [self._statement(text, tokens) for text in texts if (tokens := tokenize(text))]
            if len(script) <= _LONGEST_REMEMBERED:
                if len(self._known) >= _MOST_REMEMBERED:
                    self._known.clear()
                self._known[script] = found
        return found

    def _statement(self, text: str, tokens: list[Token]) -> Statement:
        self._guard.check_words(tokens)
        verb, cursor = tokens[0].word, Cursor(tokens, 1)
        if verb in ("begin", "start", "savepoint", "release", *_ENDINGS):
            return _transaction(verb, cursor)
        if verb in ("set", "reset") and cursor.accept("variable"):
            return Sql(text, verb.upper())
        if verb in ("set", "reset"):
            return _set(verb, cursor)
        if verb == "use":
            return Set("search_path", quote(*cursor.path()) or _unexpected(cursor))
        if verb == "show":
            name = _setting(cursor)
            return Show(name, self._sql(text, tokens)) if cursor.peek() is None else self._sql(text, tokens)
        if verb == "declare":
            name = _name(cursor)
            words = _skip_past(cursor, "for")
            if "binary" in words or "cursor" not in words:
                raise Failure(UNSUPPORTED, "write DECLARE name CURSOR [WITH HOLD] FOR query")
            return Declare(name, self._query(_rest(text, cursor)), "with" in words)
        if verb in ("fetch", "move"):
            return _fetch(cursor, verb == "move")
        if verb in ("close", "deallocate", "discard"):
            cursor.accept("prepare")
            return _ended(cursor, Forget(verb.upper(), None if cursor.accept("all") else _name(cursor)))
        if verb == "prepare":
            name = _name(cursor)
            _skip_past(cursor, "as")
            return Prepare(name, text, self._sql(inner := _rest(text, cursor), tokenize(inner)))
        if verb == "execute":
            return Execute(_name(cursor), text)
        if verb == "copy":
            return self._copy(text, cursor)
        if verb == "subscribe":
            raise Failure(SYNTAX, "write COPY (SUBSCRIBE view) TO STDOUT")
        if verb in ("listen", "unlisten", "notify", "lock", "grant", "revoke", "do"):
            raise Failure(UNSUPPORTED, f"{verb.upper()} is PostgreSQL's, and this server has DuckDB's SQL")
        return self._sql(text, tokens)

    def _sql(self, text: str, tokens: list[Token]) -> Sql:
        self._guard.check_verb(tokens, self._may_write)
        verb = tokens[0].word
        if verb == "explain":
            cursor = Cursor(tokens, 1)
            if cursor.accept("materialized", "view"):
                return Sql(text, "EXPLAIN", has_rows=True)
            _ = cursor.accept("analyze") or cursor.accept("analyse")
            if cursor.accept("(") and (option := cursor.peek()) and option.word not in guard.QUERIES:
                _skip_past(cursor, ")")
            else:
                cursor.position -= tokens[cursor.position - 1].text == "("
            inner = self._sql(rest := _rest(text, cursor), tokenize(rest))
            return Sql(text, "EXPLAIN", has_rows=True, writes=inner.writes)
        text = _with_bytes_decoded(text, tokens)
        if verb in guard.DEFINITIONS:
            kind = next(token.word for token in tokens[1:] if token.word not in guard.MODIFIERS)
            return Sql(text, f"{verb} {kind}{' view' * (kind == 'materialized')}".upper(), writes=True)
        writes = verb not in guard.QUERIES
        if verb in guard.QUERIES:
            for before, token in pairwise(tokens):
                writes |= token.word in guard.WRITES and before.text in "()" and _has_word(tokens, "with")
            if verb == "with":
                verb = next((word for word in _outermost(tokens) if word in _TAGS), verb)
        if verb in _TAGS:
            self._guard.check_writer(verb, self._may_write)
            return Sql(text, _TAGS[verb], "returning" in _outermost(tokens), writes=True)
        if verb in guard.QUERIES:
            return Sql(text, "SELECT {}", True, writes, not writes and catalog.is_read_by(tokens))
        return Sql(text, {"truncate": "TRUNCATE TABLE"}.get(verb, verb.upper()), writes=True)

    def _query(self, text: str) -> Sql:
        if not (tokens := tokenize(text)) or not (query := self._sql(text, tokens)).has_rows:
            raise Failure(SYNTAX, f"expected a query, found {shown(text)}")
        return query

    def _copy(self, text: str, cursor: Cursor) -> Statement:
        query = view = table = None
        columns: tuple[str, ...] = ()
        if cursor.accept("from", "database"):
            guard.refuse("COPY FROM DATABASE is not open to clients")
        if cursor.accept("(", "subscribe"):
            cursor.accept("to")
            view = quote(*cursor.path()) or _unexpected(cursor)
            _ = cursor.accept(")") or _unexpected(cursor)
        elif cursor.accept("("):
            start = cursor.tokens[cursor.position - 1].end
            _skip_past(cursor, ")")
            query = self._query(text.encode()[start : cursor.tokens[cursor.position - 1].start].decode())
        else:
            table = quote(*cursor.path()) or _unexpected(cursor)
            if cursor.accept("("):
                columns = tuple(path[-1] for path in cursor.paths())
                _ = cursor.accept(")") or _unexpected(cursor)
        if cursor.accept("to", "stdout"):
            if view is not None:
                return Subscribe(view, read_format(cursor))
            listed = ", ".join(map(quote, columns)) or "*"
            return CopyOut(query or self._query(f"SELECT {listed} FROM {table}"), read_format(cursor))
        self._guard.check_writer("copy into a table or a file", self._may_write)
        if table is not None and cursor.accept("from", "stdin"):
            return CopyIn(table, columns, read_format(cursor))
        is_written = cursor.accept("to")
        if view is not None or not (is_written or cursor.accept("from")):
            _unexpected(cursor)
        self._guard.check_file(cursor, is_written)
        return Sql(text, "COPY {}", writes=True)


def describing(text: str) -> str | None:
    """A query with the columns of a statement's result. None for CALL, PRAGMA and SHOW, which change nothing.

    >>> describing("DELETE FROM t AS x WHERE a > 1 RETURNING x.a + 1").split("\\n")
    ['SELECT x.a + 1', 'FROM "t" AS "x"']
    """
    tokens = tokenize(text)
    if tokens[0].word in ("call", "pragma", "show", "describe", "desc", "summarize"):
        return None
    words = _outermost(tokens)
    if "returning" not in words or (verb := next((word for word in words if word in _TAGS), None)) is None:
        return text
    cursor = Cursor(tokens)
    _skip_past(cursor, verb)
    if verb != "update":
        _skip_past(cursor, "from" if verb == "delete" else "into")
    table = cursor.path() or _unexpected(cursor)
    next_word = (cursor.peek() or _unexpected(cursor)).word
    has_alias = cursor.accept("as") or (
        verb != "insert" and next_word not in ("set", "where", "using", "returning")
    )
    alias = _name(cursor) if has_alias else table[-1]
    _skip_past(cursor, "returning")
    return f"SELECT {_rest(text, cursor)}\nFROM {quote(*table)} AS {quote(alias)}"


def _transaction(verb: str, cursor: Cursor) -> Transaction:
    if verb in ("begin", "start"):
        return Transaction("BEGIN", read_only=_read_only(cursor))
    _ = cursor.accept("transaction") or cursor.accept("work")
    if verb in _ENDINGS and not (verb == "rollback" and cursor.accept("to")):
        return _ended(cursor, Transaction(_ENDINGS[verb]))
    cursor.accept("savepoint")
    return _ended(cursor, Transaction("ROLLBACK TO" if verb == "rollback" else verb.upper(), _name(cursor)))


def _read_only(cursor: Cursor) -> bool | None:
    """Every level of isolation gets DuckDB's, which is a snapshot."""
    modes = " ".join(token.word for token in cursor.tokens[cursor.position :])
    if not _MODES(modes):
        _unexpected(cursor)
    return True if "read only" in modes else False if "read write" in modes else None


def _set(verb: str, cursor: Cursor) -> Set | Transaction:
    if cursor.accept("global"):
        guard.refuse("a global setting would change the database for all its clients")
    if cursor.accept("session", "characteristics", "as"):
        return Transaction("SET DEFAULT", read_only=_read_only(cursor))
    is_local = not cursor.accept("session") and cursor.accept("local")
    if verb == "set" and cursor.accept("transaction"):
        return Transaction("SET", read_only=_read_only(cursor))
    name = _setting(cursor) or _unexpected(cursor)
    _ = cursor.accept("to") or cursor.accept("=")
    if verb == "reset" or cursor.accept("default"):
        return _ended(cursor, Set(name, None, is_local))
    words = []
    while token := cursor.peek():
        if (text := guard.string(cursor)) is None:
            text, cursor.position = token.text if name == "search_path" else token.name, cursor.position + 1
        words.append(text)
    return Set(name, "".join(words) if words else _unexpected(cursor), is_local)


def _setting(cursor: Cursor) -> str:
    spelled = (name for words, name in _SPELLED_OUT.items() if cursor.accept(*words))
    return next(spelled, None) or fold(".".join(cursor.path()))


def _fetch(cursor: Cursor, is_move: bool) -> Fetch:
    count: int | None = 1
    _ = cursor.accept("next") or cursor.accept("forward")
    if cursor.accept("all"):
        count = None
    elif (token := cursor.peek()) and token.text.isascii() and token.text.isdigit():
        count, cursor.position = int(token.text[:18]), cursor.position + 1
    _ = cursor.accept("from") or cursor.accept("in")
    if len(cursor.tokens) - cursor.position > 1:
        raise Failure(UNSUPPORTED, "a cursor only moves forward; write FETCH [count | ALL] FROM name")
    return Fetch(_name(cursor), count, is_move)


def _with_bytes_decoded(text: str, tokens: list[Token]) -> str:
    r"""psycopg2 writes bytes as `'\x0102'::bytea`, of which DuckDB would decode only the first."""
    if "\\x" not in text:
        return text
    data = text.encode()
    for at in reversed(range(len(tokens) - 2)):
        token, cast, kind = tokens[at : at + 3]
        if (cast.text, kind.word) == ("::", "bytea") and (found := _HEX_BYTES(token.text)):
            data = data[: token.start] + f"from_hex('{found[1]}')".encode() + data[token.end :]
    return data.decode()


def _outermost(tokens: list[Token]) -> list[str]:
    """The words outside all parentheses."""
    words, depth = [], 0
    for token in tokens:
        depth += (token.text == "(") - (token.text == ")")
        if not depth and token.is_name:
            words.append(token.word)
    return words


def _has_word(tokens: list[Token], word: str) -> bool:
    return any(token.word == word for token in tokens)


def _skip_past(cursor: Cursor, word: str) -> list[str]:
    """Step to just after a word, outside any parentheses that open on the way. Returns the words passed."""
    passed, depth = [], 0
    while depth or not cursor.accept(word):
        token = cursor.peek() or _unexpected(cursor)
        depth += (token.text == "(") - (token.text == ")")
        passed.append(token.word)
        cursor.position += 1
    return passed


def _rest(text: str, cursor: Cursor) -> str:
    return text.encode()[(cursor.peek() or _unexpected(cursor)).start :].decode()


def _name(cursor: Cursor) -> str:
    token = cursor.peek()
    if token is None or not token.is_name:
        _unexpected(cursor)
    cursor.position += 1
    return token.name if token.text[0] == '"' else token.word


def _ended(cursor: Cursor, statement: _Whole) -> _Whole:
    return statement if cursor.peek() is None else _unexpected(cursor)


def _unexpected(cursor: Cursor) -> NoReturn:
    token = cursor.peek()
    raise Failure(SYNTAX, f"syntax error at {'the end' if token is None else f'or near {shown(token.text)}'}")
