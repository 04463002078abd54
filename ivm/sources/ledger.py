"""How far each feed has been applied. Every method runs in the transaction that writes the feed's changes."""

from duckdb import DuckDBPyConnection

from ivm.duck.plans import as_written
from ivm.quoting import literal
from ivm.sources.feed import LedgerRow, Position
from ivm.storage.format import check_format, ensure_schema, own, own_tables


class Ledger:
    """One feed's position."""

    def __init__(self, con: DuckDBPyConnection, place: LedgerRow) -> None:
        self._con, self._place = con, place
        self._table = own(place.database, place.table)
        self._mine = " AND ".join(f"{column} = {literal(value)}" for column, value in place.key.items())
        self.position: Position | None = None
        if place.exists or place.table in own_tables(con, place.database):
            if not place.exists and place.database != "temp":
                check_format(con, place.database, may_be_old=True)
            columns = ", ".join(place.columns)
            rows = as_written(con, f"SELECT {columns} FROM {self._table} WHERE {self._mine}").fetchall()
            self.position = rows[0] if rows and any(value is not None for value in rows[0]) else None

    def advance(self, position: Position | None) -> None:
        """Of two transactions that do this at once, one conflicts. None forgets the feed."""
        con, place = self._con, self._place
        if position == self.position:
            return
        if position is None:
            con.execute(f"DELETE FROM {self._table} WHERE {self._mine}")
        elif self.position is not None or place.exists:
            old = self.position or (None,) * len(position)
            moved = {
                name: new for name, was, new in zip(place.columns, old, position, strict=True) if new != was
            }
            items = ", ".join(
                f"{name} = ${at}::VARCHAR::{place.columns[name]}" for at, name in enumerate(moved, 1)
            )
            as_written(con, f"UPDATE {self._table} SET {items} WHERE {self._mine}", *moved.values())
        else:
            ensure_schema(con, place.database)
            columns = ", ".join(map(" ".join, (dict.fromkeys(place.key, "VARCHAR") | place.columns).items()))
            kind = "TEMP TABLE" if place.database == "temp" else "TABLE"
            con.execute(f"CREATE {kind} IF NOT EXISTS {self._table} ({columns})")
            values = [*place.key.values(), *position]
            con.execute(f"INSERT INTO {self._table} VALUES ({', '.join('?' * len(values))})", values)
        con.fetchall()
        self.position = position
