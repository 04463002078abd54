"""The interactive shell of `ivm sql`."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ivm.cli.messages import explain, fail, say
from ivm.cli.scripts import Runner, read_script
from ivm.cli.status import print_views
from ivm.clients import in_transaction, is_complete, is_interrupt, tokenize
from ivm.errors import InputError

_HISTORY_LENGTH = 1000
_FORMATS = ("table", "csv", "spreadsheet", "json")
_HELP = """\
End a statement with a semicolon; it may take several lines. Besides DuckDB's SQL:
  CREATE MATERIALIZED VIEW v AS SELECT count(*) FROM ...;
  EXPLAIN MATERIALIZED VIEW v;    REFRESH MATERIALIZED VIEW v;    DROP MATERIALIZED VIEW v;

.views                   the materialized views and their values
.tables                  the tables and their columns
.read FILE               run a script
.format NAME             how to print results: table, csv, spreadsheet or json
.timer on|off            whether to say how long each statement took
.quit                    leave, as Ctrl-D does; Ctrl-C drops a line or stops a query"""
_TABLES = """
    SELECT if(schema_name = 'main', '', schema_name || '.') || table_name AS "table",
           string_agg(column_name || ' ' || data_type, ', ' ORDER BY column_index) AS columns
    FROM system.main.duckdb_columns()
    JOIN system.main.duckdb_tables() USING (database_name, schema_name, table_name)
    WHERE database_name = current_database() AND schema_name <> '_ivm' GROUP BY 1 ORDER BY 1"""


def shell(runner: Runner, database: str) -> None:
    place = "a database in memory" if database == ":memory:" else database
    say(f"ivm, on {place}. End statements with a semicolon; .help tells more, and Ctrl-D leaves.")
    with _line_editing() as readline:
        while True:
            try:
                entry = _read_entry("ivm*> " if in_transaction(runner.db) else "ivm> ")
                if readline is not None and entry.strip():
                    readline.add_history(_on_one_line(entry))
                if entry.strip().rstrip(";").lower() in (".quit", ".exit", "quit", "exit", "\\q"):
                    return
                if entry.lstrip().startswith("."):
                    _dot_command(runner, *entry.strip().rstrip(";").split(maxsplit=1))
                else:
                    runner.run(entry)
            except EOFError:
                print()
                return
            except (KeyboardInterrupt, Exception) as error:
                if is_interrupt(error):
                    print()
                elif (cause := explain(error)) is None:
                    traceback.print_exc()  # a bug, but the database may be in memory only
                else:
                    fail(cause)


def _read_entry(prompt: str) -> str:
    entry = input(prompt)
    if entry.lstrip().startswith(".") or entry.strip().lower() in ("quit", "exit", "\\q"):
        return entry
    if entry.strip().lower() in ("help", "?"):
        return ".help"
    entry = entry.encode(errors="replace").decode()
    while tokenize(entry) and not is_complete(entry):
        entry += "\n" + input("...> ".rjust(len(prompt))).encode(errors="replace").decode()
    return entry


def _on_one_line(entry: str) -> str:
    """A history file has a line for each entry, so a statement's comments and line breaks go."""
    if "\n" not in entry:
        return entry
    line, end = "", 0
    for token in tokenize(entry):
        line += " " * (bool(line) and token.start > end) + token.text
        end = token.end
    return line


def _dot_command(runner: Runner, command: str, argument: str = "") -> None:
    if command == ".help":
        print(_HELP)
    elif command == ".views":
        print_views(runner.db, runner.format, verify=False)
    elif command == ".tables":
        Runner(runner.db, runner.format, timer=False).run(_TABLES)
    elif command == ".read" and argument:
        runner.run(*read_script(str(Path(argument.strip("'\"")).expanduser())))
    elif command in (".format", ".mode") and argument in _FORMATS:
        runner.format = argument
    elif command == ".timer" and argument in ("on", "off"):
        runner.timer = argument == "on"
    else:
        raise InputError(f"{f'{command} {argument}'.strip()} is not understood; .help lists the commands")


@contextmanager
def _line_editing() -> Iterator[Any]:
    """Python's readline, where there is one, with the history of earlier runs."""
    try:
        import readline
    except ImportError:
        yield None
        return
    history = Path(os.environ.get("IVM_HISTORY") or Path.home() / ".ivm_history")
    readline.set_auto_history(False)
    readline.set_history_length(_HISTORY_LENGTH)
    with suppress(OSError):
        readline.read_history_file(history)
    try:
        yield readline
    finally:
        with suppress(OSError):
            history.touch(mode=0o600)  # statements may hold secrets
            readline.write_history_file(history)
