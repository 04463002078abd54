"""Reads what each change is: an insert or a delete, of which table, with which columns."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from ivm.counting.columns import as_numpy
from ivm.duck.tables import Table, Tables
from ivm.errors import ChangeError, InputError, listed, shown
from ivm.quoting import fold, quote
from ivm.sources.columns import op_position, position_of, positions_of, relation_position, writable
from ivm.sources.feed import Changes

_WEIGHTS = dict.fromkeys(["insert", "i", "+", "1", "+1"], 1) | dict.fromkeys(["delete", "d", "-", "-1"], -1)
_EDGE_COLUMNS = ("src", "dst")


class Route(NamedTuple):
    table: Table
    #: For each column of the table that the changes give, in the table's order: its position in the changes.
    sources: dict[str, int]
    #: The columns of the changes that no table has, and in which this table's changes have a value.
    ignored: tuple[str, ...] = ()


class Routing(NamedTuple):
    routes: list[Route]
    #: For each change, its position in `routes`.
    route: NDArray[np.int32]
    weight: NDArray[np.int8]


def route(con: DuckDBPyConnection, batch: Changes, table: str | None) -> Routing:
    changes, names = batch.table, batch.table.column_names
    op = op_position(names, batch.op_column)
    relation = relation_position(names, table, batch.relation_column)
    weight = np.ones(len(changes), dtype=np.int8) if op is None else _weights(changes.column(op))
    if table is not None:
        tables, numbers = [writable(Tables(con, [table]), table)], np.zeros(len(changes), dtype=np.int32)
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
            routes.append(Route(target, _sources(target, offered)))
        except InputError as error:
            raise error if table is not None else ChangeError(_first(numbers, number), str(error)) from None
    used = {position for each in routes for position in each.sources.values()}
    unused = [i for i, name in enumerate(offered) if i not in used and name not in (None, batch.order_by)]
    for i in unused:
        for number in np.unique(numbers[changes.column(i).is_valid().to_numpy()]):
            routes[number] = routes[number]._replace(ignored=(*routes[number].ignored, names[i]))
    return Routing(routes, numbers, weight)


def _weights(column: pa.ChunkedArray) -> NDArray[np.int8]:
    words, codes = _words(column, "op")
    weights = [_WEIGHTS.get((word or "").strip().lower(), 0) for word in words]
    if 0 in weights:
        unknown = weights.index(0)
        advice = "use insert or delete, + or -, 1 or -1, I or D"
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


def _sources(table: Table, offered: list[str | None]) -> dict[str, int]:
    stored = table.stored
    found = positions_of(offered, [column.name for column in stored])
    if len(stored) == len(_EDGE_COLUMNS) and None in found.values():
        ends = [position_of(offered, name) for name in _EDGE_COLUMNS]
        if None not in ends:
            found = dict(zip(found, ends, strict=True))
    sources = {name: position for name, position in found.items() if position is not None}
    # Filling half of an edge with NULL is never what was meant.
    lacking = [column for column in stored if column.name not in sources and not column.has_default]
    if not sources or (len(sources) < 2 and lacking):
        alternative = " (or src and dst)" if len(stored) == len(_EDGE_COLUMNS) else ""
        needed = listed([column.name for column in lacking or stored])
        raise InputError(
            f"table {table.name.shown} needs {needed}{alternative}, "
            f"but the changes have {listed([name for name in offered if name is not None])}"
        )
    return sources


def _first(codes: NDArray[np.int32], code: int) -> int:
    return int(np.argmax(codes == code))
