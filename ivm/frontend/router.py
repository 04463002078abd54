"""Takes a user's SQL to DuckDB, with whatever the views need before and after it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import duckdb

from ivm.duck import messages
from ivm.duck.call import Call
from ivm.duck.names import Name, find, place
from ivm.duck.references import spell_out_main
from ivm.duck.tokens import Path, split_script
from ivm.engine import macro, upserts
from ivm.engine.session import Session
from ivm.errors import Error, InputError, first_line
from ivm.frontend import commands, sources, statements
from ivm.frontend.commands import Alter, Command, Drop, Other, SourceCommand, ViewCommand, parse_command
from ivm.frontend.memo import Memo
from ivm.frontend.queries import Queries
from ivm.frontend.schema_changes import SchemaChanges
from ivm.frontend.upserts import run_by_key
from ivm.quoting import fold, literal

_ONE_SELECT = re.compile(r"\s*(?:select|from)\b[^;]*+;?\s*", re.IGNORECASE).fullmatch
_ENDINGS = ("commit", "end", "rollback", "abort")
_MAY_END = re.compile(rf"\b(?:{'|'.join(_ENDINGS)})\b", re.IGNORECASE).search
_MAY_EXECUTE = re.compile(r"\bexecute\b", re.IGNORECASE).search
_WRITES = ("insert", "update", "delete", "merge", "copy", "truncate", "with", "explain")

Script = list[tuple[str, Command]]


class Router:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._queries = Queries(session)
        self._schema = SchemaChanges(session)
        self._scripts: Memo[Script] = Memo()
        #: What PREPARE was given, by name.
        self._prepared: dict[str, Other] = {}

    def run(self, sql: Any, call: Call) -> None:
        text = sql if isinstance(sql, str) else getattr(sql, "query", "")
        try:
            if not self._concerns_views(text):
                call.run(sql)
                if not _ONE_SELECT(text):
                    self._session.refresh_long_logs()
                return
            script = self._scripts.get(text, _parse)
            if not script:
                call.run(sql)
            for position, (statement, command) in enumerate(script, 1):
                own = call if position == len(script) else call.earlier()
                later = _filled(script[position:]) if isinstance(command, Drop | Alter) else []
                self._statement(statement, command, own, later)
        except duckdb.Error as error:
            if hint := self._hint(str(error)):
                raise Error(f"{hint}. {first_line(error)}") from error
            raise
        finally:
            self._schema.script_ended()

    @contextmanager
    def ending_transaction(self, commits: bool) -> Iterator[None]:
        if commits:
            self._schema.check_commit()
        try:
            yield
        finally:
            self._schema.enter(None)
            self._session.transaction_ended()

    def _hint(self, message: str) -> str | None:
        """What to add to one of DuckDB's errors, if a view is its cause."""
        if messages.is_missing_log(message):
            return (
                "a table of an attached database has a materialized view, and its log is not in the search "
                "path; USE that database, or attach it through ivm"
            )
        if messages.is_refused_by_triggers(message) and self._session.may_have_triggers():
            return (
                "DuckDB refuses this on a table with statement triggers, as a materialized view has; "
                "create the view WITH (capture = 'diff')"
            )
        return None

    def _concerns_views(self, sql: str) -> bool:
        session = self._session
        try:
            directory = session.directory
        except duckdb.Error:  # in an aborted transaction, which the first statement may end
            return True
        return bool(
            directory.concerns(sql)
            or (session.engine.writers_refresh and not _ONE_SELECT(sql))
            or self._schema.renames
            or self._schema.broken
            or (session.saw_uncommitted and _MAY_END(sql))
            or (self._prepared and _MAY_EXECUTE(sql))
        )

    def _statement(self, sql: str, command: Command, call: Call, later: list[Path]) -> None:
        session = self._session
        if isinstance(command, Other):
            self._other(sql, command, call)
        elif isinstance(command, Alter):
            if command.new_name and not command.column and statements.lookup(session, command.path):
                self._own(commands.RenameView(command.path, command.new_name), call)
                return
            with call.holding_result():
                with self._schema.altering(command, later):
                    call.run(sql)
                session.notify()
        elif isinstance(command, Drop):
            with call.holding_result(), self._schema.dropping(command, later):
                call.run(sql)
        else:
            self._own(command, call)

    def _own(self, command: ViewCommand | SourceCommand, call: Call) -> None:
        session = self._session
        if call.parameters is not None and len(call.parameters):
            kind = "SOURCE" if isinstance(command, SourceCommand) else "MATERIALIZED VIEW"
            raise InputError(f"a {kind} statement takes no parameters; write the values into it")
        if isinstance(command, commands.ExplainView):
            lines = statements.explain(session, statements.require(session, command.path))
            values = ", ".join(f"({literal(label)}, {literal(text)})" for label, text in lines)
            call.answer(f"SELECT * FROM (VALUES {values}) AS lines(property, value)")
            return
        if isinstance(command, commands.CreateView):
            statements.create(session, command)
        elif isinstance(command, commands.RefreshView):
            statements.refresh(session, statements.require(session, command.path))
        elif isinstance(command, commands.CreateSource):
            sources.create(session, command)
        elif isinstance(command, commands.DropSource):
            sources.drop(session, command)
        elif isinstance(command, commands.RenameView):
            statements.rename(session, command)
        else:
            statements.drop(session, command)
        call.succeed()

    def _other(self, sql: str, command: Other, call: Call) -> None:
        session, verb = self._session, command.verb
        if verb in _ENDINGS:
            with self.ending_transaction(commits=verb in ("commit", "end")):
                call.run(sql)
            if session.engine.writers_refresh:
                session.notify()
                call.succeed()
            return
        if verb == "prepare":
            # It is bound now and when it runs, and triggers are in the way both times.
            self._prepared[fold(command.subject[-1]) if command.subject else ""] = command
            with call.holding_result():
                self._write(sql, command, call, upserts.blocked(session, command.writes))
            return
        if verb in ("execute", "explain") and command.subject:
            command = self._prepared.get(fold(command.subject[-1]), command)

        lazy = call.method == "sql" or bool(command.writes.tables)
        runnable = self._queries.prepare(sql, lazy, has_parameters=call.parameters is not None)
        writes = verb == "execute" or (verb in _WRITES and bool(command.writes.tables))
        blocked = upserts.blocked(session, command.writes) if writes else []
        notifies = writes and session.engine.writers_refresh
        attached = writes and session.directory.has_attached
        if verb in ("create", "alter", "attach", "detach", "import") or command.copies_database:
            self._redefine(runnable, command, call)
        elif blocked or notifies or attached:
            with call.holding_result():
                self._write(runnable, command, call, blocked)
                session.notify()
        else:
            call.run(runnable)
        if writes:
            session.refresh_long_logs()

    def _write(self, sql: str, command: Other, call: Call, blocked: list[Name]) -> None:
        """Run a write with attached databases' logs in the search path, and no triggers that block it."""
        session = self._session
        sql = self._spelled_out(sql)
        tables = (find(session.con, path) for path in command.writes.tables if session.directory.has_attached)
        is_alone = command.verb == "insert" and len(blocked) == len(command.writes.tables) == 1
        with session.reaching_logs({table.database for table in tables if table is not None}):
            if not (is_alone and run_by_key(session, sql, call, blocked[0])):
                with upserts.logged_by_comparison(session, blocked) if blocked else nullcontext():
                    call.run(sql)

    def _spelled_out(self, sql: str) -> str:
        """The statement with names that keep their meaning under `Session.reaching_logs`."""
        con, directory = self._session.con, self._session.directory
        databases = {record.name.key[0] for record in directory.records if directory.has_attached}

        def is_table_of_main(database: str, table: str) -> bool:
            found = find(con, (database, table)) if fold(database) in databases else None
            return found is not None and found.key[:2] == (fold(database), "main")

        return spell_out_main(sql, is_table_of_main) if databases else sql

    def _redefine(self, sql: str, command: Other, call: Call) -> None:
        """Run a statement that may bring in views, or replace what one needs."""
        session = self._session
        if command.replaces_view and command.subject:
            self._schema.refuse_if_materialized(place(session.con, command.subject))
        if command.subject and macro.is_in_plain_view(sql):
            macro.store_if_used(session.con, place(session.con, command.subject).database, sql)
        awaited = bool(command.subject and self._schema.renames)
        is_unrelated = command.subject and not session.directory.is_dependency(command.subject[-1])
        if is_unrelated and not awaited and not command.writes.tables:
            call.run(sql)
            return
        with call.holding_result():
            with self._schema.creating(command.subject) if awaited else nullcontext():
                call.run(sql)
            session.catalog_changed()
            session.repair_all()
            session.notify()


def _filled(script: Script) -> list[Path]:
    """The names that a script creates, or renames something to."""
    created = [c.subject for _, c in script if isinstance(c, Other) and c.verb == "create" and c.subject]
    renames = [c for _, c in script if isinstance(c, Alter) and not c.column]
    return created + [(*c.path[:-1], c.new_name) for c in renames if c.new_name]


def _parse(sql: str) -> Script:
    return [(statement, parse_command(statement)) for statement in split_script(sql)]
