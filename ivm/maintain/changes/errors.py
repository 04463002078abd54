"""An error about one change."""

from collections.abc import Iterable

from ivm.errors import InputError

_LONGEST_SHOWN = 60


class ChangeError(InputError):
    """The change in row `row`, counted from 0, cannot be applied. `cause` says why, without the row."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(row, cause)
        self.row = row
        self.cause = cause

    def __str__(self) -> str:
        return f"row {self.row + 1} of the changes: {self.cause}"


def raise_first(errors: Iterable[ChangeError]) -> None:
    """Raise the error of the earliest row, if there is any."""
    if first := min(errors, key=lambda error: error.row, default=None):
        raise first


def shown(value: object) -> str:
    """A user's value, on one short line."""
    if value is None:
        return "NULL"
    text = repr(value) if isinstance(value, str) else " ".join(str(value).split())
    return text if len(text) <= _LONGEST_SHOWN else text[: _LONGEST_SHOWN - 1] + "…"
