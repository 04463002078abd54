"""PostgreSQL's catalog, as far as psql, SQLAlchemy and JDBC read it.

DuckDB's own pg_catalog lacks much of it, and knows nothing of materialized views. So a query gets the tables
of catalog.sql that it needs in its WITH clause, and the functions there written out. Nothing is
stored in the database.
"""

import re
from collections.abc import Sequence
from importlib import metadata, resources

import duckdb

from ivm.clients import Token, full_name, tokenize
from ivm.database import Database
from ivm.quoting import literal
from ivm.server import types
from ivm.server.sqlstate import SYNTAX, Failure

POSTGRES_VERSION = "15.0"

_SQL_NAMES = {
    "bool": "boolean", "int2": "smallint", "int4": "integer", "int8": "bigint", "float4": "real",
    "float8": "double precision", "varchar": "character varying", "bpchar": "character",
    "time": "time without time zone", "timetz": "time with time zone",
    "timestamp": "timestamp without time zone", "timestamptz": "timestamp with time zone",
}  # fmt: skip
#: PostgreSQL's spellings and DuckDB's, on words with a space between them. `'3'` is the fourth quoted token.
_SPELLINGS = [
    (r"\bpg_catalog \. ", ""),
    (r"\boperator \( (\S+) \)", r"\1"),
    (r" collate (default|'\d+')", ""),
    (r"\bcast \( ('\d+'|\$ \d+) as regclass \)|('\d+') :: regclass", r"to_regclass ( \1\2 )"),
    (r"('\d+') :: regtype", r"to_regtype ( \1 )"),
    (r"((?:\w+ \. )?\w+) :: regclass", r"relation_name ( \1 )"),
    (r"((?:\w+ \. )?\w+) :: regtype", r"format_type ( \1 , null )"),
    (r":: (reg(class|type|proc|namespace)|name)\b", ":: text"),
    (r"\bas reg(class|type|proc) \)", "as text )"),
    (r"\bpg_partition_ancestors \( ([^()]*) \) with ordinality", r"unnest ( [ \1 ] ) with ordinality"),
    (r"\bjson_build_object\b", "json_object"),
    (r"\$ (\d)", r"$\1"),
]


def _kin() -> str:
    """Each of PostgreSQL's types, with DuckDB's that arrive in it."""
    rows = []
    for kind in types.SCALARS:
        ducks = [name for name, kin in types.KIN.items() if kin is kind] + ["json"] * (kind is types.JSON)
        names = [literal(kind.name), literal(_SQL_NAMES.get(kind.name, kind.name))]
        rows.append(f"({kind.oid}, {kind.array_oid}, {kind.size}, {', '.join(names)}, {ducks})")
    return f"FROM (VALUES {', '.join(rows)}) AS kin(oid, array_oid, size, name, sql_name, ducks)"


_SOURCE = re.sub(r"(?m)^--.*", "", resources.files("ivm.server").joinpath("catalog.sql").read_text())
#: Each definition comes after those that it uses.
_TABLES = {"_kin": _kin(), "_materialized": ""} | dict(re.findall(r"\bTABLE (\w+) AS([^;]*)", _SOURCE))
_FUNCTIONS = dict(re.findall(r"\bFUNCTION (\w+) AS([^;]*)", _SOURCE))
_VERSIONS = f"cyclic-ivm {metadata.version('cyclic-ivm')}, DuckDB {duckdb.__version__}"
_FUNCTIONS["version"] = f"'PostgreSQL {POSTGRES_VERSION} ({_VERSIONS})'"
_TELLING = {name for name in (*_TABLES, *_FUNCTIONS) if name.startswith(("pg_", "to_reg"))}
_TELLING |= {"pg_catalog", "regclass", "regtype"}


def is_read_by(tokens: Sequence[Token]) -> bool:
    words = [token.word for token in tokens]
    is_version = words == ["select", "version", "(", ")"]
    return words[0] in ("select", "with", "from") and (is_version or not _TELLING.isdisjoint(words))


def translate(db: Database, sql: str) -> str:
    """A query of PostgreSQL's catalog as one that DuckDB runs."""
    quoted: list[str] = []
    words = []
    for token in tokenize(sql):
        is_quoted = token.text[-1] in "'\"" or token.text[0] == "$" != token.text
        words.append(f"'{len(quoted)}'" if is_quoted else token.word)
        quoted += [token.text] * is_quoted
    text = " ".join(words)
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)

    # A definition may leave out an argument, and DuckDB refuses a parameter that it does not meet.
    parameters = ", ".join(dict.fromkeys(re.findall(r"\$\d+", text)))
    text, tables = _expanded(text.split(" ")), [f"_parameters AS (SELECT {parameters})"] * bool(parameters)
    for name in reversed(_TABLES):
        if re.search(rf"\b{name}\b", " ".join([text, *tables])):
            tables.insert(0, f"{name} AS MATERIALIZED ({_TABLES[name] or _materialized(db)})")
    text = re.sub(r"'(\d+)'", lambda found: quoted[int(found[1])], text)
    if not tables:
        return text
    opening = next((each for each in ("with recursive ", "with ") if text.startswith(each)), "")
    return f"{opening or 'WITH '}{', '.join(tables)}{',' * bool(opening)} {text.removeprefix(opening)}"


def _expanded(words: list[str]) -> str:
    """The words, with each call of one of our functions replaced by its definition."""
    #: For each open bracket, the word before it and the words of its arguments.
    stack: list[tuple[str, list[list[str]]]] = [("", [[]])]
    for word in words:
        current = stack[-1][1][-1]
        if word in ("(", "["):
            stack.append(
                (current.pop() if word == "(" and current and current[-1] in _FUNCTIONS else "", [[]])
            )
        elif word == "," and len(stack) > 1:
            stack[-1][1].append([])
        elif word in (")", "]") and len(stack) > 1:
            name, arguments = stack.pop()
            texts = list(map(" ".join, arguments))
            closed = _call(name, texts) if name else f"{'(' if word == ')' else '['}{', '.join(texts)}{word}"
            stack[-1][1][-1].append(closed)
        else:
            current.append(word)
    if len(stack) > 1:
        raise Failure(SYNTAX, "syntax error: a bracket is never closed")
    return " ".join(stack[0][1][0])


def _call(name: str, arguments: list[str]) -> str:
    given = dict(enumerate(arguments, 1))
    body = re.sub(r"\$(\d)", lambda found: f"({given.get(int(found[1]), 'NULL')})", _FUNCTIONS[name])
    return f"({body})"


def _materialized(db: Database) -> str:
    rows = [", ".join(map(literal, (*full_name(view)[1:], view.definition))) for view in db.views()]
    values = "), (".join(["'', '', ''", *rows])
    return f"FROM (VALUES ({values})) AS views(schema_name, view_name, definition)"
