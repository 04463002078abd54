"""Remembers a feed's rows, so that changes by key and truncates become plain deletes and inserts.

It is for the commands that have no table to look a row up in.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ivm.sources.columns import BLANK, WHOLE_EVENTS
from ivm.sources.feed import OPS, Op
from ivm.sources.files import roles
from ivm.sources.files.batch import Batch, shown
from ivm.sources.files.events.columns import without_placeholders

Row = dict[str, Any]

_NO_KEY = f"and no key is known; {WHOLE_EVENTS.replace('key=', '--key')}"
_is_blank = re.compile(BLANK).match


class LiveRows:
    """Without a `key`, a row is known by its `ends`, and only if it `remembers` can a truncate be applied."""

    def __init__(self, key: Sequence[str] | None, ends: Sequence[str], remembers: bool) -> None:
        self._key, self._ends = key, ends
        self._remembers = remembers or key is not None
        #: By relation and key.
        self._rows: dict[Any, dict[tuple[Any, ...], list[Row]]] = {}
        self._deleted: Row | None = None

    def plain(self, batch: Batch, op: int | None, relation: int | None) -> Batch:
        """The same columns, with only insert and delete in the one of ops."""
        names = batch.table.column_names
        batch, unchanged = without_placeholders(batch) if batch.are_events else (batch, batch.lacking or {})
        key = [names[roles.column(batch, wanted)] for wanted in self._key] if self._key else self._ends
        op_name = None if op is None else names[op]
        own = [name for name in names if name not in batch.extras and name != op_name]
        changed, origins = [], []
        for at, row in enumerate(batch.table.to_pylist()):
            word = "insert" if op_name is None else str(row[op_name]).strip().lower()
            if word not in OPS:
                raise batch.error(
                    at, f"the op {shown(word)} is unknown; use insert, update, upsert or delete"
                )
            held = self._rows.setdefault(None if relation is None else row[names[relation]], {})
            given = {name: row[name] for name in own if name not in unchanged or not unchanged[name][at]}
            try:
                for sign, values in self._changes(OPS[word], held, tuple(map(row.get, key)), given, batch):
                    changed.append(
                        row | dict.fromkeys(own) | values | ({op_name: sign.word} if op_name else {})
                    )
                    origins.append(at)
            except ValueError as error:
                raise batch.error(at, str(error)) from None
        schema = (
            batch.table.schema if op is None else batch.table.schema.set(op, pa.field(op_name, pa.string()))
        )
        places = batch.places[np.array(origins, dtype=np.int64)]
        return replace(batch, table=pa.Table.from_pylist(changed, schema), places=places, lacking=None)

    def _changes(
        self, op: Op, held: dict[tuple[Any, ...], list[Row]], key: tuple[Any, ...], row: Row, batch: Batch
    ) -> Iterator[tuple[Op, Row]]:
        moved, self._deleted = self._deleted if op == Op.MOVE else None, None
        if op == Op.TRUNCATE:
            if not self._remembers:
                raise ValueError(
                    "a truncate does not list its rows, which a window forgets; name their --key"
                )
            yield from ((Op.DELETE, old) for copies in held.values() for old in copies)
            held.clear()
        elif self._key is None:
            yield from self._by_ends(op, held, key, row)
        elif None in key:
            raise ValueError("the change has no value for its key")
        else:
            [old] = held.pop(key, [None])
            if not batch.are_events and old is not None and op == Op.INSERT:
                raise ValueError("there is a row with this key already; make this change an upsert")
            if not batch.are_events and old is None and op in (Op.UPDATE, Op.DELETE):
                raise ValueError(f"there is no row with this key to {op.word}")
            if old is not None:
                yield Op.DELETE, old
            if op == Op.DELETE:
                self._deleted = old
            else:
                held[key] = [(moved or old or {}) | row]
                yield Op.INSERT, held[key][0]

    def _by_ends(
        self, op: Op, held: dict[tuple[Any, ...], list[Row]], ends: tuple[Any, ...], row: Row
    ) -> Iterator[tuple[Op, Row]]:
        if op == Op.UPSERT or not row.keys() >= set(self._ends):
            raise ValueError(f"this event does not give the old and the new edge, {_NO_KEY}")
        if op != Op.DELETE:
            if self._remembers:
                held.setdefault(ends, []).append(row)
            yield Op.INSERT, row
            return
        copies = held.get(ends, [])
        blank = {name for name, value in row.items() if value is None or _is_blank(value)}
        # Vertex 0 is common, so one blank end is only suspect if the edge is known to be absent.
        is_suspect = blank >= set(self._ends) or (blank & set(self._ends) and self._remembers and not copies)
        if is_suspect and row not in copies:
            raise ValueError(f"this delete seems to give only its row's key, {_NO_KEY}")
        if copies:
            copies.pop(copies.index(row) if row in copies else -1)
            if not copies:
                del held[ends]
        yield Op.DELETE, row
