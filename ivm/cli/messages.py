"""What a command says on standard error: one plain line each."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from ivm.errors import Error

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def note(message: str) -> None:
    say(f"note: {message}")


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


def printable(text: str) -> str:
    """Text from a file or a table must not move the cursor, or break a line."""
    return _CONTROLS.sub(lambda match: repr(match[0])[1:-1], text)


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
