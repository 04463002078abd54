"""Statements that DuckDB plans only once.

DuckDB plans a prepared statement anew whenever it runs, if it reads a table. But one that was prepared with
the optimizer off keeps its plan until the catalog changes, and takes a third of the time.
"""

from contextlib import nullcontext

from duckdb import DuckDBPyConnection

from ivm.duck.connection import restoring
from ivm.duck.repeated import again, call, known, parsed
from ivm.quoting import literal

_MOST_PLANS = 1000
_OPTIMIZER = (
    "SELECT system.main.current_setting('enable_optimizer'), "
    "NOT system.main.current_setting('lock_configuration') "
    "OR system.main.contains(system.main.current_setting('allowed_configs'), 'enable_optimizer')"
)


def as_written(con: DuckDBPyConnection, sql: str, *arguments: object) -> DuckDBPyConnection:
    """Execute a statement that is fast with no optimizer: it scans little, and has no join in WHERE.

    Its parameters get the arguments as text.
    """
    own, texts = known(con), [None if each is None else str(each) for each in arguments]
    if sql not in own.tried:
        if len(own.tried) >= _MOST_PLANS:
            forget_plans(con)
        own.tried.add(sql)
        return con.execute(parsed(con, sql), texts or None)
    if sql not in own.planned:
        _keep(con, sql)
    execution = call(own.planned[sql], *("NULL" if text is None else literal(text) for text in texts))
    return con.execute(execution) if texts else again(con, execution)


def forget_plans(con: DuckDBPyConnection) -> None:
    """After a change to the catalog, DuckDB plans them at each run. New ones will take their names."""
    own = known(con)
    own.tried.clear()
    own.planned.clear()


def _keep(con: DuckDBPyConnection, sql: str) -> None:
    own = known(con)
    [(is_on, may_set)] = again(con, _OPTIMIZER).fetchall()
    name = f"{own.prefix}p{len(own.planned)}"
    toggles = is_on and may_set
    with restoring(con, lambda: again(con, "SET enable_optimizer = true")) if toggles else nullcontext():
        if toggles:
            again(con, "SET enable_optimizer = false")
        con.execute(f"PREPARE {name} AS {sql}")
    own.planned[sql] = name
