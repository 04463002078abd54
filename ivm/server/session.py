"""One client's statements, transactions and cursors, by PostgreSQL's rules."""

import random
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import duckdb

from ivm.clients import is_aborted, with_wide_counts
from ivm.database import Database
from ivm.errors import Error, shown
from ivm.quoting import quote
from ivm.server import catalog, results, types
from ivm.server import statements as st
from ivm.server.options import MOST_NAMED
from ivm.server.parameters import Prepared
from ivm.server.results import Column, Result
from ivm.server.sqlstate import CONFLICT, LIMIT, UNSUPPORTED, Failure, failure
from ivm.server.variables import Variables

IDLE, OPEN, FAILED = b"I", b"T", b"E"

#: PostgreSQL would wait for the other writer. A first statement is tried again for this many seconds.
_CONFLICT_PATIENCE = 5.0


@dataclass
class Portal:
    """A statement with its parameters, and once it has run, the rows that are left."""

    prepared: Prepared
    parameters: dict[str, Any] = field(default_factory=dict)
    formats: list[int] = field(default_factory=list)
    result: Result | None = None
    #: Whether it outlives its transaction.
    is_held: bool = False
    is_described: bool = False


class Session:
    def __init__(self, db: Database, may_write: bool) -> None:
        self.db = db
        self.status = IDLE
        self.prepared: dict[str, Prepared] = {}
        self.portals: dict[str, Portal] = {}
        #: Warnings for the client, each with its code.
        self.notices: list[tuple[str, str]] = []
        #: Whether a write has committed since the caller last cleared this.
        self.has_committed = False
        #: Why the running statement is to stop. Another thread sets it.
        self.cancelled: Failure | None = None
        self._may_write = may_write
        #: DuckDB's transaction is begun late, so that SET TRANSACTION can still decide its mode.
        self._has_begun = False
        #: Whether the statements until `finish` are one transaction, though none said BEGIN.
        self._is_implicit = False
        self._read_only: bool | None = None
        self._writes = 0
        self._savepoints: dict[str, int] = {}
        self._locals: dict[str, str | None] = {}
        self._sql_prepared: dict[str, st.Sql] = {}
        self._streaming: Result | None = None
        self.variables = Variables(self.ask)

    @property
    def holds_snapshot(self) -> bool:
        return self.status != IDLE or self._has_begun

    def ask(self, sql: str) -> list[Any]:
        """The rows of a query of the server's own."""
        self._free_connection()
        return self.db.duckdb.execute(sql).fetchall()

    def group(self) -> None:
        """Make one transaction of the statements from now until `finish`."""
        self._is_implicit = True

    def finish(self) -> None:
        """At the end of a Query message, and at Sync."""
        if self.status == IDLE:
            self._end(commit=True)

    def fail(self) -> None:
        """After any error. The transaction's writes are undone at once, so that they block nobody."""
        status, read_only, savepoints = self.status, self._read_only, {} if self._writes else self._savepoints
        self._end(commit=False)
        if status != IDLE:
            self.status, self._read_only, self._savepoints = FAILED, read_only, savepoints

    def check(self, statement: st.Statement | None = None) -> None:
        """Raises if the statement may not start, or the running one may not go on."""
        if self.cancelled is not None:
            raise self.cancelled
        ends = isinstance(statement, st.Transaction) and statement.action.startswith(("COMMIT", "ROLLBACK"))
        if self.status == FAILED and statement is not None and not ends:
            raise Failure("25P02", "the transaction has failed, and takes no statement until ROLLBACK")

    def run(self, statement: st.Statement, parameters: dict[str, Any]) -> Result:
        """Any statement but a COPY with the client."""
        self.check(statement)
        match statement:
            case st.Sql():
                return self._sql(statement, parameters)
            case st.Transaction():
                return Result(self._transaction(statement))
            case st.Set(name, value, is_local):
                if is_local:
                    self._locals.setdefault(name, self.variables.get(name))
                self.variables.set(name, value)
                return Result("SET")
            case st.Show(name, otherwise):
                is_mode = name == "transaction_read_only"
                value = ("off", "on")[self._is_read_only()] if is_mode else self.variables.get(name)
                if value is None:
                    return self._sql(otherwise, parameters)
                return Result("SHOW", [Column(name, types.TEXT)], [[(value,)]])
            case st.Declare():
                return self._declare(statement, parameters)
            case st.Fetch(name, count, is_move):
                cursor = self._cursor(name)
                if is_move:
                    return Result(f"MOVE {sum(map(len, cursor.take(count)))}")
                return Result("FETCH {}", cursor.columns, cursor.take(count))
            case st.Prepare(name, text, inner):
                check_room(self._sql_prepared, "prepared statements")
                self._sql(st.Sql(text, "PREPARE"), {})
                self._sql_prepared[name] = inner
                return Result("PREPARE")
            case st.Execute(name, text):
                return self._sql(replace(self._named(name), text=text, is_catalog=False), parameters)
            case st.Forget():
                return self._forget(statement)
        raise AssertionError(statement)

    def describe(self, statement: st.Statement | None, parameters: dict[str, Any]) -> list[Column] | None:
        """The columns that a statement would give. Nothing is run."""
        self.check(statement)
        if isinstance(statement, st.Fetch) and not statement.is_move:
            return self._cursor(statement.name).columns
        if isinstance(statement, st.Show):
            return self.run(statement, parameters).columns
        if isinstance(statement, st.Execute):
            statement = self._named(statement.name)
            parameters = Prepared(statement, []).nulls()
        if not isinstance(statement, st.Sql) or not statement.has_rows:
            return None
        if statement.tag == "EXPLAIN":
            is_ours = "materialized" in statement.text.lower().split()[:2]
            names = ("property", "value") if is_ours else ("explain_key", "explain_value")
            return [Column(name, types.TEXT) for name in names]
        self._enter()
        if (text := st.describing(self._text(statement))) is None:
            return self.run(statement, parameters).columns
        used = {name: parameters[name] for name in Prepared(replace(statement, text=text), []).nulls()}
        rows = self.db.duckdb.execute(f"DESCRIBE {text}", used or None).fetchall()
        described = [(name, self.db.duckdb.sqltype(kind)) for name, kind, *_ in rows]
        return results.columns_of(described, self.variables.zone)

    def start_writing(self) -> None:
        """Before a write of the server's own in several steps, which is all or nothing."""
        self.group()
        self._enter()
        self._writes += 1

    def release_snapshot(self) -> None:
        """Before a wait without end, which can only fail the transaction."""
        if self._writes:
            raise Failure("25001", "a subscription never ends; commit this transaction's writes first")
        self._free_connection()
        self._end_in_duckdb(commit=False)

    def portal(self, name: str) -> Portal:
        if name not in self.portals:
            raise Failure("34000", f"there is no cursor or portal {shown(name)}")
        return self.portals[name]

    def close(self) -> None:
        with suppress(duckdb.Error, Error):
            self._end(commit=False)
        self.portals.clear()

    def _sql(self, sql: st.Sql, parameters: dict[str, Any]) -> Result:
        deadline, pause = time.monotonic() + _CONFLICT_PATIENCE, 0.001
        is_first = not self._has_begun  # of its transaction, which can then begin again unnoticed
        while True:
            self._enter()
            try:
                result = self._execute(sql, parameters or None)
            except duckdb.TransactionException as error:
                if not is_first or failure(error).code != CONFLICT or time.monotonic() > deadline:
                    raise
                self._end_in_duckdb(commit=False)
                time.sleep(random.uniform(0, pause := min(2 * pause, 0.1)))
                self.check()
            except duckdb.DataError:
                if not is_first or sql.writes or not sql.has_rows:
                    raise
                self._end_in_duckdb(commit=False)
                self._enter()
                if (wide := with_wide_counts(self.db, sql.text)) == sql.text:
                    raise
                sql = replace(sql, text=wide)
            else:
                self._writes += sql.writes
                self.has_committed |= sql.writes and not self._has_begun
                return result

    def _execute(self, sql: st.Sql, parameters: dict[str, Any] | None) -> Result:
        text = self._text(sql)
        if not sql.has_rows:
            rows = self.db.execute(text, parameters).fetchall()
            return Result(sql.tag.format(rows[0][0] if rows else 0))
        source: Any = (
            self.db.sql(text, params=parameters) if sql.writes else self.db.execute(text, parameters)
        )
        description = source.description
        if any(types.needs_text(duck) for _, duck, *_ in description):
            source = results.with_text(source if sql.writes else self.db.sql(text, params=parameters))
        result = Result(sql.tag, results.columns_of(description, self.variables.zone), results.fetch(source))
        if sql.writes:  # it must have happened, and any error be known, whether or not its rows are read
            result.detach()
        else:
            self._streaming = result
        return result

    def _text(self, sql: st.Sql) -> str:
        return catalog.translate(self.db, sql.text) if sql.is_catalog else sql.text

    def _is_read_only(self) -> bool:
        return not self._may_write or (
            self.variables.read_only if self._read_only is None else self._read_only
        )

    def _enter(self) -> None:
        """Before a statement goes to DuckDB."""
        self._free_connection()
        read_only = self._is_read_only()
        if not self._has_begun and (read_only or self.status == OPEN or self._is_implicit):
            self.db.duckdb.execute("BEGIN READ ONLY" if read_only else "BEGIN")
            self._has_begun = True

    def _free_connection(self) -> None:
        result, self._streaming = self._streaming, None
        if result is not None and any(portal.result is result for portal in self.portals.values()):
            result.detach()

    def _end(self, commit: bool) -> None:
        """End the transaction. If its commit fails, it has ended all the same."""
        wrote, restored = self._writes and self._has_begun, self._locals
        self.portals = {name: portal for name, portal in self.portals.items() if portal.is_held}
        self.status, self._is_implicit, self._read_only, self._writes = IDLE, False, None, 0
        self._savepoints, self._locals, self._streaming = {}, {}, None
        try:
            if commit and wrote and is_aborted(self.db.duckdb):  # its COMMIT would return as if all were well
                self._end_in_duckdb(commit=False)
                raise Failure(
                    "40000", "the transaction is rolled back: the unread rest of a query in it failed"
                )
            self._end_in_duckdb(commit)
        finally:
            for name, value in restored.items():
                with suppress(Failure, duckdb.Error):
                    self.variables.set(name, value)
        self.has_committed |= bool(wrote and commit)

    def _end_in_duckdb(self, commit: bool) -> None:
        self.db.duckdb.abort()
        if not self._has_begun:
            return
        self._has_begun = False
        try:
            if commit:
                self.db.commit()
                return
        except BaseException:
            self._roll_back()
            raise
        self._roll_back()

    def _roll_back(self) -> None:
        while True:
            with suppress(duckdb.InterruptException):  # a cancel must not leave it open
                with suppress(duckdb.TransactionException):  # a failed commit has ended it
                    self.db.rollback()
                return

    def _transaction(self, statement: st.Transaction) -> str:
        action, name = statement.action, statement.savepoint
        if action == "SET DEFAULT":
            if statement.read_only is not None:
                self.variables.set("default_transaction_read_only", "on" if statement.read_only else "off")
            return "SET"
        if action in ("BEGIN", "SET"):
            if statement.read_only is not None and statement.read_only != self._is_read_only():
                if self._has_begun:
                    raise Failure("25001", "a transaction's mode must be set before its first query")
                self._read_only = statement.read_only
            if action == "BEGIN":
                if self.status == OPEN:
                    self.notices.append(("25001", "there is already a transaction in progress"))
                self.status = OPEN
            return action
        if action in ("COMMIT", "ROLLBACK"):
            if self.status == IDLE:
                self.notices.append(("25P01", "there is no transaction in progress"))
            action = "ROLLBACK" if self.status == FAILED else action
            self._end(commit=action == "COMMIT")
            return action
        if self.status == IDLE:
            raise Failure("25P01", f"{action} needs a transaction")
        if action == "SAVEPOINT":
            check_room(self._savepoints, "savepoints")
            self._savepoints[name] = self._writes
        elif action == "RELEASE":
            if self._savepoints.pop(name, None) is None:
                raise Failure("3B001", f"there is no savepoint {shown(name)}")
        elif self._savepoints.get(name) != self._writes:
            raise Failure(
                UNSUPPORTED,
                f"cannot return to savepoint {shown(name)}: DuckDB undoes no part of a transaction; ROLLBACK "
                "all of it",
            )
        self.status = OPEN
        return action.removesuffix(" TO")

    def _declare(self, declare: st.Declare, parameters: dict[str, Any]) -> Result:
        if self.status == IDLE and not (declare.is_held or self._is_implicit):
            raise Failure("25P01", "a cursor needs a transaction, or WITH HOLD")
        if declare.name in self.portals:
            raise Failure("42P03", f"the cursor {shown(declare.name)} exists")
        check_room(self.portals, "cursors")
        result = self._sql(declare.query, parameters)
        if declare.is_held:
            result.detach()
        self.portals[declare.name] = Portal(
            Prepared(declare.query, []), result=result, is_held=declare.is_held
        )
        return Result("DECLARE CURSOR")

    def _cursor(self, name: str) -> Result:
        if (result := self.portal(name).result) is None or result.columns is None:
            raise Failure("55000", f"the portal {shown(name)} has no rows to fetch")
        return result

    def _named(self, name: str) -> st.Sql:
        if name not in self._sql_prepared:
            raise Failure("26000", f"there is no prepared statement {shown(name)}")
        return self._sql_prepared[name]

    def _forget(self, forget: st.Forget) -> Result:
        verb, name = forget.verb, forget.name
        if verb == "CLOSE" and name is not None:
            self.portal(name)
            del self.portals[name]
            return Result("CLOSE CURSOR")
        if verb == "DISCARD" and name is not None:
            raise Failure(UNSUPPORTED, "only DISCARD ALL is supported")
        if verb != "DEALLOCATE":
            self.portals.clear()
        if verb != "CLOSE" and (name is None or self.prepared.pop(name, None) is None):
            for each in list(self._sql_prepared) if name is None else [name]:
                self._named(each)
                self.ask(f"DEALLOCATE {quote(each)}")
                del self._sql_prepared[each]
            if name is None:
                self.prepared.clear()
        if verb == "DISCARD":
            self.variables.set("all", None)
            for kind in ("view", "table"):
                for (each,) in self.ask(
                    f"SELECT {kind}_name FROM duckdb_{kind}s() WHERE temporary AND NOT internal"
                ):
                    self.ask(f"DROP {kind} {quote('temp', each)}")
        return Result(verb if name is not None else f"{verb} ALL")


def check_room(named: dict[str, Any], what: str) -> None:
    if len(named) >= MOST_NAMED:
        raise Failure(LIMIT, f"a connection may have {MOST_NAMED:,} {what}; close some")
