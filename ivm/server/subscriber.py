"""COPY (SUBSCRIBE v) TO STDOUT: one client's share of a view's changes."""

import threading
from collections import deque
from collections.abc import Iterator
from datetime import tzinfo
from typing import NoReturn

from ivm.server.copy_format import CopyFormat
from ivm.server.results import Column, columns_of
from ivm.server.sqlstate import Failure
from ivm.server.topics import Changes
from ivm.server.wire import Channel

BEHIND = "53000"


class Subscriber:
    """While the client keeps up, the view's thread writes to its socket, which saves waking a thread for each
    client. What the socket does not take at once is queued for the client's own thread.
    """

    def __init__(self, channel: Channel, format: CopyFormat, zone: tzinfo, backlog: int) -> None:
        self.columns: list[Column] = []
        self._channel, self._format, self._zone, self._backlog = channel, format, zone, backlog
        self._changed = threading.Condition()
        #: Whole messages, or first the rest of some that are partly sent, which even an end must not cut.
        self._rest = b""
        self._sending: Iterator[bytes] = iter(())
        self._queue: deque[list[bytes]] = deque()
        self._queued_bytes = 0
        self._is_idle = False
        self._why: Failure | None = None

    def start(self, rows: Changes) -> None:
        self.columns = columns_of(rows.description, self._zone)
        self._sending = (data for data, _ in self._format.stream(rows.pieces(), self.columns))

    def put(self, changes: Changes) -> None:
        if self._why is not None:
            return
        if (pieces := changes.encoded.get(key := (self._format, self._zone))) is None:
            pieces = [self._format.messages(rows, self.columns) for rows in changes.pieces()]
            changes.encoded[key] = pieces
        with self._changed:
            if self._is_idle and self._why is None:
                self._rest, pieces = self._channel.offer(pieces[0]), pieces[1:]
                if not self._rest and not pieces:
                    return
            if self._queued_bytes > self._backlog:
                most = f"{self._backlog >> 20} MiB"
                self.end(Failure(BEHIND, f"the subscriber is dropped: it fell more than {most} behind"))
                return
            self._queue.append(pieces)
            self._queued_bytes += sum(map(len, pieces))
            self._is_idle = False
            self._changed.notify()

    def end(self, why: Failure) -> None:
        with self._changed:
            self._why, self._is_idle, self._sending = self._why or why, False, iter(())
            self._queue.clear()
            self._changed.notify()

    def run(self) -> NoReturn:
        """Send until there is a reason to stop. A client that is stuck is waited for, to be told that."""
        while True:
            self._channel.flush(patiently=True)
            if (data := next(self._sending, None)) is not None:
                self._channel.write(data, flushes=False)
                continue
            with self._changed:
                while not (self._rest or self._queue or self._why):
                    self._is_idle = True
                    self._changed.wait()
                if self._rest:
                    self._channel.write(self._rest, flushes=False)
                    self._rest = b""
                elif self._why is not None:
                    raise self._why
                else:
                    self._queued_bytes -= sum(map(len, self._queue[0]))
                    self._sending = iter(self._queue.popleft())
