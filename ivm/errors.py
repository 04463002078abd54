"""The errors that this package raises. Each message names the object, the cause and the way out."""

import sys
import warnings


class Error(Exception):
    """Base of every error of this package."""


class UnsupportedQuery(Error):
    """The query cannot be maintained, or not by the algorithm that was asked for."""


class InputError(Error):
    """A change, a file or an option is not valid. Nothing was changed."""


class MemoryLimitError(Error):
    """An algorithm's tables would pass `memory_limit`."""


class CountOverflow(Error, OverflowError):
    """A count does not fit the type that has to hold it. Nothing was changed."""


def warn(message: str) -> None:
    """A UserWarning that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("ivm", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
