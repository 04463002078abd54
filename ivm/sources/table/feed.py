"""Takes from a table of changes the rows that were not applied before. See docs/changes.md."""

from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.arrow import to_arrow
from ivm.duck.connection import row
from ivm.duck.names import Name, find, parse_name
from ivm.duck.tables import Tables
from ivm.duck.versions import unsteady
from ivm.errors import InputError, shown
from ivm.quoting import quote
from ivm.sources.columns import op_position, position_of, relation_position, writable
from ivm.sources.feed import Changes, LedgerRow, Position
from ivm.sources.table.ranges import AppliedKeys, Changelog
from ivm.sources.table.tail import described, first_seen, seen_by, tail_of


@dataclass
class TableFeed:
    """The rows of `changelog` that were not applied before, in order of `order_by`."""

    changelog: str
    order_by: str
    table: str | None = None
    op_column: str | None = None
    relation_column: str | None = None
    key: tuple[str, ...] | None = None

    def wait(self) -> bool:
        """Only a batch shows whether there are new rows, so the caller sets the pace."""
        return True

    def ledger_row(self, con: DuckDBPyConnection) -> LedgerRow | None:
        self._log, columns = _changelog(con, self.changelog, self.order_by)
        self._columns, self._words = columns, frozenset[str]()
        self._identity = self._log, self.table, self.relation_column
        seen = seen_by(con).get(self._identity)
        self._tail = tail_of(con, self._log.name, self._log.key, self._log.key_type, seen)
        op_position(columns, self.op_column)  # a wrong name is refused before any row is read
        relation = relation_position(columns, self.table, self.relation_column)
        if self.table is not None:
            target: Name | None = writable(Tables(con, [self.table]), self.table).name
            targets = [target] if target else []
        else:
            assert relation is not None
            self._words = self._named(con, columns[relation])
            catalog = Tables(con, self._words)  # old rows may name tables that are gone
            target, targets = None, [table.name for word in self._words if (table := catalog.find(word))]
        if self._log.name in targets:
            raise InputError(f"{self._log.name.shown} would be changed by its own rows; name another table")
        # Without a table no row can be applied, and staging says why if there are any.
        databases = {name.database for name in targets}
        self._keys = AppliedKeys(con, self._log, target, databases) if targets else None
        return None if self._keys is None else self._keys.ledger_row

    def take(self, con: DuckDBPyConnection, position: Position | None) -> Changes:
        log = self._log
        if self._keys is None:
            rows = to_arrow(con.sql(f"FROM {quote(*log.name)} ORDER BY {quote(log.key)} ASC"))
        else:
            rows, position = self._take(con, self._keys, position)

        def locate(number: int) -> str:
            key = rows.column(log.key)[number]
            # As text, a time with nanoseconds or a zone needs no Python type.
            with suppress(pa.ArrowException):
                key = key.cast(pa.string())
            return f"the row of {self.changelog} where {self.order_by} = {shown(key.as_py())}"

        return Changes(rows, locate, self.op_column, self.relation_column, log.key, position, self.key)

    def _take(
        self, con: DuckDBPyConnection, keys: AppliedKeys, position: Position | None
    ) -> tuple[pa.Table, Position | None]:
        log, tail = self._log, self._tail
        seen_by(con).pop(self._identity, None)
        if tail and position and tail.before.position == position and keys.exists():
            rows, new = tail.rows, tail.rows.column(log.key)
            position, added = keys.append(position, new, tail.before.highest, tail.before.ranges)
            highest = new[-1] if len(new) else tail.before.highest
            seen = None if tail.has_gaps else tail.before.grown(len(new), added, highest)
        else:
            unsteady(con)
            _check_keys(con, log)
            rows, position = keys.take(position)
            seen = first_seen(con, log.name, self._columns, keys.extent_sql) if keys.exists() else None
        if seen:
            seen_by(con)[self._identity] = seen._replace(words=self._words, position=position)
        return rows, position

    def _named(self, con: DuckDBPyConnection, relation: str) -> frozenset[str]:
        """What the rows call their tables."""
        if self._tail and pa.types.is_string((new := self._tail.rows.column(relation)).type):
            return self._tail.before.words | set(new.unique().drop_null().to_pylist())
        named = f"SELECT DISTINCT CAST({quote(relation)} AS VARCHAR) FROM {quote(*self._log.name)}"
        return frozenset(word for (word,) in con.execute(named).fetchall() if word is not None)


def _changelog(con: DuckDBPyConnection, changelog: str, order_by: str) -> tuple[Changelog, list[str]]:
    if not isinstance(changelog, str) or not isinstance(order_by, str):
        raise InputError(
            "follow takes the name of a table of changes, and the name of the column that orders it"
        )
    name = find(con, parse_name(changelog)) or find(con, (changelog,))
    if name is None:
        raise InputError(f"there is no table {changelog!r} to follow; create it first, or correct the name")
    columns, types = map(list, zip(*described(con, name), strict=True))
    position = _key_position(columns, order_by)
    if position is None:
        raise InputError(
            f"{name.shown} has no column {order_by!r} to order by; "
            f"name one of {', '.join(map(quote, columns))}"
        )
    return Changelog(name, columns[position], types[position]), columns


def _key_position(columns: list[str], order_by: str) -> int | None:
    position = position_of(columns, order_by)
    return position_of(columns, parse_name(order_by)[-1]) if position is None else position


def _check_keys(con: DuckDBPyConnection, log: Changelog) -> None:
    """A new row with the key of an old one would pass for applied, so all rows are looked at."""
    key, rows = quote(log.key), quote(*log.name)
    if row(con, f"SELECT count(*) = count(DISTINCT {key}) FROM {rows}")[0]:
        return
    faulty = f"{rows} GROUP BY {key} HAVING count(*) > 1 OR {key} IS NULL"
    [value] = row(con, f"SELECT CAST({key} AS VARCHAR) FROM {faulty} LIMIT 1")
    fault = "is NULL in a row" if value is None else f"is {shown(value)} in several rows"
    raise InputError(f"cannot follow {log.name.shown}: {key} {fault}; order by a unique column without NULLs")
