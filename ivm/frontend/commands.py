"""Recognises the statements of ours, and those of DuckDB's that capture has to take part in."""

from dataclasses import dataclass, field
from typing import Literal, NoReturn

from ivm.duck.tokens import Cursor, Path, Token, tokenize
from ivm.duck.writes import Writes, find_writes
from ivm.errors import InputError


@dataclass(frozen=True)
class CreateView:
    path: Path
    select: str
    options: tuple[tuple[str, object], ...] = ()
    if_exists: Literal["fail", "replace", "keep"] = "fail"


@dataclass(frozen=True)
class RefreshView:
    path: Path


@dataclass(frozen=True)
class ExplainView:
    path: Path


@dataclass(frozen=True)
class DropView:
    path: Path
    missing_ok: bool = False
    cascade: bool = False


@dataclass(frozen=True)
class RenameView:
    path: Path
    new_name: str
    missing_ok: bool = False


@dataclass(frozen=True)
class CreateSource:
    name: str
    options: tuple[tuple[str, object], ...]
    exists_ok: bool = False


@dataclass(frozen=True)
class DropSource:
    name: str
    missing_ok: bool = False


@dataclass(frozen=True)
class Alter:
    """ALTER TABLE or VIEW. `column` is the one that is dropped, retyped or renamed."""

    path: Path
    action: Literal["drop", "retype", "rename", "other"]
    column: str | None = None
    new_name: str | None = None


@dataclass(frozen=True)
class Drop:
    """DROP of something that a view may be, or may need."""

    kind: str
    paths: tuple[Path, ...]
    cascade: bool


@dataclass(frozen=True)
class Other:
    """Any other statement."""

    #: Its first word.
    verb: str
    writes: Writes = field(default_factory=Writes)
    #: What CREATE TABLE, VIEW or MACRO makes, or the name in PREPARE and EXECUTE.
    subject: Path = ()
    copies_database: bool = False
    #: Whether it is CREATE OR REPLACE VIEW.
    replaces_view: bool = False


ViewCommand = CreateView | RefreshView | ExplainView | DropView | RenameView
SourceCommand = CreateSource | DropSource
Command = ViewCommand | SourceCommand | Alter | Drop | Other


def parse_command(sql: str) -> Command:
    """What one statement does."""
    tokens = tokenize(sql)
    cursor = Cursor(tokens)
    if cursor.accept("create", "materialized", "view"):
        return _create(sql, cursor, replace=False)
    if cursor.accept("create", "or", "replace", "materialized", "view"):
        return _create(sql, cursor, replace=True)
    if cursor.accept("refresh", "materialized", "view"):
        return RefreshView(_last_name(cursor))
    if cursor.accept("explain", "materialized", "view"):
        return ExplainView(_last_name(cursor))
    if cursor.accept("drop", "materialized", "view"):
        missing_ok = cursor.accept("if", "exists")
        path, cascade = _name(cursor), cursor.accept("cascade")
        _end(cursor, *["restrict"] * (not cascade))
        return DropView(path, missing_ok, cascade)
    if cursor.accept("alter", "materialized", "view"):
        missing_ok, path = cursor.accept("if", "exists"), _name(cursor)
        if not cursor.accept("rename", "to"):
            _expected("RENAME TO", cursor)
        if len(new := _last_name(cursor)) > 1:
            raise InputError("RENAME TO takes a name without a schema: a view stays in its own")
        return RenameView(path, new[0], missing_ok)
    if cursor.accept("create", "source") or cursor.accept("drop", "source"):
        return _source(cursor)
    if cursor.accept("alter", "table") or cursor.accept("alter", "view"):
        return _alter(cursor)
    for kind in ("table", "view", "schema", "macro", "function"):
        if cursor.accept("drop", kind):
            cursor.accept("if", "exists")
            return Drop(kind, cursor.paths(), cursor.accept("cascade"))
    return _other(tokens)


def _create(sql: str, cursor: Cursor, replace: bool) -> CreateView:
    keep = cursor.accept("if", "not", "exists")
    if keep and replace:
        raise InputError("CREATE MATERIALIZED VIEW takes OR REPLACE or IF NOT EXISTS, not both")
    path = _name(cursor)
    options = _options(cursor) if cursor.accept("with") else ()
    if not cursor.accept("as"):
        _expected("AS SELECT ...", cursor)
    first = cursor.peek() or _expected("a SELECT", cursor)
    select = sql.encode()[first.start : cursor.tokens[-1].end].decode()
    return CreateView(path, select, options, "replace" if replace else "keep" if keep else "fail")


def _source(cursor: Cursor) -> SourceCommand:
    creates = cursor.tokens[0].word == "create"
    is_lenient = cursor.accept("if", *["not"] * creates, "exists")
    path = cursor.path()
    if len(path) != 1 or not path[0]:
        _expected("the source's name, without a schema", cursor)
    if creates and not cursor.accept("with"):
        _expected("WITH (type = ...)", cursor)
    command = (
        CreateSource(path[0], _options(cursor), is_lenient) if creates else DropSource(path[0], is_lenient)
    )
    return command if cursor.peek() is None else _expected("the end of the statement", cursor)


def _options(cursor: Cursor) -> tuple[tuple[str, object], ...]:
    if not cursor.accept("("):
        _expected("( after WITH", cursor)
    options: dict[str, object] = {}
    while True:
        name = ".".join(cursor.path() or _expected("an option's name", cursor)).lower()
        if name in options:
            raise InputError(f"the option {name} is given twice")
        if not cursor.accept("="):
            _expected(f"= after {name}", cursor)
        options[name] = _value(cursor)
        if cursor.accept(")"):
            return tuple(options.items())
        if not cursor.accept(","):
            _expected(", or )", cursor)


def _value(cursor: Cursor) -> object:
    sign = -1 if cursor.accept("-") else 1
    token = cursor.peek() or _expected("a value", cursor)
    value: object
    if token.text.startswith("'"):
        value = token.text[1:-1].replace("''", "'")
    elif token.is_name:
        value = token.name
    else:
        try:
            value = sign * (int(token.text) if token.text.isdigit() else float(token.text))
        except ValueError:
            _expected("a number or a quoted value", cursor)
    cursor.position += 1
    return value


def _name(cursor: Cursor) -> Path:
    path = cursor.path()
    return path if 0 < len(path) <= 3 and all(path) else _expected("the view's name", cursor)


def _last_name(cursor: Cursor) -> Path:
    path = _name(cursor)
    _end(cursor)
    return path


def _end(cursor: Cursor, *optional_words: str) -> None:
    any(cursor.accept(word) for word in optional_words)
    if cursor.peek() is not None:
        _expected("the end of the statement", cursor)


def _expected(what: str, cursor: Cursor) -> NoReturn:
    token = cursor.peek()
    found = "its end" if token is None else token.text[:40]
    kind = "SOURCE" if cursor.tokens[1].word == "source" else "MATERIALIZED VIEW"
    if kind == "SOURCE" and found.startswith("'"):
        found = "a string"  # which may be a secret
    raise InputError(f"syntax error in a {kind} statement: expected {what}, found {found}")


def _alter(cursor: Cursor) -> Alter:
    cursor.accept("if", "exists")
    path = cursor.path()
    if cursor.accept("rename", "to"):
        return Alter(path, "rename", None, _first(cursor))
    if cursor.accept("rename"):
        cursor.accept("column")
        column = cursor.path()
        if len(column) == 1 and cursor.accept("to"):
            return Alter(path, "rename", column[0], _first(cursor))
    elif cursor.accept("drop") and not cursor.accept("constraint"):
        cursor.accept("column")
        cursor.accept("if", "exists")
        if len(column := cursor.path()) == 1:  # and not a field of it
            return Alter(path, "drop", column[0])
    elif cursor.accept("alter"):
        cursor.accept("column")
        name = _first(cursor)
        if cursor.accept("type") or cursor.accept("set", "data", "type"):
            return Alter(path, "retype", name)
    return Alter(path, "other")


def _first(cursor: Cursor) -> str:
    return next(iter(cursor.path()), "")


def _other(tokens: list[Token]) -> Other:
    verb = tokens[0].word if tokens else ""
    cursor = Cursor(tokens, 1)
    if verb == "create":
        replaces, is_view = cursor.accept("or", "replace"), cursor.accept("view")
        if not (is_view or cursor.accept("table") or cursor.accept("macro") or cursor.accept("function")):
            return Other(verb)
        cursor.accept("if", "not", "exists")
        subject = cursor.path()
        return Other(verb, find_writes(tokens), subject, replaces_view=replaces and is_view)
    if verb == "copy" and cursor.accept("from", "database"):
        return Other(verb, copies_database=True)
    if verb == "explain":
        cursor.accept("analyze")
    has_subject = verb in ("prepare", "execute") or (verb == "explain" and cursor.accept("execute"))
    return Other(verb, find_writes(tokens), cursor.path() if has_subject else ())
