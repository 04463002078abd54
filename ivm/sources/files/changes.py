"""A file's rows as changes to the tables of a database."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from duckdb import DuckDBPyConnection

from ivm.duck.tables import Tables
from ivm.errors import InputError, warn
from ivm.quoting import fold
from ivm.sources.columns import writable
from ivm.sources.feed import Changes
from ivm.sources.files import roles
from ivm.sources.files.advice import for_python
from ivm.sources.files.batch import Batch, Options, concatenate, shown
from ivm.sources.files.ends import Pair, find_ends
from ivm.sources.files.events import columns as events
from ivm.sources.files.inputs import Input
from ivm.sources.files.names import edge_names
from ivm.sources.files.numbers import Numbers, decimal_mark
from ivm.sources.files.reader import read
from ivm.sources.files.times import Times

#: A table's stored columns, in order, with their types.
Columns = dict[str, str]

#: The command line's options for a file, as `Database.apply` takes them.
_TEXTS = ("delimiter", "encoding", "sheet", "time_format", "decimal", "input_format")
_KEYWORDS: dict[str, Any] = {"columns": list | tuple, "header": bool, **dict.fromkeys(_TEXTS, str)}

_EDGE = ["src", "dst"]
_DATED = re.compile(r"DATE|TIMESTAMP[\w ]*")
_NUMERIC = re.compile(r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|FLOAT|DOUBLE|DECIMAL\([\d, ]+\)")
#: What the op and relation columns are called where the file's own names could clash with a table's.
_OP, _RELATION = "ivm op", "ivm relation"


@dataclass(frozen=True)
class Request:
    """What the user said about the changes. Columns are given by name, or by position from 1."""

    table: str | None = None
    columns: Sequence[str] | None = None
    op_column: str | None = None
    relation_column: str | None = None
    key: tuple[str, ...] | None = None
    #: Whether an event's schema must be here too, unless it is its database's default one.
    needs_schemas: bool = False


def read_changes(
    path: str | os.PathLike[str], request: Request, con: DuckDBPyConnection, stated: Mapping[str, Any]
) -> Changes:
    """All changes of a file, fitted to the database's tables, for a program: its notes are warnings."""
    fitted = for_python([*_KEYWORDS, "table", "op_column", "relation_column"])
    fitting = Fitting(*_stated(request, stated, cache(lambda message: warn(fitted(message)))))
    try:
        with Input(path) as source:
            batches = [batch for batch in read(source, fitting.options(con)) if len(batch)]
        if batches:
            return fitting.fit(concatenate(batches), con)
    except InputError as error:
        raise InputError(fitted(str(error))) from None
    names = list(columns_of(con, request.table)) or _EDGE if request.table is not None else []
    empty = pa.table(dict.fromkeys([*names, _OP, _RELATION], pa.array([], pa.string())))
    return Changes(empty, lambda row: source.name, _OP, _RELATION)


def _stated(
    request: Request, stated: Mapping[str, Any], note: Callable[[str], None]
) -> tuple[Request, Options]:
    given = {name: value for name, value in stated.items() if value is not None}
    for name, value in given.items():
        if not isinstance(value, _KEYWORDS[name]):
            kind = "True or False" if name == "header" else "a list" if name == "columns" else "text"
            raise InputError(f"{name} is {value!r}; give {kind}")
    if "columns" in given:
        request = replace(request, columns=[str(column) for column in given.pop("columns")])
    return request, Options(**given, note=note)


def columns_of(con: DuckDBPyConnection | None, table: str | None) -> Columns:
    """Nothing if there is no such table, which is for `apply` to report."""
    found = None if con is None or table is None else Tables(con, [table]).find(table)
    return {column.name: column.type for column in found.stored} if found else {}


def require_table(con: DuckDBPyConnection, table: str | None) -> None:
    if table is not None:
        writable(Tables(con, [table]), table)


class Fitting:
    """Turns the batches of one file into changes."""

    def __init__(self, request: Request, options: Options) -> None:
        self._request = request
        self._options = options
        self._tables: dict[str, Columns] = {}
        self._times: dict[str, Times] = {}
        self._numbers: dict[str, Numbers] = {}
        self._ends: Pair | None = None
        Times(options.time_format)  # refuses a bad format now
        decimal_mark(options.decimal)

    def options(self, con: DuckDBPyConnection | None) -> Options:
        """For the reader. A first row in doubt is never taken for a header silently: it could be a change."""
        request = self._request
        stated = [*(request.columns or ()), request.op_column, request.relation_column]
        names = [name for name in stated if name and not name.strip().isdigit()]
        return replace(
            self._options, expected=names or list(self._columns(con, request.table)), header_in_doubt=None
        )

    def fit(self, batch: Batch, con: DuckDBPyConnection | None) -> Changes:
        request = self._request
        gaps = (request.key and batch.lacking) or {}
        if batch.are_events:
            batch, gaps = events.without_placeholders(batch)
            if request.table is None:
                local = partial(events.local_table, batch, partial(self._exists, con), request.needs_schemas)
                batch = events.with_relations(batch, local)
        op = roles.optional(batch, request.op_column, batch.op_column, "op")
        relation = None
        if request.table is None or request.relation_column or batch.relation_column:
            relation = roles.optional(batch, request.relation_column, batch.relation_column, "relation")
        named = [] if relation is None else roles.distinct(roles.as_text(batch, relation))[0]
        if request.table is None and relation is None:
            raise InputError(
                f"{roles.beginning(batch)}: nothing says which table to change; "
                'name it with --table, or add a column "relation"'
            )
        if request.table is not None and batch.relation_column:
            _check_one_table(batch)
        tables = {name: self._columns(con, name) for name in ([request.table] if request.table else named)}
        chosen = self._chosen(batch, list(tables.values()), op, relation)
        types = {table: _by_offered_name(columns) for table, columns in tables.items()}
        columns = {
            name: self._respelled(batch, name, index, types, relation) for name, index in chosen.items()
        }
        own: list[str | None] = []
        for index, stated, alias in (
            (op, request.op_column, _OP),
            (relation, request.relation_column, _RELATION),
        ):
            if index is None:
                own.append(None)
                continue
            # Under its usual name, it lets `apply` see that a table has such a column too.
            usual = not stated and not batch.extras
            columns[batch.table.column_names[index] if usual else alias] = batch.table.column(index)
            own.append(None if usual else alias)
        spelled = {name: batch.table.field(index).name for name, index in chosen.items()}
        unchanged = {name: gaps[there] for name, there in spelled.items() if there in gaps}
        changes = Changes(pa.table(columns), batch.locate, own[0], own[1], key=request.key)
        return changes._replace(unchanged=unchanged, are_events=batch.are_events)

    def _exists(self, con: DuckDBPyConnection | None, table: str) -> bool:
        return bool(self._columns(con, table))

    def _columns(self, con: DuckDBPyConnection | None, table: str | None) -> Columns:
        if table is None:
            return {}
        if not self._tables.get(table):
            self._tables[table] = columns_of(con, table)
        return self._tables[table]

    def _chosen(
        self, batch: Batch, tables: list[Columns], op: int | None, relation: int | None
    ) -> dict[str, int]:
        """The columns to pass on, by the names under which the tables will find them."""
        names = batch.table.column_names
        if batch.are_events and set(names) <= set(batch.extras):  # only truncates
            return {}
        target = list(tables[0]) if self._request.table is not None else []
        if self._request.columns is not None:
            free = [roles.column(batch, wanted) for wanted in self._request.columns]
            if batch.named and {fold(names[index]) for index in free} <= set(map(fold, target)):
                return {names[index]: index for index in free}
            if target and len(free) != len(target):
                raise InputError(
                    f"--columns gives {len(free)} columns, but table {shown(self._request.table)} has "
                    f"{len(target)}; give one for each, in the table's order"
                )
            return dict(
                zip(target or (_EDGE if len(free) == 2 else [names[i] for i in free]), free, strict=True)
            )
        free = [
            index
            for index, name in enumerate(names)
            if index not in (op, relation)
            and name not in batch.extras
            and (batch.named or index or not batch.indexed)
        ]
        guesses: list[str] = []
        known = {fold(name) for columns in tables for name in columns}
        if batch.named:
            chosen = {names[index]: index for index in free}
            takes_edges = not known or "src" in known or any(len(columns) == 2 for columns in tables)
            pair = edge_names(names) if takes_edges else None
            if pair and not set(_EDGE) & set(map(fold, names)):
                if not known & {fold(names[index]) for index in pair}:
                    chosen = {name: index for name, index in chosen.items() if index not in pair}
                chosen |= dict(zip(_EDGE, pair, strict=True))
        elif len(free) == len(target):
            chosen = dict(zip(target, free, strict=True))
        elif len(target) in (0, 2):
            self._ends = self._ends or find_ends(batch, [op, relation], guesses.append)
            chosen = dict(zip(_EDGE, self._ends, strict=True))
        else:
            raise InputError(
                f"{roles.beginning(batch)}: {roles.listing(batch)}, "
                f"but table {shown(self._request.table)} has {len(target)}; "
                "add a header, or pick as many with --columns"
            )
        used = {index for name, index in chosen.items() if fold(name) in known or name in _EDGE}
        for index in free:
            if (
                op is None
                and known
                and index not in used
                and roles.op_words(batch, index) & {"delete", "upsert"}
            ):
                raise InputError(
                    f"{roles.beginning(batch)}: column {index + 1} could say insert or delete, "
                    f"but is not called op; say so with --op-column {index + 1}, "
                    "or leave it out with --columns"
                )
        for guess in guesses:
            self._options.note(guess)
        return chosen

    def _decoded(self, batch: Batch, index: int, types: dict[str | None, str], relation: int | None) -> Batch:
        """The events, with a column as each of its tables has to read it."""
        name = batch.table.column_names[index]
        for type in set(types.values()):
            values, own, mask = batch.table.column(index), batch, None
            if len(set(types.values())) > 1 and relation is not None:
                takers = pa.array([table for table in types if types[table] == type], pa.string())
                mask = pc.is_in(batch.table.column(relation), takers)
                own = replace(
                    batch, table=batch.table.set_column(index, name, pc.if_else(mask, values, None))
                )
            decoded = events.for_column(own, index, type, reads_counts=self._options.time_format is not None)
            if decoded is not None:
                decoded = decoded if mask is None else pc.if_else(mask, decoded, values)
                batch = replace(batch, table=batch.table.set_column(index, name, decoded))
        return batch

    def _respelled(
        self, batch: Batch, name: str, index: int, tables: dict[str | None, Columns], relation: int | None
    ) -> pa.Array | pa.ChunkedArray:
        """The column, with its text as DuckDB reads it in the rows that go to a date or a number."""
        values = batch.table.column(index)
        if not roles.is_text(values.type):
            return values
        types = {table: columns.get(fold(name), "") for table, columns in tables.items()}
        if batch.are_events:
            batch = self._decoded(batch, index, types, relation)
            values = batch.table.column(index)
        money = all(type.startswith("DECIMAL") for type in types.values() if _NUMERIC.fullmatch(type))
        times = self._times.setdefault(name, Times(self._options.time_format))
        numbers = self._numbers.setdefault(
            name, Numbers("." if batch.are_events else self._options.decimal, money=money)
        )
        for kind, respell in ((_DATED, times.iso), (_NUMERIC, numbers.respelled)):
            takers = [table for table, type in types.items() if kind.fullmatch(type)]
            if takers and (len(takers) == len(tables) or relation is None):
                return respell(batch, index)
            if takers and relation is not None:
                mask = pc.is_in(roles.as_text(batch, relation), pa.array(takers, pa.string()))
                only = batch.table.set_column(index, name, pc.if_else(mask, values, None))
                values = pc.if_else(mask, respell(replace(batch, table=only), index), values)
        return values


def _check_one_table(batch: Batch) -> None:
    if len(captured := {events.qualified(schema, table) for schema, table in batch.captured if table}) > 1:
        a, b, *_ = sorted(captured)
        raise InputError(
            f"{batch.source}: the events are of several tables, such as {shown(a)} and {shown(b)}; "
            "name no table, and each goes to its own"
        )


def _by_offered_name(columns: Columns) -> Columns:
    """A table's types by the folded names that the changes may use."""
    aliases = dict(zip(_EDGE, columns.values(), strict=True)) if len(columns) == len(_EDGE) else {}
    return aliases | {fold(name): type for name, type in columns.items()}
