"""A table's rows as PostgreSQL's text, in pieces of bounded size."""

from collections.abc import Callable, Generator

import pyarrow as pa
import pyarrow.csv
from psycopg2.extensions import connection as Connection

from ivm.quoting import quote
from ivm.sources.handoff import pulled
from ivm.sources.postgres.tables import Table

_BYTES = 16 << 20


class _Pieces:
    """What psycopg2 writes to: one whole row at a time."""

    def __init__(self, give: Callable[[bytearray], None]) -> None:
        self._give, self._rows = give, bytearray()

    def write(self, row: bytes) -> None:
        self._rows += row
        if len(self._rows) >= _BYTES:
            self.flush()

    def flush(self) -> None:
        rows, self._rows = self._rows, bytearray()
        if rows:
            self._give(rows)


def copied(con: Connection, table: Table) -> Generator[dict[str, pa.Array], None, None]:
    names = [column.name for column in table.columns]
    select = f"SELECT {', '.join(map(quote, names))} FROM {table.only}"

    def copy(give: Callable[[bytearray], None]) -> None:
        pieces = _Pieces(give)
        con.cursor().copy_expert(f"COPY ({select}) TO STDOUT (FORMAT csv, FORCE_QUOTE *)", pieces)
        pieces.flush()

    for piece in pulled(copy):
        rows = pa.csv.read_csv(
            pa.py_buffer(piece),
            pa.csv.ReadOptions(column_names=names, block_size=len(piece) + 1, use_threads=False),
            pa.csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
            pa.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()),
                null_values=[""],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        )
        yield {name: rows[name].combine_chunks() for name in names}
