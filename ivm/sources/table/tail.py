"""Finds the new rows of a table of changes without a look at the old ones, where it has only grown.

If all rows have been applied and their rowids have no gap, any other row will come after them. So the rows
from that rowid on are all that is new, as long as the count shows that none was deleted. A checkpoint frees
the rowids of deleted rows, so the others must also still end at the highest applied key.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.arrow import to_arrow
from ivm.duck.connection import listing_sql, relation, row
from ivm.duck.names import Name
from ivm.duck.repeated import again
from ivm.duck.versions import remembered
from ivm.quoting import fold, literal, quote
from ivm.sources.feed import Position


class Seen(NamedTuple):
    """A table of changes, all of whose rows have been applied."""

    #: Another table of its name has another oid.
    oid: int
    rows: int
    #: The ranges of its record.
    ranges: int
    #: No applied key is higher.
    highest: pa.Scalar
    #: What its rows call their tables.
    words: frozenset[str]
    #: That of its record then.
    position: Position | None

    def grown(self, rows: int, ranges: int, highest: pa.Scalar) -> "Seen":
        return self._replace(rows=self.rows + rows, ranges=self.ranges + ranges, highest=highest)


class Tail(NamedTuple):
    before: Seen
    #: In order of their keys, which are higher than any before.
    rows: pa.Table
    has_gaps: bool


#: By the table of changes, its key, and the table that is changed.
_seen: WeakKeyDictionary[DuckDBPyConnection, dict[object, Seen]] = WeakKeyDictionary()


def seen_by(con: DuckDBPyConnection) -> dict[object, Seen]:
    return _seen.setdefault(con, {})


def tail_of(con: DuckDBPyConnection, name: Name, key: str, key_type: str, seen: Seen | None) -> Tail | None:
    """None unless the table has only gained rows, with keys that are new and not NULL."""
    if seen is None or _oid(con, name) != seen.oid:
        return None
    table = quote(*name)
    [(count,)] = again(con, f"SELECT count(*) FROM {table}").fetchall()
    rows = to_arrow(relation(con, f"SELECT rowid, * FROM {table} WHERE rowid >= {seen.rows}"))
    keys = rows.column(key)
    if count != seen.rows + len(rows) or keys.null_count or keys.type != seen.highest.type:
        return None
    numbers = pa.chunked_array([pa.repeat(seen.highest, 1), *keys.chunks]).to_numpy()
    order = np.argsort(numbers, kind="stable")
    if order[0] or not (numbers[order[1:]] > numbers[order[:-1]]).all():
        return None
    highest = str(numbers[0])
    if pa.types.is_timestamp(keys.type):
        highest = f"TRY_CAST({literal(highest + 'Z')} AS {key_type})"
    if row(con, f"SELECT count(*) FROM {table} WHERE {quote(key)} >= {highest}") != (len(numbers),):
        return None
    has_gaps = len(rows) > 0 and rows.column(0).to_numpy().max() >= count
    rows = rows.remove_column(0)
    return Tail(seen, rows.take(order[1:] - 1) if len(rows) > 1 else rows, bool(has_gaps))


def first_seen(con: DuckDBPyConnection, name: Name, columns: list[str], extent: str) -> Seen | None:
    """For a table whose rows have just been applied.

    `extent` is a query for the highest applied key and the number of ranges.
    """
    if "rowid" in map(fold, columns) or (oid := _oid(con, name)) is None:
        return None
    count, last = row(con, f"SELECT count(*), coalesce(max(rowid), -1) FROM {quote(*name)}")
    key, ranges = (column[0] for column in to_arrow(relation(con, extent)).columns)
    is_number = pa.types.is_integer(key.type) or pa.types.is_timestamp(key.type)
    return (
        Seen(oid, count, ranges.as_py(), key, frozenset(), None)
        if count == last + 1 and is_number and key.is_valid
        else None
    )


def described(con: DuckDBPyConnection, name: Name) -> list[tuple[str, str]]:
    """Its columns and their types. Those of a view can change with a file, and the catalog stay as it is."""
    sql = f"SELECT column_name, column_type FROM (DESCRIBE {quote(*name)})"
    return con.execute(sql).fetchall() if _oid(con, name) is None else remembered(con, sql, name.database)


def _oid(con: DuckDBPyConnection, name: Name) -> int | None:
    """None for a view."""
    database, schema, table = name
    sql = listing_sql("tables", "table_oid", database=database, schema=schema, table=table)
    return next((oid for (oid,) in remembered(con, sql, database)), None)
