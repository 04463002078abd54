"""The bytes of a file, a pipe or a growing file, in chunks, as soon as they are there."""

import os
import queue
import stat
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Self

from ivm.errors import InputError

CHUNK_BYTES = 1 << 20
_POLL_SECONDS = 0.05
#: How many reads a pipe may run ahead of its consumer. A pipe gives 64 KiB at most for each.
_READ_AHEAD = 16


class Input:
    """An open file, or standard input for "-". `waiting` is called now and then while no data arrives."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        follow: bool = False,
        waiting: Callable[[], None] | None = None,
        pause: float = _POLL_SECONDS,
    ) -> None:
        self.path = None if os.fspath(path) == "-" else Path(path)
        self.name = "standard input" if self.path is None else os.fsdecode(path)
        self._follow, self._pause = follow, pause
        self._waiting = waiting or (lambda: None)
        self._resources = ExitStack()
        self._closed = threading.Event()
        try:
            target = sys.stdin.fileno() if self.path is None else self.path
            self._file = open(target, "rb", buffering=0, closefd=self.path is not None)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror or error}") from None
        self._resources.callback(self._file.close)
        status = os.fstat(self._file.fileno())
        #: The length of a regular file; None for a pipe.
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else None
        #: Whether more may come later, so that what has come should not wait for it.
        self.live = follow or self.size is None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed.set()
        self._resources.close()

    @property
    def position(self) -> int | None:
        """How far a regular file has been read."""
        return None if self.size is None else self._file.tell()

    def chunks(self) -> Iterator[bytes]:
        if self.size is None:
            return self._piped()
        return self._followed() if self._follow else iter(lambda: self._file.read(CHUNK_BYTES), b"")

    def seekable(self, chunks: Iterable[bytes], *, unchanged: bool) -> IO[bytes]:
        """A file of these chunks, for a format whose index is at its end. `unchanged`: they are our own."""
        if unchanged and self.path is not None and self.size is not None:
            self._file.seek(0)
            return self._file
        copy = self._resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        copy.writelines(chunks)
        copy.seek(0)
        return copy

    def _followed(self) -> Iterator[bytes]:
        while True:
            if os.fstat(self._file.fileno()).st_size < self._file.tell():
                raise InputError(f"{self.name} became shorter while it was followed; only appending is safe")
            # Asked before the read, so that the old file's last lines are not lost.
            replaced = self._is_replaced()
            if chunk := self._file.read(CHUNK_BYTES):
                yield chunk
            elif replaced:
                raise InputError(
                    f"{self.name} was replaced or removed while it was followed; "
                    "to apply a new file of that name, run again with --from-start"
                )
            else:
                self._waiting()
                time.sleep(self._pause)

    def _is_replaced(self) -> bool:
        try:
            return self.path is not None and not os.path.samestat(
                self.path.stat(), os.fstat(self._file.fileno())
            )
        except FileNotFoundError:
            return True

    def _piped(self) -> Iterator[bytes]:
        """All that has arrived: a slow writer gets small batches at once, a fast one large ones."""
        arrived: queue.Queue[bytes | OSError] = queue.Queue(_READ_AHEAD)
        threading.Thread(target=self._pump, args=(os.dup(self._file.fileno()), arrived), daemon=True).start()
        while True:
            try:
                items = [arrived.get(timeout=_POLL_SECONDS)]
            except queue.Empty:
                self._waiting()
                continue
            items += [arrived.get() for _ in range(arrived.qsize())]
            if chunk := b"".join(item for item in items if isinstance(item, bytes)):
                yield chunk
            if isinstance(items[-1], OSError):
                raise InputError(f"cannot read {self.name}: {items[-1].strerror}")
            if not items[-1]:
                return

    def _pump(self, descriptor: int, arrived: "queue.Queue[bytes | OSError]") -> None:
        item: bytes | OSError | None = None
        while item != b"" and not isinstance(item, OSError) and not self._closed.is_set():
            try:
                item = os.read(descriptor, CHUNK_BYTES)
            except OSError as error:
                item = error
            while not self._closed.is_set():
                try:
                    arrived.put(item, timeout=_POLL_SECONDS)
                    break
                except queue.Full:
                    continue
        os.close(descriptor)
