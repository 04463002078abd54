"""PostgreSQL's messages on a socket. pygwire encodes and decodes them; this frames them, within limits."""

import select
import socket
import ssl
import struct
import time
from contextlib import suppress
from typing import TypeVar

from pygwire import messages as pg
from pygwire.exceptions import PygwireError

from ivm.server.options import LONGEST_GREETING
from ivm.server.sqlstate import LIMIT, PROTOCOL, Failure, Fatal

_LENGTH = struct.Struct("!I")
_CHUNK = 1 << 16

Message = TypeVar("Message", bound=pg.PGMessage)


class Gone(Exception):
    """The client has closed the connection, or stopped reading."""


class Silent(Exception):
    """The client sent no whole message in time."""


class Channel:
    def __init__(self, sock: socket.socket, patience: float) -> None:
        self.socket = sock
        self.longest = LONGEST_GREETING
        #: When `Silent` is raised, by `time.monotonic`.
        self.deadline: float | None = None
        self._patience = patience
        self._received = bytearray()
        self._unsent = bytearray()
        self._next: tuple[bytes, bytes] | None = None

    def greeting(self) -> bytes:
        """The first message, which has no kind."""
        return self._payload()

    def receive(self) -> tuple[bytes, bytes]:
        """The next message's kind and payload."""
        message, self._next = self.peek(), None
        return message

    def peek(self) -> tuple[bytes, bytes]:
        if self._next is None:
            self._next = self._take(1), self._payload()
        return self._next

    def send(self, message: pg.PGMessage) -> None:
        self.write(message.to_wire())

    def write(self, data: bytes, flushes: bool = True) -> None:
        self._unsent += data
        if flushes and len(self._unsent) > _CHUNK:
            self.flush()

    def flush(self, patiently: bool = False) -> None:
        unsent, self._unsent = memoryview(self._unsent), bytearray()
        self._wait_at_most(None if patiently else self._patience)
        try:
            while unsent:
                unsent = unsent[self.socket.send(unsent[: 4 * _CHUNK]) :]
        except OSError:
            raise Gone from None

    def offer(self, data: bytes) -> bytes:
        """Send what the socket takes at once, and return the rest. The caller must send that next."""
        try:
            if self.socket.gettimeout() != 0:
                self.socket.setblocking(False)
            return data[self.socket.send(data[:_CHUNK]) :]
        except OSError:
            return data

    def encrypt(self, context: ssl.SSLContext) -> None:
        if self._received:  # it would pass for a part of the encrypted stream
            raise Fatal(PROTOCOL, "unencrypted data followed the request for TLS")
        self.write(b"S")
        self.flush()
        self._wait_at_most(self._remaining())
        try:
            self.socket = context.wrap_socket(self.socket, server_side=True)
        except OSError:
            raise Gone from None

    @property
    def is_encrypted(self) -> bool:
        return isinstance(self.socket, ssl.SSLSocket)

    def is_closed(self) -> bool:
        """Whether the client has hung up. Any thread may ask."""
        with suppress(OSError, ValueError):
            poller = select.poll()
            poller.register(self.socket, getattr(select, "POLLRDHUP", select.POLLHUP))
            return bool(poller.poll(0))
        return True

    def shut(self, how: int) -> None:
        """Wake the thread that waits on the socket. Any thread may call this."""
        with suppress(OSError):
            socket.socket.shutdown(self.socket, how)  # SSLSocket's own would go on in the clear

    def close(self) -> None:
        """Unread data would reset the connection, and the client might miss our last words."""
        with suppress(OSError):
            self.socket.setblocking(False)
            for _ in range(64):
                if not self.socket.recv(_CHUNK):
                    break
        self.socket.close()

    def _payload(self) -> bytes:
        [length] = _LENGTH.unpack(self._take(4))
        if length < 4:
            raise Fatal(PROTOCOL, f"a message cannot be {length} bytes long")
        if length > self.longest:
            raise Fatal(LIMIT, f"a message has {length:,} bytes, and the limit is {self.longest:,}")
        return self._take(length - 4)

    def _take(self, count: int) -> bytes:
        received = self._received
        while len(received) < count:
            self._wait_at_most(self._remaining())
            try:
                more = self.socket.recv(_CHUNK)
            except TimeoutError:
                raise Silent from None
            except OSError:
                raise Gone from None
            if not more:
                raise Gone
            received += more
        taken = bytes(received[:count])
        del received[:count]
        return taken

    def _remaining(self) -> float | None:
        return None if self.deadline is None else max(self.deadline - time.monotonic(), 0.001)

    def _wait_at_most(self, seconds: float | None) -> None:
        try:
            self.socket.settimeout(seconds)
        except OSError:
            raise Gone from None


def decode(kind: type[Message], payload: bytes) -> Message:
    """pygwire overlooks a payload that is cut short or too long, so the result must encode as it came."""
    try:
        message = kind.decode(memoryview(payload))
        if message.encode() == payload:
            return message
    except (PygwireError, struct.error, IndexError, ValueError) as error:
        if isinstance(error.__context__, UnicodeDecodeError):
            raise Failure("22021", "the text is not valid UTF-8") from None
    raise Fatal(PROTOCOL, f"a {kind.__name__} message is malformed")


def framed(kind: bytes, payload: bytes) -> bytes:
    """A message, without the cost of an object for each row."""
    return kind + _LENGTH.pack(len(payload) + 4) + payload
