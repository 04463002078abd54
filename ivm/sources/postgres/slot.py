"""A replication slot: making it, reading its messages, and telling the server how far they are safe."""

import select
import time
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import psycopg2
from psycopg2.errors import ObjectInUse, UndefinedObject
from psycopg2.extensions import connection as Connection
from psycopg2.extras import ReplicationCursor

from ivm.quoting import quote
from ivm.sources.live import SLICE
from ivm.sources.postgres import server
from ivm.sources.postgres.messages import COMMIT, commit_time

#: A batch ends at the first commit after this many messages or bytes. A longer transaction comes in parts.
_MESSAGES, _BYTES = 1 << 16, 16 << 20
#: Seconds that the server may take to notice that a slot's last client has gone.
_RELEASE = 5.0
#: psycopg2 would otherwise report by itself, now and then.
_NEVER = 10 * 365 * 86_400


def create(con: Connection, name: str) -> tuple[int, str]:
    """Where a new slot starts, and that moment's snapshot, which lasts until `con` does something else."""
    drop(con, name)
    [(_, start, snapshot, _)] = server.rows(
        con, f"CREATE_REPLICATION_SLOT {quote(name)} LOGICAL pgoutput EXPORT_SNAPSHOT"
    )
    return server.lsn_number(start), snapshot


def drop(con: Connection, name: str) -> None:
    with suppress(UndefinedObject):
        _when_free(lambda: server.rows(con, "SELECT pg_drop_replication_slot(%s)", name))


def _when_free(action: Callable[[], object]) -> None:
    deadline = time.monotonic() + _RELEASE
    while time.monotonic() < deadline:
        with suppress(ObjectInUse):
            action()
            return
        time.sleep(SLICE)
    action()


class Stream:
    """The messages of committed transactions, in order of commit."""

    def __init__(self, con: Connection, slot: str, publication: str, start: int) -> None:
        self._cursor = cursor = cast(ReplicationCursor, con.cursor())
        options = {"proto_version": "1", "publication_names": quote(publication)}
        _when_free(
            lambda: cursor.start_replication(slot, start_lsn=start, options=options, status_interval=_NEVER)
        )
        #: Received, and not yet taken.
        self.messages: list[bytes] = []
        self._size = 0
        #: Every transaction that committed before this place has been received whole.
        self.reached = start
        #: When the last of them committed.
        self.time: float | None = None
        self.is_between_transactions = True

    @property
    def is_full(self) -> bool:
        return len(self.messages) >= _MESSAGES or self._size >= _BYTES

    def receive(self) -> None:
        """Read what has come, or else wait a little for more. Stops when a batch is full."""
        if not self._read(_MESSAGES, _BYTES, until_commit=False):
            select.select([self._cursor], [], [], SLICE)
            self._read(_MESSAGES, _BYTES, until_commit=False)

    def finish_transaction(self, check: Callable[[], None]) -> None:
        """Read up to the next commit, unless that is more than another batch."""
        while not self.is_between_transactions:
            if len(self.messages) >= 2 * _MESSAGES or self._size >= 2 * _BYTES:
                return
            check()
            if not self._read(2 * _MESSAGES, 2 * _BYTES, until_commit=True):
                select.select([self._cursor], [], [], SLICE)

    def take(self) -> list[bytes]:
        messages, self.messages, self._size = self.messages, [], 0
        return messages

    def confirm(self, position: int) -> None:
        """Call it only when all that was received is committed: psycopg2 may report as far as that."""
        with suppress(psycopg2.Error):  # the next read tells
            self._cursor.send_feedback(position, position, position, force=True)  # type: ignore[no-untyped-call]

    def _read(self, count: int, limit: int, until_commit: bool) -> bool:
        """Whether anything came, be it only word of how far the server has looked."""
        read, messages, size = self._cursor.read_message, self.messages, self._size
        before = len(messages), self.reached
        try:
            for _ in range(count - len(messages)):
                if size >= limit or (message := read()) is None:
                    break
                messages.append(payload := message.payload)
                size += len(payload)
                if until_commit and payload[0] == COMMIT:
                    break
        finally:
            self._size = size
            if len(messages) > before[0]:
                self.is_between_transactions = messages[-1][0] == COMMIT
                self.time = commit_time(messages[-1]) if self.is_between_transactions else self.time
            if self.is_between_transactions:
                self.reached = max(self.reached, self._cursor.wal_end)
        return before != (len(messages), self.reached)
