"""Runs SQL statements one by one and prints their results, for `ivm sql` and its shell."""

import time
from dataclasses import dataclass

from ivm.cli.messages import counted, explain, note, say
from ivm.cli.results import print_relation
from ivm.clients import STATUS_COLUMNS, is_query, split_script, tokenize
from ivm.database import Database
from ivm.errors import Error, InputError
from ivm.sources.files.batch import Options
from ivm.sources.files.inputs import Input
from ivm.sources.files.text import decoded


def read_script(file: str) -> tuple[str, str]:
    """Its text and its name."""
    with Input(file) as source:
        return decoded(source.chunks(), source.name, Options(note=note)), source.name


@dataclass
class Runner:
    db: Database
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

    def _run_one(self, statement: str) -> None:
        started = time.perf_counter()
        relation, changed = self.db.sql(statement), ""
        if relation is not None and relation.columns in STATUS_COLUMNS and not is_query(statement):
            changed = "".join(f"{counted(rows, 'row')}, " for (rows,) in relation.fetchall())
        elif relation is not None:
            print_relation(relation, self.format)
        if self.timer:
            seconds = time.perf_counter() - started
            say(changed + (f"{seconds * 1000:.1f} ms" if seconds < 1 else f"{seconds:.2f} s"))
