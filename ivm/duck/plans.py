"""Statements that DuckDB plans only once.

DuckDB plans a prepared statement anew whenever it runs, if it reads a table. But one that was prepared with
the optimizer off keeps its plan until the catalog changes, and takes a third of the time.
"""

import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from duckdb import DuckDBPyConnection

from ivm.duck.connection import holds, may_set_sql, restoring
from ivm.duck.repeated import again, call, known, parsed
from ivm.quoting import literal

_MOST_PLANS = 2000
_PAIRING = re.compile(r'"(CROSS_PRODUCT|\w*(NESTED_LOOP|_NL|MERGE|IE)_JOIN)"').search
_IS_ON = "system.main.current_setting('enable_optimizer')"
_MAY_TURN_OFF = f"{_IS_ON} AND ({may_set_sql('enable_optimizer')})"


def as_written(con: DuckDBPyConnection, sql: str, *arguments: object) -> DuckDBPyConnection:
    """Execute a statement that is fast with no optimizer: it scans little, and has no join in WHERE.

    Its parameters get the arguments as text.
    """
    texts = [None if each is None else str(each) for each in arguments]
    runnable = kept(con, sql, *("NULL" if text is None else literal(text) for text in texts))
    if runnable is sql:
        return con.execute(parsed(con, sql), texts or None)
    return con.execute(runnable) if texts else again(con, runnable)


def with_values(con: DuckDBPyConnection, query: Callable[..., str], *values: str) -> DuckDBPyConnection:
    """The same for a query with places for some expressions, which are evaluated at each run."""
    sql = query(*(f"${at + 1}" for at in range(len(values))))
    runnable = kept(con, sql, *values)
    return con.execute(query(*values)) if runnable is sql else again(con, runnable)


def kept(con: DuckDBPyConnection, sql: str, *arguments: str) -> str:
    """What to execute for such a statement: the first time, itself."""
    own = known(con)
    if sql not in own.tried:
        if len(own.tried) >= _MOST_PLANS:
            own.hashed.clear()
            forget_plans(con)
        own.tried.add(sql)
        return sql
    if sql not in own.planned:
        _keep(con, sql)
    return call(own.planned[sql], *arguments)


def joins_by_hash(con: DuckDBPyConnection, sql: str) -> bool:
    """Whether a statement that has run before would pair no two relations in full, with no optimizer."""
    own = known(con)
    if sql not in own.hashed:
        if sql not in own.tried:
            return True  # the first run has the optimizer
        with _no_optimizer(con):
            [(_, plan)] = con.execute(f"EXPLAIN (FORMAT json) {sql}").fetchall()
        own.hashed[sql] = not _PAIRING(plan)
    return own.hashed[sql]


def forget_plans(con: DuckDBPyConnection, naming: str = "") -> None:
    """After a change to its catalog, a statement is planned at each run. Forget those with this text."""
    own = known(con)
    own.tried = {sql for sql in own.tried if naming not in sql}
    for sql in [sql for sql in own.planned if naming in sql]:
        own.unused.append(own.planned.pop(sql))


def _keep(con: DuckDBPyConnection, sql: str) -> None:
    own = known(con)
    name = own.unused.pop() if own.unused else f"{own.prefix}p{secrets.token_hex(4)}"
    with _no_optimizer(con):
        con.execute(f"PREPARE {name} AS {sql}")
    own.planned[sql] = name


@contextmanager
def _no_optimizer(con: DuckDBPyConnection) -> Iterator[None]:
    """For this connection only: a plain SET is global. If the settings are locked, it stays on."""
    if not holds(con, _MAY_TURN_OFF):
        yield
        return

    def restore() -> None:
        again(con, "RESET SESSION enable_optimizer")  # so that it follows the global setting again
        if not holds(con, _IS_ON):
            again(con, "SET SESSION enable_optimizer = true")

    with restoring(con, restore):
        again(con, "SET SESSION enable_optimizer = false")
        yield
