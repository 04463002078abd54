"""A file's rows as changes to the edges of a graph, with an int64 for each key."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ivm.errors import InputError
from ivm.sources.files import roles
from ivm.sources.files.batch import Batch, Ints, Options, shown, where
from ivm.sources.files.ends import find_ends
from ivm.sources.files.events.columns import qualified, with_relations
from ivm.sources.files.live_rows import LiveRows
from ivm.sources.files.times import Duration, Times

#: An integer in its usual spelling and of at most 18 digits is its own id. Other keys get ids from here on.
_FIRST_ID = 10**18
#: Keeps the second side of a bipartite file apart from the first.
_OTHER_SIDE = 1 << 62
_INTEGER = r"^(0|-?[1-9][0-9]{0,17})$"
_RESPELLED = re.compile(r"-?\d+\.0+|\d(\.\d+)?[eE]\+\d+|[０-９]+")


@dataclass(frozen=True)
class Selection:
    """What the user said about the columns, each by name or by position from 1."""

    columns: Sequence[str] | None = None
    op_column: str | None = None
    time: str | None = None
    window: Duration | None = None
    #: Only the rows whose relation is this one.
    table: str | None = None
    #: The columns by which a change finds its row.
    key: Sequence[str] | None = None


class Edges(NamedTuple):
    batch: Batch
    u: Ints
    v: Ints
    #: 1, -1, or 0 for a row that lacks an end: as in SQL, NULL joins nothing.
    weight: Ints
    #: In ticks, if a time column was selected.
    times: Ints | None


class EdgeReader:
    """Turns the batches of one file into edges."""

    def __init__(self, selection: Selection, options: Options) -> None:
        self.selection = selection
        stated = [*(selection.columns or ()), *(selection.key or ()), selection.op_column, selection.time]
        names = [name for name in stated if name and not name.strip().isdigit()]
        # Were a first row in doubt the header, its names would be a lone edge, which is in no pattern.
        self.options = replace(options, expected=names, header_in_doubt=False)
        self.keys = Keys(options)
        self.times = Times(options.time_format, options.note)
        self._ends: list[str] = []
        self._relations: set[str] = set()
        self._live: LiveRows | None = None
        self._incomplete = 0
        self._first_incomplete = ""

    def read(self, batch: Batch) -> Edges:
        """`batch` is not empty."""
        selection = self.selection
        op = roles.optional(batch, selection.op_column, batch.op_column, "op")
        time = None if selection.time is None else roles.column(batch, self._time_name(batch, selection.time))
        relation = roles.optional(batch, None, batch.relation_column, "relation")
        if batch.are_events:
            batch = with_relations(batch, self._event_relation)
        if selection.table is not None:
            batch = self._selected(batch, roles.column(batch, "relation") if relation is None else relation)
            if not len(batch):
                return _no_edges(batch)
        elif relation is not None:
            self._watch_relations(batch, relation)
        if not self._ends and batch.are_events and set(batch.table.column_names) <= set(batch.extras):
            return _no_edges(batch.take(batch.places[:0]))  # truncates before any row
        self._ends = self._ends or self._find_ends(batch, op, time, relation)
        ends = [batch.table.column_names.index(name) for name in self._ends]
        for name in batch.nested.intersection(self._ends):
            raise InputError(
                f"{roles.beginning(batch)}: {shown(name)} holds JSON arrays or objects, which are no keys; "
                "write an object for each edge, as pandas does with orient='records'"
            )
        if batch.are_events or selection.key:
            self._live = self._live or LiveRows(selection.key, self._ends, remembers=selection.window is None)
            if not len(batch := self._live.plain(batch, op, relation)):
                return _no_edges(batch)
        weight = roles.weights(batch, None if op in ends and not selection.op_column else op)
        (u, has_u), (v, has_v) = (self.keys.ids(batch, index) for index in ends)
        if len(incomplete := np.flatnonzero(~(has_u & has_v))):
            weight[incomplete] = 0
            self._incomplete += len(incomplete)
            self._first_incomplete = self._first_incomplete or batch.locate(incomplete[0])
        times = None if time is None else self.times.ticks(batch, time, selection.window)
        return Edges(batch, u, v + _OTHER_SIDE if batch.bipartite else v, weight, times)

    def shown(self, batch: Batch, row: int) -> str:
        """A row's edge as the file has it."""
        return f"({', '.join(shown(batch.table[name][row].as_py()) for name in self._ends)})"

    def finish(self) -> None:
        if self._incomplete:
            self.options.note(
                f"{self._first_incomplete}: an end of the edge is empty; "
                f"left out {self._incomplete:,} such row{'s' * (self._incomplete > 1)}"
            )

    def _find_ends(self, batch: Batch, op: int | None, time: int | None, relation: int | None) -> list[str]:
        names = batch.table.column_names
        if self.selection.columns is not None:
            u, v = (names[roles.column(batch, wanted)] for wanted in self.selection.columns)
            if u == v:
                raise InputError(f"--columns gives column {shown(u)} twice; a number is a position, from 1")
            return [u, v]
        ends = find_ends(batch, [op, time, relation], self.options.note)
        for index in range(len(names) if op is None else 0):
            if index not in ends and roles.op_words(batch, index) & {"delete", "-"}:
                self.options.note(
                    f"{batch.source}: every row is taken as an insert; "
                    f"if column {index + 1} says insert or delete, add --op-column {index + 1}"
                )
        return [names[index] for index in ends]

    @staticmethod
    def _time_name(batch: Batch, wanted: str) -> str:
        is_own = wanted in batch.table.column_names
        return f"__{wanted}" if not is_own and f"__{wanted}" in batch.extras else wanted

    def _event_relation(self, schema: str | None, table: str) -> str:
        """A table is asked for with or without its schema, and two that answer to one name are not mixed."""
        wanted, full = self.selection.table, qualified(schema, table)
        if wanted is None or wanted.lower() not in (table.lower(), f"{schema}.{table}".lower()):
            return full
        self._relations.add(full)
        if len(self._relations) > 1:
            raise InputError(
                f"--table could mean {' or '.join(map(shown, sorted(self._relations)))}; give one"
            )
        return wanted

    def _selected(self, batch: Batch, relation: int) -> Batch:
        wanted = (self.selection.table or "").lower()
        return batch.take(where(pc.equal(pc.utf8_lower(roles.as_text(batch, relation)), wanted)))

    def _watch_relations(self, batch: Batch, relation: int) -> None:
        if len(self._relations) < 2:
            self._relations.update(filter(None, roles.distinct(roles.as_text(batch, relation))[0]))
            if len(self._relations) > 1:
                self.options.note(
                    f"{batch.source}: several relations are counted as one graph; --table picks one"
                )


def _no_edges(batch: Batch) -> Edges:
    return Edges(batch, batch.places, batch.places, batch.places, None)


class Keys:
    """Ids for keys, which are compared as text. A key is forgotten once no edge holds it."""

    def __init__(self, options: Options) -> None:
        self._note = options.note
        self._ids: dict[str, int] = {}
        #: For each id: its key, and how many edges hold it.
        self._keys: dict[int, str] = {}
        self._uses: dict[int, int] = {}
        self._fresh: list[int] = []
        self._next = _FIRST_ID
        self._warned = False

    def __len__(self) -> int:
        return len(self._ids)

    def ids(self, batch: Batch, index: int) -> tuple[Ints, NDArray[np.bool_]]:
        """A column's ids, and where it has a key. They last until `settle`."""
        values = batch.table.column(index).combine_chunks()
        if pa.types.is_signed_integer(values.type) and not values.null_count:
            numbers = values.to_numpy().astype(np.int64)
            if numbers.min() > -_FIRST_ID and numbers.max() < _FIRST_ID:
                return numbers, np.ones(len(numbers), dtype=bool)
        encoded = _as_keys(batch, index).dictionary_encode(null_encoding="encode")
        words, codes = encoded.dictionary, encoded.indices.to_numpy()
        ids, present = np.zeros(len(words), dtype=np.int64), np.zeros(len(words), dtype=bool)
        present[where(pc.binary_length(words).cast(pa.bool_()))] = True
        integers = where(pc.match_substring_regex(words, _INTEGER))
        ids[integers] = words.take(integers).cast(pa.int64()).to_numpy()
        others = np.setdiff1d(np.flatnonzero(present), integers, assume_unique=True)
        for code, word in zip(others.tolist(), words.take(others).to_pylist(), strict=True):
            if (id := self._ids.get(word)) is None:
                id = self._new(word)
                if not self._warned and _RESPELLED.fullmatch(word):
                    self._warned = True
                    place = batch.locate(int((codes == code).argmax()))
                    self._note(
                        f"{place}: keys are compared as text, so {word} is not the integer that it spells"
                    )
            ids[code] = id
        return ids[codes], present[codes]

    def name(self, id: int) -> str | int:
        """The key of an id that an edge still holds."""
        own = id - _OTHER_SIDE if id >= _OTHER_SIDE - _FIRST_ID else id
        return self._keys.get(own, own)

    def settle(self, u: Ints, v: Ints, weight: Ints) -> None:
        """Record the changes that were made to the graph: no delete of what was absent."""
        if not self._ids:
            return
        ids, weights = np.concatenate([u, v]), np.concatenate([weight, weight])
        ids[ids >= _OTHER_SIDE - _FIRST_ID] -= _OTHER_SIDE
        ours = (ids >= _FIRST_ID) & (weights != 0)
        touched, position = np.unique(ids[ours], return_inverse=True)
        for id, change in zip(touched.tolist(), np.bincount(position, weights[ours]).tolist(), strict=True):
            self._uses[id] += int(change)
        for id in {*self._fresh, *touched.tolist()}:
            if not self._uses[id]:
                del self._uses[id], self._ids[self._keys.pop(id)]
        self._fresh.clear()

    def _new(self, word: str) -> int:
        # An accent may be a character of its own, as macOS writes it.
        word = word if word.isascii() else unicodedata.normalize("NFC", word)
        if word not in self._ids:
            self._ids[word], self._keys[self._next], self._uses[self._next] = self._next, word, 0
            self._fresh.append(self._next)
            self._next += 1
        return self._ids[word]


def _as_keys(batch: Batch, index: int) -> pa.Array:
    """A float column is what pandas makes of integers with a gap: its 7.0 is the 7 of the other column."""
    values = batch.table.column(index)
    if pa.types.is_floating(values.type):
        numbers = values.to_pylist()
        return pa.array(
            [None if x is None or x != x else str(int(x) if x.is_integer() else x) for x in numbers],
            pa.string(),
        )
    if isinstance(values.type, pa.BaseExtensionType):
        values = values.cast(values.type.storage_type)
    if (
        pa.types.is_binary(values.type)
        or pa.types.is_large_binary(values.type)
        or pa.types.is_fixed_size_binary(values.type)
    ):
        return pa.array([key and f"0x{key.hex()}" for key in values.to_pylist()], pa.string())
    return roles.as_text(batch, index)
