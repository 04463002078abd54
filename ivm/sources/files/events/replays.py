"""Knows an event that has come before. Debezium sends a stretch of events again after a crash.

Positions cannot simply be compared: PostgreSQL's are not in order of commit, several events may share one,
and a failover may start them anew. So the latest events are remembered, each by a hash of its position and
its rows. They are forgotten strictly oldest first. A replay that starts before all of them then pushes each
out just before it comes, and is applied whole, which leaves a table with a key right. Applying only its
older part would not.
"""

import marshal
from collections import deque
from collections.abc import Iterable
from enum import Enum
from hashlib import blake2b
from typing import Any

#: How many events of a feed are remembered.
REMEMBERED = 250_000
#: The last version of `marshal` whose bytes depend on nothing but the value.
_PLAIN = 2


class Seen(Enum):
    NEVER = 0
    #: With other positions in between.
    EARLIER = 1
    #: Since the position last changed, so that it may also be an equal row of the same statement.
    JUST_NOW = 2


class Replays:
    """For one stream of events that are in order. A *run* is consecutive events that have one position."""

    def __init__(self, size: int | None = None, known: Iterable[tuple[int, int]] = ()) -> None:
        self.size = size or REMEMBERED
        self._runs = dict(known)
        self._order = deque(self._runs)
        self._run = max(self._runs.values(), default=0)
        self._position: object = None
        #: The hash and the run of the last event, if it was new.
        self.added: tuple[int, int] | None = None
        #: Whether the last event was a delete, which a tombstone then repeats.
        self.after_delete = False

    def note(self, position: Any, content: Any) -> Seen:
        if position != self._position:
            self._run += self._position is not None
            self._position = position
        hash = int.from_bytes(blake2b(marshal.dumps((position, content), _PLAIN), digest_size=8).digest())
        runs = self._runs
        if hash in runs:
            return Seen.JUST_NOW if runs[hash] == self._run else Seen.EARLIER
        runs[hash] = self._run
        self.added = hash, self._run
        self._order.append(hash)
        while len(runs) > self.size:
            del runs[self._order.popleft()]
        return Seen.NEVER

    def forget(self) -> None:
        """After a change that has no position. If that was a replay, all that follows it must be applied."""
        self._runs.clear()
        self._order.clear()
