"""Rewrites a user's query so that it reads views cheaply, or refreshes them before it runs."""

import re
import secrets
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import pairwise

from duckdb import DuckDBPyConnection

from ivm.duck.connection import listing
from ivm.duck.names import find
from ivm.duck.plans import kept
from ivm.duck.references import Reads, Reference, find_reads, replace_tables
from ivm.duck.tokens import Path, tokenize
from ivm.engine import reading
from ivm.engine.overview import EMPTY, OVERVIEW
from ivm.engine.session import Session
from ivm.errors import Error
from ivm.frontend.memo import Memo
from ivm.planner.plan import Plan
from ivm.planner.stability import CLOCKS
from ivm.quoting import fold
from ivm.storage.catalog import Record
from ivm.storage.layout import Column
from ivm.strategies import algebra
from ivm.strategies.protocol import Reading

_BEFORE_A_TABLE = {"from", "join", "using", "table", "copy", "summarize", "pivot", "unpivot", ",", "."}
#: A statement that reads the clock itself has to see the same moment as its views.
_CLOCK = re.compile(rf"\b({'|'.join(CLOCKS)})\b", re.IGNORECASE).search
#: It does nothing to the view's rows that the optimizer could spare, or that a setting could change.
_BARE_READ = re.compile(r"\s*(select\s+(\*|\w+(\s*,\s*\w+)*)\s+)?from\s+[\w.]+\s*", re.IGNORECASE).fullmatch
_MOST_SEEN, _MOST_PREPARED = 256, 32


class Queries:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._reads: Memo[Reads | None] = Memo()
        self._repeated = _RepeatedReads(session.con)

    def prepare(self, sql: str, lazy: bool, has_parameters: bool) -> str:
        """Get ready for one statement, and return what to run for it. A `lazy` one may run much later."""
        session = self._session
        if not session.directory.mentions_view(sql):
            return sql
        reads = self._reads.get(sql, partial(find_reads, session.con))
        if reads is None:
            names = [token.name for last, token in pairwise(tokenize(sql)) if last.word in _BEFORE_A_TABLE]
            with suppress(Error):  # the name may mean something else
                self._refresh(names)
            return sql

        # A reading stands for a view only if it is of the snapshot that the rest of the statement will read.
        alone = len({table.path for table in reads.tables}) == 1 and all(t.replaceable for t in reads.tables)
        alone = alone and not lazy and self._all_built_in(reads.functions)
        if alone and (quick := reading.read_quickly(session, reads.tables[0].path, not _CLOCK(sql))):
            plan, (query, number, is_small) = quick
            plain = number is not None and not has_parameters and not reads.functions
            prepared = self._repeated.statement(sql, reads, plan, number or 0) if plain else None
            if prepared:
                return prepared
            select = replace_tables(sql, dict.fromkeys(reads.tables, f"({query})"))
            return (
                kept(session.con, select)
                if is_small and _BARE_READ(sql) and not _CLOCK(sql) and not has_parameters
                else select
            )

        replacements, in_transaction = self._overview(reads), session.in_transaction()
        may_replace = alone or (not lazy and in_transaction)
        readings: dict[tuple[str, str], Reading | None] = {}
        others = []
        for table in reads.tables:
            named = session.directory.named(table.path[-1]) if table.replaceable else []
            candidates = [r for r in named if alone or in_transaction or not session.can_write(r)]
            if (record := self._meant(table.path, candidates)) is None:
                others.append(table.path[-1])
                continue
            if record.key not in readings:
                if may_replace and not (_CLOCK(sql) and reading.moves(session, record)):
                    readings[record.key] = reading.read(session, record)
                elif not session.healthy(record):
                    readings[record.key] = reading.read_unrepaired(session, record)
            if found := readings.get(record.key):
                replacements[table] = f"({found.query})"
        self._refresh(others)
        return replace_tables(sql, replacements)

    def _meant(self, path: Path, records: list[Record]) -> Record | None:
        """The one of these views that a name means."""
        session = self._session
        name = find(session.con, path) if records else None
        for record in records:
            if record.name == name:
                return record if session.exists(record) else session.healthy(record)
        return None

    def _refresh(self, names: Iterable[str]) -> None:
        directory = self._session.directory
        for record in {r.key: r for name in names for r in directory.read_through(name)}.values():
            reading.refresh_if_free(self._session, record)

    def _overview(self, reads: Reads) -> dict[Reference, str]:
        """Bring `ivm_views` up to date. A list of ours that does not exist reads as empty."""
        session = self._session
        tables = [table for table in reads.tables if fold(table.path[-1]) in EMPTY and table.replaceable]
        if any(fold(table.path[-1]) == OVERVIEW for table in tables):
            session.repair_all()
            session.write_back()
        absent = [table for table in tables if find(session.con, table.path) is None]
        return {table: f"({EMPTY[fold(table.path[-1])]})" for table in absent}

    def _all_built_in(self, functions: frozenset[str]) -> bool:
        """A user's macro, like a table function, could read a table."""
        known = self._session.engine.built_in_functions
        if functions and not known:
            [(names,)] = listing(self._session.con, "functions", "list(DISTINCT function_name)", "internal")
            known.update(names)
        return functions <= known


class _RepeatedReads:
    """Prepares a statement that reads a count again and again, with the count as its parameter."""

    def __init__(self, con: DuckDBPyConnection) -> None:
        self._con = con
        self._seen: set[str] = set()
        self._prepared: dict[tuple[str, Column], str] = {}

    def statement(self, sql: str, reads: Reads, plan: Plan, count: int) -> str | None:
        """What to run for `sql`, which reads nothing but a view that is a bare count. None the first time."""
        key = sql, plan.columns[0]
        if key not in self._prepared:
            if sql not in self._seen or len(self._prepared) >= _MOST_PREPARED:
                self._seen = {sql} if len(self._seen) >= _MOST_SEEN else self._seen | {sql}
                return None
            if any(token.text[0] in "?$" for token in tokenize(sql)):
                return None
            name = f"_ivm_{secrets.token_hex(6)}"
            # As text, the parameter has one type whatever its size; another type would bind anew.
            view = algebra.output_sql(plan, "(SELECT $1::VARCHAR::HUGEINT AS m0)")
            select = replace_tables(sql, dict.fromkeys(reads.tables, f"({view})"))
            self._con.execute(f"PREPARE {name} AS {select}")
            self._prepared[key] = name
        return f"EXECUTE {self._prepared[key]}('{count}')"
