"""Materialized views for DuckDB that keep the count of a cyclic join exact under inserts and deletes.

>>> import ivm
>>> db = ivm.connect()
>>> _ = db.execute("CREATE TABLE e(src INT, dst INT)")
>>> rings = db.create_view("rings", '''
...     SELECT count(*) FROM e a, e b, e c, e d
...     WHERE a.dst = b.src AND b.dst = c.src AND c.dst = d.src AND d.dst = a.src''')
>>> _ = db.execute("INSERT INTO e VALUES (1, 2), (2, 3), (3, 4), (4, 1)")
>>> rings.value
4
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ivm.errors import Error, InputError, RecomputeWarning, UnsupportedQuery

if TYPE_CHECKING:
    from ivm.counters import GraphCounter, LayeredCounter
    from ivm.database import Database, connect
    from ivm.engine.subscriptions import Subscription
    from ivm.finder import RingFinder
    from ivm.view import View

__all__ = [
    "Database",
    "Error",
    "GraphCounter",
    "InputError",
    "LayeredCounter",
    "RecomputeWarning",
    "RingFinder",
    "Subscription",
    "UnsupportedQuery",
    "View",
    "connect",
]

# Imported on first use, so that a program that only counts does not load the SQL side.
_HOMES = {
    "Database": "ivm.database",
    "GraphCounter": "ivm.counters",
    "LayeredCounter": "ivm.counters",
    "Subscription": "ivm.engine.subscriptions",
    "RingFinder": "ivm.finder",
    "View": "ivm.view",
    "connect": "ivm.database",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("cyclic-ivm")
    if name not in _HOMES:
        raise AttributeError(f"module 'ivm' has no attribute {name!r}")
    globals()[name] = getattr(import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
