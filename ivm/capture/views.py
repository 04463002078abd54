"""How the changes of one materialized view reach the log of a view above it.

The upper view is kept over the *stored* rows of the lower one, whose refresh hands on what it has changed.
The table `below` holds the epoch of each lower view up to which that has happened. A refresh that does not
hand on its changes leaves that epoch behind, and the upper view is then computed afresh.
"""

from duckdb import DuckDBPyConnection

from ivm.duck.connection import row
from ivm.storage.layout import ViewLayout


def epochs_sql(layout: ViewLayout) -> str:
    """What `below` holds when the view has every change of the views below it."""
    return " UNION ALL ".join(
        f"SELECT {index} AS source, epoch FROM {lower.progress}" for index, lower in layout.lower.items()
    )


def is_behind_sql(layout: ViewLayout) -> str:
    return f"EXISTS (FROM {layout.below} EXCEPT ({epochs_sql(layout)}))" if layout.lower else "false"


def catch_up(con: DuckDBPyConnection, layout: ViewLayout) -> None:
    """Record that the state was computed from the lower views as they are stored now."""
    if layout.lower:
        con.execute(f"DELETE FROM {layout.below}; INSERT INTO {layout.below} {epochs_sql(layout)}")


def hand_on(
    con: DuckDBPyConnection, layout: ViewLayout, index: int, epochs: tuple[int, int], rows: tuple[str, ...]
) -> None:
    """Source `index` has gone from one epoch to another. `rows` is empty, or queries for before and after."""
    old, new = epochs
    [moved] = row(con, f"UPDATE {layout.below} SET epoch = {new} WHERE source = {index} AND epoch = {old}")
    if moved and rows:
        entries = [layout.entries(index, f"({sql})", sign) for sql, sign in zip(rows, (-1, 1), strict=True)]
        con.execute(f"INSERT INTO {layout.log} BY NAME {layout.netted(entries)}")
