"""What the examples in the docstrings of ivm/operators call."""

import duckdb
import pytest

import ivm
from tests.strategies import general


def show(select, write, **tables):
    """Print a view's rows before and after a write, which it takes in by its rules. Tables have k and v."""
    with pytest.MonkeyPatch.context() as patch, ivm.connect(duckdb.connect(config={"threads": 1})) as db:
        general.only_by_changes(patch)
        for name, rows in tables.items():
            db.execute(f"CREATE TABLE {name}(k INT, v INT)")
            db.executemany(f"INSERT INTO {name} VALUES (?, ?)", rows)
        view = db.create_view("shown", select)
        before = db.execute("FROM shown ORDER BY ALL").fetchall()
        db.execute(write)
        view.refresh()
        print(before, "->", db.execute("FROM shown ORDER BY ALL").fetchall())
