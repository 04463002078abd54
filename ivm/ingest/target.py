"""One table's share of the changes, as SQL."""

from collections.abc import Sequence

import pyarrow as pa
from duckdb import DuckDBPyConnection

from ivm.duck.arrow import Registered
from ivm.duck.casts import cast, is_plain
from ivm.errors import shown
from ivm.ingest.routing import Route
from ivm.quoting import quote


class Target:
    """A table and its changes.

    `sql` is for FROM, and gives `columns` in the table's types, `_ivm_weight` and `_ivm_seq`.
    The registered rows have the columns route, weight, seq, and c<i> for the i-th column of the changes.
    """

    def __init__(self, number: int, route: Route, staged_rows: Registered, types: dict[str, str]) -> None:
        self.table = route.table
        self.database, self.schema, self.name = route.table.name
        self.columns = tuple(route.sources)
        self.ignored = route.ignored
        self.key = route.key
        self.number = number
        self.staged_rows = staged_rows
        self.types = {column.name: column.type for column in route.table.columns}
        #: Each given column's name among the registered rows.
        self.sources = {name: f"c{position}" for name, position in route.sources.items()}
        self._given = types
        self.casts = {name: cast(own, types[own], self.types[name]) for name, own in self.sources.items()}

    @property
    def raw(self) -> str:
        """For FROM: the registered rows of this table, not yet cast."""
        return f"{self.staged_rows.sql} WHERE route = {self.number}"

    @property
    def sql(self) -> str:
        values = ", ".join(f"{self.casts[name].value} AS {quote(name)}" for name in self.columns)
        return f"(SELECT {values}, weight AS _ivm_weight, seq AS _ivm_seq FROM {self.raw})"

    def plain_row(self) -> list[object] | None:
        """The values of the only change, if it is an insert that a kept plan can make.

        Such a plan keeps the settings that it was made under. So it must evaluate nothing of the user's,
        such as a default, and no cast but between integers.
        """
        rows, table = self.staged_rows, self.table
        if rows.is_view or len(rows.rows) != 1 or table.runs_code or len(self.columns) < len(table.columns):
            return None
        if not all(is_plain(self._given[own], self.types[name]) for name, own in self.sources.items()):
            return None
        [row] = rows.rows.to_pylist()
        is_own = row["route"] == self.number and row["weight"] > 0
        return [row[own] for own in self.sources.values()] if is_own else None

    def held(self, column: str) -> str:
        """A column of `table.positional`."""
        return self.exact(f"held.t{list(self.types).index(column)}", column)

    def exact(self, expression: str, column: str) -> str:
        """A collation says which values join, not which rows are the same."""
        collated = self.table.collated and self.types[column] == "VARCHAR"
        return f'({expression} COLLATE "binary")' if collated else expression

    def equals(self, column: str) -> str:
        """The operator under which NULLs match. `=` lets a scan skip rows, so it is used where it will do."""
        return "IS NOT DISTINCT FROM" if self.may_be_null(column) else "="

    def may_be_null(self, column: str) -> bool:
        registered = self.staged_rows.rows[self.sources[column]]
        encoded = (pa.DictionaryType, pa.RunEndEncodedType, pa.UnionType)  # their NULLs are not all counted
        is_variant = self.types[column] == "VARIANT"
        return bool(registered.null_count) or isinstance(registered.type, encoded) or is_variant

    def shown(self, con: DuckDBPyConnection, seq: int, columns: Sequence[str]) -> str:
        """Some values of one change, for an error."""
        items = ", ".join(f"CAST({self.sources[name]} AS VARCHAR)" for name in columns)
        [values] = con.execute(f"SELECT {items} FROM {self.raw} AND seq = {seq}").fetchall()
        return ", ".join(
            f"{name} = {value if value and len(value) < 40 and value.lstrip('-').isdigit() else shown(value)}"
            for name, value in zip(columns, values, strict=True)
        )
