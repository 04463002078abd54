"""Tells callbacks how a view has changed, in the order of its refreshes."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

from ivm.strategies.protocol import Rows, ViewChanges

Callback = Callable[[Any, Any], object]

_log = logging.getLogger("ivm")


class Subscription:
    """What `View.subscribe` returns. As a context manager, it cancels itself on exit."""

    def __init__(self, callback: Callback, cancelled: Callable[["Subscription"], None]) -> None:
        self._callback: Callback | None = callback
        self._cancelled = cancelled

    def cancel(self) -> None:
        """Stop the calls. Cancelling again does nothing."""
        if self._callback is not None:
            self._callback = None
            self._cancelled(self)

    def __enter__(self) -> "Subscription":
        return self

    def __exit__(self, *_: object) -> None:
        self.cancel()


class Subscribers:
    """The subscribers of one view, and the rows that they last heard of."""

    def __init__(self, view: str) -> None:
        self.subscriptions: list[Subscription] = []
        self.epoch: int | None = None
        self._view = view
        #: Each row with its copies, by its text.
        self._rows: dict[str, Rows] = {}
        self._news: deque[tuple[Subscription, Any, Any]] = deque()
        self._delivering = threading.Lock()

    @property
    def rows(self) -> Rows:
        return [row for copies in self._rows.values() for row in copies]

    def record(self, epoch: int, changes: ViewChanges, is_scalar: bool) -> None:
        """Note a committed state. The maintainer's lock keeps these calls in order."""
        removed, added = changes
        for text in map(repr, removed):
            if copies := self._rows.pop(text, [])[1:]:
                self._rows[text] = copies
        for each in added:
            self._rows.setdefault(repr(each), []).append(each)
        is_first, self.epoch = self.epoch is None, epoch
        if (removed or added) and not is_first:
            old, new = (removed[0][0], added[0][0]) if is_scalar and removed and added else (removed, added)
            self._news.extend((subscription, old, new) for subscription in self.subscriptions)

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
