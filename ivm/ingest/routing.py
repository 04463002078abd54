"""Reads what each change is: its op, of which table, with which columns."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from ivm.counting.columns import as_numpy
from ivm.duck.tables import Keys, Table, Tables, keys_of
from ivm.errors import ChangeError, InputError, listed, shown
from ivm.quoting import fold, quote
from ivm.sources.columns import (
    WHOLE_EVENTS,
    op_position,
    position_of,
    positions_of,
    relation_position,
    writable,
)
from ivm.sources.feed import OPS, Changes, Op, RefusedChange

_EDGE_COLUMNS = ("src", "dst")


class Route(NamedTuple):
    table: Table
    #: For each column of the table that the changes give, in the table's order: its position in the changes.
    sources: dict[str, int]
    #: The columns of the changes that no table has, and in which this table's changes have a value.
    ignored: tuple[str, ...] = ()
    #: The columns by which a change finds its row, if it does, and then the table's own keys.
    key: tuple[str, ...] = ()
    keys: Keys = Keys()


class Routing(NamedTuple):
    routes: list[Route]
    #: For each change, its position in `routes`.
    route: NDArray[np.int32]
    #: Its `Op`: without a key, 1 or -1.
    weight: NDArray[np.int8]


def route(con: DuckDBPyConnection, batch: Changes, table: str | None) -> Routing:
    changes, names = batch.table, batch.table.column_names
    op = op_position(names, batch.op_column)
    table = batch.replica.table.name.shown if batch.replica else table
    relation = relation_position(names, table, batch.relation_column)
    weight = np.ones(len(changes), dtype=np.int8) if op is None else ops(changes.column(op))
    if table is not None:
        tables, numbers = [only_table(con, batch, table)], np.zeros(len(changes), dtype=np.int32)
    else:
        tables, numbers = _tables(con, changes.column(relation))

    unnamed = {
        "op": batch.op_column is None and op is not None,
        "relation": batch.relation_column is None and table is None,
    }
    offered = [None if i in (op, relation) else name for i, name in enumerate(names)]
    routes = []
    for number, target in enumerate(tables):
        try:
            _refuse_clash(target, [word for word, by_default in unnamed.items() if by_default])
            routes.append(_route(con, batch, target, offered))
        except InputError as error:
            raise error if table is not None else ChangeError(_first(numbers, number), str(error)) from None
    used = {position for each in routes for position in each.sources.values()}
    unused = [i for i, name in enumerate(offered) if i not in used and name not in (None, batch.order_by)]
    for i in unused:
        for number in np.unique(numbers[changes.column(i).is_valid().to_numpy()]):
            routes[number] = routes[number]._replace(ignored=(*routes[number].ignored, names[i]))
    if len(weight) and weight.min() == Op.TRUNCATE:
        raise ChangeError(int(weight.argmin()), "only Debezium's events truncate; empty the table with SQL")
    if len(weight) and weight.max() > Op.INSERT:
        _without_key(routes, numbers, weight, batch.are_events)
    return Routing(routes, numbers, weight)


def truncations(batch: Changes) -> set[int]:
    """The rows that empty their table. Only a feed that names its column of ops has any."""
    if batch.op_column is None or not (batch.are_events or batch.replica):
        return set()
    return set(np.flatnonzero(ops(batch.table[batch.op_column]) == Op.TRUNCATE).tolist())


def only_table(con: DuckDBPyConnection, change: Changes, table: str | None) -> Table:
    """The table of changes that have only one."""
    if change.replica is not None:
        return change.replica.table
    if table is not None:
        return writable(Tables(con, [table]), table)
    try:
        relation = relation_position(change.table.column_names, table, change.relation_column)
        return _tables(con, change.table[relation])[0][0]
    except ChangeError as error:
        raise RefusedChange(change.locate(0) if change.locate else "a change", 0, error.cause) from None


def _route(con: DuckDBPyConnection, batch: Changes, table: Table, offered: list[str | None]) -> Route:
    keys = batch.replica.keys if batch.replica else Keys()
    if not batch.replica and (batch.key or batch.are_events):
        keys = keys_of(con, table)
    sources = _sources(table, offered, is_keyed=bool(batch.key or keys.primary))
    # A primary key that the events know nothing of, such as a serial number of our own, is not theirs.
    key = keys.primary if batch.are_events and set(keys.primary) <= set(sources) else ()
    if batch.key:
        names = [column.name for column in table.stored]
        found = {name: position_of(names, name) for name in batch.key}
        if unknown := [name for name, position in found.items() if position is None]:
            raise InputError(
                f"the key has {listed(unknown)}, but table {table.name.shown} has {listed(names)}"
            )
        key = tuple(dict.fromkeys(names[position] for position in found.values() if position is not None))
        if lacking := [name for name in key if name not in sources]:
            raise InputError(f"the key has {listed(lacking)}, which the changes lack")
    return Route(table, sources, (), key, keys)


def _without_key(
    routes: list[Route], numbers: NDArray[np.int32], weight: NDArray[np.int8], are_events: bool
) -> None:
    """Leave only inserts and deletes to the tables that have no key."""
    is_plain = np.array([not each.key for each in routes])[numbers]
    weight[is_plain & (weight == Op.MOVE)] = Op.INSERT
    if (needs_key := is_plain & (weight > Op.INSERT)).any():
        row = int(np.argmax(needs_key))
        if are_events:
            raise ChangeError(
                row,
                f"this event may replace a row or be a repeat, {no_key(routes[numbers[row]].table)}",
            )
        advice = "name its columns with key=, or delete the old row and insert the new one"
        raise ChangeError(row, f"an {Op(weight[row]).word} finds its row by a key; {advice}")


def no_key(table: Table) -> str:
    """The end of the error about an event that only a key would let us apply."""
    return f"and no key of table {table.name.shown} is known; give it a primary key, {WHOLE_EVENTS}"


def ops(column: pa.ChunkedArray) -> NDArray[np.int8]:
    words, codes = _words(column, "op")
    weights = [OPS.get((word or "").strip().lower(), 0) for word in words]
    if 0 in weights:
        unknown = weights.index(0)
        advice = "use insert or delete, + or -, 1 or -1, I or D; with a key, also update or upsert"
        raise ChangeError(_first(codes, unknown), f"the op {shown(words[unknown])} is unknown; {advice}")
    return np.array(weights, dtype=np.int8)[codes]


def _tables(con: DuckDBPyConnection, column: pa.ChunkedArray) -> tuple[list[Table], NDArray[np.int32]]:
    words, codes = _words(column, "relation")
    catalog = Tables(con, [word for word in words if word is not None])
    tables: dict[Table, int] = {}
    numbers = []
    for code, word in enumerate(words):
        try:
            if word is None:
                raise InputError("the relation is NULL; name a table in every row")
            table = writable(catalog, word)
        except InputError as error:
            raise ChangeError(_first(codes, code), str(error)) from None
        numbers.append(tables.setdefault(table, len(tables)))
        if len(written := {each.name.database for each in tables} - {"temp"}) > 1:
            raise ChangeError(
                _first(codes, code),
                f"the changes go to the databases {' and '.join(map(quote, sorted(written)))}, but a "
                "transaction writes only one; apply them separately",
            )
    return list(tables), np.array(numbers, dtype=np.int32)[codes]


def _words(column: pa.ChunkedArray, role: str) -> tuple[list[str | None], NDArray[np.int32]]:
    """The distinct values as text, in order of appearance, and each row's position among them."""
    if not len(column):
        return [], np.empty(0, dtype=np.int32)
    try:
        if pa.types.is_dictionary(column.type):
            # A dictionary may hold unused values. Those of Polars are views, which cannot be decoded.
            column = column.cast(pa.dictionary(pa.int32(), pa.large_string())).cast(pa.large_string())
        elif pa.types.is_null(column.type) or pa.types.is_string_view(column.type):
            column = column.cast(pa.large_string())
        chunks = column.dictionary_encode(null_encoding="encode").chunks
        words = chunks[-1].dictionary.cast(pa.large_string()).to_pylist()
    except pa.ArrowException:
        raise InputError(f"the {role} column of the changes holds {column.type}; give it as text") from None
    return words, np.concatenate([as_numpy(chunk.indices) for chunk in chunks])


def _refuse_clash(table: Table, words: list[str]) -> None:
    for column in table.stored:
        if (word := fold(column.name)) in words:
            raise InputError(
                f"table {table.name.shown} has its own column {quote(column.name)}, so that column of "
                f"the changes could mean either; put the {word} of each change in another column, "
                f"and name it in {word}_column"
            )


def _sources(table: Table, offered: list[str | None], is_keyed: bool) -> dict[str, int]:
    stored = table.stored
    found = positions_of(offered, [column.name for column in stored])
    if len(stored) == len(_EDGE_COLUMNS) and None in found.values():
        ends = [position_of(offered, name) for name in _EDGE_COLUMNS]
        if None not in ends:
            found = dict(zip(found, ends, strict=True))
    sources = {name: position for name, position in found.items() if position is not None}
    # Filling half of an edge with NULL is never what was meant.
    lacking = [column for column in stored if column.name not in sources and not column.has_default]
    if not sources or (len(sources) < 2 and lacking and not is_keyed):
        alternative = " (or src and dst)" if len(stored) == len(_EDGE_COLUMNS) else ""
        needed = listed([column.name for column in lacking or stored])
        raise InputError(
            f"table {table.name.shown} needs {needed}{alternative}, "
            f"but the changes have {listed([name for name in offered if name is not None])}"
        )
    return sources


def _first(codes: NDArray[np.int32], code: int) -> int:
    return int(np.argmax(codes == code))
