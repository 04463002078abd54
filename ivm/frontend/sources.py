"""CREATE SOURCE, DROP SOURCE and `Database.poll`."""

import secrets

from ivm.duck.names import scope
from ivm.engine.overview import SOURCES
from ivm.engine.session import Session
from ivm.errors import Error, InputError, shown
from ivm.frontend.commands import CreateSource, DropSource
from ivm.ingest.followers import followers_of
from ivm.quoting import quote
from ivm.sources import catalog
from ivm.sources.catalog import Source
from ivm.sources.live import feed_class, naming


def create(session: Session, command: CreateSource) -> None:
    here, options = scope(session.con), dict(command.options)
    subject = f"cannot create source {quote(command.name)}"
    _check_free(session, here.database, subject)
    with naming(subject):
        type = options.pop("type", None)
        settled = feed_class(type).settled(options)
    schemas = tuple(schema for database, schema in here.schemas()[:-1] if database == here.database)
    source = Source(here.database, secrets.token_hex(6), command.name, str(type), settled, schemas)
    followers = followers_of(session)
    with followers.changing:
        if catalog.find(session.con, here.database, command.name) is not None:
            if command.exists_ok:
                return
            raise InputError(f"{source.shown} exists; drop it first, or use IF NOT EXISTS")
        try:
            followers.of(source).create()
        except BaseException:
            followers.forget(source)
            raise


def drop(session: Session, command: DropSource) -> None:
    database = scope(session.con).database
    _check_free(session, database, f"cannot drop source {quote(command.name)}")
    followers = followers_of(session)
    with followers.changing:
        if command.missing_ok and catalog.find(session.con, database, command.name) is None:
            return
        source = _require(session, database, command.name)
        try:
            followers.of(source).drop()
        finally:
            followers.forget(source)


def poll(session: Session, name: str | None) -> int:
    """One source's failure does not hold back the others."""
    database = scope(session.con).database
    _check_free(session, database, "cannot poll")
    sources = catalog.load(session.con, database) if name is None else [_require(session, database, name)]
    count, errors = 0, []
    for source in sources:
        try:
            count += followers_of(session).of(source).poll()
        except Exception as error:
            errors.append(error)
    if errors:
        for other in errors[1:]:
            errors[0].add_note(f"also: {other}")
        raise errors[0]
    return count


def _require(session: Session, database: str, name: object) -> Source:
    if not isinstance(name, str) or (source := catalog.find(session.con, database, name)) is None:
        raise InputError(f"there is no source {shown(name)}; SELECT * FROM {SOURCES} lists them")
    return source


def _check_free(session: Session, database: str, subject: str) -> None:
    if database in session.directory.read_only:
        raise Error(f"{subject}: database {quote(database)} is open read-only")
    if session.in_transaction():
        raise Error(f"{subject} inside a transaction, since a source commits by itself; COMMIT first")
