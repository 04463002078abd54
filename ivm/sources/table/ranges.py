"""Which rows of a table of changes have been applied, as ranges of their keys.

A watermark would skip a row that commits after one with a higher key. So the record is exact: a range holds
consecutive integers, or else one key. It does not outgrow the table of changes, because old ranges whose rows
have been deleted are merged into one *closed* range. A row that turns up in there may or may not have been
applied, and is reported.
"""

import hashlib
import json
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.arrow import registered, to_arrow
from ivm.duck.connection import row
from ivm.duck.names import Name
from ivm.duck.plans import as_written
from ivm.errors import InputError
from ivm.quoting import fold, quote
from ivm.sources.feed import LedgerRow, Position
from ivm.storage.format import ensure_schema, own, own_tables

#: One row for each record. Each record's ranges are a table whose name starts with this one's.
REGISTRY = "followed"
#: This many ranges stay exact after their rows are deleted, for the sake of late commits between them.
OPEN_RANGES = 1024

_POSITION = {**dict.fromkeys(["changelog", "target", "key", "key_type"], "VARCHAR"), "applied": "BIGINT"}
_SMALL_INTEGER = re.compile(r"U?(TINYINT|SMALLINT|INTEGER)|BIGINT")
_LARGE_INTEGER = re.compile(r"UBIGINT|HUGEINT")


class Changelog(NamedTuple):
    name: Name
    key: str
    key_type: str


class AppliedKeys:
    """The record for one table of changes and one target, or None where the rows name theirs."""

    def __init__(
        self, con: DuckDBPyConnection, log: Changelog, target: Name | None, databases: set[str]
    ) -> None:
        self._con = con
        self._log = log
        self._target = target
        self._key = f"log.{quote(log.key)}"
        self._rows = f"{quote(*log.name)} AS log"
        self._type = "BIGINT" if _SMALL_INTEGER.fullmatch(log.key_type) else log.key_type
        self._consecutive = self._type == "BIGINT" or bool(_LARGE_INTEGER.fullmatch(self._type))
        # The record commits with the changes, and a transaction writes only one database besides `temp`.
        # That of a temporary table of changes must end with it.
        self._database = "temp" if log.name.database == "temp" else min(databases - {"temp"}, default="temp")
        identity = [self._relative(log.name), target and self._relative(target)]
        self._id = f"{REGISTRY}_{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]}"
        self._ranges = own(self._database, self._id)
        self._new = quote("temp", "main", f"_ivm_new_{self._id}")
        self._size = 0
        self.ledger_row = LedgerRow(self._database, REGISTRY, {"ranges": self._id}, _POSITION, log.name.shown)

    @property
    def extent_sql(self) -> str:
        return (
            f"SELECT TRY_CAST(max(coalesce(high, low)) AS {self._log.key_type}), count(*) FROM {self._ranges}"
        )

    def exists(self) -> bool:
        """Dropping the record starts anew."""
        return self._id in own_tables(self._con, self._database)

    def append(
        self, position: Position, keys: pa.ChunkedArray, highest: pa.Scalar, size: int
    ) -> tuple[Position, int]:
        """Add sorted keys above the highest, to `size` ranges. Also returns how many ranges are new."""
        con, ranges, count = self._con, self._ranges, len(keys)
        if count and self._consecutive:
            numbers = pa.chunked_array([pa.repeat(highest, 1), *keys.chunks]).to_numpy()
            starts = np.flatnonzero(numbers[1:] - 1 != numbers[:-1]) + 1
            reached, *ends = numbers[np.append(starts, count + 1) - 1].tolist()
            if reached != numbers[0]:
                self._extend(numbers[0], reached, size)
            new = pa.table({"low": numbers[starts], "high": pa.array(ends, keys.type)})
        else:
            new = pa.table({"low": keys, "high": keys})
        if len(new):
            with registered(con, new, may_spell=True) as given:
                high = "high" if self._consecutive else "NULL"
                con.execute(f"INSERT INTO {ranges} SELECT low, {high}, false FROM {given.sql}").fetchall()
        return (*position[:-1], position[-1] + count), len(new)

    def _extend(self, old: int, new: int, size: int) -> None:
        update = f"UPDATE {self._ranges} SET high = "
        if size <= 2 * OPEN_RANGES:  # a kept plan reads them all
            old_value, new_value = (f"${at}::VARCHAR::{self._type}" for at in (1, 2))
            as_written(self._con, f"{update}{new_value} WHERE high = {old_value}", old, new).fetchall()
        else:
            self._con.execute(f"{update}{new} WHERE high = {old}").fetchall()

    def take(self, position: Position | None) -> tuple[pa.Table, Position | None]:
        """The rows that the record lacks, in order, which it then has; and the position after them."""
        con, key, log = self._con, self._key, self._log
        known = position if self.exists() else None
        if known is not None:
            self._open(*known[2:4])
        others = self._others() if known else self._rows
        [count] = row(con, f"CREATE TEMP TABLE {self._new} AS SELECT {key} AS key FROM {others}")
        new = f"FROM {self._rows} SEMI JOIN {self._new} AS taken ON {key} = taken.key ORDER BY {key} ASC"
        rows = to_arrow(con.sql(new))
        if count:
            if known is None:
                self._create()
            self._add_new(count)
            applied = count + (known[-1] if known else 0)
            position = log.name.shown, self._target and self._target.shown, log.key, self._type, applied
        con.execute(f"DROP TABLE {self._new}").fetchall()
        return rows, position

    def _add_new(self, count: int) -> None:
        if self._consecutive:
            self._add_runs()
        else:
            keys = f"SELECT key, NULL, false FROM {self._new} ORDER BY key ASC"
            self._con.execute(f"INSERT INTO {self._ranges} {keys}").fetchall()
        if self._size + count > 2 * OPEN_RANGES:
            self._close_old_ranges()

    def _relative(self, name: Name) -> tuple[str, ...]:
        """Without the record's own database, whose name changes with that of its file."""
        return name.key[1:] if name.database == self._database else name.key

    def _open(self, key: str, key_type: str) -> None:
        log = self._log
        if (fold(key), key_type) != (fold(log.key), self._type):
            raise InputError(
                f"{log.name.shown} was followed in order of {quote(key)} ({key_type}), and {quote(log.key)} "
                f"({log.key_type}) cannot tell which rows were applied; "
                f"keep to the old column, or DROP TABLE {self._ranges} to apply all rows anew"
            )
        self._size, closed = row(self._con, f"SELECT count(*), bool_or(closed) FROM {self._ranges}")
        if closed:
            self._refuse_closed_keys()

    def _refuse_closed_keys(self) -> None:
        closed = f"applied.closed AND {self._key} BETWEEN applied.low AND applied.high"
        rows = f"{self._rows}, {self._ranges} AS applied WHERE {closed}"
        [late] = row(self._con, f"SELECT CAST(min({self._key}) AS VARCHAR) FROM {rows}")
        if late is not None:
            raise InputError(
                f"the row of {self._log.name.shown} whose {quote(self._log.key)} is {late} lies among "
                "rows that were applied and deleted long ago, so it may have been applied too; "
                "give it a new key or delete it"
            )

    def _others(self) -> str:
        """For FROM: the rows that the record lacks, called `log`."""
        key, ranges = self._key, self._ranges
        if not self._consecutive:
            return f"{self._rows} ANTI JOIN {ranges} AS applied ON {key} = applied.low"
        # The longest range is most often the only one, and a scan can skip its rows.
        span = "CAST(high AS DOUBLE) - CAST(low AS DOUBLE)"
        longest = self._con.execute(f"SELECT low, high FROM {ranges} ORDER BY {span} DESC LIMIT 1").fetchall()
        outside = "".join(f" WHERE {key} < {low} OR {key} > {high}" for low, high in longest)
        rows = f"(FROM {self._rows}{outside}) AS log"
        if self._size <= 1:
            return rows
        return f"""(SELECT log.* FROM {rows} ASOF LEFT JOIN {ranges} AS applied ON {key} >= applied.low
                    WHERE applied.high IS NULL OR {key} > applied.high) AS log"""

    def _create(self) -> None:
        ensure_schema(self._con, self._database)
        # Selecting the key keeps its collation.
        key = f"CAST({self._key} AS BIGINT)" if self._type == "BIGINT" else self._key
        self._con.execute(f"""
            CREATE {"TEMP" * (self._database == "temp")} TABLE {self._ranges} AS
            SELECT {key} AS low, {key} AS high, false AS closed FROM {self._rows} LIMIT 0""").fetchall()

    def _add_runs(self) -> None:
        """Write anew the ranges from the first that a new key touches. Keys mostly grow, so those are few."""
        first, ranges = row(self._con, f"SELECT min(key) FROM {self._new}")[0], self._ranges
        touched = f"NOT closed AND (high >= {first} OR CAST(high AS HUGEINT) + 1 = {first})"
        merged = quote("temp", "main", f"_ivm_merged_{self._id}")
        self._con.execute(f"""
            CREATE TEMP TABLE {merged} AS
            WITH pieces AS (
                    SELECT low, high FROM {ranges} WHERE {touched}
                    UNION ALL SELECT key, key FROM {self._new}),
                 ends AS (
                    SELECT low, high, lag(high) OVER (ORDER BY low ASC) AS before, max(high) OVER () AS last
                    FROM pieces QUALIFY CASE WHEN before IS NULL THEN true ELSE before + 1 < low END)
            SELECT low, coalesce(lead(before) OVER (ORDER BY low ASC), last) AS high FROM ends;
            DELETE FROM {ranges} WHERE {touched};
            INSERT INTO {ranges} SELECT low, high, false FROM {merged} ORDER BY low ASC;
            DROP TABLE {merged}""").fetchall()

    def _close_old_ranges(self) -> None:
        ranges = self._ranges
        gone = f"coalesce(high, low) < (SELECT min({self._key}) FROM {self._rows})"
        if row(self._con, f"SELECT count(*) FROM {ranges} WHERE {gone}")[0] <= 2 * OPEN_RANGES:
            return
        self._con.execute(f"""
            INSERT INTO {ranges}
            SELECT min(low), max(coalesce(high, low)), true
            FROM (FROM {ranges} WHERE {gone} ORDER BY low DESC OFFSET {OPEN_RANGES});
            DELETE FROM {ranges} WHERE coalesce(high, low) <= (SELECT max(high) FROM {ranges} WHERE closed)
                AND rowid <> (SELECT max(rowid) FROM {ranges} WHERE closed)""").fetchall()
