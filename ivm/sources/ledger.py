"""How far each feed has been applied. Every method runs in the transaction that writes the feed's changes."""

from duckdb import DuckDBPyConnection

from ivm.quoting import literal
from ivm.sources.feed import LedgerRow, Position
from ivm.storage.format import ensure_schema, own, own_tables


class Ledger:
    """One feed's position."""

    def __init__(self, con: DuckDBPyConnection, place: LedgerRow) -> None:
        self._con, self._place = con, place
        self._table = own(place.database, place.table)
        self._mine = " AND ".join(f"{column} = {literal(value)}" for column, value in place.key.items())
        self.position: Position | None = None
        if place.exists or place.table in own_tables(con, place.database):
            if not place.exists:
                ensure_schema(con, place.database)
            columns = ", ".join(place.columns)
            rows = con.execute(f"SELECT {columns} FROM {self._table} WHERE {self._mine}").fetchall()
            self.position = rows[0] if rows and any(value is not None for value in rows[0]) else None

    def advance(self, position: Position | None) -> None:
        """Of two transactions that do this at once, one conflicts. None forgets the feed."""
        con, place = self._con, self._place
        if position == self.position:
            return
        if position is None:
            con.execute(f"DELETE FROM {self._table} WHERE {self._mine}")
        elif self.position is not None or place.exists:
            assignments = ", ".join(f"{column} = ?" for column in place.columns)
            con.execute(f"UPDATE {self._table} SET {assignments} WHERE {self._mine}", position)
        else:
            ensure_schema(con, place.database)
            columns = ", ".join(map(" ".join, (dict.fromkeys(place.key, "VARCHAR") | place.columns).items()))
            kind = "TEMP TABLE" if place.database == "temp" else "TABLE"
            con.execute(f"CREATE {kind} IF NOT EXISTS {self._table} ({columns})")
            values = [*place.key.values(), *position]
            con.execute(f"INSERT INTO {self._table} VALUES ({', '.join('?' * len(values))})", values)
        con.fetchall()
        self.position = position
