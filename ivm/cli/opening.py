"""Opening a database that another process may hold, and the cluster that goes with it."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import duckdb

import ivm
from ivm.cli.messages import note
from ivm.clients import find_holder, is_held_file
from ivm.database import Database
from ivm.errors import Error, InputError, needs_extra

#: How long a command waits for a held file, and how often it tries.
WAIT_SECONDS = 10.0
RETRY_SECONDS = 0.05
_QUIET_SECONDS = 2.0
_REQUEST_SECONDS = 2.0
_SCHEDULER_SECONDS = 10


def open_database(
    path: str, cluster: Any = None, *, create: bool = False, read_only: bool = False, patient: bool = False
) -> Database:
    """A `patient` caller waits for as long as the file is held."""
    if not create and not Path(path).exists():
        raise InputError(f"there is no database {path}; create it with `ivm load` or `ivm sql`")
    _refuse_other_files(path)
    started, request = time.monotonic(), _request(path)
    asked = told = False
    try:
        while True:
            try:
                # Nothing is downloaded unless the user says INSTALL.
                config = {"autoinstall_known_extensions": "false"}
                return ivm.connect(path, read_only=read_only, config=config, cluster=cluster)
            except duckdb.IOException as error:
                if not is_held_file(str(error)):
                    raise
                holder, waited = _holder(str(error)), time.monotonic() - started
                if not patient and (where := _served_at(path, str(error))):
                    raise Error(f"{path} is held by {holder}, which listens on {where}") from None
            if waited > WAIT_SECONDS and not patient:
                raise Error(
                    f"{path} is held by {holder}, and DuckDB lets one process hold a file; "
                    "end it, or try later"
                )
            if waited > _QUIET_SECONDS and not told:
                told = True
                note(f"waiting for {path}, which is held by {holder}")
            with suppress(OSError):  # in a folder that we cannot write, we only wait
                request.touch()
                asked = True
            time.sleep(RETRY_SECONDS)
    finally:
        if asked:
            with suppress(OSError):
                request.unlink()


def is_wanted(path: str) -> bool:
    """Whether a command is waiting for this database. One that was killed stops renewing its request."""
    try:
        return abs(time.time() - _request(path).stat().st_mtime) < _REQUEST_SECONDS
    except OSError:
        return False


@contextmanager
def announcing(path: str, where: str) -> Iterator[None]:
    """Tell the commands that find the database held that this process serves it, and where."""
    with suppress(OSError):
        if Path(path).exists():
            _announcement(path).write_text(f"{os.getpid()} {where}")
    try:
        yield
    finally:
        with suppress(OSError):
            _announcement(path).unlink()


@contextmanager
def cluster_at(address: str | None) -> Iterator[Any]:
    """A Dask client, or None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise Error(f"--scheduler needs Dask; {needs_extra('distributed', 'cluster')}") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its failures reach the user as our errors
    try:
        client = Client(address, timeout=_SCHEDULER_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise Error(
            f"no Dask scheduler answers at {address} ({error}); start one, or correct --scheduler"
        ) from None
    with client:
        yield client


def _request(path: str) -> Path:
    return Path(f"{Path(path).resolve()}.wanted")


def _announcement(path: str) -> Path:
    return Path(f"{Path(path).resolve()}.server")


def _served_at(path: str, message: str) -> str | None:
    """A server that was killed leaves its announcement, which is then not that of the holder."""
    with suppress(OSError, UnicodeDecodeError):
        process, _, where = _announcement(path).read_text().partition(" ")
        if (found := find_holder(message)) and found[2] == process:
            return where
    return None


def _refuse_other_files(path: str) -> None:
    """DuckDB would open a CSV file as a database in memory, and every write would be lost."""
    if Path(path).is_file():
        with Path(path).open("rb") as file:
            head = file.read(12)
        if head and head[8:] != b"DUCK":
            raise InputError(f"{path} is not a DuckDB database; the database comes first among the arguments")


def _holder(message: str) -> str:
    if not (found := find_holder(message)) or not found[1]:
        return f"process {found[2]}" if found else "another process"
    program = found[1]
    # DuckDB names only the interpreter. The rest of a command line could hold a secret, so little is shown.
    with suppress(OSError):
        words = Path("/proc", found[2], "cmdline").read_bytes().decode(errors="replace").split("\0")
        names = [Path(word).name for word in words[:3]]
        if "ivm" in names:
            program = f"ivm {words[names.index('ivm') + 1]}"
    return f"process {found[2]} ({program})"
