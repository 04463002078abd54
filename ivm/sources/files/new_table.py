"""A new table from a file's rows. Text gets a type only if that keeps different values different."""

from collections.abc import Iterator
from contextlib import contextmanager
from uuid import uuid4

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.errors import InputError
from ivm.quoting import literal, quote
from ivm.sources.files import roles
from ivm.sources.files.batch import Batch, Options, shown
from ivm.sources.files.names import edge_names
from ivm.sources.files.times import Times

_ISO_DATE = r"\d{4}-\d\d-\d\d"
_CLOCK = r"[ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?"
#: The spellings of each type, narrowest type first. 007 and +7 are no integers, and 1e5 may be a hash.
_SPELLINGS = {
    "BIGINT": r"0|-?[1-9]\d*",
    "HUGEINT": r"0|-?[1-9]\d*",
    "DOUBLE": r"-?(0|[1-9]\d{0,14})|-?(0|[1-9]\d{0,14})(\.\d+([eE][-+]?\d\d?)?|[eE][-+]\d\d?)",
    "BOOLEAN": "(?i)true|false",
    "DATE": _ISO_DATE,
    "TIMESTAMP": f"{_ISO_DATE}({_CLOCK})?",
    "TIMESTAMPTZ": rf"{_ISO_DATE}{_CLOCK}(Z|[-+]\d\d(:?\d\d)?)",
}
_FIGURE = r"[-+]?\d[-\d.,: \x{a0}]*"
_NUMBERS = ["BIGINT", "HUGEINT"]
_OTHER_DATE = (
    r"(?i)([a-z]{3,9},? )?(\d{4}[-/.]\d\d?[-/.]\d\d?"
    r"|(\d\d?|[a-z]{3,9})[-/. ]+(\d\d?|[a-z]{3,9})[-/., ]+\d{4})"
    r"([ ,T]+\d\d?:.*)?"
)


class Rows:
    """A file's rows, kept in a temporary table until all of them are known. Use it in a transaction."""

    def __init__(self, con: DuckDBPyConnection, options: Options) -> None:
        self._con = con
        self._options = options
        self._table = quote("temp", "main", f"ivm_rows_{uuid4().hex}")
        #: Whether each column, by its name, is text that may have a better type.
        self._untyped: dict[str, bool] = {}
        self._source = ""
        self.count = 0

    def add(self, batch: Batch) -> None:
        table = batch.table
        with self._lent(table) as lent:
            if not self._untyped:
                self._con.execute(f"CREATE TEMP TABLE {self._table} AS FROM {lent} LIMIT 0")
            for field in table.schema:
                if self._source and field.name not in self._untyped:  # JSON may add keys
                    self._con.execute(f"ALTER TABLE {self._table} ADD COLUMN {quote(field.name)} VARCHAR")
                self._untyped[field.name] = roles.is_text(field.type) and not batch.typed
            self._con.execute(f"INSERT INTO {self._table} BY NAME FROM {lent}")
        self._source = batch.source
        self.count += len(batch)

    def types(self) -> dict[str, str]:
        described = self._con.execute(f"DESCRIBE {self._table}").fetchall()
        types = {name: self._type(name) if self._untyped[name] else type for name, type, *_ in described}
        names = list(types)
        # The ends of an edge get one type: joined to an integer, '007' would match 7.
        ends = [names[index] for index in edge_names(names) or (range(2) if len(names) == 2 else ())]
        found = {types[name] for name in ends if self._untyped[name]}
        if found == set(_NUMBERS):
            types |= dict.fromkeys(ends, "HUGEINT")
        elif len(found) > 1 and found & set(_NUMBERS):
            others = [quote(name) for name in ends if types[name] == "VARCHAR"]
            if any(not self._all(other, f"TRY_CAST({other} AS DOUBLE) IS NULL") for other in others):
                types |= dict.fromkeys(ends, "VARCHAR")
        return types

    def insert_into(self, table: str, types: dict[str, str]) -> None:
        items = ", ".join(f"CAST({quote(name)} AS {type})" for name, type in types.items())
        self._con.execute(f"INSERT INTO {table} SELECT {items} FROM {self._table}")

    def drop(self) -> None:
        self._con.execute(f"DROP TABLE {self._table}")

    def _type(self, name: str) -> str:
        column = quote(name)
        if not self._holds(f"SELECT count({column}) > 0 FROM {self._table}"):
            return "VARCHAR"
        for type, spelling in _SPELLINGS.items():
            spelled = f"regexp_full_match({column}, {literal(spelling)})"
            if self._all(column, f"{spelled} AND TRY_CAST({column} AS {type}) IS NOT NULL"):
                return type if type in _NUMBERS or self._keeps_apart(column, type) else "VARCHAR"
        looks_dated = self._all(column, f"regexp_full_match({column}, {literal(_OTHER_DATE)})")
        stated = self._options.time_format
        if stated and "%" in stated:
            looks_dated |= self._all(column, f"try_strptime({column}, {literal(stated)}) IS NOT NULL")
        if looks_dated:
            return self._respell(name)
        self._tell_why_text(name)
        return "VARCHAR"

    def _tell_why_text(self, name: str) -> None:
        """A row of totals or units, or a decimal comma, spoils a column that is mostly figures."""
        column = quote(name)
        typed = literal("|".join(_SPELLINGS[type] for type in ("BIGINT", "DOUBLE", "TIMESTAMP")))
        [(is_mostly_figures, odd)] = self._con.execute(
            f"SELECT 2 * count_if(regexp_full_match({column}, {literal(_FIGURE)})) > count({column}), "
            f"arg_min({column}, rowid) FILTER (NOT regexp_full_match({column}, {typed})) FROM {self._table}"
        ).fetchall()
        if is_mostly_figures and odd is not None:
            self._options.note(f"{self._source}: column {shown(name)} stays text, as it holds {shown(odd)}")

    def _respell(self, name: str) -> str:
        """Rewrite a column of dates as DuckDB reads them, and return its type."""
        column = quote(name)
        words = self._con.sql(
            f"SELECT DISTINCT {column} AS word FROM {self._table} WHERE {column} IS NOT NULL ORDER BY 1"
        ).to_arrow_table()
        batch = Batch(words, np.zeros(len(words), dtype=np.int64), "")
        try:
            spelled = Times(self._options.time_format).iso(batch, 0, strict=True)
        except InputError as error:
            self._options.note(
                f"{self._source}: column {shown(name)} stays text:{str(error).partition(':')[2]}"
            )
            return "VARCHAR"
        texts = spelled.to_pylist()
        if len(set(texts)) < len(texts):
            return "VARCHAR"
        with self._lent(words.append_column("spelled", spelled)) as lent:
            self._con.execute(
                f"UPDATE {self._table} AS staged SET {column} = lent.spelled FROM {lent} AS lent "
                f"WHERE staged.{column} = lent.word"
            )
        zoned = {"+" in text[10:] or "-" in text[10:] for text in texts}
        if zoned != {False}:
            return "TIMESTAMPTZ" if zoned == {True} else "VARCHAR"
        return "TIMESTAMP" if any(" " in text for text in texts) else "DATE"

    def _keeps_apart(self, column: str, type: str) -> bool:
        """1.1 and 1.10 may be two versions."""
        return self._holds(
            f"SELECT count(DISTINCT {column}) = count(DISTINCT CAST({column} AS {type})) FROM {self._table}"
        )

    def _all(self, column: str, condition: str) -> bool:
        failing = f"SELECT 1 FROM {self._table} WHERE {column} IS NOT NULL AND NOT ({condition}) LIMIT 1"
        return not self._con.execute(failing).fetchall()

    def _holds(self, sql: str) -> bool:
        return bool(self._con.execute(sql).fetchall()[0][0])

    @contextmanager
    def _lent(self, table: pa.Table) -> Iterator[str]:
        """After a failure, the transaction's rollback takes the name away."""
        name = f"ivm_lent_{uuid4().hex}"
        self._con.register(name, table)
        yield quote(name)
        self._con.unregister(name)
