"""The state that the connections to one database have in common."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakSet

import duckdb
from duckdb import DuckDBPyConnection

from ivm.duck.connection import listing, share_instance
from ivm.duck.names import Name
from ivm.engine.maintainer import Maintainer
from ivm.engine.subscriptions import Audience

A = TypeVar("A", bound=Audience)
T = TypeVar("T")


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
    subscribers: dict[tuple[str, str, str], dict[type, Audience]] = field(default_factory=dict)
    last_notified: float = 0.0
    #: If set, a commit calls this, and another thread refreshes the views that have subscribers.
    on_commit: Callable[[], None] | None = None
    catalog_lock: threading.RLock = field(default_factory=threading.RLock)
    #: What polls the sources, which is known only to the layers above.
    followers: Any = None
    built_in_functions: set[str] = field(default_factory=set)
    _subscribing: threading.RLock = field(default_factory=threading.RLock)

    @property
    def writers_refresh(self) -> bool:
        return bool(self.subscribers) and self.on_commit is None

    def audiences(self, view: Name) -> list[Audience]:
        return list(self.subscribers.get(view.key, {}).values())

    def subscribe(self, view: Name, kind: type[A], new: Callable[[], A], member: Callable[[A], T]) -> T:
        """Add a member to a view's audience of this kind, which is made if there is none."""
        with self._subscribing:
            audiences = self.subscribers.setdefault(view.key, {})
            audience = audiences[kind] = audiences.get(kind) or new()
            assert isinstance(audience, kind)
            audience.members = [*audience.members, joined := member(audience)]
            return joined

    def unsubscribe(self, audience: Audience, member: object) -> None:
        with self._subscribing:
            was_last = audience.members == [member]
            audience.members = [each for each in audience.members if each is not member]
            for key, audiences in list(self.subscribers.items()):  # a renamed view may have several keys
                if was_last and audiences.get(type(audience)) is audience:
                    del audiences[type(audience)]
                if not audiences:
                    del self.subscribers[key]
        if was_last:
            audience.end()

    def end_subscriptions(self, key: tuple[str, str, str], reason: str | None = None) -> None:
        for audience in list(self.subscribers.pop(key, {}).values()):
            audience.end(reason)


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
