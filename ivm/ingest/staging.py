"""Checks a batch of ordered changes and writes it, in the caller's transaction. See docs/changes.md."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from graphlib import TopologicalSorter
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from ivm.counting.columns import as_arrow
from ivm.duck.arrow import Registered, readable, registered
from ivm.duck.names import Name
from ivm.errors import ChangeError, InputError
from ivm.ingest import checks, history, writes
from ivm.ingest.keyed import Keyed, Surroundings
from ivm.ingest.routing import Routing, no_key, route
from ivm.ingest.target import Target
from ivm.quoting import fold, quote
from ivm.sources.columns import BLANK
from ivm.sources.feed import Changes, Mask, Op, RefusedChange


@contextmanager
def stage(
    con: DuckDBPyConnection,
    batch: Changes,
    table: str | None = None,
    skip_absent: bool = False,
    unblocked: Callable[[Name], AbstractContextManager[object]] = nullcontext,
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
        with (
            registered(con, pa.table(own | given), may_spell=not batch.unchanged) as rows,
            ExitStack() as cleanup,
        ):
            yield Staged(Surroundings(con, cleanup, unblocked), rows, routing, batch, skip_absent)
    except InputError as error:
        if batch.locate is None or not len(batch.table):
            raise
        if isinstance(error, ChangeError):
            raise RefusedChange(batch.locate(error.row), error.row, error.cause) from None
        raise InputError(f"{batch.locate(0)}: {error}") from None


class Staged:
    """Checked changes. Call `write` once, or `write_one` for each row in order, and write nothing else."""

    def __init__(
        self,
        surroundings: Surroundings,
        rows: Registered,
        routing: Routing,
        batch: Changes,
        skip_absent: bool,
    ) -> None:
        self._con = con = surroundings.con
        self._staged_rows = rows
        self._route = routing.route
        self._weight = routing.weight
        types = rows.types(con)
        self.targets = [Target(number, route, rows, types) for number, route in enumerate(routing.routes)]
        checks.check_values(con, self.targets)

        # Inserts that the original has taken are left to DuckDB's checks, which saves looking them up first.
        self._is_trusted = batch.replica is not None and bool((self._weight == Op.INSERT).all())
        if self._is_trusted:
            self.count, self.skipped = len(self._weight), 0
            return
        deletes = np.bincount(self._route[self._weight < 0], minlength=len(self.targets))
        deleting = [target for target in self.targets if deletes[target.number] and not target.key]
        self._keyed: dict[Target, Keyed] = {}
        for target, own in zip(self.targets, routing.routes, strict=True):
            checks.check_columns(con, target, target in deleting)
            names = {name: batch.table.field(position).name for name, position in own.sources.items()}
            unchanged = {name: batch.unchanged[n] for name, n in names.items() if n in batch.unchanged}
            if target.key and len(seqs := np.flatnonzero(self._route == target.number)):
                self._keyed[target] = Keyed(
                    surroundings, target, own.keys, seqs, self._weight, unchanged, batch.are_events
                )
            else:
                self._refuse_unchanged(target, unchanged)
        self._effects = {target: history.effect(con, target, self._weight) for target in deleting}
        for target in deleting if batch.are_events else ():
            self._refuse_keys_alone(target, batch.table, skip_absent)
        #: The deletes and updates that find no row.
        self.skipped = self._skip_absent(skip_absent, batch.are_events)
        #: The changes that will be applied.
        self.count = len(self._weight) - self.skipped
        self._plan = checks.check_constraints(con, self.targets, self._weight, set(deleting))

    def write(self) -> None:
        """Leave the tables as the changes would, made one by one."""
        if self._is_trusted:
            writes.insert(self._con, self.targets[0])
            return
        for keyed in self._parents_first():
            keyed.write()
        if len(self._keyed) == len(self.targets):
            return
        if self._plan.order is None:
            kind = 8 * self._route + self._weight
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
        if keyed := self._keyed.get(self.targets[self._route[seq]]):
            keyed.write_one(seq)
        else:
            self._write_run(seq, seq + 1)

    def signed(self, target: Target) -> str:
        """For FROM: a table's changes as inserts and deletes of rows, with the columns of `Target.sql`."""
        return self._keyed[target].signed() if target in self._keyed else target.sql

    def _parents_first(self) -> list[Keyed]:
        def is_parent(parent: Target, child: Keyed) -> bool:
            is_near = parent.table.name[:2] == child.target.table.name[:2] and parent is not child.target
            return is_near and fold(parent.name) in child.keys.parents

        parents = {own: [t for t in self._keyed if is_parent(t, each)] for own, each in self._keyed.items()}
        return [self._keyed[target] for target in TopologicalSorter(parents).static_order()]

    def _write_run(self, start: int, stop: int) -> None:
        """Make consecutive changes that have one table and one weight."""
        target = self.targets[self._route[start]]
        if not self._weight[start] or target.key:
            return
        with self._staged_rows.narrowed(self._staged_rows.rows[start:stop]):
            if self._weight[start] > 0:
                writes.insert(self._con, target)
            else:
                writes.delete(self._con, target, history.effect(self._con, target, self._weight).removed)

    def _refuse_unchanged(self, target: Target, unchanged: dict[str, Mask]) -> None:
        for name, mask in unchanged.items():
            if (mask := mask & (self._route == target.number)).any():
                cause = f"the event does not give the value of {quote(name)}, {no_key(target.table)}"
                raise ChangeError(int(np.argmax(mask)), cause)

    def _refuse_keys_alone(self, target: Target, given: pa.Table, skip_absent: bool) -> None:
        """A delete that has only its key has blanks for the rest, and finds no row or a wrong one."""
        rows = self._staged_rows.rows
        blanks = np.array([_is_blank(rows[source]) for source in target.sources.values()])
        has_more = np.any([~_is_blank(given[name]) for name in target.ignored], axis=0)
        is_suspect = (self._route == target.number) & (self._weight < 0) & blanks.all(axis=0) & has_more
        absent = self._effects[target].absent
        is_suspect[absent] |= blanks[:, absent].any(axis=0) | (not skip_absent)
        if is_suspect.any():
            values = target.shown(self._con, seq := int(np.argmax(is_suspect)), target.columns)
            cause = f"the delete of {values} may give only its row's key, or repeat an earlier event"
            raise ChangeError(seq, f"{cause}, {no_key(target.table)}")

    def _skip_absent(self, allowed: bool, are_events: bool) -> int:
        found = [effect.absent for effect in self._effects.values()]
        by_key = [keyed.absent for keyed in self._keyed.values()]
        if not any(map(len, found + by_key)):
            return 0
        rows = np.concatenate(found + by_key)
        # An event may delete a row for the second time.
        if not allowed and (
            refused := [each.min() for each in found + by_key * (not are_events) if len(each)]
        ):
            seq = int(min(refused))
            target = self.targets[self._route[seq]]
            values = target.shown(self._con, seq, target.key or target.columns)
            raise ChangeError(
                seq,
                f"table {target.table.name.shown} has no row with {values} to {Op(self._weight[seq]).word}; "
                "insert it first, or ask to skip absent rows",
            )
        self._weight = self._weight.copy()
        self._weight[rows] = 0
        self._staged_rows.rows = self._weighted(self._weight)
        return len(rows)

    def _weighted(self, weight: NDArray[np.int8]) -> pa.Table:
        return self._staged_rows.rows.set_column(0, "weight", as_arrow(weight))


def _is_blank(values: pa.ChunkedArray) -> Mask:
    return np.asarray(pc.match_substring_regex(values, BLANK).fill_null(True).to_numpy())
