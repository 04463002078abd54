"""The state that the connections to one database have in common."""

import threading
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakSet

import duckdb
from duckdb import DuckDBPyConnection

from ivm.duck.connection import listing, share_instance
from ivm.engine.maintainer import Maintainer
from ivm.engine.subscriptions import Subscribers, Subscription


class CatalogClock:
    """Tells the connections to one running DuckDB database when a list of its views has changed."""

    def __init__(self, path: str | None) -> None:
        self.path = path
        self.generation = 0
        self.connections: WeakSet[DuckDBPyConnection] = WeakSet()
        #: The connections whose change to a list is not yet committed or undone.
        self.uncommitted: WeakSet[DuckDBPyConnection] = WeakSet()


@dataclass
class Engine:
    """Made by `ivm.connect`, and shared by that `Database` and its cursors."""

    cluster: Any
    clock: CatalogClock
    #: Both by the key of the view's record.
    maintainers: dict[tuple[str, str], Maintainer] = field(default_factory=dict)
    errors: dict[tuple[str, str], str | None] = field(default_factory=dict)
    #: By the key of the view's name, so that they outlive a repair.
    subscribers: dict[tuple[str, str, str], Subscribers] = field(default_factory=dict)
    catalog_lock: threading.RLock = field(default_factory=threading.RLock)
    built_in_functions: set[str] = field(default_factory=set)

    def unsubscribe(self, subscribers: Subscribers, subscription: Subscription) -> None:
        subscribers.subscriptions = [each for each in subscribers.subscriptions if each is not subscription]
        for key, others in list(self.subscribers.items()):  # a renamed view may have several keys
            if others is subscribers and not subscribers.subscriptions:
                del self.subscribers[key]


#: Only for finding them again: a process that opens one file twice gets the same running database.
_clocks: WeakSet[CatalogClock] = WeakSet()
_clocks_lock = threading.Lock()


def find_clock(con: DuckDBPyConnection, is_new: bool) -> CatalogClock:
    """The clock of a connection's database. One that `is_new` has no other connection."""
    [(path,)] = listing(con, "databases", "first(path ORDER BY database_oid ASC)", "NOT internal")
    with _clocks_lock:
        for clock in [] if is_new else [clock for clock in _clocks if clock.path == path]:
            for other in list(clock.connections):
                with suppress(duckdb.ConnectionException):  # it is closed
                    if path or share_instance(con, other):
                        return clock
                    break
        _clocks.add(clock := CatalogClock(path))
        return clock
