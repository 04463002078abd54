"""What a client may not do.

DuckDB's sandbox keeps clients from files, extensions, settings and Python's variables. It leaves open the
database's own files, ATTACH, and functions that take pointers or run text as SQL. So each statement's tokens
are checked too, against lists of what is allowed. `reader` also runs in read-only transactions.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from ivm.clients import Cursor, Token, tokenize
from ivm.database import Database
from ivm.errors import shown
from ivm.quoting import fold, literal
from ivm.server.options import Options
from ivm.server.sqlstate import FORBIDDEN, SYNTAX, Failure

QUERIES = {
    *("select", "from", "with", "(", "values", "table", "show", "describe", "desc", "summarize"),
    *("pivot", "unpivot", "pivot_wider", "pivot_longer", "call", "pragma", "explain"),
}
WRITES = {"insert", "update", "delete", "merge", "truncate"}
DEFINITIONS = {"create", "alter", "drop"}
_UPKEEP = {"refresh", "comment", "analyze", "analyse", "vacuum", "checkpoint", "export"}
_FORBIDDEN = {
    "attach",
    "detach",
    "install",
    "load",
    "import",
    "force",
    "connect",
    "disconnect",
    "set",
    "reset",
}
MODIFIERS = {"or", "replace", "temp", "temporary", "local", "unique", "recursive"}
_OBJECTS = {
    *("table", "view", "materialized", "macro", "function", "schema", "sequence", "type", "index"),
    *("trigger", "source"),
}
_PRAGMAS = {
    *("collations", "database_list", "database_size", "functions", "platform", "show", "show_databases"),
    *("show_tables", "show_tables_expanded", "table_info", "version"),
}
_HARMLESS = re.compile(
    "range|generate_series|unnest|repeat|repeat_row|summary|histogram|histogram_values|query_table|json_each"
    "|json_tree|icu_calendar_names|pg_timezone_names|test_all_types"
    "|pragma_(collations|database_size|platform|show|table_info|version)"
    "|duckdb_(columns|constraints|databases|dependencies|functions|indexes|keywords|memory|schemas|sequences"
    "|settings|tables|triggers|types|variables|views)"
).fullmatch
_READS_FILES = re.compile(r"read_(?!duckdb|single)\w+|parquet_\w+|sniff_csv|glob").fullmatch
#: Of a file that is written. Others, such as FILENAME_PATTERN, could lead out of the folder.
_WRITING_OPTIONS = {
    *("format", "header", "delimiter", "delim", "sep", "quote", "escape", "null", "nullstr", "force_quote"),
    *("dateformat", "timestampformat", "array", "compression", "compression_level", "row_group_size"),
}
_NOT_ASCII = re.compile(rb"[\x80-\xff]+")
_OWN_SCHEMA = "_ivm"


class Guard:
    def __init__(self, db: Database, options: Options) -> None:
        """Lock the database's settings for good."""
        self._folders = options.folders
        self._allows_sources = options.allow_sources
        listed = "SELECT function_name FROM duckdb_functions() WHERE function_type = 'table'"
        self._watched = {name for (name,) in db.duckdb.execute(listed).fetchall() if not _HARMLESS(name)}
        folders = ", ".join(literal(str(folder)) for folder in options.folders)
        db.duckdb.execute(f"""
            SET GLOBAL python_enable_replacements = false;
            SET GLOBAL autoinstall_known_extensions = false;
            SET GLOBAL autoload_known_extensions = false;
            SET GLOBAL allowed_directories = [{folders}];
            SET GLOBAL allowed_configs = ['TimeZone', 'search_path', 'schema',
                'enable_optimizer', 'dynamic_or_filter_threshold'];
            SET GLOBAL enable_external_access = false;
            SET GLOBAL lock_configuration = true""")

    def check_words(self, tokens: list[Token]) -> None:
        """What no statement may hold, wherever in it."""
        for at, token in enumerate(tokens):
            if not token.is_name:
                continue
            name, rest = fold(token.name), Cursor(tokens, at + 1)
            if name == _OWN_SCHEMA:
                refuse(f"the schema {_OWN_SCHEMA} is the server's own")
            elif token.word == "copy" and at and _is_inner_copy(tokens[at + 1 :]):
                refuse("COPY must be a statement of its own")
            elif name in self._watched and rest.accept("(") and not _is_new_table(tokens, at):
                if not _READS_FILES(name):
                    refuse(f"the function {name} is not open to clients")
                self._check_paths(rest)

    def check_verb(self, tokens: list[Token], may_write: bool) -> None:
        """For a statement that goes to DuckDB."""
        verb, cursor = tokens[0].word, Cursor(tokens, 1)
        if verb in _FORBIDDEN or (
            verb == "update" and cursor.accept("extensions") and not _has(tokens, "set")
        ):
            refuse(f"{verb.upper()} is not open to clients")
        if verb not in QUERIES | WRITES | DEFINITIONS | _UPKEEP:
            raise Failure(SYNTAX, f"syntax error at or near {shown(tokens[0].text)}")
        if verb not in QUERIES:
            self.check_writer(verb, may_write)
        if verb == "pragma" and (fold("".join(cursor.path())) not in _PRAGMAS or _has(tokens, "=")):
            refuse("this PRAGMA is not open to clients")
        elif verb in DEFINITIONS:
            kind = next((token.word for token in tokens[1:] if token.word not in MODIFIERS), "")
            if kind not in _OBJECTS:
                refuse(f"{verb.upper()} {kind.upper()} is not open to clients")
            if kind == "source" and verb != "drop" and not self._allows_sources:
                refuse(
                    "a source reaches out from the server, so creating one needs `ivm serve --allow-sources`"
                )
            for at, token in enumerate(tokens if kind == "source" else ()):
                if fold(token.name) == "path" and (rest := Cursor(tokens, at + 1)).accept("="):
                    self._check_path(rest)
        elif verb == "export":
            cursor.accept("database")
            self.check_file(cursor, is_written=True)

    def check_writer(self, verb: str, may_write: bool) -> None:
        if not may_write:
            refuse(f"the user reader may not {verb.upper()}; connect as ivm")

    def check_file(self, cursor: Cursor, is_written: bool) -> None:
        """The file of a COPY or an EXPORT, and the options after it."""
        self._check_path(cursor)
        cursor.accept("with")
        if cursor.peek() is not None and not cursor.accept("("):
            refuse("a file's name must be one string, and its options must be in parentheses")
        depth = 0
        for at in range(cursor.position, len(cursor.tokens) if is_written else 0):
            token, starts = cursor.tokens[at], not depth and cursor.tokens[at - 1].text in "(,"
            depth += (token.text == "(") - (token.text == ")")
            if starts and token.word not in _WRITING_OPTIONS:
                refuse(f"the option {token.text} is not open to clients")

    def check_path(self, text: str) -> None:
        path = Path(text)
        is_plain = path.is_absolute() and ".." not in path.parts and "\\" not in text
        if not (is_plain and any(path.resolve().is_relative_to(folder) for folder in self._folders)):
            refuse(
                f"{shown(text)} is not a full path within a folder that `ivm serve --allow-folder` names; "
                "psql's \\copy reads and writes files of your own"
            )

    def _check_paths(self, cursor: Cursor) -> None:
        is_list = cursor.accept("[")
        self._check_path(cursor)
        while is_list and cursor.accept(","):
            self._check_path(cursor)
        if (is_list and not cursor.accept("]")) or not (cursor.accept(")") or cursor.accept(",")):
            refuse("a file's name must be one string")

    def _check_path(self, cursor: Cursor) -> None:
        if (path := string(cursor)) is None:
            refuse("a file's name must be one string")
        self.check_path(path)


def with_plain_spaces(sql: str) -> str:
    """Between tokens only ASCII is left, so that DuckDB's parser cannot find other tokens than we checked."""
    if sql.isascii():
        return sql
    data, pieces, end = sql.encode(), [], 0
    for token in tokenize(sql):
        pieces += [_NOT_ASCII.sub(b" ", data[end : token.start]), data[token.start : token.end]]
        end = token.end
    return b"".join(pieces).decode()


def string(cursor: Cursor) -> str | None:
    """Step over a plain string constant."""
    token = cursor.peek()
    if token is None or len(token.text) < 2 or token.text[0] + token.text[-1] != "''":
        return None
    cursor.position += 1
    return token.text[1:-1].replace("''", "'")


def refuse(cause: str) -> NoReturn:
    raise Failure(FORBIDDEN, f"permission denied: {cause}")


def _has(tokens: Sequence[Token], word: str) -> bool:
    return any(token.word == word for token in tokens)


def _is_inner_copy(after: Sequence[Token]) -> bool:
    """DuckDB runs COPY ... TO within WITH, EXPLAIN and PREPARE. A column may also be called copy."""
    return _has(after[1:], "to")


def _is_new_table(tokens: Sequence[Token], at: int) -> bool:
    """Whether the name is the table of INSERT INTO or CREATE TABLE, before its columns."""
    before = [token.word for token in tokens[: min(at, 9)] if token.word not in MODIFIERS]
    return before in (["insert", "into"], ["create", "table"], ["create", "table", "if", "not", "exists"])
