"""The three formats of COPY, which are text, csv and binary: their options, and rows written in them."""

import re
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ivm.clients import Cursor, Token
from ivm.errors import shown
from ivm.server import results, types
from ivm.server.results import Column, Row
from ivm.server.sqlstate import SYNTAX, UNSUPPORTED, Failure
from ivm.server.wire import framed

SIGNATURE = b"PGCOPY\n\xff\r\n\0"

_LETTERS = {b"\b": b"b", b"\f": b"f", b"\n": b"n", b"\r": b"r", b"\t": b"t", b"\v": b"v"}
_CONTROLS = {letter: control for control, letter in _LETTERS.items()}
_ESCAPE = re.compile(rb"\\(?:([0-7]{1,3})|x([0-9a-fA-F]{1,2})|(.))", re.DOTALL)
_TAKE_TEXT = ("format", "delimiter", "null", "quote", "escape", "encoding")
_TRUTH = {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}


@dataclass(frozen=True)
class CopyFormat:
    name: str = "text"
    delimiter: bytes = b"\t"
    null: bytes = b"\\N"
    quote: bytes = b'"'
    escape: bytes = b'"'
    header: bool = False
    quotes_all: bool = False

    @property
    def is_binary(self) -> bool:
        return self.name == "binary"

    def stream(
        self, batches: Iterable[Sequence[Row]], columns: Sequence[Column]
    ) -> Iterator[tuple[bytes, int]]:
        """A whole COPY's messages, in pieces, each with its number of rows."""
        opening = SIGNATURE + bytes(8) if self.is_binary else b""  # clients want it in one with the first row
        if self.header and not self.is_binary:
            yield framed(b"d", self._line()([column.name.encode() for column in columns])), 0
        for rows in batches:
            yield self.messages(rows, columns, opening), len(rows)
            opening = b""
        if self.is_binary:
            yield framed(b"d", opening + b"\xff\xff"), 0

    def messages(self, rows: Sequence[Row], columns: Sequence[Column], opening: bytes = b"") -> bytes:
        """A CopyData message for each row, as clients expect."""
        lines = list(map(self._line(), results.encode(rows, columns, [self.is_binary] * len(columns))))
        lines[:1] = [opening + line for line in lines[:1]]
        return b"".join([framed(b"d", line) for line in lines])

    def _line(self) -> Callable[[list[Any]], bytes]:
        if self.is_binary:
            return lambda fields: struct.pack("!h", len(fields)) + types.pack_fields(fields)
        delimiter, null, quote = self.delimiter, self.null, self.quote
        if self.name == "text":
            special = re.compile(rb"[\\\x08-\r" + re.escape(delimiter) + b"]")

            def field(value: bytes) -> bytes:
                return special.sub(lambda found: b"\\" + _LETTERS.get(found[0], found[0]), value)

        else:
            needs_quotes = re.compile(rb"^\\\.$|[\r\n" + re.escape(delimiter + quote) + b"]").search
            escaped = re.compile(b"[" + re.escape(quote + self.escape) + b"]")

            def field(value: bytes) -> bytes:
                if self.quotes_all or value == null or needs_quotes(value):
                    return quote + escaped.sub(lambda found: self.escape + found[0], value) + quote
                return value

        return lambda fields: delimiter.join([null if v is None else field(v) for v in fields]) + b"\n"


def unescape(field: bytes) -> bytes:
    r"""
    >>> unescape(rb"a\tb\\\101\x42")
    b'a\tb\\AB'
    """

    def meaning(found: re.Match[bytes]) -> bytes:
        if found[3]:
            return _CONTROLS.get(found[3], found[3])
        return bytes([int(found[1], 8) & 255 if found[1] else int(found[2], 16)])

    return _ESCAPE.sub(meaning, field)


def read_format(cursor: Cursor) -> CopyFormat:
    """The rest of a COPY statement: its options in parentheses, or in the older form without them."""
    given: dict[str, str] = {}
    words = [token for token in cursor.tokens[cursor.position :] if token.word not in ("with", "as", *"(,)")]
    while words:
        name = words.pop(0).word
        if name == "force" and words:
            name = f"force_{words.pop(0).word}"
        if name in ("csv", "binary"):
            given["format"] = name
        elif name in ("header", "freeze"):
            given[name] = _text(words.pop(0)).lower() if words and _text(words[0]).lower() in _TRUTH else "on"
        elif words and (name in _TAKE_TEXT or (name, words[0].text) == ("force_quote", "*")):
            given[name] = _text(words.pop(0))
        else:
            raise Failure(SYNTAX, f"COPY has no option {shown(name)} here; the options are {_options()}")
    return _checked(given)


def _checked(given: dict[str, str]) -> CopyFormat:
    name = given.get("format", "text").lower()
    if name not in ("text", "csv", "binary"):
        raise Failure(UNSUPPORTED, f"COPY with a client is in text, csv or binary, not {shown(name)}")
    if given.get("encoding", "utf8").lower().replace("-", "") != "utf8":
        raise Failure(UNSUPPORTED, "COPY with a client is in UTF-8; convert the file, or use `ivm load`")
    delimiter = given.get("delimiter", "," if name == "csv" else "\t").encode()
    quote = given.get("quote", '"').encode()
    escape = given["escape"].encode() if "escape" in given else quote
    null = given.get("null", "" if name == "csv" else "\\N").encode()
    if any(len(each) != 1 or each in b"\r\n\0" for each in (delimiter, quote, escape)):
        raise Failure("22023", "COPY's delimiter, quote and escape must each be one ASCII character")
    is_ambiguous = delimiter == quote if name == "csv" else delimiter in b"\\." or delimiter.isalnum()
    if is_ambiguous or any(each in null for each in (delimiter, b"\r", b"\n")):
        raise Failure("22023", f"{shown(delimiter.decode())} cannot be the delimiter with these options")
    header = _TRUTH[given.get("header", "off")]
    return CopyFormat(name, delimiter, null, quote, escape, header, "force_quote" in given)


def _text(token: Token) -> str:
    if token.word.startswith("e'"):
        return unescape(token.text[2:-1].replace("''", "'").encode()).decode(errors="replace")
    return token.text[1:-1].replace("''", "'") if token.text[0] == "'" else token.name


def _options() -> str:
    return ", ".join(name.upper() for name in (*_TAKE_TEXT, "header", "force_quote *"))
