"""One log for the many views of a table, so that a write need not run a trigger for each.

The first views of a table have triggers of their own. The others share a *pool*, which has all of the table's
stored columns. What is pending for such a view is its log plus the pool, and two things keep that sum:

- Before a refresh, the pool's entries are *shared out*: moved to the logs of all its views.
- A refresh that still finds entries there leaves their opposites in its own log.

So refreshes of different views never conflict, and sharing out can be skipped at any time.
"""

import secrets
from collections.abc import Iterable
from dataclasses import replace

from duckdb import DuckDBPyConnection

from ivm.capture import triggers
from ivm.duck.connection import listing, relation
from ivm.duck.names import Name
from ivm.duck.plans import as_written
from ivm.quoting import quote
from ivm.storage.catalog import Dependency, Record
from ivm.storage.layout import POOL, POOLED, Column, PoolLayout, Source, ViewLayout

#: This many views of a table have triggers of their own, which make their refreshes a little quicker.
OWN = 2

#: Three triggers: the layout of the log that they write, and their table's position in it.
Tap = tuple[ViewLayout, int]


def join(con: DuckDBPyConnection, record: Record) -> Record:
    """A view that is being installed, with a pool for each of its tables that has enough triggers."""
    layout, joined = record.layout, set()
    is_ours = "starts_with(trigger_name, '_ivm_') AND ends_with(trigger_name, '_insert')"
    found = listing(
        con, "triggers", "schema_name, table_name, trigger_name", is_ours, database=layout.database
    )
    for index in layout.captured if record.capture == "triggers" else ():
        source = layout.sources[index]
        ids = [
            name.removeprefix("_ivm_").rsplit("_", 2)[0]
            for *on, name in found
            if on == [source.schema, source.name]
        ]
        pools = [PoolLayout(id, (source,), layout.database) for id in ids if id.startswith(POOL)]
        pool = next((pool for pool in pools if set(source.columns) <= set(_held(con, pool))), None)
        if pool is None and len(ids) >= OWN:
            pool = _create(con, layout.names[index], source.columns)
        joined |= {Dependency("pool", "", str(index), pool.id)} if pool else set()
    others = {used for used in record.dependencies if used.kind != "pool"}
    return replace(record, dependencies=frozenset(others | joined))


def leave(con: DuckDBPyConnection, layout: ViewLayout, others: Iterable[Record]) -> None:
    """Drop those pools of a view that no other is in."""
    used = {id for record in others for _, id in record.layout.pooled}
    for pool in layout.pools.values():
        if pool.id not in used:
            triggers.remove(con, pool)


def share_out(con: DuckDBPyConnection, pool: PoolLayout, records: Iterable[Record]) -> None:
    """`records` are all the views of the open transaction's snapshot."""
    for layout in (record.layout for record in records if record.name.database == pool.database):
        for index in (index for index, id in layout.pooled if id == pool.id):
            as_written(con, f"INSERT INTO {layout.log} BY NAME {layout.pool_entries(index)}")
    as_written(con, f"DELETE FROM {pool.log}")


def has_entries(con: DuckDBPyConnection, pool: PoolLayout) -> bool:
    return bool(as_written(con, f"SELECT 1 FROM {pool.log} LIMIT 1").fetchall())


def tap(con: DuckDBPyConnection, layout: ViewLayout, index: int) -> Tap:
    """What captures one source of a view."""
    if (pool := layout.pools.get(index)) is None:
        return layout, index
    return replace(pool, sources=(replace(pool.sources[0], columns=_held(con, pool)),)), 0


def still_fits(con: DuckDBPyConnection, layout: ViewLayout) -> bool:
    """Whether its table has all the columns of a pool."""
    return set(layout.sources[0].columns) <= set(_columns(con, layout.table(0)))


def _create(con: DuckDBPyConnection, table: Name, needed: tuple[Column, ...]) -> PoolLayout | None:
    """None for a view that needs a generated column. To log one may fail, and the write with it."""
    database, schema, name = table
    generated = listing(
        con, "columns", "column_name", "is_generated", database=database, schema=schema, table=name
    )
    stored = tuple(column for column in _columns(con, quote(*table)) if (column.name,) not in generated)
    if any((column.name,) in generated for column in needed):
        return None
    source = Source(schema, name, stored)
    pool = PoolLayout(POOL + secrets.token_hex(6), (source,), table.database)
    con.execute(f"CREATE TABLE {pool.log} AS {pool.empty_log()}")
    triggers.create(con, pool, 0)
    return pool


def _held(con: DuckDBPyConnection, pool: PoolLayout) -> tuple[Column, ...]:
    columns = _columns(con, pool.log)
    return tuple(replace(c, name=c.name.removeprefix(POOLED)) for c in columns if c.name.startswith(POOLED))


def _columns(con: DuckDBPyConnection, table: str) -> tuple[Column, ...]:
    rows = relation(con, f"FROM {table}")
    return tuple(map(Column, rows.columns, map(str, rows.types)))
