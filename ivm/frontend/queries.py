"""Rewrites a user's query so that it reads views cheaply, or refreshes them before it runs."""

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import pairwise

from ivm.duck.connection import listing
from ivm.duck.names import find
from ivm.duck.references import Reads, Reference, find_reads, replace_tables
from ivm.duck.tokens import Path, tokenize
from ivm.engine import reading
from ivm.engine.overview import EMPTY, OVERVIEW
from ivm.engine.session import Session
from ivm.errors import Error
from ivm.frontend.memo import Memo
from ivm.frontend.repeats import Repeats
from ivm.planner.stability import CLOCKS
from ivm.quoting import fold
from ivm.storage.catalog import Record
from ivm.strategies.protocol import Reading

_BEFORE_A_TABLE = {"from", "join", "using", "table", "copy", "summarize", "pivot", "unpivot", ",", "."}
#: A statement that reads the clock itself has to see the same moment as its views.
_CLOCK = re.compile(rf"\b({'|'.join(CLOCKS)})\b", re.IGNORECASE).search


class Queries:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._reads: Memo[Reads | None] = Memo()
        self._repeats = Repeats(session.con)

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
            plan, view = quick
            is_plain = not has_parameters and not _CLOCK(sql)
            repeated = self._repeats.statement(sql, reads, plan, view) if is_plain else None
            return repeated or replace_tables(sql, dict.fromkeys(reads.tables, f"({view.query})"))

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
