"""Queries whose meaning is easily lost when they are taken apart, each against DuckDB's own answer."""

import warnings

import duckdb
import pytest

import ivm
from tests.strategies import general
from tests.strategies.harness import answer, assert_same

TABLE = """
    CREATE TABLE r(a INT, b INT, x DECIMAL(6,2), s VARCHAR, l INT[], p STRUCT(a INT, n STRUCT(y INT)));
    INSERT INTO r VALUES (1, 2, 0.5, 'p,q', [1, 1], (7, row(8))), (NULL, 0, 3, 'q', [], NULL)"""
WRITES = """
    INSERT INTO r VALUES (0, 1, 1, '', [2, 1], (5, NULL)), (3, NULL, 1, NULL, NULL, (6, row(9))),
        (NULL, NULL, 1, 'r', [3], NULL);
    DELETE FROM r WHERE b = 0"""

KEPT = [
    # A column of a subquery is a key of its own, whatever it holds.
    "SELECT k, count(*) FROM (SELECT 1 AS k FROM r WHERE a > 2) GROUP BY ALL",
    "SELECT k, count(*) FROM (SELECT DATE '2020-01-01' AS k FROM r) GROUP BY ROLLUP (k)",
    "SELECT k, a + 1, count(*) FROM (SELECT a + 1 AS k, a FROM r) GROUP BY a, ROLLUP (k)",
    "SELECT k, a, count(*) FROM (SELECT a AS k, a FROM r) GROUP BY CUBE (a, k)",
    "SELECT 1 FROM r GROUP BY ALL",
    # 1 becomes '1.00' only by way of a UNION in parentheses.
    "SELECT s FROM r UNION ALL (SELECT a FROM r UNION ALL SELECT x FROM r)",
    "SELECT a FROM r UNION SELECT x FROM r UNION SELECT s FROM r",
    "SELECT a FROM r UNION ALL BY NAME SELECT b, x AS a FROM r UNION ALL BY NAME SELECT B, s AS a FROM r",
    "SELECT a, b, (a, b) < ANY (SELECT b, a FROM r), (a, b) <> ANY (SELECT a, 2 FROM r WHERE a = 1) FROM r",
    "SELECT a, b FROM r WHERE (a, b) > ALL (SELECT 0, b FROM r)",
    "SELECT p.*, unnest(p), unnest([p], recursive := true) FROM r",
    "SELECT a FROM (SELECT unnest(max(p)), a FROM r GROUP BY a)",
    "SELECT unnest(l) AS v, count(*) FROM r GROUP BY v",
    "SELECT unnest(l), generate_subscripts(l, 1), regexp_split_to_table(s, ',') FROM r",
    "SELECT z.range, z, y.unnest FROM range(2) AS z LEFT JOIN r ON a = z, unnest(l) AS y",
    "SELECT a, sum(b) OVER (PARTITION BY x) FROM (FROM r ORDER BY a)",
]
ORDERED = [
    "SELECT a FROM r UNION SELECT b FROM r ORDER BY b",
    "SELECT b, r.a + 1 FROM r UNION ALL SELECT 1, 2 ORDER BY r.a + 1 DESC, 1",
    "SELECT a FROM r ORDER BY a LIMIT ALL OFFSET 0",
]
RERUN = [
    "SELECT 'all' AS k, a, count(*) FROM r GROUP BY ROLLUP (k, a)",
    "SELECT a, a AS k, count(*) FROM r GROUP BY ROLLUP (1, 2)",
    "SELECT a FROM (SELECT unnest({a: max(b), z: a}), a FROM r GROUP BY a)",
    "SELECT a FROM r ORDER BY a LIMIT 50 PERCENT",
]


@pytest.mark.parametrize("select", KEPT + ORDERED + RERUN)
def test_the_view_means_what_its_select_does(select, monkeypatch):
    general.only_by_changes(monkeypatch)
    with ivm.connect(duckdb.connect(config={"threads": 1})) as db, warnings.catch_warnings():
        warnings.simplefilter("ignore", ivm.RecomputeWarning)
        db.execute(TABLE)
        view = db.create_view("v", select)
        assert view.algorithm == ("recompute" if select in RERUN else "delta")
        for write in ("SELECT 1", WRITES):
            db.execute(write).fetchall()
            view.refresh()
            assert_same(answer(db.duckdb, "FROM v"), answer(db.duckdb, f"FROM ({select})"), select in ORDERED)
