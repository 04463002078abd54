"""Takes from a table of changes the rows that were not applied before. See docs/changes.md."""

from contextlib import suppress

import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.errors import InputError
from ivm.maintain.changes.arrow import to_arrow
from ivm.maintain.changes.errors import ChangeError, shown
from ivm.maintain.changes.routing import op_position, position_of, relation_position
from ivm.maintain.changes.tables import Tables
from ivm.quoting import quote
from ivm.statements.commands import parse_name
from ivm.storage.connection import Name, find, row
from ivm.storage.ranges import AppliedKeys, Changelog


def pending_changes(
    con: DuckDBPyConnection,
    changelog: str,
    order_by: str,
    table: str | None = None,
    op_column: str | None = None,
    relation_column: str | None = None,
) -> pa.Table:
    """The new rows in order of `order_by`, recorded as applied in the open transaction.

    The caller applies them in that transaction or undoes it. Of two transactions that take rows at once, one
    raises `ivm.storage.ranges.FollowConflict` and may be tried again.
    """
    log, columns = _changelog(con, changelog, order_by)
    op_position(columns, op_column)  # a wrong name is refused before any row is read
    relation = relation_position(columns, table, relation_column)
    if table is not None:
        target = Tables(con, [table]).writable(table).name
        targets = [target]
    else:
        assert relation is not None
        target, targets = None, _tables_named(con, log, columns[relation])
    if log.name in targets:
        raise InputError(f"{log.name.shown} would be changed by its own rows; name another table")
    if not targets:
        # No row can be applied, and staging says why if there are any.
        return to_arrow(con.sql(f"FROM {quote(*log.name)} ORDER BY {quote(log.key)}"))

    _check_keys(con, log)
    with AppliedKeys(con, log, target, {name.database for name in targets}).taking() as new_rows:
        return to_arrow(con.sql(new_rows))


def by_key(error: ChangeError, changes: pa.Table, changelog: str, order_by: str) -> InputError:
    """The error about one of the pending `changes`, with the row named as the user can find it."""
    key = changes.column(key_name(changes.column_names, order_by))[error.row]
    with suppress(pa.ArrowException):  # as text, a time with nanoseconds or a zone needs no Python type
        key = key.cast(pa.string())
    return InputError(f"the row of {changelog} where {order_by} = {shown(key.as_py())}: {error.cause}")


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


def key_name(columns: list[str], order_by: str) -> str:
    """The column that `order_by` means, among those of changes that were taken by it."""
    position = _key_position(columns, order_by)
    assert position is not None
    return columns[position]


def _key_position(columns: list[str], order_by: str) -> int | None:
    position = position_of(columns, order_by)
    return position_of(columns, parse_name(order_by)[-1]) if position is None else position


def _tables_named(con: DuckDBPyConnection, log: Changelog, relation: str) -> list[Name]:
    """The tables that the rows name. Old rows may name some that are gone."""
    rows = con.execute(
        f"SELECT DISTINCT CAST({quote(relation)} AS VARCHAR) FROM {quote(*log.name)}"
    ).fetchall()
    words = [word for (word,) in rows if word is not None]
    catalog = Tables(con, words)
    return [table.name for word in words if (table := catalog.find(word))]


def _check_keys(con: DuckDBPyConnection, log: Changelog) -> None:
    """A new row with the key of an old one would pass for applied, so all rows are looked at."""
    key, rows = quote(log.key), quote(*log.name)
    if row(con, f"SELECT count(*) = count(DISTINCT {key}) FROM {rows}")[0]:
        return
    [value] = row(
        con,
        f"SELECT CAST({key} AS VARCHAR) FROM {rows} GROUP BY {key} "
        f"HAVING count(*) > 1 OR {key} IS NULL LIMIT 1",
    )
    fault = "is NULL in a row" if value is None else f"is {shown(value)} in several rows"
    raise InputError(f"cannot follow {log.name.shown}: {key} {fault}; order by a unique column without NULLs")
