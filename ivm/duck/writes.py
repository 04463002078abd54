"""Which tables a statement writes, and which of those writes DuckDB refuses on a table with triggers."""

from typing import NamedTuple

from ivm.duck.tokens import Cursor, Path, Token

_BEFORE_A_TABLE = {
    ("merge", "into"): "upsert",
    ("insert", "or", "replace", "into"): "upsert",
    ("insert", "or", "ignore", "into"): "write",
    ("insert", "into"): "write",
    ("update",): "update",
    ("delete", "from"): "write",
    ("truncate", "table"): "write",
    ("truncate",): "write",
    ("copy",): "write",
}
_VERBS = {words[0] for words in _BEFORE_A_TABLE}


class Writes(NamedTuple):
    #: The targets of MERGE, INSERT OR REPLACE, ON CONFLICT DO UPDATE, and of a write that has another in its
    #: WITH clause.
    blocked: tuple[Path, ...] = ()
    #: These are blocked too if a foreign key refers to them.
    updated: tuple[Path, ...] = ()
    tables: tuple[Path, ...] = ()


def find_writes(tokens: list[Token]) -> Writes:
    """A write may stand anywhere: after WITH, EXPLAIN ANALYZE or PREPARE, or inside a CTE."""
    found: list[tuple[str, Path, int]] = []
    depth, in_cte = 0, False
    for position, token in enumerate(tokens):
        depth += (token.text == "(") - (token.text == ")")
        if token.word not in _VERBS:
            continue
        cursor = Cursor(tokens, position)
        if position and tokens[position - 1].word == "do":
            found[-1:] = [("upsert", path, level) for _, path, level in found[-1:]]
            continue
        kind = next((kind for words, kind in _BEFORE_A_TABLE.items() if cursor.accept(*words)), None)
        if kind and not cursor.accept("set") and (path := _table(cursor)):
            found.append((kind, path, depth))
            in_cte |= depth > 0 and tokens[position - 1].text == "("
    return Writes(
        tuple(path for kind, path, level in found if kind == "upsert" or (in_cte and not level)),
        tuple(path for kind, path, _ in found if kind == "update"),
        tuple(path for _, path, _ in found),
    )


def _table(cursor: Cursor) -> Path:
    """A table's name may also be written as a string."""
    token = cursor.peek()
    return (token.text[1:-1].replace("''", "'"),) if token and token.text[0] == "'" else cursor.path()
