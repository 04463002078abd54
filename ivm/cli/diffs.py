"""`ivm apply --trace` on a view of many rows: the rows that each batch adds and removes, as CSV."""

import pyarrow as pa

from ivm import clients
from ivm.cli.results import print_csv_lines
from ivm.database import Database
from ivm.errors import Error


class Diffs:
    def __init__(self, view: str) -> None:
        self._name = view
        self._db: Database | None = None

    def watch(self, db: Database) -> None:
        """Before a batch. What others wrote while the database was let go of is not printed."""
        if db is self._db:
            return
        self._view = db.view(self._name)
        self._changes = self._view.changes()
        next(self._changes)
        if self._db is None:
            print_csv_lines([["diff", *self._view.columns]])
        self._db = db

    def print(self) -> None:
        """After its commit."""
        assert self._db is not None
        try:
            self._view.refresh()  # the writer's own refresh keeps its errors to itself
        except Error as error:
            error.add_note("the batch is committed, but what it changed in the view is not printed")
            raise
        for batch in clients.ready_batches(self._changes, None):
            *columns, diff = (f"c{at}" for at in range(batch.num_columns))
            rows = self._db.duckdb.from_arrow(pa.Table.from_arrays(batch.columns, [*columns, diff]))
            texts = ", ".join(f"CAST({name} AS VARCHAR)" for name in (diff, *columns))
            print_csv_lines(rows.order(f"{diff} > 0, {', '.join(columns)}").project(texts).fetchall())
