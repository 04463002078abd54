"""JSON Lines to batches of text columns. A number stays as it was written, so no id loses a digit."""

import json
import re
from typing import Any

import numpy as np
import pyarrow as pa

from ivm.sources.files import debezium
from ivm.sources.files.batch import COLUMN_LIMIT, FIELD_LIMIT, Batch, line_error, shown
from ivm.sources.files.delimited import check_fields
from ivm.sources.files.names import numbered
from ivm.sources.files.text import Block

# JSON's own number syntax, kept as bytes so that it can be told from a string.
_decode = json.JSONDecoder(parse_int=str.encode, parse_float=str.encode, parse_constant=str.encode).decode


class JsonLines:
    """Parses the blocks of one file in order. Its first value says whether they are Debezium's events."""

    start = 1
    held_from = None

    def __init__(self, source: str) -> None:
        self._source = source
        self._events: bool | None = None
        self._named = True
        #: The first spelling of every name so far, by its lower case: a key that a line lacks is NULL.
        self._names: dict[str, str] = {}
        self._spellings: set[str] = set()

    def parse(self, block: Block) -> Batch:
        rows: list[dict[str, Any]] = []
        lines: list[int] = []
        for number, line in enumerate(block.data.decode().split("\n"), block.line):
            if not line or line.isspace():
                continue
            try:
                found = self._rows(_decode(line))
            except json.JSONDecodeError as error:
                cause = f"not JSON at character {error.pos + 1} ({error.msg.removesuffix(' at')})"
                command = "jq -c '.[]'" if line.strip() == "[" else "jq -c"
                hint = f"each line must be one whole object, as `{command}` writes them"
                raise line_error(self._source, number, f"{cause}; {hint}") from None
            except RecursionError:
                raise line_error(self._source, number, "the JSON is nested too deeply") from None
            except ValueError as error:
                raise line_error(self._source, number, str(error)) from None
            rows += found
            lines += [number] * len(found)
        if rows and not self._names:
            raise line_error(self._source, lines[0], "the value is empty, so it names no column")
        columns = {
            name: self._column([row.get(name) for row in rows], lines) for name in self._names.values()
        }
        table, places = pa.table(columns), np.array(lines, dtype=np.int64)
        if self._events:
            batch = debezium.batch(table, places, self._source)
        else:
            batch = Batch(table, places, self._source, named=self._named)
        if len(block.data) > FIELD_LIMIT:
            check_fields(batch)
        return batch

    def finish(self) -> None:
        pass

    def _rows(self, value: Any) -> list[dict[str, Any]]:
        if value is None:
            return []  # a tombstone
        if self._events is None:
            self._events, self._named = debezium.is_event(value), not isinstance(value, list)
        if not self._named and isinstance(value, list):
            if any(isinstance(item, dict | list) for item in value):
                raise ValueError("this is one JSON array, not JSON Lines; `jq -c '.[]'` converts it")
            value = dict(zip(numbered(len(value)), value, strict=True))
        elif not (self._named and isinstance(value, dict)):
            raise ValueError(f"expected a JSON {'object' if self._named else 'array'}, as on the first line")
        rows = debezium.rows(value) if self._events else [value]
        return [row if row.keys() <= self._spellings else self._respelled(row) for row in rows]

    def _respelled(self, row: dict[str, Any]) -> dict[str, Any]:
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

    def _column(self, values: list[Any], lines: list[int]) -> pa.Array:
        if not set(map(type, values)) <= {str, bytes, type(None)}:
            values = [_written(value) if isinstance(value, bool | dict | list) else value for value in values]
        try:
            return pa.array(values, pa.string())
        except UnicodeEncodeError as error:
            cause = "a string holds half of a surrogate pair, which is no character"
            raise line_error(self._source, lines[values.index(error.object)], cause) from None


def _written(value: Any) -> str:
    """JSON text again."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{_written(key)}:{_written(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_written, value)) + "]"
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
        return line.startswith(b"[") and isinstance(_decode(line.decode()), list)
    except (ValueError, RecursionError):
        return False
