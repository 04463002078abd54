"""Takes a user's SQL to DuckDB, with whatever the views need before and after it."""

import re
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import duckdb

from ivm.errors import Error, InputError
from ivm.maintain import reading, schema_changes, statements, upserts
from ivm.maintain.call import Call
from ivm.maintain.directory import Directory
from ivm.maintain.lifecycle import first_line
from ivm.maintain.session import Session
from ivm.quoting import fold, literal
from ivm.statements.commands import (
    Alter,
    Command,
    CreateView,
    Drop,
    DropView,
    ExplainView,
    Other,
    RefreshView,
    parse_command,
)
from ivm.statements.references import spell_out_main
from ivm.statements.tokens import split_script
from ivm.storage.connection import find, place

_ONE_SELECT = re.compile(r"\s*(?:select|from)\b[^;]*+;?\s*", re.IGNORECASE).fullmatch
_ENDINGS = ("commit", "end", "rollback", "abort")
_MAY_END = re.compile(rf"\b(?:{'|'.join(_ENDINGS)})\b", re.IGNORECASE).search
_MAY_EXECUTE = re.compile(r"\bexecute\b", re.IGNORECASE).search
_WRITES = ("insert", "update", "delete", "merge", "copy", "truncate", "with", "explain")
_REMEMBERED_STATEMENTS = 256
_REMEMBERED_LENGTH = 4096

#: DuckDB's errors whose cause is a view, and what to add to them.
_HINTS = {
    r"Table with name log_[0-9a-f]{12} does not exist": (
        "a table of an attached database has a materialized view, and its log is not in the search path; "
        "USE that database, or attach it through ivm"
    ),
    r"not yet supported with REFERENCING|Mixing FOR EACH STATEMENT and FOR EACH ROW": (
        "DuckDB refuses this on a table with statement triggers, as a materialized view has; "
        "create the view WITH (capture = 'diff')"
    ),
}

_parsed: dict[str, list[tuple[str, Command]]] = {}


class Router:
    def __init__(self, session: Session) -> None:
        self._session = session
        #: What PREPARE was given, by name.
        self._prepared: dict[str, Other] = {}

    def run(self, sql: Any, call: Call) -> None:
        text = sql if isinstance(sql, str) else getattr(sql, "query", "")
        try:
            if not self._needs_care(text):
                call.run(sql)
                if not _ONE_SELECT(text):
                    self._session.tidy()
                return
            script = _script(text)
            if not script:
                call.run(sql)
            for position, (statement, command) in enumerate(script, 1):
                own = call if position == len(script) else call.earlier()
                self._statement(
                    statement, command, own, script[position:] if isinstance(command, Drop) else []
                )
        except duckdb.Error as error:
            for pattern, hint in _HINTS.items():
                if re.search(pattern, str(error)):
                    raise Error(f"{hint}. {first_line(error)}") from error
            raise

    def _needs_care(self, sql: str) -> bool:
        session = self._session
        try:
            directory = session.directory
        except duckdb.Error:  # in an aborted transaction, which the first statement may end
            return True
        return bool(
            directory.concerns(sql)
            or (session.shared.watches and not _ONE_SELECT(sql))
            or (session.provisional and _MAY_END(sql))
            or (self._prepared and _MAY_EXECUTE(sql))
        )

    def _statement(self, sql: str, command: Command, call: Call, later: list[tuple[str, Command]]) -> None:
        session = self._session
        if isinstance(command, Other):
            self._other(sql, command, call)
        elif isinstance(command, Alter):
            with call.holding_result(), schema_changes.altering(session, command):
                call.run(sql)
        elif isinstance(command, Drop):
            recreated = {fold(c.subject[-1]) for _, c in later if isinstance(c, Other) and c.subject}
            with call.holding_result(), schema_changes.dropping(session, command, recreated):
                call.run(sql)
        else:
            self._own(command, call)

    def _own(self, command: CreateView | RefreshView | ExplainView | DropView, call: Call) -> None:
        session = self._session
        if call.parameters is not None and len(call.parameters):
            raise InputError("a MATERIALIZED VIEW statement takes no parameters; write the values into it")
        if isinstance(command, ExplainView):
            lines = statements.explain(session, statements.require(session, command.path))
            values = ", ".join(f"({literal(label)}, {literal(text)})" for label, text in lines)
            call.answer(f"SELECT * FROM (VALUES {values}) AS lines(property, value)")
            return
        if isinstance(command, CreateView):
            statements.create(session, command)
        elif isinstance(command, RefreshView):
            statements.refresh(session, statements.require(session, command.path))
        else:
            statements.drop(session, command)
        call.succeed()

    def _other(self, sql: str, command: Other, call: Call) -> None:
        session, verb = self._session, command.verb
        if verb in _ENDINGS:
            try:
                call.run(sql)
            finally:
                session.transaction_ended()
            if session.shared.watches:
                session.notify()
                call.succeed()
            return
        if verb == "prepare":
            self._prepare(sql, command, call)
            return
        if verb in ("execute", "explain") and command.subject:
            command = self._prepared.get(fold(command.subject[-1]), command)

        lazy = call.method == "sql" or bool(command.written)
        runnable = reading.prepare(session, sql, lazy, has_parameters=call.parameters is not None)
        writes = verb == "execute" or (verb in _WRITES and bool(command.written))
        blocked = upserts.blocked(session, command) if writes else []
        notifies = writes and bool(session.shared.watches)
        attached = writes and session.directory.has_attached
        if verb in ("create", "alter", "attach", "detach", "import") or command.copies_database:
            self._redefine(runnable, command, call)
        elif blocked or notifies or attached:
            runnable = self._spelled_out(runnable)
            with call.holding_result():
                with ExitStack() as stack:
                    stack.enter_context(self._reaching_logs(command))
                    if blocked:
                        stack.enter_context(upserts.logged_by_comparison(session, blocked))
                    call.run(runnable)
                session.notify()
        else:
            call.run(runnable)
        if writes:
            session.tidy()

    def _prepare(self, sql: str, command: Other, call: Call) -> None:
        """A prepared statement is bound now and when it runs, and triggers are in the way both times."""
        self._prepared[fold(command.subject[-1]) if command.subject else ""] = command
        sql = self._spelled_out(sql)
        with call.holding_result(), self._reaching_logs(command), ExitStack() as stack:
            if blocked := upserts.blocked(self._session, command):
                stack.enter_context(upserts.logged_by_comparison(self._session, blocked))
            call.run(sql)

    def _spelled_out(self, sql: str) -> str:
        """The statement with names that mean the same while it is reaching logs."""
        con, directory = self._session.con, self._session.directory
        databases = {record.name.key[0] for record in directory.records if directory.has_attached}

        def is_table_of_main(database: str, table: str) -> bool:
            found = find(con, (database, table)) if fold(database) in databases else None
            return found is not None and found.key[:2] == (fold(database), "main")

        return spell_out_main(sql, is_table_of_main) if databases else sql

    def _reaching_logs(self, command: Other) -> AbstractContextManager[None]:
        session = self._session
        tables = (find(session.con, path) for path in command.written if session.directory.has_attached)
        return session.reaching_logs({table.database for table in tables if table is not None})

    def _redefine(self, sql: str, command: Other, call: Call) -> None:
        """Run a statement that may bring in views, or replace what one needs."""
        session = self._session
        if command.replaces_view:
            schema_changes.refuse_if_materialized(session, place(session.con, command.replaces_view))
        if command.subject and not session.directory.is_needed(command.subject[-1]):
            call.run(sql)
            return
        with call.holding_result():
            call.run(sql)
            Directory.outdate_all()
            session.repair_all()
            session.notify()


def _script(sql: str) -> list[tuple[str, Command]]:
    if (script := _parsed.get(sql)) is None:
        script = [(statement, parse_command(statement)) for statement in split_script(sql)]
        if len(sql) <= _REMEMBERED_LENGTH:
            if len(_parsed) >= _REMEMBERED_STATEMENTS:
                _parsed.clear()
            _parsed[sql] = script
    return script
