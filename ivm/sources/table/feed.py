"""Takes from a table of changes the rows that were not applied before. See docs/changes.md."""

from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.arrow import to_arrow
from ivm.duck.connection import row
from ivm.duck.names import Name, find, parse_name
from ivm.duck.tables import Tables
from ivm.errors import InputError, shown
from ivm.quoting import quote
from ivm.sources.columns import op_position, position_of, relation_position, writable
from ivm.sources.feed import Changes, LedgerRow, Position
from ivm.sources.table.ranges import AppliedKeys, Changelog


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
        op_position(columns, self.op_column)  # a wrong name is refused before any row is read
        relation = relation_position(columns, self.table, self.relation_column)
        if self.table is not None:
            target: Name | None = writable(Tables(con, [self.table]), self.table).name
            targets = [target] if target else []
        else:
            assert relation is not None
            target, targets = None, _tables_named(con, self._log, columns[relation])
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
            _check_keys(con, log)
            rows, position = self._keys.take(position)

        def locate(number: int) -> str:
            key = rows.column(log.key)[number]
            # As text, a time with nanoseconds or a zone needs no Python type.
            with suppress(pa.ArrowException):
                key = key.cast(pa.string())
            return f"the row of {self.changelog} where {self.order_by} = {shown(key.as_py())}"

        return Changes(rows, locate, self.op_column, self.relation_column, log.key, position, self.key)


def _changelog(con: DuckDBPyConnection, changelog: str, order_by: str) -> tuple[Changelog, list[str]]:
    if not isinstance(changelog, str) or not isinstance(order_by, str):
        raise InputError(
            "follow takes the name of a table of changes, and the name of the column that orders it"
        )
    name = find(con, parse_name(changelog)) or find(con, (changelog,))
    if name is None:
        raise InputError(f"there is no table {changelog!r} to follow; create it first, or correct the name")
    rows = con.sql(f"FROM {quote(*name)}")
    position = _key_position(rows.columns, order_by)
    if position is None:
        raise InputError(
            f"{name.shown} has no column {order_by!r} to order by; "
            f"name one of {', '.join(map(quote, rows.columns))}"
        )
    return Changelog(name, rows.columns[position], str(rows.types[position])), rows.columns


def _key_position(columns: list[str], order_by: str) -> int | None:
    position = position_of(columns, order_by)
    return position_of(columns, parse_name(order_by)[-1]) if position is None else position


def _tables_named(con: DuckDBPyConnection, log: Changelog, relation: str) -> list[Name]:
    """The tables that the rows name. Old rows may name some that are gone."""
    named = f"SELECT DISTINCT CAST({quote(relation)} AS VARCHAR) FROM {quote(*log.name)}"
    words = [word for (word,) in con.execute(named).fetchall() if word is not None]
    catalog = Tables(con, words)
    return [table.name for word in words if (table := catalog.find(word))]


def _check_keys(con: DuckDBPyConnection, log: Changelog) -> None:
    """A new row with the key of an old one would pass for applied, so all rows are looked at."""
    key, rows = quote(log.key), quote(*log.name)
    if row(con, f"SELECT count(*) = count(DISTINCT {key}) FROM {rows}")[0]:
        return
    faulty = f"{rows} GROUP BY {key} HAVING count(*) > 1 OR {key} IS NULL"
    [value] = row(con, f"SELECT CAST({key} AS VARCHAR) FROM {faulty} LIMIT 1")
    fault = "is NULL in a row" if value is None else f"is {shown(value)} in several rows"
    raise InputError(f"cannot follow {log.name.shown}: {key} {fault}; order by a unique column without NULLs")
