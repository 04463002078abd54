"""What a server is told at its start, and its fixed limits."""

import ipaddress
import socket
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from ivm.errors import InputError

WRITER, READER = "ivm", "reader"

#: Bytes in one message, before and after the password.
LONGEST_GREETING, LONGEST_MESSAGE = 10_000, 64 << 20
LOGIN_SECONDS = 10.0
#: Connections that have not logged in yet.
MOST_LOGINS = 128
#: Connections to the HTTP port.
MOST_HTTP = 128
#: Prepared statements of one connection, and likewise its cursors.
MOST_NAMED = 1000


@dataclass(frozen=True)
class Options:
    #: By user. A user without one cannot log in.
    passwords: dict[str, str] = field(repr=False)
    host: str = "127.0.0.1"
    port: int = 5433
    http_port: int = 8433
    tls_cert: str | None = None
    tls_key: str | None = None
    allow_unencrypted: bool = False
    folders: tuple[Path, ...] = ()
    allow_sources: bool = False
    max_connections: int = 200
    #: Seconds that a client may keep a transaction or a result waiting.
    idle_timeout: float = 60.0
    #: Bytes of changes that a subscriber may be behind.
    backlog: int = 16 << 20

    def address(self) -> tuple[socket.AddressFamily, str]:
        """Where to listen. Raises unless that is loopback, TLS is set up, or the need for it is waived."""
        try:
            family, _, _, _, (found, *_) = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)[0]
        except (OSError, UnicodeError) as error:
            raise InputError(f"--host {self.host!r} is no address of this machine: {error}") from None
        if not is_loopback(str(found)) and self.tls_cert is None and not self.allow_unencrypted:
            raise InputError(
                f"--host {self.host} is open to other machines, which needs TLS; give --tls-cert and "
                "--tls-key, or --allow-unencrypted if the network is private"
            )
        return family, str(found)

    def tls(self) -> ssl.SSLContext | None:
        if self.tls_cert is None:
            if self.tls_key is not None:
                raise InputError("--tls-key needs --tls-cert")
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self.tls_cert, self.tls_key, password="")
        except OSError as error:
            raise InputError(
                f"cannot use the certificate {self.tls_cert} with the key {self.tls_key or 'in it'}: "
                f"{error.strerror or error}; give both as PEM files, without a passphrase"
            ) from None
        return context

    def check_folders(self, private: list[str | None]) -> None:
        """No folder that is open to clients may hold the database, a password or a key."""
        for folder in self.folders:
            if not folder.is_dir():
                raise InputError(f"--allow-folder {folder} is no folder")
            for file in filter(None, private):
                if Path(file).resolve().is_relative_to(folder):
                    raise InputError(f"--allow-folder {folder} would open {file} to clients; name another")

    @property
    def requires_tls(self) -> bool:
        return self.tls_cert is not None and not self.allow_unencrypted


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback
