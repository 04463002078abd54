"""Checks a batch of ordered changes and writes it, in the caller's transaction. See docs/changes.md."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from ivm.counting.columns import as_arrow
from ivm.duck.arrow import Registered, readable, registered
from ivm.errors import ChangeError, InputError
from ivm.ingest import checks, history, writes
from ivm.ingest.routing import Routing, route
from ivm.ingest.target import Target
from ivm.sources.feed import Changes


@contextmanager
def stage(
    con: DuckDBPyConnection, batch: Changes, table: str | None = None, skip_absent: bool = False
) -> Iterator["Staged"]:
    """Check changes against their tables, on a connection with an open transaction.

    A fault in the changes is an InputError that leaves the transaction as it was.
    """
    try:
        routing = route(con, batch, table)
        seq = np.arange(len(batch.table))
        own = {"weight": as_arrow(routing.weight), "route": as_arrow(routing.route), "seq": as_arrow(seq)}
        used = sorted({position for each in routing.routes for position in each.sources.values()})
        given = {f"c{i}": readable(batch.table.column(i)) for i in used}
        with registered(con, pa.table(own | given)) as rows:
            yield Staged(con, rows, routing, skip_absent)
    except InputError as error:
        if batch.locate is None or not len(batch.table):
            raise
        number, cause = (error.row, error.cause) if isinstance(error, ChangeError) else (0, error)
        raise InputError(f"{batch.locate(number)}: {cause}") from None


class Staged:
    """Checked changes. Call `write` once, or `write_one` for each row in order, and write nothing else."""

    def __init__(
        self, con: DuckDBPyConnection, rows: Registered, routing: Routing, skip_absent: bool
    ) -> None:
        self._con = con
        self._staged_rows = rows
        self._route = routing.route
        self._weight = routing.weight
        types = rows.types(con)
        self.targets = [Target(number, route, rows, types) for number, route in enumerate(routing.routes)]
        checks.check_values(con, self.targets)

        deletes = np.bincount(self._route[self._weight < 0], minlength=len(self.targets))
        deleting = [target for target in self.targets if deletes[target.number]]
        for target in self.targets:
            checks.check_columns(con, target, target in deleting)
        self._effects = {target: history.effect(con, target, self._weight) for target in deleting}
        #: The deletes that find no row.
        self.skipped = self._skip_absent(skip_absent)
        #: The changes that will be applied.
        self.count = len(self._weight) - self.skipped
        self._plan = checks.check_constraints(con, self.targets, self._weight, set(deleting))

    def write(self) -> None:
        """Leave the tables as the changes would, made one by one."""
        if self._plan.order is None:
            kind = 3 * self._route + self._weight
            starts = (np.diff(kind, prepend=-2) != 0) | np.isin(self._route, self._plan.recursive)
            for start, stop in pairwise([*np.flatnonzero(starts).tolist(), len(kind)]):
                self._write_run(start, stop)
            return
        weight = self._weight.copy()
        for target, effect in self._effects.items():
            writes.delete(self._con, target, effect.removed)
            weight[effect.undone] = 0
        inserts = np.bincount(self._route[weight > 0], minlength=len(self.targets))
        with self._staged_rows.narrowed(self._weighted(weight)):
            for target in self._plan.order:
                if inserts[target.number]:
                    writes.insert(self._con, target)

    def write_one(self, seq: int) -> None:
        """Make the change in row `seq`."""
        self._write_run(seq, seq + 1)

    def _write_run(self, start: int, stop: int) -> None:
        """Make consecutive changes that have one table and one weight."""
        if not self._weight[start]:
            return
        target = self.targets[self._route[start]]
        with self._staged_rows.narrowed(self._staged_rows.rows[start:stop]):
            if self._weight[start] > 0:
                writes.insert(self._con, target)
            else:
                writes.delete(self._con, target, history.effect(self._con, target, self._weight).removed)

    def _skip_absent(self, allowed: bool) -> int:
        absent = [effect.absent for effect in self._effects.values() if len(effect.absent)]
        if not absent:
            return 0
        rows = np.concatenate(absent)
        if not allowed:
            seq = int(rows.min())
            target = self.targets[self._route[seq]]
            values = target.shown(self._con, seq, target.columns)
            raise ChangeError(
                seq,
                f"table {target.table.name.shown} has no row with {values} to delete; "
                "insert it first, or ask to skip absent rows",
            )
        self._weight = self._weight.copy()
        self._weight[rows] = 0
        self._staged_rows.rows = self._weighted(self._weight)
        return len(rows)

    def _weighted(self, weight: NDArray[np.int8]) -> pa.Table:
        return self._staged_rows.rows.set_column(0, "weight", as_arrow(weight))
