"""What a way of capturing changes has to offer. Every method runs in the open transaction."""

from typing import Protocol

from duckdb import DuckDBPyConnection

from ivm.storage.layout import ViewLayout


class Capture(Protocol):
    layout: ViewLayout
    #: Whether writes reach the log as they are made, through triggers. If not, finding them costs a scan.
    is_live: bool
    #: How many triggers a healthy view has.
    trigger_count: int

    @property
    def pending_sql(self) -> str:
        """A relation of the log entries that the stored state lacks."""

    @property
    def backlog_sql(self) -> str:
        """An expression for their number, or NULL if finding it would cost a scan."""

    def mismatch_sql(self, gate: str = "true") -> str:
        """A query that has a row if they do not explain the tables. It scans them only if `gate` holds."""

    def check_possible(self, con: DuckDBPyConnection) -> None:
        """Raise an error if these tables cannot be captured in this way."""

    def install(self, con: DuckDBPyConnection) -> None:
        """Start capturing. The view's database is the connection's default."""

    def fill_log(self, con: DuckDBPyConnection) -> None:
        """Before a refresh: make the log hold what is pending."""

    def before_emptying(self, con: DuckDBPyConnection, size: int) -> None:
        """A refresh has taken in the log, which leaves the tables with `size` rows."""

    def after_emptying(self, con: DuckDBPyConnection) -> None:
        """It has emptied the log."""
