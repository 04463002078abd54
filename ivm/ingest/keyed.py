"""Changes that find their row by key. See docs/changes.md.

Each change but a delete makes a *version* of its row. Changes are numbered from 0 to n - 1, and a version has
the number of the change that made it. The row that the table held at the start is version n + i, where i is
the first change with its key. DuckDB says which keys are equal and which are held; the rest is array work.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import NamedTuple

import duckdb
import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from ivm.counting.columns import as_arrow
from ivm.counting.protocol import Ints
from ivm.duck.arrow import registered
from ivm.duck.lookups import index_filter
from ivm.duck.names import Name
from ivm.duck.tables import Keys
from ivm.errors import ChangeError
from ivm.ingest.target import Target
from ivm.quoting import quote
from ivm.sources.feed import Mask, Op

_NONE = -1


class Surroundings(NamedTuple):
    con: DuckDBPyConnection
    #: Closed when the batch has been written.
    cleanup: ExitStack
    #: Goes around an UPDATE of a table that a foreign key refers to, which DuckDB refuses under triggers.
    unblocked: Callable[[Name], AbstractContextManager[object]]


class Keyed:
    """One table's changes, checked. `unchanged` is by the table's columns, and `ops` of all staged rows."""

    def __init__(
        self,
        surroundings: Surroundings,
        target: Target,
        keys: Keys,
        rows: Ints,
        ops: NDArray[np.int8],
        unchanged: Mapping[str, Mask],
        repeats: bool,
    ) -> None:
        self.target, self.keys = target, keys
        self._con, self._cleanup, self._unblocked = surroundings
        #: Each change's seq.
        self._rows = rows
        self._size = size = len(rows)
        self._saved: str | None = None
        self._is_indexed = len(target.key) == 1 and target.key == keys.primary and not target.table.collated

        op = ops[rows]
        number, is_held = self._groups()
        before, after = _versions(op, number, is_held)
        self._refuse_repeated_keys((before != _NONE) & np.isin(op, (Op.INSERT, Op.MOVE)) & (not repeats))
        is_absent = (before == _NONE) & np.isin(op, (Op.DELETE, Op.UPDATE))
        #: The deletes and updates that find no row, by seq. They do nothing.
        self.absent = rows[is_absent]
        self._before, self._after = before, after

        # The version from which each takes what it does not give: its own row's, or the one that it moves.
        moved = np.concatenate(([_NONE], np.where(op == Op.DELETE, before, _NONE)[:-1]))
        parent = np.where((op == Op.MOVE) & (moved != _NONE), moved, before)
        self._root = _ends(np.where(parent == _NONE, np.arange(size), parent))
        self._is_made = after == np.arange(size)
        self._omitted = [column.name for column in target.table.stored if column.name not in target.columns]
        self._from_table = {
            name: self._inherit(name, mask[rows] & self._is_made, parent, repeats)
            for name, mask in unchanged.items()
        }
        self._refuse_nulls()

        last = np.zeros(size, dtype=np.int64)
        np.maximum.at(last, number, np.arange(size))
        firsts = np.flatnonzero(number == np.arange(size))
        self._start = np.where(is_held[firsts], size + firsts, _NONE)
        self._end = after[last[firsts]]

    def write(self) -> None:
        """Write the net effect."""
        if self.keys.refers_to_itself:  # DuckDB finds no parent among the rows of the same statement
            for seq in self._rows.tolist():
                self.write_one(seq)
        else:
            self._replace(self._start, self._end)

    def write_one(self, seq: int) -> None:
        at = np.searchsorted(self._rows, [seq])
        self._replace(self._before[at], self._after[at])

    def signed(self) -> str:
        """For FROM, as `Target.sql`: each change as a delete of the old row and an insert of the new."""
        versions = np.concatenate((self._before, self._after))
        weight = np.repeat([-1, 1], self._size)
        kept = versions != _NONE
        select = self._select(versions[kept], self.target.columns, weight[kept], np.tile(self._rows, 2)[kept])
        return f"({self._cleanup.enter_context(select)})"

    def _groups(self) -> tuple[Ints, Mask]:
        """For each change, the first one with its key, and whether the table holds that key."""
        target = self.target
        keys = ", ".join(f"{target.exact(quote(name), name)} AS k{i}" for i, name in enumerate(target.key))
        names = ", ".join(f"k{i}" for i in range(len(target.key)))
        same = " AND ".join(f"{target.held(name)} = changes.k{i}" for i, name in enumerate(target.key))
        found = self._con.execute(f"""
            WITH changes AS MATERIALIZED (SELECT {keys}, _ivm_seq FROM {target.sql})
            SELECT _ivm_seq AS seq, min(_ivm_seq) OVER (PARTITION BY {names}) AS first FROM changes
            UNION ALL
            SELECT _ivm_seq, {_NONE} FROM {target.table.positional} JOIN changes ON {same}
            WHERE {self._narrowing(target.held(target.key[0]), target.sql, self._size)}""").fetchnumpy()
        at, first = np.searchsorted(self._rows, found["seq"]), np.asarray(found["first"])
        number = np.empty(self._size, dtype=np.int64)
        number[at[first != _NONE]] = np.searchsorted(self._rows, first[first != _NONE])
        copies = np.bincount(at[first == _NONE], minlength=self._size)
        if (copies > 1).any():
            raise self._error(copies > 1, "has several rows with {}; name columns that tell its rows apart")
        return number, copies > 0

    def _narrowing(self, column: str, changes: str, count: int) -> str:
        """A condition under which a join of the table to `changes` uses the index."""
        if not self._is_indexed:
            return "true"
        [name] = self.target.key
        values = f"SELECT {quote(name)} FROM {changes}"
        return index_filter(self._con, self.target.table.name, column, self.target.types[name], values, count)

    def _refuse_repeated_keys(self, is_repeated: Mask) -> None:
        if is_repeated.any():
            raise self._error(is_repeated, "already has a row with {}; make this change an upsert")

    def _inherit(self, name: str, is_unchanged: Mask, parent: Ints, is_needed: bool) -> Mask:
        """Give unchanged values those of earlier changes. Returns where they are the table's instead."""
        if is_needed and (is_lost := is_unchanged & (parent == _NONE)).any():
            cause = (
                f"has no row with {{}}, and the event leaves out {quote(name)} as unchanged; "
                "load the row first, or set REPLICA IDENTITY FULL on the captured table"
            )
            raise self._error(is_lost, cause)
        own = np.arange(self._size)
        giver = _ends(np.where(is_unchanged & (parent != _NONE), parent, own))
        staged, source = self.target.staged_rows, self.target.sources[name]
        order = np.arange(len(staged.rows))
        order[self._rows] = self._rows[np.where(giver < self._size, giver, own)]
        position = staged.rows.schema.get_field_index(source)
        staged.rows = staged.rows.set_column(position, source, staged.rows[source].take(as_arrow(order)))
        return giver >= self._size

    def _refuse_nulls(self) -> None:
        target = self.target
        for column in target.table.stored:
            name = column.name
            if column.nullable or name in target.key:
                continue
            if name in self._omitted:
                is_null = (self._root < self._size) & (not column.has_default)
            elif target.may_be_null(name):
                values = target.staged_rows.rows[target.sources[name]]
                is_null = values.is_null().to_numpy()[self._rows] & ~self._from_table.get(name, np.False_)
            else:
                continue
            if (is_null := is_null & self._is_made).any():
                cause = f"has the NOT NULL column {quote(name)}, and the row with {{}} has no value for it"
                raise self._error(is_null, cause)

    def _error(self, where: Mask, cause: str) -> ChangeError:
        """About the first of these changes. Its key takes the place of the braces."""
        target, seq = self.target, int(self._rows[np.argmax(where)])
        key = target.shown(self._con, seq, target.key)
        return ChangeError(seq, f"table {target.table.name.shown} {cause.replace('{}', key, 1)}")

    def _replace(self, old: Ints, new: Ints) -> None:
        """Go from versions to others of the same keys."""
        old, new = old[old != new], new[old != new]
        if self._omitted or any(mask.any() for mask in self._from_table.values()):
            self._held()  # before they are deleted
        # DuckDB deletes no row that a foreign key refers to, even to put it back.
        in_place = (old != _NONE) & (new != _NONE) & self.keys.is_referred_to
        self._delete(old[(old != _NONE) & ~in_place])
        self._update(new[in_place])
        new = new[(new != _NONE) & ~in_place]
        is_whole = (self._root[new] >= self._size) & bool(self._omitted)
        self._insert(new[~is_whole], self.target.columns)
        self._insert(new[is_whole], (*self.target.columns, *self._omitted))

    def _delete(self, versions: Ints) -> None:
        if len(versions):
            with self._only(versions % self._size) as changes:
                narrowing = self._narrowing(f"base.{quote(self.target.key[0])}", changes, len(versions))
                self._run(
                    f"DELETE FROM {quote(*self.target.table.name)} AS base USING {changes} AS changes "
                    f"WHERE {self._same_key()} AND {narrowing}"
                )

    def _update(self, versions: Ints) -> None:
        names = [quote(name) for name in self.target.columns if name not in self.target.key]
        if len(versions) and names:
            with (
                self._values(versions, self.target.columns) as changes,
                self._unblocked(self.target.table.name),
            ):
                self._run(
                    f"UPDATE {quote(*self.target.table.name)} AS base "
                    f"SET {', '.join(f'{name} = changes.{name}' for name in names)} "
                    f"FROM {changes} AS changes WHERE {self._same_key()}"
                )

    def _insert(self, versions: Ints, columns: tuple[str, ...]) -> None:
        if len(versions):
            names = ", ".join(map(quote, columns))
            with self._values(versions, columns) as changes:
                self._run(
                    f"INSERT INTO {quote(*self.target.table.name)} ({names}) SELECT {names} FROM {changes}"
                )

    def _same_key(self) -> str:
        exact = self.target.exact
        return " AND ".join(f"{exact(f'base.{quote(n)}', n)} = changes.{quote(n)}" for n in self.target.key)

    @contextmanager
    def _values(self, versions: Ints, columns: tuple[str, ...]) -> Iterator[str]:
        """For FROM: these versions of changes."""
        if columns == self.target.columns and not any(m[versions].any() for m in self._from_table.values()):
            with self._only(versions) as changes:
                yield changes
        else:
            with self._select(versions, columns, np.ones_like(versions), versions) as select:
                yield f"({select} ORDER BY plan.seq ASC)"

    @contextmanager
    def _only(self, changes: Ints) -> Iterator[str]:
        """For FROM: these changes, as they were given."""
        staged = self.target.staged_rows
        route = np.full(len(staged.rows), _NONE, dtype=np.int32)
        route[self._rows[changes]] = self.target.number
        with staged.narrowed(staged.rows.set_column(1, "route", as_arrow(route))):
            yield self.target.sql

    @contextmanager
    def _select(self, versions: Ints, columns: tuple[str, ...], weight: Ints, seq: Ints) -> Iterator[str]:
        """A query for any versions, with the values that they take from the table."""
        is_change, change = versions < self._size, versions % self._size
        root = np.where(is_change, self._root[change], versions)
        plan = {
            "own": np.where(is_change, self._rows[change], _NONE),
            "root": np.where(root >= self._size, self._rows[root % self._size], _NONE),
            "weight": weight,
            "seq": seq,
        }
        items: list[str] = []
        for name in columns:
            value = f"held.t{list(self.target.types).index(name)}"
            if name not in self._omitted:
                is_given = is_change & ~(
                    self._from_table[name][change] if name in self._from_table else np.False_
                )
                plan[flag := f"given{len(items)}"] = is_given.astype(np.int8)
                given = f"changes.{quote(name)}"
                value = (
                    given if is_given.all() else f"CASE WHEN plan.{flag} = 1 THEN {given} ELSE {value} END"
                )
            items.append(f"{value} AS {quote(name)}")
        held = self._held()
        with registered(self._con, pa.table({name: as_arrow(each) for name, each in plan.items()})) as rows:
            yield f"""
                SELECT {", ".join(items)}, plan.weight AS _ivm_weight, plan.seq AS _ivm_seq
                FROM {rows.sql} AS plan
                LEFT JOIN {self.target.sql} AS changes ON changes._ivm_seq = plan.own
                LEFT JOIN {held} AS held ON held.first = plan.root"""

    def _held(self) -> str:
        """A copy of the table's rows that have the changes' keys, made before anything is written."""
        if self._saved is None:
            target = self.target
            self._saved = quote("temp", "main", f"{target.staged_rows.name}_held_{target.number}")
            same = " AND ".join(f"{target.held(name)} = changes.{quote(name)}" for name in target.key)
            with self._only(self._start[self._start != _NONE] - self._size) as changes:
                self._run(f"""
                    CREATE TEMP TABLE {self._saved} AS SELECT held.*, changes._ivm_seq AS first
                    FROM {target.table.positional} JOIN {changes} AS changes ON {same}
                    WHERE {self._narrowing(target.held(target.key[0]), changes, self._size)}""")
            self._cleanup.callback(self._drop_held)
        return self._saved

    def _drop_held(self) -> None:
        with suppress(duckdb.Error):  # in an aborted transaction, the rollback drops it
            self._run(f"DROP TABLE {self._saved}")

    def _run(self, sql: str) -> None:
        self._con.execute(sql).fetchall()


def _versions(op: NDArray[np.int8], number: Ints, is_held: Mask) -> tuple[Ints, Ints]:
    """The version of its key that each change finds, and the one that it leaves."""
    size = len(op)
    order = np.argsort(number, kind="stable")
    op, number, at = op[order], number[order], np.arange(size)
    is_first = number == order
    start = np.where(is_held[order], size + number, _NONE)
    # An update finds a row if the last change that was no update, or else the table, left one.
    decisive = np.maximum.accumulate(np.where(is_first | (op != Op.UPDATE), at, 0))
    is_present = np.where(op == Op.UPDATE, start != _NONE, op != Op.DELETE)[decisive]
    left = np.where(is_present, order, _NONE)
    before, after = np.empty_like(left), np.empty_like(left)
    before[order], after[order] = np.where(is_first, start, np.roll(left, 1)), left
    return before, after


def _ends(link: Ints) -> Ints:
    """Where each chain of links ends: at a change that links to itself, or at a row of the table."""
    link = np.concatenate((link, np.arange(len(link), 2 * len(link))))
    while not np.array_equal(further := link[link], link):
        link = further
    return link[: len(link) // 2]
