"""Files and change formats to Arrow. See docs/files.md.

bytes (inputs, compression) -> lines (text) -> batches (a module for each format) -> edges, or changes
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ivm.sources.changes import FileChanges, read_changes

__all__ = ["FileChanges", "read_changes"]


def __getattr__(name: str) -> Any:
    """Counting a file's edges needs no database, and should not wait for DuckDB to be imported."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ivm.sources import changes

    return getattr(changes, name)
