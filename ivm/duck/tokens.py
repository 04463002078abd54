"""SQL text as tokens, by DuckDB's own lexer, so that strings and comments are never taken for keywords."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import duckdb

from ivm.quoting import fold

Path = tuple[str, ...]

_WORDS = (duckdb.token_type.keyword, duckdb.token_type.identifier)
#: Pasted SQL has them. DuckDB's parser takes them for spaces, but its lexer alone for letters.
_SPACES = re.compile("[\u00a0\u2000-\u200b\u202f\u205f\u2060\u3000\ufeff]")


class Token(NamedTuple):
    text: str
    #: Offsets in the UTF-8 encoding of the SQL, which is how DuckDB reports positions.
    start: int
    end: int
    #: Whether it is a keyword or a name, quoted or not.
    is_name: bool
    #: The text in lower case. A quoted name keeps its quotes, and so never equals a keyword.
    word: str

    @property
    def name(self) -> str:
        return self.text[1:-1].replace('""', '"') if self.text.startswith('"') else self.text


def tokenize(sql: str) -> list[Token]:
    """The tokens of `sql`, without its comments."""
    return [token for token, kind in _lex(sql) if kind != duckdb.token_type.comment]


def split_script(sql: str) -> list[str]:
    """The statements of a script, without their semicolons."""
    data = sql.encode()
    statements, start, empty = [], 0, True
    for token in tokenize(sql):
        if token.text != ";":
            empty = False
            continue
        if not empty:
            statements.append(data[start : token.start].decode().strip())
        start, empty = token.end, True
    return statements if empty else [*statements, data[start:].decode().strip()]


def is_complete(sql: str) -> bool:
    """Whether the text ends with a semicolon that is outside any string or comment."""
    # A semicolon on a line of its own is a token unless an open string or comment swallows it.
    return [token.text for token in tokenize(sql + "\n;")[-2:]] == [";", ";"]


class Cursor:
    """Reads tokens from left to right."""

    def __init__(self, tokens: list[Token], position: int = 0) -> None:
        self.tokens = tokens
        self.position = position

    def peek(self) -> Token | None:
        return self.tokens[self.position] if self.position < len(self.tokens) else None

    def accept(self, *words: str) -> bool:
        """Step over these words if they come next."""
        end = self.position + len(words)
        if tuple(token.word for token in self.tokens[self.position : end]) != words:
            return False
        self.position = end
        return True

    def path(self) -> Path:
        """Step over a dotted name. It is empty if none comes next."""
        parts = []
        while (token := self.peek()) and token.is_name:
            parts.append(token.name)
            self.position += 1
            if not self.accept("."):
                break
        return tuple(parts)

    def paths(self) -> tuple[Path, ...]:
        """Step over dotted names with commas between them."""
        paths = [self.path()]
        while self.accept(","):
            paths.append(self.path())
        return tuple(path for path in paths if path)


def _lex(sql: str) -> Iterator[tuple[Token, duckdb.token_type]]:
    data = sql.encode()
    spaced = sql if sql.isascii() else _SPACES.sub(lambda match: " " * len(match[0].encode()), sql)
    blanked = spaced.encode()
    starts = [*duckdb.tokenize(spaced), (len(data), duckdb.token_type.comment)]
    for (start, kind), (end, _) in pairwise(starts):
        raw = data[start : start + len(blanked[start:end].rstrip())]
        text = raw.decode()
        yield Token(text, start, start + len(raw), kind in _WORDS, fold(text)), kind
