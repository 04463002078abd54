"""`ivm serve`: its options, passwords, first words, and signals. The server itself is in `ivm.server`."""

import os
import secrets
import shlex
import signal
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ivm.cli.messages import say
from ivm.errors import Error, InputError, needs_extra

if TYPE_CHECKING:
    from ivm.server.options import Options


def serve(
    db: Annotated[str, Argument(metavar="DB", help="A DuckDB file, created if needed.", show_default=False)],
    host: Annotated[str, Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="For PostgreSQL's clients; 0 picks a free one.")
    ] = 5433,
    http_port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="For the page, /metrics and /health.")
    ] = 8433,
    password_file: Annotated[
        str | None, Option(metavar="FILE", help="The password of user ivm, in place of IVM_PASSWORD.")
    ] = None,
    reader_password_file: Annotated[
        str | None, Option(metavar="FILE", help="That of user reader, in place of IVM_READER_PASSWORD.")
    ] = None,
    tls_cert: Annotated[
        str | None, Option(metavar="FILE", help="Require TLS, with this certificate.")
    ] = None,
    tls_key: Annotated[str | None, Option(metavar="FILE", help="The certificate's private key.")] = None,
    allow_unencrypted: Annotated[
        bool, Option("--allow-unencrypted", metavar=" ", help="Let clients do without TLS, on any address.")
    ] = False,
    allow_folder: Annotated[
        list[str] | None, Option(metavar="DIR", help="A folder whose files clients may use; can be repeated.")
    ] = None,
    allow_sources: Annotated[
        bool, Option("--allow-sources", metavar=" ", help="Let user ivm run CREATE SOURCE.")
    ] = False,
    max_connections: Annotated[int, Option(metavar="N", min=1, help="Refuse clients beyond these.")] = 200,
    idle_timeout: Annotated[
        float,
        Option(metavar="SECONDS", min=0.1, max=1e6, help="End a transaction that is idle for this long."),
    ] = 60,
    backlog: Annotated[
        int, Option(metavar="MIB", min=1, help="Drop a subscriber that is this far behind.")
    ] = 16,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="The Dask scheduler for sharded views.")
    ] = None,
) -> None:
    """Let many programs write, read and subscribe at once, with PostgreSQL's clients.

    With no password set, it makes one and prints a psql line.
    """
    from ivm.server.options import Options

    options = Options(
        {},
        host=host,
        port=port,
        http_port=http_port,
        tls_cert=tls_cert,
        tls_key=tls_key,
        allow_unencrypted=allow_unencrypted,
        folders=tuple(Path(folder).resolve() for folder in allow_folder or ()),
        allow_sources=allow_sources,
        max_connections=max_connections,
        idle_timeout=idle_timeout,
        backlog=backlog << 20,
    )
    _serve(db, options, password_file, reader_password_file, scheduler)


def _serve(
    database: str, options: "Options", writer_file: str | None, reader_file: str | None, scheduler: str | None
) -> None:
    from ivm.cli.opening import announcing, cluster_at, open_database
    from ivm.server.options import READER, WRITER, is_loopback

    try:
        from ivm.server.service import Server
    except ModuleNotFoundError as error:
        packages = "prometheus-client pygwire tornado"
        raise Error(f"ivm serve needs {error.name}; {needs_extra(packages, 'server')}") from None

    _, address = options.address()
    options.tls()
    options.check_folders([database, options.tls_key or options.tls_cert, writer_file, reader_file])
    given = {
        WRITER: _password("IVM_PASSWORD", writer_file),
        READER: _password("IVM_READER_PASSWORD", reader_file),
    }
    passwords = {user: password for user, password in given.items() if password is not None}
    made = None if passwords else secrets.token_hex(12)
    options = replace(options, passwords={WRITER: made} if made else passwords)
    _allow_more_files()

    with cluster_at(scheduler) as cluster, open_database(database, cluster, create=True) as db:
        server = Server(db, options)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: server.stop())
        host = options.host if is_loopback(address) or address.strip("0.:") else "localhost"
        user = WRITER if WRITER in options.passwords else READER
        psql = f"psql -h {shlex.quote(host)} -p {server.port} -U {user}"
        with announcing(database, f"{options.host} port {server.port}; connect with `{psql}`"):
            scheme, in_url = "https" if options.tls_cert else "http", f"[{host}]" if ":" in host else host
            page = f"{scheme}://{in_url}:{server.http_port}"
            say(f"serving {database} on {options.host} port {server.port}, and its page at {page}")
            print(f"PGPASSWORD={made} {psql}" if made else psql, flush=True)
            server.run()


def _password(variable: str, file: str | None) -> str | None:
    """A file wins over the environment. The variable is cleared, since nothing later needs it."""
    password, origin = os.environ.pop(variable, None), variable
    if file is not None:
        try:
            password, origin = Path(file).read_text("utf-8-sig").rstrip("\r\n"), file
        except UnicodeDecodeError:
            raise InputError(f"{file} is not UTF-8 text; it should hold a password, on one line") from None
    if password is not None and (not password or any(each in password for each in "\0\r\n")):
        raise InputError(f"{origin} should hold a password, on one line that is not empty")
    return password


def _allow_more_files() -> None:
    """Each client takes a file descriptor, and some systems start a process with only 256."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 10_240)), hard))
