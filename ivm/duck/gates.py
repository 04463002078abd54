"""Spellings that keep DuckDB from running a part of a query, or steer its join order."""


def any_row(tables: list[str] | tuple[str, ...]) -> str:
    """A condition: one of these tables has a row."""
    probes = [f"SELECT 1 FROM {table} AS _ivm_any" for table in tables]
    return f"EXISTS ({' UNION ALL '.join(probes)})" if probes else "false"


def gated(table: str, condition: str) -> str:
    """A table that is not scanned unless the condition holds. Above an aggregate it would come too late."""
    return f"(SELECT * FROM {table} AS _ivm_gate WHERE {condition})"


def small(select: str) -> str:
    """The same rows, which DuckDB now expects to be few: so a join starts from them, and builds its hash
    table on them. Left alone, it sizes a log by all the rows that ever passed through it."""
    return f"SELECT unnest(list(_ivm_small), max_depth := 2) FROM ({select}) AS _ivm_small"


def only_if(table: str, condition: str) -> str:
    """The rows of a table, in order, or none. No filter above it ever sees a row that it drops."""
    return f"(SELECT * FROM {table} AS _ivm_gate LIMIT (SELECT CASE WHEN NOT ({condition}) THEN 0 END))"
