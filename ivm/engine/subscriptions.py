"""Tells callbacks how a view has changed, in the order of its refreshes."""

import logging
import threading
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

from duckdb import DuckDBPyConnection

from ivm.strategies.protocol import Reading, Rows, ViewChanges

Callback = Callable[[Any, Any], object]

_log = logging.getLogger("ivm")


class Audience(ABC):
    """The listeners of one view that want its changes in one form, and the rows that they last heard of.

    The view's lock keeps the calls of a refresh in order.
    """

    def __init__(self) -> None:
        self.members: list[Any] = []
        #: The stored state that they last heard of, and the view as it was read then.
        self.epoch: int | None = None
        self.heard: Reading | None = None

    @abstractmethod
    def fetch(self, con: DuckDBPyConnection, changes: ViewChanges | None) -> Any:
        """The news of a refresh that started from `epoch`."""

    @abstractmethod
    def catch_up(self, con: DuckDBPyConnection, view: Reading) -> Any:
        """The news, if a repair or another `Database` has moved the state, or these are the first."""

    @abstractmethod
    def record(self, news: Any, is_scalar: bool) -> None:
        """The refresh has committed. A new member starts from here."""

    def deliver(self) -> None:
        """Called after that, when no lock is held."""
        return

    def end(self, reason: str | None = None) -> None:
        """No more news will come: nobody listens, the database is closed, or there is a reason."""
        return


class Subscription:
    """What `View.subscribe` returns. As a context manager, it cancels itself on exit."""

    def __init__(self, callback: Callback, cancelled: Callable[["Subscription"], None]) -> None:
        self._callback: Callback | None = callback
        self._cancelled = cancelled
        self._has_started = False

    def cancel(self) -> None:
        """Stop the calls. Cancelling again does nothing."""
        if self._callback is not None:
            self._callback = None
            self._cancelled(self)

    def __enter__(self) -> "Subscription":
        return self

    def __exit__(self, *_: object) -> None:
        self.cancel()


class Subscribers(Audience):
    """Its news are the rows that were removed, and those that were added."""

    def __init__(self, view: str) -> None:
        super().__init__()
        self._view = view
        #: Each row with its copies, by its text.
        self._rows: dict[str, Rows] = {}
        self._news: deque[tuple[Subscription, Any, Any]] = deque()
        self._delivering = threading.Lock()

    def fetch(self, con: DuckDBPyConnection, changes: ViewChanges | None) -> tuple[Rows, Rows]:
        return _differences(changes.before.rows(con), changes.after.rows(con)) if changes else ([], [])

    def catch_up(self, con: DuckDBPyConnection, view: Reading) -> tuple[Rows, Rows]:
        return _differences([row for copies in self._rows.values() for row in copies], view.rows(con))

    def record(self, news: tuple[Rows, Rows], is_scalar: bool) -> None:
        removed, added = news
        for text in map(repr, removed):
            if copies := self._rows.pop(text, [])[1:]:
                self._rows[text] = copies
        for each in added:
            self._rows.setdefault(repr(each), []).append(each)
        old, new = (removed[0][0], added[0][0]) if is_scalar and removed and added else news
        for subscription in self.members:
            if subscription._has_started and (removed or added):
                self._news.append((subscription, old, new))
            subscription._has_started = True

    def deliver(self) -> None:
        """Make the calls that are due, unless a delivery is under way, which then makes them too."""
        while self._news and self._delivering.acquire(blocking=False):
            try:
                while self._news:
                    self._call(*self._news.popleft())
            finally:
                self._delivering.release()

    def _call(self, subscription: Subscription, old: Any, new: Any) -> None:
        if (callback := subscription._callback) is None:
            return
        try:
            callback(old, new)
        except Exception:
            _log.exception("a subscriber of view %s raised an exception", self._view)


def _differences(before: Rows, after: Rows) -> tuple[Rows, Rows]:
    return _without(before, after), _without(after, before)


def _without(rows: Rows, others: Rows) -> Rows:
    """The difference of two bags. Rows go by their text, since they may hold lists or NaN."""
    left = Counter(map(repr, others))
    kept = []
    for row in rows:
        text = repr(row)
        left[text] -= 1
        if left[text] < 0:
            kept.append(row)
    return kept
