"""What DuckDB tells only by its wording. This module does not import DuckDB."""

import re

#: How it answers a statement that has no result. The last is for a write to a table with triggers.
STATUS_COLUMNS = (["Success"], ["Count"], ["count_star()"])

is_missing_log = re.compile(r"Table with name log_[0-9a-f]{12} does not exist").search
is_refused_by_triggers = re.compile(
    "not yet supported with REFERENCING|Mixing FOR EACH STATEMENT and FOR EACH ROW"
).search
is_held_file = re.compile(r"Could not set lock|already open in|being used by another process").search
#: The groups are the program, if it is named, and its process id.
find_holder = re.compile(r"(?:(?:held|open) in\s+(.*?) \()?PID (\d+)").search


def is_interrupt(error: BaseException | None) -> bool:
    """DuckDB reports Ctrl-C as an error of its own."""
    if error is None:
        return False
    says_so = str(error).startswith(("Query interrupted", "INTERRUPT Error"))
    return (
        says_so or isinstance(error, KeyboardInterrupt) or is_interrupt(error.__cause__ or error.__context__)
    )
