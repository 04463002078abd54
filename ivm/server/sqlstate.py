"""Errors as PostgreSQL's clients know them: a five-character code, a message and a detail."""

import logging
import re

import duckdb

from ivm import errors
from ivm.clients import is_interrupt

FORBIDDEN, SYNTAX, UNSUPPORTED, PROTOCOL = "42501", "42601", "0A000", "08P01"
CONFLICT, CANCELLED, SHUTDOWN, LIMIT = "40001", "57014", "57P01", "54000"

#: The first that fits decides: a class, what its message must contain, and the code.
_CODES: list[tuple[type[BaseException] | tuple[type[BaseException], ...], str, str]] = [
    (duckdb.ParserException, "", SYNTAX),
    (duckdb.PermissionException, "", FORBIDDEN),
    ((duckdb.ConstraintException, duckdb.TransactionException), "(?i)foreign key", "23503"),
    ((duckdb.ConstraintException, duckdb.TransactionException), "(?i)duplicate key|constraint viol", "23505"),
    (duckdb.ConstraintException, "NOT NULL", "23502"),
    (duckdb.ConstraintException, "CHECK", "23514"),
    (duckdb.ConstraintException, "", "23000"),
    (duckdb.TransactionException, "read-only", "25006"),
    (duckdb.TransactionException, "is aborted", "25P02"),
    (duckdb.TransactionException, "Cannot CHECKPOINT", "55006"),
    (duckdb.TransactionException, "", CONFLICT),
    (duckdb.CatalogException, "Column with name .* already exists", "42701"),
    (duckdb.CatalogException, "Schema with name .* already exists", "42P06"),
    (duckdb.CatalogException, "already exists", "42P07"),
    (duckdb.CatalogException, "Function with name", "42883"),
    (duckdb.CatalogException, "(Table|View|Sequence) with name", "42P01"),
    (duckdb.CatalogException, "(?i)schema", "3F000"),
    (duckdb.CatalogException, "", "42704"),
    (duckdb.DependencyException, "", "2BP01"),
    (duckdb.BinderException, "Referenced (update )?column|does not have a column", "42703"),
    (duckdb.BinderException, "Ambiguous", "42702"),
    (duckdb.BinderException, "No function matches", "42883"),
    (duckdb.BinderException, "GROUP BY", "42803"),
    (duckdb.BinderException, "Referenced table", "42P01"),
    (duckdb.BinderException, "", "42000"),
    (duckdb.Error, "(?i)division by zero", "22012"),
    (duckdb.ConversionException, "(date|time|timestamp) field|invalid (date|time)", "22007"),
    (duckdb.ConversionException, "out of range", "22003"),
    (duckdb.ConversionException, "", "22P02"),
    ((duckdb.OutOfRangeException, errors.CountOverflow), "", "22003"),
    ((duckdb.TypeMismatchException, duckdb.InvalidTypeException), "", "42804"),
    ((duckdb.OutOfMemoryException, errors.MemoryLimitError, MemoryError), "", "53200"),
    ((duckdb.NotImplementedException, errors.UnsupportedQuery), "", UNSUPPORTED),
    ((duckdb.IOException, OSError), "", "58030"),
    (duckdb.SequenceException, "", "2200H"),
    (duckdb.InvalidInputException, "", "22023"),
    (duckdb.Error, "", "XX000"),
    (errors.ChangeError, "", "22P02"),
    (errors.InputError, "^syntax error", SYNTAX),
    (errors.InputError, "^there is no ", "42P01"),
    (errors.InputError, " exists", "42P07"),
    (errors.InputError, "", "22023"),
    (errors.Error, "^cannot drop", "2BP01"),
    (errors.Error, "", "55000"),
]

_log = logging.getLogger("ivm")


class Failure(Exception):
    """An error for the client. The connection goes on."""

    severity = "ERROR"

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code

    def fields(self) -> dict[str, str]:
        return fields(self.severity, self.code, str(self))


class Fatal(Failure):
    """An error that ends the connection."""

    severity = "FATAL"


def fields(severity: str, code: str, text: str) -> dict[str, str]:
    message, _, detail = text.replace("\0", "\\0").encode(errors="replace").decode().partition("\n")
    found = {"S": severity, "V": severity, "C": code, "M": message}
    return found | {"D": detail.strip("\n")} if detail.strip() else found


def failure(error: Exception) -> Failure:
    """What to tell a client of an exception."""
    if isinstance(error, Failure):
        return error
    if is_interrupt(error):
        return Failure(CANCELLED, "the statement was cancelled")
    text = str(error)
    for kind, pattern, code in _CODES:
        if isinstance(error, kind) and re.search(pattern, errors.first_line(error)):
            return Failure(code, text)
    _log.error("a statement met a fault of the server: %r", error, exc_info=error)
    return Failure("XX000", f"internal error: {type(error).__name__}: {text}")
