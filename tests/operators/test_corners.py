"""The parts of the rules that random writes seldom reach, each with writes made to reach it."""

import duckdb
import pytest

import ivm
from tests.strategies import general
from tests.strategies.harness import answer, assert_same

TABLES = """
    CREATE TABLE t AS FROM (VALUES (1, 1), (1, 2), (1, 3), (2, 2), (2, NULL)) AS v(k, v);
    CREATE TABLE u AS SELECT 2 AS k, 2 AS v;
    CREATE TABLE names(n VARCHAR COLLATE nocase);
    INSERT INTO names VALUES ('a'), ('A')"""
#: A bound that moves on and off the values of the rows, and to NULL and back.
MOVES = [f"UPDATE u SET v = {value}" for value in (3, 1, "NULL", 2)]
CASES = [
    *((f"FROM t WHERE v {test} (SELECT max(v) FROM u)", MOVES) for test in ("<", "<=", ">", ">=", "=")),
    ("SELECT k, min(v), max(v) FROM t GROUP BY k", ["DELETE FROM t WHERE v = 3"]),
    ("SELECT max(n) FROM (SELECT k, -count(*) AS n FROM t GROUP BY k)", ["INSERT INTO t VALUES (2, 9)"]),
    ("SELECT max(v) FROM (FROM t WHERE v > (SELECT max(v) FROM u))", ["INSERT INTO u VALUES (1, 3)"]),
    ("SELECT max(v) FROM (SELECT v - (SELECT max(v) FROM u) AS v FROM t)", ["INSERT INTO u VALUES (1, 3)"]),
    ("SELECT sum(v::DOUBLE), count(*), count(DISTINCT k) FROM t", ["DELETE FROM t", "INSERT INTO t FROM u"]),
    ("FROM t JOIN u USING (k)", ["INSERT INTO t VALUES (7, 1); INSERT INTO u VALUES (7, 2)"]),
    ("SELECT CAST(chr(v + 48) AS INT) FROM t", ["INSERT INTO t VALUES (9, 50); DELETE FROM t WHERE k = 9"]),
    ("FROM names", ["UPDATE names SET n = 'A'"]),
    ("SELECT DISTINCT n FROM names", ["DELETE FROM names WHERE encode(n) = 'A'"]),
]


@pytest.mark.parametrize(("select", "writes"), CASES, ids=[select for select, _ in CASES])
def test_the_rule_holds(select, writes, monkeypatch):
    general.only_by_changes(monkeypatch)
    with ivm.connect(duckdb.connect(config={"threads": 1})) as db:
        db.execute(TABLES)
        view = db.create_view("kept", select)
        for write in writes:
            db.duckdb.execute(write)
            view.refresh()
            assert_same(answer(db.duckdb, "FROM kept"), answer(db.duckdb, f"FROM ({select})"))
