"""JSON Lines or a JSON array as text columns. A number stays as it was written, so no id loses a digit."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from ivm.sources.files.batch import (
    COLUMN_LIMIT,
    DEPTH_LIMIT,
    FIELD_LIMIT,
    LINE_LIMIT,
    Batch,
    line_error,
    shown,
)
from ivm.sources.files.delimited import check_fields
from ivm.sources.files.events.reader import LONE_TOMBSTONE, Events, is_event
from ivm.sources.files.names import numbered
from ivm.sources.files.text import Block

# JSON's own number syntax, kept as bytes so that it can be told from a string.
_decoder = json.JSONDecoder(parse_int=str.encode, parse_float=str.encode, parse_constant=str.encode)
_TOO_DEEP = f"the JSON is nested too deeply; the limit is {DEPTH_LIMIT} levels"
_TOO_LONG = f"the value is longer than the limit of {LINE_LIMIT >> 20} MiB; write an array of records"
_TRUNCATED = "the JSON is truncated; fetch or write it again"
_BLANK = re.compile(r"[ \t\n]*")


def decode(text: str) -> Any:
    try:
        value, end = _decoder.raw_decode(text)
        if end == len(text):
            return value
    except json.JSONDecodeError:
        pass
    return _decoder.decode(text)  # which allows blanks around it, and takes longer


class JsonLines:
    """Parses the blocks of one file in order. Its first value says whether they are Debezium's events."""

    start = 1
    held_from = None

    def __init__(self, source: str, events: Events | None = None) -> None:
        self._source = source
        #: None unless they are. Before the first value that is not null, nobody knows.
        self.events, self._is_known = events, events is not None
        self._began_with_null = False
        self._named = True
        #: The first spelling of every name so far, by its lower case: a key that a line lacks is NULL.
        self._names: dict[str, str] = {}
        self._spellings: set[str] = set()
        self._nested: set[str] = set()

    def parse(self, block: Block) -> Batch:
        return self.batch(self._values(block), len(block.data))

    def _values(self, block: Block) -> Iterator[tuple[int, Any]]:
        for number, line in block.lines():
            if not line or line.isspace():
                continue
            try:
                yield number, decode(line) if self.events is None else self.events.decode(line, decode)
            except json.JSONDecodeError as error:
                cause = f"not JSON at character {error.pos + 1} ({error.msg.removesuffix(' at')})"
                hint = "each line must be one whole object, as `jq -c` writes them"
                raise line_error(self._source, number, f"{cause}; {hint}") from None
            except RecursionError:
                raise line_error(self._source, number, _TOO_DEEP) from None

    def batch(self, values: Iterable[tuple[int, Any]], size: int) -> Batch:
        """`values` come with their lines, from a text of this size."""
        rows: list[dict[str, Any]] = []
        lines: list[int] = []
        for number, value in values:
            try:
                found = self._rows(value)
            except ValueError as error:
                raise line_error(self._source, number, str(error)) from None
            rows += found
            lines += [number] * len(found)
        return self.assembled(rows, lines, size)

    def assembled(self, rows: list[dict[str, Any]], lines: list[int], size: int = 0) -> Batch:
        """The rows have been `spelled`."""
        if rows and not self._names:
            raise line_error(self._source, lines[0], "the value is empty, so it names no column")
        columns = {
            name: self._column(name, [row.get(name) for row in rows], lines) for name in self._names.values()
        }
        table, places = pa.table(columns), np.array(lines, dtype=np.int64)
        if self.events is not None:
            batch = self.events.batch(table, places, self._source)
        else:
            gapped = [name for name, column in columns.items() if column.null_count]
            lacking = {name: np.array([name not in row for row in rows]) for name in gapped}
            batch = Batch(table, places, self._source, named=self._named, lacking=lacking)
        if size > FIELD_LIMIT:
            check_fields(batch)
        return replace(batch, nested=frozenset(self._nested))

    def finish(self) -> None:
        pass

    def _rows(self, value: Any) -> list[dict[str, Any]]:
        if not self._is_known and value is None:
            self._began_with_null = True
            return []
        if not self._is_known:
            self._is_known = True
            if (links := _links(value)) is not None:
                return [row for link in links for row in self._rows(link)]
            self.events, self._named = Events() if is_event(value) else None, not isinstance(value, list)
            if self._began_with_null:
                self._rows(None)
        if value is None and self.events is None:
            raise ValueError(f"null is no row; if these are flattened events of Debezium's, {LONE_TOMBSTONE}")
        if not self._named and isinstance(value, list):
            value = dict(zip(numbered(len(value)), value, strict=True))
        elif not (self._named and isinstance(value, dict | None)):
            raise ValueError(f"expected a JSON {'object' if self._named else 'array'}, like the first")
        return list(map(self.spelled, [value] if self.events is None else self.events.rows(value)))

    def spelled(self, row: dict[str, Any]) -> dict[str, Any]:
        if row.keys() <= self._spellings:
            return row
        respelled = {}
        for key, value in row.items():
            name = self._names.setdefault(key.strip().lower(), key.strip())
            if name in respelled:
                raise ValueError(f"two keys are called {shown(name)}; rename one")
            name.encode()  # half a surrogate pair raises a ValueError
            respelled[name] = value
            self._spellings.add(name)
        if len(self._names) > COLUMN_LIMIT:
            raise ValueError(f"the objects have more different keys than the limit of {COLUMN_LIMIT:,}")
        return respelled

    def _column(self, name: str, values: list[Any], lines: list[int]) -> pa.Array:
        if not (types := set(map(type, values))) <= {str, bytes, type(None)}:
            self._nested.update([name] if types & {dict, list} else [])
            for row, value in enumerate(values):
                try:
                    values[row] = _written(value) if isinstance(value, bool | dict | list) else value
                except RecursionError:
                    raise line_error(self._source, lines[row], _TOO_DEEP) from None
        try:
            return pa.array(values, pa.string())
        except UnicodeEncodeError as error:
            cause = "a string holds half of a surrogate pair, which is no character"
            raise line_error(self._source, lines[values.index(error.object)], cause) from None


def json_document(pieces: Iterator[Block], source: str) -> Iterator[Batch]:
    """The records of an array, or objects that span lines. Only one record has to fit the limit of a line."""
    records, text, line = JsonLines(source), "", 1
    #: Whether an array is open, and the marks that may come next in it; "v" stands for a value.
    is_open, allowed = False, "v"
    for piece in chain(pieces, [None]):
        text += "" if piece is None else piece.data.decode()
        values, position = [], 0
        while (start := _BLANK.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            line, position, mark = line + text.count("\n", position, start), start, text[start]
            if (mark == "[" and not is_open) or (mark in ",]" and mark in allowed):
                is_open, allowed, position = mark != "]", "v]" if mark == "[" else "v", start + 1
                continue
            try:
                if "v" not in allowed:
                    raise json.JSONDecodeError("Expecting ',' delimiter", text, start)
                value, position = _decoder.raw_decode(text, start)
            except json.JSONDecodeError as error:
                if piece is not None and len(text) - start <= LINE_LIMIT:
                    break  # the rest of it may be in the next piece
                is_cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
                cause = f"not JSON ({error.msg.removesuffix(' at')})"
                if is_cut:
                    cause = _TRUNCATED if piece is None else _TOO_LONG
                raise line_error(
                    source, line + text.count("\n", start, error.pos) * (not is_cut), cause
                ) from None
            except RecursionError:
                raise line_error(source, line, _TOO_DEEP) from None
            values.append((line, value))
            line, allowed = line + text.count("\n", start, position), ",]" if is_open else "v"
        else:
            line, position = line + text.count("\n", position), len(text)
        yield records.batch(values, len(text))
        text = text[position:]
    if is_open:
        raise line_error(source, line, _TRUNCATED)


def _links(value: Any) -> list[Any] | None:
    """The edges of a node-link document, as NetworkX and D3 have them."""
    if not isinstance(value, dict) or not isinstance(value.get("nodes"), list):
        return None
    return next((links for key in ("links", "edges") if isinstance(links := value.get(key), list)), None)


def _written(value: Any, depth: int = 0) -> str:
    """JSON text again."""
    if depth > DEPTH_LIMIT:
        raise RecursionError
    if isinstance(value, dict):
        return (
            "{"
            + ",".join([f"{_written(key)}:{_written(item, depth + 1)}" for key, item in value.items()])
            + "}"
        )
    if isinstance(value, list):
        return "[" + ",".join([_written(item, depth + 1) for item in value]) + "]"
    return value.decode() if isinstance(value, bytes) else json.dumps(value, ensure_ascii=False)


def is_json(head: Block) -> bool:
    """JSON has no comments, but a file that begins with some is still better refused as JSON."""
    found = re.search(rb"^(?![ \t]*(#|//|$)).*", head.data, re.MULTILINE)
    line = found[0].strip() if found else b""
    if line in (b"null", b"[") or (
        line.startswith(b"{") and line[1:].lstrip()[:1] in (b'"', b"'", b"}", b"")
    ):
        return True
    try:
        return line.startswith(b"[") and isinstance(_decoder.decode(line.decode()), list)
    except (ValueError, RecursionError):
        return False
