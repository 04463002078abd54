"""What every reader is told, and what it yields."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ivm.errors import InputError
from ivm.sources.feed import RefusedChange

Ints = NDArray[np.int64]

#: The most bytes in a line (or in a record that spans lines), and in one field of it; the most columns.
LINE_LIMIT = 4 << 20
FIELD_LIMIT = 1 << 20
COLUMN_LIMIT = 10_000
#: The most brackets or elements that may be open at once.
DEPTH_LIMIT = 200

#: The rows in a batch of a format that is not read in blocks of text.
BATCH_ROWS = 1 << 17

_GATHERED_BYTES = 32 << 20
_SHOWN_CHARACTERS = 40


def _ignore(message: str) -> None:
    pass


@dataclass(frozen=True)
class Options:
    """What settles an ambiguous file. Whatever is None is found from the file itself."""

    header: bool | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    time_format: str | None = None
    #: The decimal mark.
    decimal: str | None = None
    #: For text that does not say which format it has.
    input_format: str | None = None
    #: Names that the caller looks for: a row that holds them is the header.
    expected: Sequence[str] = ()
    #: What a first row of text is when nothing tells. None refuses the file.
    header_in_doubt: bool | None = True
    #: Whether to add the entries that a symmetric matrix leaves out.
    mirror: bool = True
    #: Told of what was assumed or left out.
    note: Callable[[str], None] = _ignore


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of a file. Formats without types of their own give text columns."""

    table: pa.Table
    #: For each row, its place in the file, from 1, in `unit`s.
    places: Ints
    source: str
    unit: str = "line"
    #: False if the file has no header, and the columns are called column1, column2, ...
    named: bool = True
    #: Whether the format has types of its own, so that a text column is meant as text.
    typed: bool = False
    #: The columns that the format itself gives these roles. `extras` are no part of the changed row.
    op_column: str | None = None
    relation_column: str | None = None
    extras: tuple[str, ...] = ()
    #: Whether the format says that the first two columns are an edge, and that they number separate sides.
    edge_list: bool = False
    bipartite: bool = False
    #: Whether the header leaves the first column without a name, as it does a data frame's row numbers.
    indexed: bool = False
    #: What separates the fields of a text file.
    delimiter: str | None = None
    #: The columns that hold JSON's arrays or objects, as text.
    nested: frozenset[str] = frozenset()
    #: For JSON objects: by column, the rows that lack that key rather than give it as null.
    lacking: Mapping[str, NDArray[np.bool_]] | None = None
    #: For Debezium's events: the types that their schemas give, and the tables that have had events so far.
    declared: Mapping[str, str | None] | None = None
    captured: frozenset[tuple[str | None, str | None]] = frozenset()

    @property
    def are_events(self) -> bool:
        return self.declared is not None

    def __len__(self) -> int:
        return len(self.places)

    def locate(self, row: int) -> str:
        """Where a row of `table` is in the file, such as "edges.csv, line 12"."""
        return f"{self.source}, {self.unit} {self.places[row]}"

    def error(self, row: int, cause: str) -> InputError:
        return RefusedChange(self.locate(row), int(row), cause)

    def take(self, rows: NDArray[np.integer]) -> "Batch":
        lacking = self.lacking and {name: mask[rows] for name, mask in self.lacking.items()}
        return replace(self, table=self.table.take(rows), places=self.places[rows], lacking=lacking)

    def lacks(self, name: str) -> NDArray[np.bool_]:
        if self.lacking and name in self.lacking:
            return self.lacking[name]
        return np.full(len(self), name not in self.table.column_names)


def concatenate(batches: Sequence[Batch]) -> Batch:
    """One batch of several. A column that some of them lack is NULL there."""
    if len(batches) == 1:
        return batches[0]
    table = pa.concat_tables([batch.table for batch in batches], promote_options="default")
    places, lacking = np.concatenate([batch.places for batch in batches]), None
    if batches[-1].lacking is not None:
        gapped = [name for name in table.column_names if table[name].null_count]
        lacking = {name: np.concatenate([batch.lacks(name) for batch in batches]) for name in gapped}
    return replace(batches[-1], table=table, places=places, lacking=lacking)


def gathered(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Fewer and larger batches, none of them empty, for a consumer that pays for each."""
    waiting: list[Batch] = []
    size = 0
    for batch in filter(len, batches):
        waiting.append(batch)
        if (size := size + batch.table.nbytes) >= _GATHERED_BYTES:
            yield concatenate(waiting)
            waiting, size = [], 0
    if waiting:
        yield concatenate(waiting)


def line_error(source: str, line: int, cause: str) -> InputError:
    """Its `row` is the line, as there is no batch yet."""
    return RefusedChange(f"{source}, line {line}", line, cause)


def shown(value: object) -> str:
    """A value of the file as a message quotes it: short, and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "...")


def first(mask: pa.Array | pa.ChunkedArray) -> int | None:
    """The first row where an Arrow mask is true."""
    rows = where(mask)
    return int(rows[0]) if len(rows) else None


def where(mask: pa.Array | pa.ChunkedArray) -> Ints:
    """The rows where an Arrow mask is true."""
    return np.flatnonzero(mask.fill_null(False).to_numpy(zero_copy_only=False))
