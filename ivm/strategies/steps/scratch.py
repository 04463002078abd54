"""The temporary tables of a refresh.

They stay from one refresh to the next, so that the statements over them keep their plans. All but the copies
are emptied before the commit, so that they never grow, and DuckDB knows just how many rows each has.
"""

import hashlib
import re
from functools import cached_property, lru_cache
from math import prod

from duckdb import DuckDBPyConnection

from ivm.duck.connection import listing_sql
from ivm.duck.plans import as_written, joins_by_hash
from ivm.duck.repeated import again, known
from ivm.duck.versions import remembered
from ivm.quoting import quote
from ivm.strategies.protocol import Rows

#: With no optimizer, DuckDB scans this many rows, or pairs them, in the time that planning would take.
SMALL, FEW_PAIRS = 50_000, 10_000
_MOST_TABLES = 2000
#: Nothing else touches these tables, but any other temporary one makes their plans stale. So the catalog is
#: asked again after this many refreshes.
_TRUST = 15
_PREFIX = "_ivm_scratch_"
_TABLE = re.compile(r'(INSERT INTO )?("(?:[^"]|"")*"(?:\."(?:[^"]|"")*"){2})|"[^"]*"|\'[^\']*\'')
_LISTING = listing_sql(
    "tables", "table_name, estimated_size", f"starts_with(table_name, '{_PREFIX}')", database="temp"
)


class Scratch:
    """For one view's part in one transaction. `sizes` bounds the rows of all else that it may read.

    `sought` has the column by which a large stored table is best read. `versions` has the tables that seldom
    change, each with a text that is another whenever its rows are.
    """

    def __init__(
        self, con: DuckDBPyConnection, sizes: dict[str, int], sought: dict[str, str], versions: dict[str, str]
    ) -> None:
        self.con, self.sizes, self.sought, self._versions = con, sizes, sought, versions
        #: The rows of each table that it has given out, and of other items of FROM that are known.
        self.counts: dict[str, int] = {}
        #: False while the statements may also read rows that `sizes` does not know of.
        self.is_sized = True
        self._tables: dict[str, int] = {}

    @cached_property
    def _existing(self) -> dict[str, int]:
        """The tables that earlier refreshes have left, and the rows of the copies among them."""
        own = known(self.con)
        if own.trust > 0:
            own.trust -= 1
            return own.scratch
        own.scratch, own.trust = dict(remembered(self.con, _LISTING, "temp")), _TRUST
        if len(own.scratch) > _MOST_TABLES:  # of dropped views
            self._define("".join(f"DROP TABLE {_temporary(name)};" for name in own.scratch))
            own.scratch = {}
        return own.scratch

    def _define(self, sql: str) -> Rows:
        """Make or drop a table. The next refresh then asks the catalog, and so renews its plans."""
        known(self.con).trust = 0
        return self.con.execute(sql).fetchall()

    def table(self, *selects: str, like: str | None = None, owner: str = "", first: str = "") -> str:
        """A table with the rows of some queries.

        It is named for `like`, a query that gives its columns, so that other queries may fill the same one.
        Otherwise it is named for its owner and its queries. `first` is a WITH clause that writes.
        """
        name = _name(like or f"{owner} {selects}")
        table = _temporary(name)
        if table in self.counts:
            return table
        count = 0
        if name not in self._existing and like:
            self._define(f"CREATE TEMP TABLE {table} AS FROM ({like}) LIMIT 0")
        elif name not in self._existing:
            [(count,)] = self._define(f"CREATE TEMP TABLE {table} AS {selects[0]}")
            selects = selects[1:]
        count += sum(self.run(f"{first}INSERT INTO {table} {select}")[0][0] for select in selects)
        self.counts[table] = self._tables[table] = count
        return table

    def copy(self, select: str, source: str, owner: str) -> str | None:
        """A table with the rows of a query over one source, if they are few. It lasts until that changes."""
        if source not in self._versions:
            return None
        stem, existing = _name(f"{owner} {select}"), self._existing
        if (name := f"{stem}_{self._versions[source]}") not in existing:
            for old in [old for old in existing if old.startswith(stem)]:
                self._define(f"DROP TABLE {_temporary(old)}")
                del existing[old]
            creation = f"CREATE TEMP TABLE {_temporary(name)} AS {select} LIMIT {SMALL + 1}"
            [(existing[name],)] = self._define(creation)
        self.sizes[table := _temporary(name)] = existing[name]
        return table if existing[name] <= SMALL else None

    def run(self, sql: str) -> Rows:
        read = self.read_by(sql)
        may_keep = self.is_sized and sum(read) <= SMALL and not sql.startswith("MERGE")  # never prepared
        is_kept = may_keep and (prod(read) <= FEW_PAIRS or joins_by_hash(self.con, sql))
        return (as_written if is_kept else again)(self.con, sql).fetchall()

    def read_by(self, sql: str) -> list[int]:
        """The rows of each table that some SQL reads, as often as it does."""
        return [self._tables.get(name) or self.sizes.get(name) or 1 for name in _names_read(sql)]

    def large_in(self, sql: str) -> list[str]:
        """The large tables that some SQL reads."""
        return [name for name in _names_read(sql) if self.sizes.get(name, 0) > SMALL]

    def clear(self) -> None:
        for table in [table for table, count in self._tables.items() if count > SMALL]:
            self._define(f"DROP TABLE {table}")
        deletes = [
            f"DELETE FROM {table}" for table, count in sorted(self._tables.items()) if 0 < count <= SMALL
        ]
        others = ", ".join(f"d{at} AS ({delete})" for at, delete in enumerate(deletes[1:]))
        if deletes:
            as_written(self.con, f"WITH {others} {deletes[0]}" if others else deletes[0]).fetchall()


@lru_cache(_MOST_TABLES)
def _names_read(sql: str) -> list[str]:
    return [name for is_written, name in _TABLE.findall(sql) if name and not is_written]


@lru_cache(_MOST_TABLES)
def _name(key: str) -> str:
    return _PREFIX + hashlib.blake2b(key.encode(), digest_size=10).hexdigest()


def _temporary(name: str) -> str:
    return quote("temp", "main", name)
