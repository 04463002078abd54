"""The errors that this package raises. Each message names the object, the cause and the way out."""

import sys
import warnings
from collections.abc import Sequence

from ivm.quoting import quote

_LONGEST_SHOWN = 60


class Error(Exception):
    """Base of every error of this package."""


class UnsupportedQuery(Error):
    """The query cannot be maintained, or not by the algorithm that was asked for."""


class InputError(Error):
    """A change, a file or an option is not valid. Nothing was changed."""


class ChangeError(InputError):
    """The change in row `row`, counted from 0, cannot be applied. `cause` says why, without the row."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(row, cause)
        self.row = row
        self.cause = cause

    def __str__(self) -> str:
        return f"row {self.row + 1} of the changes: {self.cause}"


class Refusal(Exception):
    """No algorithm can keep the query. `plan_view` makes an `UnsupportedQuery` of the text."""


class MemoryLimitError(Error):
    """An algorithm's tables would pass `memory_limit`."""


class CountOverflow(Error, OverflowError):
    """A count does not fit the type that has to hold it. Nothing was changed."""


class RecomputeWarning(UserWarning):
    """A part of a new view has no rule for changes, and is run again on its whole input."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("ivm", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def needs_extra(package: str, extra: str) -> str:
    """How to get an optional package. The project is installed from a clone, not from an index."""
    return f"install it with `pip install {package}`, or in a clone with `pip install '.[{extra}]'`"


def shown(value: object) -> str:
    """A user's value, on one short line."""
    if value is None:
        return "NULL"
    text = repr(value) if isinstance(value, str) else " ".join(str(value).split())
    return text if len(text) <= _LONGEST_SHOWN else text[: _LONGEST_SHOWN - 1] + "…"


def listed(names: Sequence[str]) -> str:
    if not names:
        return "no such columns"
    some = ", ".join(quote(name) for name in names[:12]) + (", …" if len(names) > 12 else "")
    return f"the column{'s' * (len(names) > 1)} {some}"


def first_line(error: BaseException) -> str:
    return str(error).partition("\n")[0]
