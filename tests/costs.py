"""What a piece of work costs, counted in DuckDB's statements."""

import re
from contextlib import contextmanager


@contextmanager
def statements(db):
    """Gives a list, which ends up with the text of each statement that any connection has run meanwhile."""
    texts = []
    with db.duckdb.cursor() as con:
        con.execute("CALL truncate_duckdb_logs(); CALL enable_logging('QueryLog')").fetchall()
        yield texts
        con.execute("CALL disable_logging()").fetchall()
        logged = con.execute("SELECT message FROM duckdb_logs").fetchall()
    texts += [text for (text,) in logged if not re.search("_logging|_logs", text)]


def checksums(texts):
    """How many of them scan the tables for a checksum."""
    return sum("AS found" in text and "_ivm_guard" not in text for text in texts)
