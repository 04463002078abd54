"""Variance and its kin: DuckDB's answers at the edges, and exact arithmetic's after any history."""

import random
import statistics

import pytest

import ivm
from ivm.planner.moments import OF_ONE, OF_TWO
from tests.strategies.harness import answer, assert_same

SAMPLES = [
    [(None, None)],
    [(1, 2), (None, 5), (7, None)],
    [(1, 2), (1, 3)],
    [(1, 2), (3, 2)],
    [(0.1, 0.7)] * 3,
    [(1, 2), (0, -5), (-400, 1e-3), (255.5, 256.5), (256.5, 255.5)],
    [(float("inf"), 1), (2, 2), (3, 4)],
    [(1, float("nan")), (2, 2)],
]


def test_each_function_gives_what_duckdb_does():
    calls = [*(f"{name}(y)" for name in OF_ONE), *(f"{name}(y, x)" for name in OF_TWO)]
    select = f"SELECT k, {', '.join(calls)} FROM t GROUP BY k ORDER BY k"
    with ivm.connect() as db:
        db.execute("CREATE TABLE t(k INT, y DOUBLE, x DOUBLE)")
        rows = [(k, *map(_text, pair)) for k, pairs in enumerate(SAMPLES) for pair in pairs]
        db.executemany("INSERT INTO t VALUES (?, ?, ?)", rows)
        assert "parts of a variance" in db.create_view("v", select).explain()
        assert_same(answer(db.duckdb, "FROM v"), answer(db.duckdb, select), ordered=True)


def _text(value):
    return None if value is None else str(value)


@pytest.mark.parametrize("mean", [0, 1e9, -3e15])
def test_values_that_have_left_leave_no_trace(mean):
    rng = random.Random(mean)
    kept = [mean + rng.gauss(0, 2) for _ in range(200)]
    with ivm.connect() as db:
        db.execute("CREATE TABLE t AS SELECT unnest(?) AS y, true AS stays", [kept])
        view = db.create_view("v", "SELECT var_samp(y) FROM t")
        first = view.value
        db.execute(
            "INSERT INTO t VALUES (1e150, false), (-7e-200, false), ('inf', false), (?, false)", [mean]
        )
        assert view.value != first
        db.execute("DELETE FROM t WHERE NOT stays")
        assert view.algorithm == "delta"
        assert view.value == first == pytest.approx(statistics.variance(kept), rel=1e-14)
