"""Connections to PostgreSQL, and its errors with what to run about them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg2
from psycopg2.extensions import connection as Connection
from psycopg2.extensions import parse_dsn
from psycopg2.extras import LogicalReplicationConnection

from ivm.errors import Error, InputError
from ivm.quoting import quote

OLDEST_VERSION = 12

#: Unless the user's connection string says otherwise, a server that has vanished is noticed in a minute.
_DEFAULTS = {
    "fallback_application_name": "ivm",
    "connect_timeout": "10",
    "keepalives_idle": "30",
    "keepalives_interval": "10",
    "keepalives_count": "3",
}
#: These fix how values are written, and let nothing cut a copy short or hide rows from it.
_SETTINGS = {
    "DateStyle": "ISO",
    "IntervalStyle": "postgres",
    "TimeZone": "UTC",
    "extra_float_digits": "3",
    "bytea_output": "hex",
    "row_security": "off",
    "statement_timeout": "0",
    "idle_in_transaction_session_timeout": "0",
    # The server then asks for no answer, which psycopg2 would give by itself, and might confirm too much in.
    # A client that has vanished is found by TCP instead.
    "wal_sender_timeout": "0",
    "tcp_keepalives_idle": "30",
    "tcp_keepalives_interval": "10",
    "tcp_keepalives_count": "3",
}
_PASSWORDS = "put it in ~/.pgpass, in the file that passfile= names, or in PGPASSWORD"


def check_dsn(dsn: str) -> None:
    try:
        parts = parse_dsn(dsn)
    except psycopg2.ProgrammingError:  # its text may quote a password
        raise InputError(
            "libpq cannot read the connection; write it as 'host=... dbname=... user=...'"
        ) from None
    if {"password", "sslpassword", "oauth_client_secret"} & parts.keys():
        raise InputError(
            f"the connection holds a password, which would be stored in the database; {_PASSWORDS}"
        )


def connect(dsn: str, *, replication: bool = False) -> Connection:
    factory = LogicalReplicationConnection if replication else None
    parts: dict[str, Any] = _DEFAULTS | parse_dsn(dsn) | {"client_encoding": "UTF8"}
    con: Connection = psycopg2.connect(connection_factory=factory, **parts)
    try:
        if con.server_version < OLDEST_VERSION * 10_000:
            raise Error(f"the server is older than PostgreSQL {OLDEST_VERSION}; upgrade it")
        if not replication:  # which has it already
            con.autocommit = True
        rows(con, "SELECT set_config(name, value, false) FROM unnest(%s, %s) AS s(name, value)",
             list(_SETTINGS), list(_SETTINGS.values()))  # fmt: skip
    except BaseException:
        con.close()
        raise
    return con


def rows(con: Connection, sql: str, *parameters: object) -> list[tuple[Any, ...]]:
    """Without parameters, a % in the statement is no placeholder."""
    with con.cursor() as cursor:
        cursor.execute(sql, parameters or None)
        return cursor.fetchall() if cursor.description else []


def check_server(con: Connection) -> None:
    [(level, is_standby)] = rows(con, "SELECT current_setting('wal_level'), pg_is_in_recovery()")
    if level != "logical":
        raise Error(
            f"the server's wal_level is {level}; "
            "run ALTER SYSTEM SET wal_level = logical there, and restart it"
        )
    if is_standby:
        raise Error("the server is a standby; connect to its primary")


@contextmanager
def explaining(dsn: str) -> Iterator[None]:
    """Make ours of psycopg2's errors."""
    try:
        yield
    except psycopg2.Error as error:
        raise Error(f"PostgreSQL says: {said(error)}{_advice(error, parse_dsn(dsn))}") from None


def said(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".")


def _advice(error: psycopg2.Error, parts: dict[str, Any]) -> str:
    user, text = quote(parts["user"]) if "user" in parts else "<user>", str(error)
    for sign, advice in [
        ("walsender", f"run ALTER ROLE {user} REPLICATION there"),
        ("WAL sender", f"run ALTER ROLE {user} REPLICATION there"),
        (
            "max_wal_senders",
            "run ALTER SYSTEM SET max_wal_senders there with a higher number, and restart it",
        ),
        ("slots are in use", "drop a slot, or ALTER SYSTEM SET max_replication_slots higher and restart it"),
        ("row-level security", f"run ALTER ROLE {user} BYPASSRLS there"),
        ("permission denied for schema", f"run GRANT USAGE ON SCHEMA <that schema> TO {user} there"),
        ("no password supplied", _PASSWORDS),
        ("is active for PID", "another process follows this source, perhaps from a copy of the database"),
    ]:
        if sign in text:
            return f"; {advice}"
    return ""


def lsn_number(text: str) -> int:
    high, low = text.split("/")
    return int(high, 16) << 32 | int(low, 16)


def lsn_text(number: int) -> str:
    """A place in the write-ahead log as PostgreSQL writes it.

    >>> lsn_text(lsn_number("1/2A0"))
    '1/2A0'
    """
    return f"{number >> 32:X}/{number & 0xFFFFFFFF:X}"
