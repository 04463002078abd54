"""Makes a join to a table's indexed column read the index, rather than all of the table."""

from duckdb import DuckDBPyConnection

from ivm.duck.connection import listing, may_set_sql, row
from ivm.duck.names import Name
from ivm.quoting import literal

#: A join looks up this many values by itself: the setting dynamic_or_filter_threshold.
_JOINED = 50
#: A lookup costs what scanning this many rows does. With fewer for each value, DuckDB scans in any case.
_ROWS_PER_LOOKUP = 1000


def widen_lookups(con: DuckDBPyConnection) -> None:
    """Let each join of a connection of ours look up as many values as an index scan takes."""
    if row(con, f"SELECT {may_set_sql('dynamic_or_filter_threshold')}")[0]:
        con.execute("SET SESSION dynamic_or_filter_threshold = 2048")


def by_index(equality: str, condition: str) -> str:
    """A join condition that implies the equality. DuckDB uses no index if it sees another comparison."""
    return f"{equality} AND coalesce({condition}, false)"


def index_filter(
    con: DuckDBPyConnection, table: Name, column: str, type: str, values: str, count: int
) -> str:
    """A condition that holds where `column` is among the values of a query with at most `count` rows."""
    if count <= _JOINED:
        return "true"
    database, schema, name = table
    [(size,)] = listing(con, "tables", "estimated_size", database=database, schema=schema, table=name)
    if size < count * _ROWS_PER_LOOKUP:
        return "true"
    # One constant is parsed much faster than a list of them.
    [text] = row(con, f"SELECT CAST(list(DISTINCT value) AS VARCHAR) FROM ({values}) AS listed(value)")
    return "false" if text is None else f"contains(CAST({literal(text)} AS {type}[]), {column})"
