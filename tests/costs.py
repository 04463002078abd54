"""What a piece of work costs, counted in DuckDB's statements."""

import json
import re
from contextlib import contextmanager

from ivm.duck.bound import objects
from ivm.strategies.steps.scratch import Scratch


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


def scans(monkeypatch, folder):
    """A list that gets DuckDB's profile of each scan of a table in the steps of a refresh."""
    found, run, file = [], Scratch.run, folder / "profile.json"

    def profiled(self, sql):
        self.con.execute(f"SET enable_profiling = 'json'; SET profiling_output = '{file}'")
        rows = run(self, sql)
        nodes = objects(json.loads(file.read_text()))
        found.extend(node for node in nodes if {"Table", "Type"} <= node.get("extra_info", {}).keys())
        return rows

    monkeypatch.setattr(Scratch, "run", profiled)
    return found
