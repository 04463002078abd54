"""Reads the messages of `pgoutput`, protocol 1. Rows are read a column at a time, all messages at once."""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ivm.counting.columns import as_arrow
from ivm.counting.protocol import Ints
from ivm.quoting import quote
from ivm.sources.feed import Mask, Op
from ivm.sources.postgres.tables import SchemaChanged, Table

COMMIT = ord("C")
_RELATION, _TRUNCATE, _INSERT, _UPDATE, _DELETE = b"RTIUD"
_NEW, _TEXT, _UNCHANGED = b"Ntu"
#: The *cells* of some tuples are an array by these three, by column, and by tuple.
_KIND, _START, _LENGTH = range(3)
#: Unix time at PostgreSQL's epoch, 2000.
_EPOCH = 946_684_800
_OPS = list(Op)
_WORDS = pa.array([op.word for op in _OPS])
_CODES = np.zeros(max(Op) - min(Op) + 1, dtype=np.int8)
_CODES[_OPS] = range(len(_OPS))


class Rows(NamedTuple):
    """Consecutive changes of one table."""

    table: Table
    ops: pa.Array
    texts: dict[str, pa.Array]
    unchanged: dict[str, Mask]


class _Layout(NamedTuple):
    table: int
    #: The columns in the order in which the messages have them.
    names: tuple[str, ...]


def commit_time(message: bytes) -> float:
    return _EPOCH + int(struct.unpack_from("!q", message, 18)[0]) / 1e6


class Chunk:
    """Some messages, end to end."""

    def __init__(self, messages: list[bytes]) -> None:
        self.messages = messages
        self.data = b"".join([*messages, bytes(8)])
        sizes = np.fromiter(map(len, messages), np.int64, len(messages))
        self.starts = np.cumsum(sizes) - sizes
        self.bytes = np.frombuffer(self.data, np.uint8)
        #: The integer of four bytes at each place.
        self.words: NDArray[np.uint32] = np.ndarray(len(self.data) - 3, ">u4", self.data, strides=(1,))
        self.kinds = self.bytes[self.starts]

    @property
    def describes_tables(self) -> bool:
        """The server does so before a table's first row, and after anything about it has changed."""
        return bool((self.kinds == _RELATION).any())


class Decoder:
    """For one connection, since a table is described to each only once."""

    def __init__(self) -> None:
        self._layouts: dict[int, _Layout] = {}
        self._shapes: dict[int, frozenset[str]] = {}

    def read(self, chunk: Chunk, tables: Sequence[Table]) -> Iterator[Rows]:
        """The changes of each table in order. Those of other tables are left out."""
        owners = {leaf: table for table in tables for leaf in table.files}
        start = 0
        for at in np.flatnonzero((chunk.kinds == _RELATION) | (chunk.kinds == _TRUNCATE)).tolist():
            message = chunk.messages[at]
            if message[0] == _TRUNCATE:
                yield from self._rows(chunk, start, at, tables)
                yield from _truncations(message, owners)
                start = at
            elif table := owners.get(oid := struct.unpack_from("!I", message, 1)[0]):
                layout = _Layout(table.oid, _described(message, table))
                shape = frozenset(layout.names)
                table.unused[:] = [other for other in table.unused if other != oid]
                if self._shapes.get(table.oid, shape) != shape:
                    yield from self._rows(chunk, start, at, tables)
                    start = at
                self._layouts[oid], self._shapes[table.oid] = layout, shape
            else:
                self._layouts[oid] = _Layout(0, ())
        yield from self._rows(chunk, start, len(chunk.kinds), tables)

    def strangers(self) -> list[int]:
        """The tables that the server has described, and that are neither followed nor partitions of one."""
        return [oid for oid, layout in self._layouts.items() if not layout.table]

    def _rows(self, chunk: Chunk, start: int, stop: int, tables: Sequence[Table]) -> Iterator[Rows]:
        kinds = chunk.kinds[start:stop]
        starts = chunk.starts[start:stop][(kinds == _INSERT) | (kinds == _UPDATE) | (kinds == _DELETE)]
        oids, which = np.unique(chunk.words[starts + 1], return_inverse=True)
        layouts = [self._layouts[oid] for oid in oids.tolist()]
        for table in tables:
            is_own = np.array([layout.table == table.oid for layout in layouts], dtype=bool)
            if is_own.any():
                names = [column.name for column in table.columns if column.name in self._shapes[table.oid]]
                # Partitions may have their columns in different orders.
                places = np.array([
                    list(map(layout.names.index, names)) if own else range(len(names))
                    for layout, own in zip(layouts, is_own, strict=True)
                ])  # fmt: skip
                mine = is_own[which]
                is_usual = (places == np.arange(len(names))).all()
                yield _changes(chunk, table, names, starts[mine], None if is_usual else places[which[mine]].T)


def _described(message: bytes, table: Table) -> tuple[str, ...]:
    """The columns of a Relation message. They are the table's, or were before some were added."""
    at = message.index(0, message.index(0, 5) + 1) + 1
    identity, count = struct.unpack_from("!ch", message, at)
    at, found, key = at + 3, {}, set()
    for _ in range(count):
        end = message.index(0, at + 1)
        name = message[at + 1 : end].decode()
        found[name] = struct.unpack_from("!Ii", message, end + 1)
        key |= {name} if message[at] & 1 else set()
        at = end + 9
    known = {column.name: (column.type, column.modifier) for column in table.columns[:count]}
    if changed := sorted({name for name, _ in found.items() ^ known.items()}):
        raise SchemaChanged(f"column {quote(changed[0])} of {table.shown} was dropped, renamed or retyped")
    if identity != b"f" and key and key != set(table.key):
        raise SchemaChanged(f"the key of {table.shown} has changed")
    return tuple(found)


def _truncations(message: bytes, owners: dict[int, Table]) -> Iterator[Rows]:
    [count] = struct.unpack_from("!I", message, 1)
    emptied = set(struct.unpack_from(f"!{count}I", message, 6))
    for table in {owners[oid].oid: owners[oid] for oid in emptied if oid in owners}.values():
        if table.files.keys() - emptied - set(table.unused):
            raise SchemaChanged(f"only some partitions of {table.shown} were truncated")
        yield Rows(table, pa.array([Op.TRUNCATE.word]), {}, {})


def _changes(chunk: Chunk, table: Table, names: list[str], starts: Ints, places: Ints | None) -> Rows:
    """An update comes with its old row if its key has changed, or if the table's identity is FULL."""
    kinds = chunk.bytes[starts]
    op = np.where(kinds == _INSERT, Op.INSERT, np.where(kinds == _DELETE, Op.DELETE, Op.UPDATE))
    cells, ends = _tuples(chunk, starts + 5, len(names), places)
    if len(pairs := np.flatnonzero((kinds == _UPDATE) & (chunk.bytes[starts + 5] != _NEW))):
        old = cells[..., pairs]
        new, _ = _tuples(chunk, ends[pairs], len(names), None if places is None else places[:, pairs])
        is_known = (new[_KIND] == _UNCHANGED) & (old[_KIND] == _TEXT)
        new = np.where(is_known, old, new)
        stays = np.full(len(pairs), bool(table.key))
        for column in map(names.index, table.key):
            stays &= pc.equal(_text(chunk, old, column), _text(chunk, new, column)).to_numpy(
                zero_copy_only=False
            )
        cells[..., pairs] = new
        moves = pairs[~stays]
        op[moves] = Op.MOVE
        op = np.insert(op, moves, Op.DELETE)
        cells = np.insert(cells, moves, old[..., ~stays], axis=2)
    masks = cells[_KIND] == _UNCHANGED
    return Rows(
        table,
        _WORDS.take(as_arrow(_CODES[op])),
        {name: _text(chunk, cells, column) for column, name in enumerate(names)},
        {name: mask for name, mask in zip(names, masks, strict=True) if mask.any()},
    )


def _tuples(chunk: Chunk, starts: Ints, width: int, places: Ints | None) -> tuple[Ints, Ints]:
    """The tuples that begin at these places, and where they end."""
    cells = np.empty((3, width, len(starts)), np.int64)
    at = starts + 3
    for column in range(width):
        cells[_KIND, column] = kind = chunk.bytes[at]
        is_text = kind == _TEXT
        cells[_START, column] = start = at + 1 + 4 * is_text
        cells[_LENGTH, column] = length = chunk.words[at + 1] * is_text
        at = start + length
    if places is not None:
        cells = np.take_along_axis(cells, places[np.newaxis], 1)
    return cells, at


def _text(chunk: Chunk, cells: Ints, column: int) -> pa.Array:
    """Every other piece between these bounds is a value. The others may run backwards, and are never read."""
    start = cells[_START, column]
    bounds = np.stack((start, start + cells[_LENGTH, column]), axis=1).ravel()
    pieces = pa.Array.from_buffers(
        pa.large_string(), len(bounds) - 1, [None, pa.py_buffer(bounds), pa.py_buffer(chunk.data)]
    )
    valid = pa.py_buffer(np.packbits(cells[_KIND, column] == _TEXT, bitorder="little"))
    wanted = pa.Array.from_buffers(
        pa.int64(), len(start), [valid, pa.py_buffer(np.arange(0, len(bounds), 2))]
    )
    return pieces.take(wanted)
