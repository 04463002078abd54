"""The statements that change a base table. Tables with triggers take only INSERT and DELETE reliably."""

import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.counting.columns import as_arrow
from ivm.counting.protocol import Ints
from ivm.duck.arrow import registered
from ivm.duck.plans import as_written
from ivm.ingest.target import Target
from ivm.quoting import fold, quote

#: Up to this many rowids are spelled out, which saves registering them.
_FEW_ROWS = 100


def insert(con: DuckDBPyConnection, target: Target) -> None:
    """Insert the target's rows of positive weight."""
    columns = ", ".join(map(quote, target.columns))
    into = f"INSERT INTO {quote(*target.table.name)} ({columns})"
    if (row := target.plain_row()) is not None:
        values = ", ".join(
            f"${at}::VARCHAR::{target.types[name]}" for at, name in enumerate(target.columns, 1)
        )
        as_written(con, f"{into} SELECT {values}", *row).fetchall()
    else:
        values = ", ".join(target.casts[name].value for name in target.columns)
        con.execute(f"{into} SELECT {values} FROM {target.raw} AND weight > 0").fetchall()


def delete(con: DuckDBPyConnection, target: Target, rowids: Ints) -> None:
    if len(rowids) > _FEW_ROWS:
        with registered(con, pa.table({"id": as_arrow(rowids)})) as staged_rows:
            _delete(con, target, f"IN (SELECT id FROM {staged_rows.sql})")
    elif len(rowids):
        _delete(con, target, f"IN ({', '.join(map(str, rowids.tolist()))})")


def _delete(con: DuckDBPyConnection, target: Target, chosen: str) -> None:
    table = target.table
    name = quote(*table.name)
    if all(fold(column.name) != "rowid" for column in table.columns):
        con.execute(f"DELETE FROM {name} WHERE rowid {chosen}").fetchall()
        return
    # A column hides the rowid from DELETE. So delete all copies of the chosen rows, and put the others back.
    stored = [column.name for column in table.stored]
    values = ", ".join(f"{target.held(column)} AS k{i}" for i, column in enumerate(stored))
    same = " AND ".join(
        f"{target.exact(f'base.{quote(column)}', column)} IS NOT DISTINCT FROM copies.k{i}"
        for i, column in enumerate(stored)
    )
    copies = quote("temp", "main", f"{target.staged_rows.name}_copies")
    con.execute(f"""
        CREATE TEMP TABLE {copies} AS
        SELECT {values}, unnest(list(held.rowid {chosen})) AS chosen FROM {table.positional}
        GROUP BY {", ".join(f"k{i}" for i in range(len(stored)))} HAVING bool_or(held.rowid {chosen});
        DELETE FROM {name} AS base WHERE EXISTS (FROM {copies} AS copies WHERE {same});
        INSERT INTO {name} SELECT * EXCLUDE chosen FROM {copies} WHERE NOT chosen;
        DROP TABLE {copies}""").fetchall()
