"""How large a view's tables are, and the indexes by which a change finds its rows in the large stored ones.

An index takes as long to build as a hundred scans. So one is built with the view, or else after that many
refreshes without it. To compute a large table afresh, it is dropped.
"""

import math
import re
import secrets
import sys
from collections.abc import Mapping, Sequence

from duckdb import DuckDBPyConnection

from ivm.capture.pending import Pending, look
from ivm.duck.connection import listing, relation, row
from ivm.quoting import quote
from ivm.storage.format import SCHEMA
from ivm.storage.layout import ViewLayout
from ivm.strategies.protocol import Quick, Reading
from ivm.strategies.steps.scratch import SMALL, Scratch

#: A stored table of this many rows gets an index.
LARGE, _ROWS_A_VALUE = 200_000, 200
_SCANS = 100
#: A part of a table is worth copying once it has stayed as it is for so many refreshes.
_CALM = 16
_INDEXABLE = re.compile(
    r"U?(SMALL|BIG|HUGE)INT|U?INTEGER|DATE|TIMESTAMP.*|UUID|VARCHAR|DECIMAL\([\d, ]+\)"
).fullmatch


class ViewTables:
    """Sizes only steer the choice of statements, and count deleted rows too."""

    def __init__(self, layout: ViewLayout, keys: Mapping[str, Sequence[str]]) -> None:
        """`keys` has each stored table, with the columns by which its rows are sought."""
        self._layout, self._keys = layout, keys
        self.sizes: dict[str, int] = {}
        self._scans = 0
        #: The stored state that the sizes are of.
        self._epoch: int | None = None
        self._is_following = False
        #: For each large stored table, the column by which its rows are sought; and those with an index.
        self.sought: dict[str, str] = {}
        self._indexed: set[str] = set()
        #: For each source: a name for its present rows, and the number of refreshes that have found them.
        self._versions: dict[str, tuple[str, int]] = {}

    def follow(self, con: DuckDBPyConnection, pending: Pending) -> None:
        """To be called before a refresh by changes writes anything."""
        self._scans += bool(pending.changes)
        is_new = not self.sizes or self._epoch != pending.epoch
        if is_new or self._scans > _SCANS:
            self._read(con)
        if self._scans > _SCANS:
            self.index(con)
        layout, self._is_following = self._layout, True
        for table, is_changed in zip(layout.tables, pending.changed, strict=True):
            self.sizes[table] += pending.changes * is_changed
            version, age = (secrets.token_hex(6), 0) if is_new or is_changed else self._versions[table]
            self._versions[table] = version, age + 1
        self.sizes |= {each.log: pending.entries for each in (layout, *layout.pools.values())}

    def scratch(self, con: DuckDBPyConnection) -> Scratch:
        calm = {table: version for table, (version, age) in self._versions.items() if age > _CALM}
        return Scratch(con, self.sizes, self.sought, calm)

    def reading(self, stored: Reading) -> Reading:
        return stored._replace(size=self.sizes.get(self._layout.state, math.inf))

    def read_quickly(self, con: DuckDBPyConnection, stored: Reading, watched: Sequence[str]) -> Quick:
        """The stored rows, if nothing is pending."""
        stamp, transaction, epoch = look(con, self._layout, watched)
        reading = None if epoch is None else self.reading(stored)._replace(epoch=epoch)
        return Quick(reading, 0, stamp, transaction)

    def committed(self, epoch: int) -> None:
        if self._is_following:
            self._epoch, self._is_following = epoch, False

    def index(self, con: DuckDBPyConnection) -> None:
        self._scans = 0
        for number, (table, key) in enumerate(self._keys.items()):
            if not key or table in self._indexed or (size := _count(con, table)) <= min(SMALL, LARGE):
                continue
            if name := self.sought.get(table) or _selective(con, table, key, size):
                self.sought[table] = name
            if name and size >= LARGE:
                index = quote(self._layout.own_name(f"index{number}"))
                con.execute(f"CREATE INDEX IF NOT EXISTS {index} ON {table} ({quote(name)})")
                self._indexed.add(table)

    def empty(self, con: DuckDBPyConnection, table: str) -> None:
        if _count(con, table) < LARGE:
            con.execute(f"DELETE FROM {table}")
        else:
            con.execute(f"CREATE OR REPLACE TABLE {table} AS FROM {table} LIMIT 0")
        self.sizes, self._scans = {}, 0

    def _read(self, con: DuckDBPyConnection) -> None:
        layout, database = self._layout, self._layout.database
        found = listing(con, "tables", "schema_name, table_name, estimated_size", database=database)
        sizes = {quote(database, schema, name): size for schema, name, size in found}
        # A lower view's rows come through a plain view, which may sort or group them.
        self.sizes = {table: sizes.get(table, sys.maxsize) for table in (*layout.tables, *self._keys)}
        self.sought = {table: name for table, name in self.sought.items() if self.sizes.get(table, 0) > SMALL}
        self._indexed = set()
        if any(self.sizes[table] > SMALL for table in self._keys):
            indexes = listing(con, "indexes", "table_name, expressions", database=database, schema=SCHEMA)
            columns = {quote(database, SCHEMA, name): on.strip("[]'\"") for name, on in indexes}
            self.sought, self._indexed = self.sought | columns, set(columns)


def _selective(con: DuckDBPyConnection, table: str, key: Sequence[str], size: int) -> str | None:
    """The column of a key that has the most values, if each has at most a few rows."""
    rows = relation(con, f"FROM {table}")
    types = dict(zip(rows.columns, map(str, rows.types), strict=True))
    if not (names := [name for name in key if _INDEXABLE(types[name])]):
        return None
    counts = ", ".join(f"approx_count_distinct({quote(name)})" for name in names)
    values, name = max(zip(row(con, f"SELECT {counts} FROM {table}"), names, strict=True))
    return name if values * _ROWS_A_VALUE >= size else None


def _count(con: DuckDBPyConnection, table: str) -> int:
    return int(row(con, f"SELECT count(*) FROM {table}")[0])
