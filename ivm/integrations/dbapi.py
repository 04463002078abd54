"""A `Database` as PEP 249 has it: a transaction begins by itself, and each cursor keeps its own rows."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import duckdb

import ivm
from ivm.clients import STATUS_COLUMNS, in_transaction, is_aborted, is_query, split_script
from ivm.database import Database

apilevel, threadsafety, paramstyle = "2.0", 1, "numeric_dollar"
Error = (duckdb.Error, ivm.Error)
Binary = bytes

Row = tuple[Any, ...]


class Shared:
    """Opens a database for the first of its connections and closes it after the last. They share counters."""

    def __init__(self) -> None:
        self._db: Database | None = None
        self._users = 0
        self._lock = threading.RLock()

    def connect(self, database: str, **options: Any) -> "Connection":
        with self._lock:
            if self._db is None:
                self._db = ivm.connect(database, **options)
            self._users += 1
            return Connection(self._db.cursor(), self)

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._db is not None:
                db, self._db = self._db, None
                db.close()


class Connection:
    def __init__(self, db: Database, shared: Shared) -> None:
        self.db = db
        self.autocommit = False
        self._shared: Shared | None = shared

    def cursor(self) -> "Cursor":
        return Cursor(self)

    def begin(self) -> None:
        if not self.autocommit and not in_transaction(self.db):
            self.db.begin()

    def commit(self) -> None:
        """DuckDB's COMMIT returns normally after a failed statement, though it only rolls back."""
        if is_aborted(self.db.duckdb):
            self.db.rollback()
            raise duckdb.TransactionException("a statement of this transaction failed, so it was rolled back")
        if in_transaction(self.db):
            self.db.commit()

    def rollback(self) -> None:
        if in_transaction(self.db):
            self.db.rollback()

    def close(self) -> None:
        shared, self._shared = self._shared, None
        if shared is not None:
            try:
                self.db.close()
            finally:
                shared.release()


class Cursor:
    """A result is fetched whole, since the connection's next statement would replace it."""

    arraysize = 1

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.description: list[Row] | None = None
        self.rowcount = -1
        self._rows: Iterator[Row] = iter(())

    def execute(self, sql: str, parameters: Sequence[Any] | Mapping[str, Any] | None = None) -> None:
        self.close()
        self.connection.begin()
        result = self.connection.db.execute(sql, parameters or None)
        description = result.description
        if not description:
            return
        rows = result.fetchall()
        if [column[0] for column in description] in STATUS_COLUMNS and not is_query(split_script(sql)[-1]):
            self.rowcount = rows[0][0] if rows and description[0][0] != "Success" else -1
        else:
            self.description = [(name, str(type), *rest) for name, type, *rest in description]
            self._rows = iter(rows)

    def executemany(self, sql: str, parameters: Sequence[Sequence[Any] | Mapping[str, Any]]) -> None:
        """One by one, since DuckDB's own counts only the rows of the last."""
        counts = []
        for each in parameters:
            self.execute(sql, each)
            counts.append(self.rowcount)
        self.rowcount = -1 if -1 in counts else sum(counts)

    def fetchone(self) -> Row | None:
        return next(self._rows, None)

    def fetchmany(self, size: int | None = None) -> list[Row]:
        return list(islice(self._rows, self.arraysize if size is None else size))

    def fetchall(self) -> list[Row]:
        return list(self._rows)

    def close(self) -> None:
        self.description, self.rowcount, self._rows = None, -1, iter(())
