"""The start of a connection: TLS, then a password by SCRAM-SHA-256 (RFC 5802 and 7677).

SCRAM is done here with hashlib, since scramp refuses the empty user name that libpq sends.
"""

import hashlib
import hmac
import re
import secrets
import ssl
import stringprep
import unicodedata
from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import NamedTuple

from pygwire import messages as pg

from ivm.errors import shown
from ivm.server.sqlstate import PROTOCOL, UNSUPPORTED, Fatal
from ivm.server.wire import Channel, decode

_CANCEL, _TLS, _GSS = 80877102, 80877103, 80877104
_MECHANISM, _ITERATIONS = "SCRAM-SHA-256", 4096
_FIRST = re.compile(rb"(?P<header>[ny],,)(?P<bare>n=[^,]*,r=(?P<nonce>[!-+\--~]+)(,.*)?)").fullmatch
_FINAL = re.compile(rb"(?P<bare>c=(?P<c>[^,]*),r=(?P<r>[^,]*)(,.*)?),p=(?P<p>[A-Za-z0-9+/]{43}=)").fullmatch


class _Verifier(NamedTuple):
    stored_key: bytes
    server_key: bytes


class Accounts:
    """Checks passwords. An unknown user is told no more than one with a wrong password."""

    def __init__(self, passwords: Mapping[str, str]) -> None:
        self._secret = secrets.token_bytes(32)
        self._verifiers = {user: self._derive(user, password) for user, password in passwords.items()}
        self._nobody = _Verifier(secrets.token_bytes(32), secrets.token_bytes(32))

    def accepts(self, user: str, password: str) -> bool:
        known = self._verifiers.get(user, self._nobody)
        return hmac.compare_digest(self._derive(user, password).stored_key, known.stored_key)

    def challenge(self, channel: Channel, user: str) -> None:
        """Raises unless the client proves that it has the user's password."""
        verifier = self._verifiers.get(user, self._nobody)
        opening = decode(pg.SASLInitialResponse, _ask(channel, pg.AuthenticationSASL([_MECHANISM])))
        if opening.mechanism != _MECHANISM or not (first := _FIRST(opening.data)):
            raise Fatal(PROTOCOL, f"log in by {_MECHANISM}, without channel binding")
        nonce = first["nonce"] + b64encode(secrets.token_bytes(18))
        offer = b"r=%s,s=%s,i=%d" % (nonce, b64encode(self._salt(user)), _ITERATIONS)
        final = _FINAL(_ask(channel, pg.AuthenticationSASLContinue(offer)))
        if not final or final["r"] != nonce or final["c"] != b64encode(first["header"]):
            raise Fatal(PROTOCOL, "the SCRAM answer is malformed")
        exchange = b",".join([first["bare"], offer, final["bare"]])
        signature = _sign(verifier.stored_key, exchange)
        key = bytes(a ^ b for a, b in zip(b64decode(final["p"]), signature, strict=True))
        if not hmac.compare_digest(hashlib.sha256(key).digest(), verifier.stored_key):
            raise Fatal("28P01", f"password authentication failed for user {shown(user)}")
        channel.send(pg.AuthenticationSASLFinal(b"v=" + b64encode(_sign(verifier.server_key, exchange))))

    def _salt(self, user: str) -> bytes:
        return _sign(self._secret, user.encode())[:16]

    def _derive(self, user: str, password: str) -> _Verifier:
        salted = hashlib.pbkdf2_hmac("sha256", _prepared(password), self._salt(user), _ITERATIONS)
        return _Verifier(hashlib.sha256(_sign(salted, b"Client Key")).digest(), _sign(salted, b"Server Key"))


def greet(channel: Channel, tls: ssl.SSLContext | None) -> dict[str, str] | bytes:
    """The parameters that a client starts with, or the key of the connection that it wants cancelled."""
    requests = {_TLS, _GSS}
    while (code := int.from_bytes((payload := channel.greeting())[:4])) in requests:
        requests.remove(code)
        if code == _TLS and tls is not None:
            channel.encrypt(tls)
        else:
            channel.write(b"N")
            channel.flush()
    if code == _CANCEL:
        return payload[4:]
    major, minor = divmod(code, 1 << 16)
    if major != 3:
        raise Fatal(UNSUPPORTED, f"this server speaks version 3.0 of the protocol, not {major}.{minor}")
    parameters = decode(pg.StartupMessage, payload).params
    if (extensions := [name for name in parameters if name.startswith("_pq_.")]) or minor:
        channel.send(pg.NegotiateProtocolVersion(3 << 16, extensions))
    return {name: value for name, value in parameters.items() if name not in extensions}


def _ask(channel: Channel, question: pg.PGMessage) -> bytes:
    channel.send(question)
    channel.flush()
    kind, payload = channel.receive()
    if kind != b"p":
        raise Fatal(PROTOCOL, "a password must come first")
    return payload


def _sign(key: bytes, message: bytes) -> bytes:
    return hmac.digest(key, message, "sha256")


def _prepared(password: str) -> bytes:
    """SASLprep, as clients apply it: a password that it prohibits is used as it is."""
    kept = (" " if stringprep.in_table_c12(c) else c for c in password if not stringprep.in_table_b1(c))
    text = unicodedata.normalize("NFKC", "".join(kept))
    tables = ("a1", "c21_c22", "c3", "c4", "c5", "c6", "c7", "c8", "c9")
    prohibited = any(getattr(stringprep, f"in_table_{table}")(c) for table in tables for c in text)
    if any(right_to_left := [stringprep.in_table_d1(c) for c in text]):
        prohibited |= any(map(stringprep.in_table_d2, text)) or not (right_to_left[0] and right_to_left[-1])
    return (password if prohibited or not text else text).encode(errors="surrogateescape")
