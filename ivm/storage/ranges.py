"""Which rows of a table of changes have been applied, as ranges of their keys.

A watermark would skip a row that commits after one with a higher key. So the record is exact: a range holds
consecutive integers, or else one key. It does not outgrow the table of changes, because old ranges whose rows
have been deleted are merged into one *closed* range. A row that turns up in there may or may not have been
applied, and is reported.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import duckdb
from duckdb import DuckDBPyConnection

from ivm.errors import Error, InputError
from ivm.quoting import fold, literal, quote
from ivm.storage.connection import Name, row
from ivm.storage.format import check_format, ensure_schema, own, own_tables

#: One row for each record. Each record's ranges are a table whose name starts with this one's.
REGISTRY = "followed"
#: This many ranges stay exact after their rows are deleted, for the sake of late commits between them.
OPEN_RANGES = 1024

_SMALL_INTEGER = re.compile(r"U?(TINYINT|SMALLINT|INTEGER)|BIGINT")
_LARGE_INTEGER = re.compile(r"UBIGINT|HUGEINT")


class FollowConflict(Error):
    """Another transaction took rows of the same table of changes. Undo this one and try again."""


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
        self._ranges, self._registry = self._own(self._id), self._own(REGISTRY)
        self._exists = self._open()
        self._new = quote("temp", "main", f"_ivm_new_{self._id}")

    @contextmanager
    def taking(self) -> Iterator[str]:
        """Yields a query for the rows that the record lacks, in order, and then records them."""
        con, key, others = self._con, self._key, self._others() if self._exists else self._rows
        [count] = row(con, f"CREATE TEMP TABLE {self._new} AS SELECT {key} AS key FROM {others}")
        yield f"FROM {self._rows} SEMI JOIN {self._new} AS taken ON {key} = taken.key ORDER BY {key}"
        if count:
            self._add_new(count)
        con.execute(f"DROP TABLE {self._new}").fetchall()

    def _add_new(self, count: int) -> None:
        try:
            if not self._exists:
                self._create()
            # Two transactions cannot both update this row.
            self._con.execute(
                f"UPDATE {self._registry} SET applied = applied + {count} WHERE ranges = {literal(self._id)}"
            ).fetchall()
        except duckdb.TransactionException as error:
            raise FollowConflict(
                f"another transaction has applied rows of {self._log.name.shown} since this one began; "
                "roll back and follow it again"
            ) from error
        if self._consecutive:
            self._add_runs()
        else:
            self._con.execute(
                f"INSERT INTO {self._ranges} SELECT key, NULL, false FROM {self._new} ORDER BY key"
            ).fetchall()
        if self._size + count > 2 * OPEN_RANGES:
            self._close_old_ranges()

    def _relative(self, name: Name) -> tuple[str, ...]:
        """Without the record's own database, whose name changes with that of its file."""
        return name.key[1:] if name.database == self._database else name.key

    def _own(self, name: str) -> str:
        return (
            quote("temp", "main", f"_ivm_{name}") if self._database == "temp" else own(self._database, name)
        )

    def _open(self) -> bool:
        con, log = self._con, self._log
        self._size = 0
        if self._database == "temp":
            named = f"database_name = 'temp' AND table_name = {literal(f'_ivm_{self._id}')}"
            if not row(con, f"SELECT count(*) FROM system.main.duckdb_tables() WHERE {named}")[0]:
                return False
        elif self._id in own_tables(con, self._database):
            check_format(con, self._database)
        else:
            return False
        key, key_type, self._size, closed = row(
            con,
            f"""SELECT key, key_type, size, closed
                FROM {self._registry},
                     (SELECT count(*) AS size, bool_or(closed) AS closed FROM {self._ranges})
                WHERE ranges = {literal(self._id)}""",
        )
        if (fold(key), key_type) != (fold(log.key), self._type):
            raise InputError(
                f"{log.name.shown} was followed in order of {quote(key)} ({key_type}), and {quote(log.key)} "
                f"({log.key_type}) cannot tell which rows were applied; "
                f"keep to the old column, or DROP TABLE {self._ranges} to apply all rows anew"
            )
        if closed:
            self._refuse_closed_keys()
        return True

    def _refuse_closed_keys(self) -> None:
        [late] = row(
            self._con,
            f"""SELECT CAST(min({self._key}) AS VARCHAR) FROM {self._rows}, {self._ranges} AS applied
                WHERE applied.closed AND {self._key} BETWEEN applied.low AND applied.high""",
        )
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
        longest = self._con.execute(
            f"SELECT low, high FROM {ranges} ORDER BY CAST(high AS DOUBLE) - CAST(low AS DOUBLE) DESC LIMIT 1"
        ).fetchall()
        outside = "".join(f" WHERE {key} < {low} OR {key} > {high}" for low, high in longest)
        rows = f"(FROM {self._rows}{outside}) AS log"
        if self._size <= 1:
            return rows
        return f"""(SELECT log.* FROM {rows} ASOF LEFT JOIN {ranges} AS applied ON {key} >= applied.low
                    WHERE applied.high IS NULL OR {key} > applied.high) AS log"""

    def _create(self) -> None:
        temporary = "TEMP" if self._database == "temp" else ""
        if not temporary:
            ensure_schema(self._con, self._database)
        # Selecting the key keeps its collation.
        key = f"CAST({self._key} AS BIGINT)" if self._type == "BIGINT" else self._key
        log, target = self._log, literal(self._target.shown) if self._target else "NULL"
        self._con.execute(f"""
            CREATE {temporary} TABLE IF NOT EXISTS {self._registry} (
                ranges VARCHAR, changelog VARCHAR, target VARCHAR,
                key VARCHAR, key_type VARCHAR, applied BIGINT);
            CREATE {temporary} TABLE {self._ranges} AS
            SELECT {key} AS low, {key} AS high, false AS closed FROM {self._rows} LIMIT 0;
            DELETE FROM {self._registry} WHERE ranges = {literal(self._id)};
            INSERT INTO {self._registry} VALUES ({literal(self._id)}, {literal(log.name.shown)}, {target},
                {literal(log.key)}, {literal(self._type)}, 0)""").fetchall()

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
                    SELECT low, high, lag(high) OVER (ORDER BY low) AS before, max(high) OVER () AS last
                    FROM pieces QUALIFY CASE WHEN before IS NULL THEN true ELSE before + 1 < low END)
            SELECT low, coalesce(lead(before) OVER (ORDER BY low), last) AS high FROM ends;
            DELETE FROM {ranges} WHERE {touched};
            INSERT INTO {ranges} SELECT low, high, false FROM {merged} ORDER BY low;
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
