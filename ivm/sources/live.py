"""What CREATE SOURCE needs of a feed, beyond `Feed`. See docs/sources.md."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any, ClassVar

from duckdb import DuckDBPyConnection

from ivm.errors import Error, InputError, needs_extra, shown
from ivm.sources.catalog import Source
from ivm.sources.feed import Changes, LedgerRow, Position

#: Seconds for which a feed may block before it looks whether it is asked to stop.
SLICE = 0.05

#: Each type's module and class, and the package that it imports.
_TYPES = {
    "postgres": ("postgres.feed", "PostgresFeed", "psycopg2-binary"),
    "kafka": ("kafka.feed", "KafkaFeed", "confluent-kafka"),
    "table": ("table.live", "LiveTable", ""),
    "file": ("files.live", "LiveFile", ""),
}
#: The options that say what a row of changes means, as in `Database.apply`.
CHANGE_OPTIONS = {"table": str, "key": str, "op_column": str, "relation_column": str, "skip_absent": bool}


class Stopped(Error):
    """The source is being dropped, or its database closed."""


class LiveFeed(ABC):
    """A feed that is polled again and again. After any error it is closed, and another is made.

    A poll is `begin`, and then the loop of `ivm.ingest.stream` until `wait` says no.
    """

    #: The options that it takes with their types, and those that it needs.
    OPTIONS: ClassVar[Mapping[str, type]]
    REQUIRED: ClassVar[tuple[str, ...]]
    #: Whether CREATE applies the first batch. Such a source changes things that no rollback undoes.
    COPIES: ClassVar[bool] = False
    #: Seconds after which a source that is kept running is polled, though `pause` saw nothing come.
    PATIENCE: ClassVar[float] = 1.0

    def __init__(self, source: Source, con: DuckDBPyConnection, stopping: threading.Event) -> None:
        self.source, self.options, self.con = source, source.options, con
        self._stopping = stopping
        #: The Unix time at which the last batch's last change was made, if the poll has more to apply.
        self.behind_since: float | None = None
        #: The position as users see it, where that is not what the ledger holds.
        self.shown_position: str | None = None

    @classmethod
    def settled(cls, options: Mapping[str, object]) -> dict[str, Any]:
        """A user's options as they are to be stored."""
        if unknown := [name for name in options if name not in cls.OPTIONS]:
            raise InputError(f"there is no option {unknown[0]} for this type; use {', '.join(cls.OPTIONS)}")
        if lacking := [name for name in cls.REQUIRED if name not in options]:
            raise InputError(f"this type needs the option{'s' * (len(lacking) > 1)} {', '.join(lacking)}")
        return {name: _value(name, value, cls.OPTIONS[name]) for name, value in options.items()}

    @property
    def key(self) -> tuple[str, ...] | None:
        return tuple(map(str.strip, self.options["key"].split(","))) if "key" in self.options else None

    @abstractmethod
    def check(self) -> Position | None:
        """At CREATE, before the source is recorded: raise if it cannot work. May say where it starts."""

    def recorded(self) -> None:  # noqa: B027
        """At CREATE, in the transaction that has just recorded the source."""

    @abstractmethod
    def begin(self, position: Position | None, is_continuous: bool) -> None:
        """Start a poll, which ends once it has what the source holds now.

        `position` is that of `Source.ledger_row` when the feed was made.
        """

    @abstractmethod
    def wait(self) -> bool: ...

    def ledger_row(self, con: DuckDBPyConnection) -> LedgerRow | None:
        return self.source.ledger_row

    @abstractmethod
    def take(self, con: DuckDBPyConnection, position: Position | None) -> Changes: ...

    @abstractmethod
    def committed(self) -> None:
        """The last batch is safe in the database."""

    def refused(self, error: InputError) -> None:
        """The last batch was undone. Raise, or return if the next will not fail alike."""
        raise error

    def pause(self) -> bool:
        """Block for a `SLICE` at most. Whether changes may have come."""
        self._stopping.wait(SLICE)
        return False

    def close(self) -> None:  # noqa: B027
        """Let go of connections and files."""

    def remove(self) -> None:  # noqa: B027
        """At DROP: remove what the source made, but for its tables."""

    def check_stopping(self) -> None:
        if self._stopping.is_set():
            raise Stopped(f"{self.source.shown} was stopped")


def feed_class(type: object) -> type[LiveFeed]:
    if type not in _TYPES:
        given = "no type is given" if type is None else f"there is no type {shown(type)}"
        raise InputError(f"{given}; write type = {', '.join(map(repr, _TYPES))}")
    module, name, package = _TYPES[str(type)]
    try:
        return getattr(import_module(f"ivm.sources.{module}"), name)  # type: ignore[no-any-return]
    except ModuleNotFoundError as error:
        if not package:
            raise
        raise Error(f"a {type} source needs {package}; {needs_extra(package, str(type))}") from error


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Say whose error it is."""
    try:
        yield
    except Stopped:
        raise
    except Error as error:
        raise (InputError if isinstance(error, InputError) else Error)(f"{subject}: {error}") from None


def _value(name: str, value: object, type: type) -> object:
    if type is bool:
        if str(value).lower() not in ("true", "false"):
            raise InputError(f"the option {name} is true or false")
        return str(value).lower() == "true"
    if not str(value).strip():
        raise InputError(f"the option {name} is empty")
    return str(value)
