"""SQL text to a syntax tree and back, with its meaning unchanged.

sqlglot is a translator, and its grammar is not quite DuckDB's. So it reads only what DuckDB has printed,
with all that it might translate made opaque, and DuckDB confirms that what it writes back is what it read.
"""

import re
import sys
from itertools import pairwise
from typing import Any

from sqlglot import exp
from sqlglot.dialects.duckdb import DuckDB
from sqlglot.errors import ErrorLevel, SqlglotError
from sqlglot.parsers.duckdb import DuckDBParser
from sqlglot.tokenizer_core import Token, TokenType

from ivm.duck.binder import Binder
from ivm.duck.opaque import is_name, make_opaque, restore_names, unglue
from ivm.errors import Refusal
from ivm.quoting import fold

MAX_CHARACTERS = 100_000
MAX_DEPTH = 75

_DIALECT = DuckDB()
_FRAMES_PER_LEVEL = 50
_OPENERS = (TokenType.L_PAREN, TokenType.L_BRACKET, TokenType.L_BRACE, TokenType.CASE)
_CLOSERS = (TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.R_BRACE, TokenType.END)
#: What sqlglot writes differently, to no effect.
_IMMATERIAL = re.compile(r"\s")


class _Parser(DuckDBParser):
    def _parse_ordered(self, parse_method: Any = None) -> Any:
        """sqlglot drops NULLS LAST as the default, but that is a setting. WITH FILL's slot prints it."""
        ordered = super()._parse_ordered(parse_method)
        if ordered and self._prev.text == "LAST" and self._tokens[self._index - 2].text == "NULLS":
            ordered.set("with_fill", verbatim("NULLS LAST"))
        return ordered

    def _parse_limit_options(self) -> Any:
        """sqlglot would write PERCENT, which DuckDB takes only after a bare number."""
        return verbatim(" %") if self._match(TokenType.MOD) else None


def parse_query(sql: str, binder: Binder) -> exp.Expr:
    """The tree of one SELECT. Each call in it is an `exp.Anonymous`."""
    _check_size(sql)
    canonical = binder.canonical(sql)
    if canonical is None:
        binder.check_syntax(sql)
        raise Refusal("its definition must be a single SELECT (and a PIVOT must list its values with IN)")
    tree = _parse(canonical)
    if tree.find(exp.Placeholder, exp.Parameter):
        raise Refusal("a parameter cannot be stored; write its value into the query")
    _check_round_trip(canonical, render(tree), binder)
    return tree


def parse_view(definition: str, binder: Binder) -> exp.Expr:
    """The query of a CREATE VIEW statement."""
    keyword = next(token for token in _tokenize(definition) if token.token_type == TokenType.ALIAS)
    return parse_query(definition[keyword.end + 1 :], binder)


def render(tree: exp.Expr) -> str:
    return unglue(_DIALECT.generate(tree, normalize_functions=False, unsupported_level=ErrorLevel.IGNORE))


def verbatim(text: str) -> exp.Expr:
    """A leaf that is rendered as this text."""
    return exp.Var(this=text)


def call_name(node: exp.Expr) -> str:
    """The function that a node calls, or "" if it is no call."""
    return fold(node.name) if isinstance(node, exp.Anonymous) else ""


def bare(node: exp.Expr) -> exp.Expr:
    """An expression without the parentheses around it."""
    while isinstance(node, exp.Paren):
        node = node.this
    return node


def conjuncts(node: exp.Expr) -> list[exp.Expr]:
    found, pending = [], [node]
    while pending:
        part = pending.pop()
        inner = bare(part)
        if isinstance(inner, exp.And):
            pending += [inner.expression, inner.this]
        else:
            found.append(part)
    return found


def words(sql: str) -> list[tuple[str, bool]]:
    """The names and keywords in a text, folded, each with whether a parenthesis follows it."""
    names = filter(is_name, _tokenize(sql))
    return [(fold(token.text), sql.startswith("(", token.end + 1)) for token in names]


def _check_size(sql: str) -> None:
    if "\0" in sql:
        raise Refusal("the query holds a NUL character; write chr(0) instead")
    if len(sql) > MAX_CHARACTERS:
        raise Refusal(
            f"the query has {len(sql):,} characters, and the limit is {MAX_CHARACTERS:,}; "
            "move long lists of values into a table"
        )
    try:
        _check_depth(_DIALECT.tokenize(sql))
    except SqlglotError:
        return  # DuckDB has the better message for broken text


def _check_depth(tokens: list[Token]) -> int:
    depth = deepest = 0
    for token in tokens:
        depth += (token.token_type in _OPENERS) - (token.token_type in _CLOSERS)
        deepest = max(deepest, depth)
    if deepest > MAX_DEPTH:
        raise Refusal(f"the query nests {deepest:,} levels deep, and the limit is {MAX_DEPTH}; simplify it")
    return deepest


def _check_round_trip(canonical: str, written: str, binder: Binder) -> None:
    if written.replace(" , ", ", ") == canonical.replace(" , ", ", "):
        return
    wanted, got = binder.canonical(canonical) or canonical, binder.canonical(written) or written
    if _IMMATERIAL.sub("", wanted) != _IMMATERIAL.sub("", got):
        position = next((at for at, (a, b) in enumerate(zip(wanted, got, strict=False)) if a != b), 0)
        raise _unreadable(wanted[max(position - 20, 0) : position + 30])


def _tokenize(sql: str) -> list[Token]:
    try:
        return _DIALECT.tokenize(sql)
    except SqlglotError:
        raise _unreadable(sql[:50]) from None


def _parse(canonical: str) -> exp.Expr:
    tokens = _tokenize(canonical)
    if any(
        token.token_type is TokenType.TABLE_SAMPLE
        or (token.token_type is TokenType.USING and after.text == "SAMPLE")
        for token, after in pairwise(tokens)
    ):
        raise Refusal("a SAMPLE changes without a write; filter on a hash of a stored column instead")
    # sqlglot descends through Python frames. Lowering the limit again could pull it from under a thread.
    if (depth := _check_depth(tokens)) > 12:
        sys.setrecursionlimit(max(sys.getrecursionlimit(), 1000 + _FRAMES_PER_LEVEL * depth))
    try:
        [tree] = _Parser(dialect=_DIALECT).parse(make_opaque(tokens, canonical), canonical)
    except SqlglotError as error:
        [place, *_] = getattr(error, "errors", None) or [{}]
        raise _unreadable(f"{place.get('start_context', '')[-30:]}{place.get('highlight', '')}") from None
    assert tree is not None
    restore_names(tree)
    return tree


def _unreadable(text: str) -> Refusal:
    return Refusal(f"the syntax near `{text}` is not supported; write it another way")
