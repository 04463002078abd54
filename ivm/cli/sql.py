"""`ivm sql`: scripts and single statements. The interactive part is in shell.py."""

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import duckdb

from ivm.cli.messages import counted, explain, note, say
from ivm.cli.opening import cluster_at, open_database
from ivm.cli.results import print_relation
from ivm.errors import Error, InputError
from ivm.sources.batch import Options
from ivm.sources.inputs import Input
from ivm.sources.text import decoded
from ivm.statements import split_script
from ivm.statements.tokens import tokenize
from ivm.storage.connection import open_transaction

if TYPE_CHECKING:
    from ivm.database import Database

#: How DuckDB answers a statement that has no result. The last is for a write to a table with triggers.
_STATUS_COLUMNS = (["Success"], ["Count"], ["count_star()"])
_QUERIES = {"select", "from", "(", "table", "values", "execute", "call"}
_WRITES = {"insert", "update", "delete", "merge"}


def sql(
    database: str,
    commands: Sequence[str],
    files: Sequence[str],
    format: str,
    *,
    timer: bool,
    read_only: bool,
    scheduler: str | None,
) -> None:
    is_shell = not commands and not files and sys.stdin.isatty()
    if not (commands or files or is_shell):
        files = ["-"]
    scripts: list[tuple[str, str | None]] = [
        *map(read_script, files),
        *((command, None) for command in commands),
    ]
    with (
        cluster_at(scheduler) as cluster,
        open_database(database, cluster, create=not read_only, read_only=read_only) as db,
    ):
        session = Session(db, format, timer or is_shell)
        if is_shell:
            from ivm.cli.shell import shell

            shell(session, database)
        for script, name in scripts:
            session.run(script, name)
        if session.in_transaction():
            note("the transaction was not committed, so it is rolled back")


def read_script(file: str) -> tuple[str, str]:
    """Its text and its name."""
    with Input(file) as source:
        return decoded(source.chunks(), source.name, Options(note=note)), source.name


@dataclass
class Session:
    db: "Database"
    format: str
    timer: bool

    def run(self, script: str, name: str | None = None) -> None:
        """Run the statements in order, and stop at the first that fails. `name` is that of their file."""
        try:
            script.encode()
        except UnicodeEncodeError:
            raise InputError("the SQL is not valid text; write it in UTF-8") from None
        position = 0
        for statement in split_script(script):
            position = script.find(statement, position)
            try:
                self._run_one(statement)
            except BrokenPipeError:
                raise
            except Exception as error:
                if name is None or (cause := explain(error)) is None:
                    raise
                comments = statement.encode()[: tokenize(statement)[0].start]
                line = 1 + script.count("\n", 0, position) + comments.count(b"\n")
                raise Error(f"{name}, line {line}: {cause}") from error
            position += len(statement)

    def in_transaction(self) -> bool:
        try:
            return open_transaction(self.db.duckdb) is not None
        except duckdb.TransactionException:  # it is open, and aborted
            return True

    def _run_one(self, statement: str) -> None:
        started = time.perf_counter()
        relation, changed = self.db.sql(statement), ""
        if relation is not None and relation.columns in _STATUS_COLUMNS and not _is_query(statement):
            changed = "".join(f"{counted(rows, 'row')}, " for (rows,) in relation.fetchall())
        elif relation is not None:
            print_relation(relation, self.format)
        if self.timer:
            seconds = time.perf_counter() - started
            say(changed + (f"{seconds * 1000:.1f} ms" if seconds < 1 else f"{seconds:.2f} s"))


def _is_query(statement: str) -> bool:
    words = [token.word for token in tokenize(statement)]
    if words[0] == "with":
        return _WRITES.isdisjoint(words) or "returning" in words
    return words[0] in _QUERIES or "returning" in words
