"""The finder against DuckDB's self-joins, which also say how amounts compare."""

from collections import Counter
from itertools import pairwise

import duckdb
import numpy as np
import pytest

from ivm import RingFinder

AMOUNTS = {
    "BIGINT": "[100, 80, 64, 55, 44]",
    "DECIMAL(18, 2)": "[1.10, 0.88, 0.71, 0.70, 0]",
    "DOUBLE": "[1.1, 0.88, 0.8800000000000001, 0.71, -0.0]",
}


def joined(length, ties):
    """A ring whose times and amounts all tie starts at its least vertex."""
    edges = [f"e{i}" for i in range(length)]
    first, last = edges[0], edges[-1]
    tests = [f"{last}.target = {first}.source", f"{last}.time < {first}.time + INTERVAL 5 DAY"]
    for i, (edge, then) in enumerate(pairwise(edges)):
        tests += [f"{edge}.target = {then}.source", f"{edge}.time {'<=' if ties else '<'} {then}.time"]
        tests += [f"{then}.amount BETWEEN 0.8 * {edge}.amount AND {edge}.amount"]
        tests += [f"{edge}.source <> {other}.source" for other in edges[i + 1 :]]
    lists = [f"[{', '.join(f'{edge}.{name}' for edge in edges)}]" for name in ("source", "time", "amount")]
    is_flat = f"{first}.time = {last}.time AND {first}.amount = {last}.amount"
    tests += [f"(NOT ({is_flat}) OR {first}.source = list_min({lists[0]}))"]
    tables = ", ".join(f"payments {edge}" for edge in edges)
    return f"SELECT {', '.join(lists)} FROM {tables} WHERE {' AND '.join(tests)}"


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("type", AMOUNTS)
def test_the_rings_left_after_late_rows_and_deletes(type, ties):
    rows = np.random.default_rng(7).integers([[5], [5], [8], [5]], size=(4, 220))
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.register("numbers", dict(zip("uvta", rows, strict=True)))
        connection.execute(f"""
            CREATE TABLE payments AS
            SELECT u AS source, v AS target, TIMESTAMP '2024-03-01' + to_days(t) AS time,
                ({AMOUNTS[type]}::{type}[])[a + 1] AS amount FROM numbers""")
        inserted = connection.sql("FROM payments").to_arrow_table()
        deleted = connection.sql("SELECT *, -1 AS weight FROM payments WHERE rowid % 4 = 0").to_arrow_table()
        connection.execute("DELETE FROM payments WHERE rowid % 4 = 0")
        selected = [row for length in (2, 3, 4) for row in connection.sql(joined(length, ties)).fetchall()]
    finder, found = RingFinder(2, 4, np.timedelta64(5, "D"), 0.8, ties), Counter()
    for ring in finder.find(inserted).to_pylist() + finder.find(deleted).to_pylist():
        found[tuple(tuple(ring[name]) for name in ("vertices", "times", "amounts"))] += ring["diff"]
    assert found == Counter(tuple(map(tuple, row)) for row in selected)
    assert finder.count == len(selected) > 50
