"""What a command says on standard error: one plain line each."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

from ivm.cli.escapes import printable
from ivm.errors import Error
from ivm.sources.files.advice import only

#: The options that other commands have, and the running one does not.
_lacking: set[str] = set()


def advise_for(commands: Mapping[str, Any], running: str) -> None:
    """The commands share their readers, and so the readers' advice, but not all options."""
    options = {
        name: {word for option in command.params for word in (*option.opts, *option.secondary_opts)}
        for name, command in commands.items()
    }
    _lacking.clear()
    _lacking.update(set().union(*options.values()) - options.get(running, set()))


def advised(message: str) -> str:
    return only(message, _lacking)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def note(message: str) -> None:
    say(f"note: {advised(message)}")


def fail(message: str) -> None:
    say(f"error: {message}")


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    """The library's warnings, and the errors that it only logs, become notes: each once."""
    told = cache(note)
    handler = logging.Handler()
    handler.emit = lambda record: told(record.getMessage())  # type: ignore[method-assign]
    logger = logging.getLogger("ivm")
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: told(str(message))
            yield
    finally:
        logger.removeHandler(handler)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def explain(error: BaseException) -> str | None:
    """An error that a user can cause, on one line. None for a bug, which keeps its traceback."""
    duckdb = sys.modules.get("duckdb")
    if isinstance(error, Error) or (duckdb is not None and isinstance(error, duckdb.Error)):
        # DuckDB goes on to draw the statement with a caret under it.
        text = re.split(r"\n\s*LINE \d+:", str(error))[0]
        cause = " ".join(line.strip() for line in text.splitlines() if line.strip())
    elif isinstance(error, OSError):
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    elif isinstance(error, MemoryError):
        cause = "out of memory"
    else:
        return None
    return "; ".join([cause, *getattr(error, "__notes__", ())])
