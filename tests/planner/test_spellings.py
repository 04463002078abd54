"""One query in many spellings, and DuckDB's rules for names. Each is checked against DuckDB."""

import random

import duckdb
import pytest

from ivm.operators.protocol import Inputs
from ivm.storage.catalog import Dependency
from ivm.storage.layout import Column, Source
from ivm.strategies import algebra
from tests.strategies.harness import Kept, answer, assert_same, plan, some

SCHEMA = """
    CREATE TABLE A(L1 INT, L2 INT); CREATE TABLE B(L2 INT, L3 BIGINT);
    CREATE TABLE C(L3 INT, L4 INT); CREATE TABLE D(L4 INT, L1 INT);
    CREATE SCHEMA other; CREATE TABLE other.A(L1 INT, L2 INT);
    CREATE SCHEMA "o'dd"".s"; CREATE TABLE "o'dd"".s"."select; --"("from" INT, "größe ""x"".{0}#" INT);
    CREATE VIEW other.over_a(x, y) AS FROM A;
    CREATE VIEW over_view AS SELECT y AS L2, x AS L1 FROM other.over_a;
    CREATE MACRO twice(x) AS 2 * x; CREATE MACRO other.more(x, step := 1) AS twice(x) + step;
    CREATE MACRO scaled(x) AS x; CREATE MACRO other.scaled(x) AS 3 * x;
    CREATE VIEW other.tripled AS SELECT scaled(L1) AS x FROM A;
"""
RING = "FROM A JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1)"
REST = "JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1)"
ODD = '"o\'dd"".s"."select; --"'

ON_THE_KERNEL = [
    f"SELECT count(*) {RING};  -- done",
    "FROM A NATURAL JOIN B NATURAL JOIN C NATURAL JOIN D SELECT n: count()",
    "SELECT count(*) FROM (A NATURAL JOIN B) NATURAL JOIN (D NATURAL JOIN C)",
    "SELECT count(*) FROM d, c, a NATURAL JOIN b WHERE a.l1 = d.l1 AND (c.l3 = b.l3 AND d.l4 = c.l4)",
    "SELECT count(*) FROM memory.main.A JOIN memory.B ON main.A.L2 = memory.main.B.L2 "
    "NATURAL JOIN C NATURAL JOIN D",
    "SELECT count(*) FROM main.A, other.A, B "
    "WHERE main.A.L2 = other.A.L1 AND other.A.L2 = B.L2 AND L3 = main.A.L1",
    f"SELECT count(*) FROM {ODD} t(L1, L2) {REST}",
    f'SELECT sum("from") AS "a ""b""" FROM {ODD} JOIN B ON "größe ""x"".{{0}}#" = L2 '
    'JOIN C ON C.L3 = B.L3 AND L4 = "from"',
    f"SELECT count(*) FROM over_view {REST}",
    "SELECT count(*) FROM other.over_a v(L1) JOIN B ON y = L2 JOIN C USING (L3) JOIN D USING (L4, L1)",
    f"SELECT count(*) FROM (SELECT * RENAME (L4 AS L2) FROM D) AS D0 {REST}",
    f"WITH A AS (SELECT L2 AS L1, L1 AS L2 FROM A), unused AS (FROM nowhere) SELECT count(*) {RING}",
    f"WITH cycles AS (SELECT * {RING}) SELECT count(*), count(*) FROM cycles WHERE L1 != L3 AND NOT L2 = L4",
    f"SELECT n // 8 AS cycles, 'MATERIALIZED VIEW' FROM (SELECT count(*) AS n {RING})",
    f"SELECT count(*) AS n, n + 1, NULL {RING} HAVING n > 3",
    f"SELECT sum(other.more(L1, step := 2)), twice(count(*)) {RING} WHERE L2.twice() < 5",
    f"SELECT count(*) {RING} WHERE list_contains(list_transform([1, 2], lambda L1: L1 - 1), L3)",
    f"SELECT count_if(L1 > 0), count_if(nullif(L1, L1) > 0) {RING}",
    f"SELECT count(*) {RING} WHERE L1 NOT IN (L3, L2)",
    """WITH w AS (SELECT L1 AS x, L2 AS via, L3 AS y FROM A JOIN B USING (L2))
       SELECT count(*) FROM w w1 JOIN w w2 USING (x, y) WHERE w1.via < w2.via""",
    f"SELECT count(*) FROM (VALUES (0, 1), (1, 1), (2, 0)) v(L1, L2) {REST}",
    f"SELECT count(*) FROM (SELECT {{'a': L1}} AS s, L2 FROM A) t "
    f"{REST.replace('L4, L1', 'L4')} WHERE s.a = L1",
]
BY_DELTA = [
    "SELECT count(*) FROM A",
    "SELECT count(*) FROM A, B",
    "SELECT sum(x), sum(twice(x)) FROM other.tripled",
    f"SELECT sum((L1 * L3)::BOOLEAN) {RING}",
    "SELECT count(*) FROM A JOIN B USING (L2) JOIN other.A o USING (L2)",
    "SELECT count(*) FROM A, C NATURAL JOIN D WHERE A.L1 = 1",
    "SELECT count(*) FROM A JOIN B ON A.L2 IS NOT DISTINCT FROM B.L2 NATURAL JOIN C NATURAL JOIN D",
    "SELECT *, count(*) FROM A JOIN B USING (L2) GROUP BY ALL",
    "SELECT B.*, t.* EXCLUDE (L2), count(*) FROM A t JOIN B USING (L2) GROUP BY ALL",
    "SELECT L1 % 2 AS L2, sum(L2) AS L1 FROM A GROUP BY L1 % 2 HAVING L1 > 2 AND L2 = 1 AND sum(L1) > 0",
    "SELECT L1 + 1 AS L2, count(*) FROM A GROUP BY L2, L1 HAVING L2 > 0",
    "SELECT L1 + 1 AS k, k * 2, count(*) FROM A WHERE k > 1 GROUP BY k",
    "SELECT L1 FROM A GROUP BY 1",
    "SELECT 7, round(avg(L1), 1), count(NULL), sum(1) FROM A GROUP BY 1",
    "SELECT count(*) FROM A GROUP BY ()",
    "SELECT L1_1, sum(one * L2) "
    "FROM (SELECT L1, L2 AS L1, L2::TINYINT AS L2, 200 AS one FROM A) GROUP BY ALL",
    "SELECT k, n FROM (SELECT L1, count(*) FROM A GROUP BY L1) t(k, n) WHERE n > 1",
    "SELECT count(*) FROM (SELECT DISTINCT L1 FROM A UNION ALL SELECT L3 FROM B)",
    "SELECT sum(x) FROM (VALUES (1), (2)) t(x)",
    "SELECT sum(L1 ORDER BY L2), count(*) FILTER (L1 ^ 2 > .5) FROM A",
]
BY_RECOMPUTE = [
    "SELECT main.A.L1, other.A.L2 FROM main.A, other.A",
    "SELECT other.over_a.x FROM other.over_a",
    "SELECT A, #2 FROM A",
    "SELECT max(y) FROM A t(x, y)",
    "SELECT max(COLUMNS('L.')) FROM A NATURAL FULL JOIN B",
    f'SELECT string_agg(DISTINCT "from"::TEXT, \'"\' ORDER BY "from"::TEXT) FROM {ODD}',
    "SELECT L1, (SELECT count(*) FROM B WHERE B.L2 = A.L2) FROM A",
    "PIVOT A ON L1 IN (0, 1) USING count(*)",
    "SELECT sum(x) FROM A, unnest([L1, L2]) t(x)",
    "SELECT count(*) FROM A, LATERAL (SELECT L3 FROM B WHERE B.L2 = A.L2)",
    "WITH A AS (SELECT L1 + 1 AS L1 FROM A) SELECT max(L1) FROM A",
    "SELECT 42",
]


@pytest.fixture
def con():
    return duckdb.connect(config={"threads": 1}).execute(SCHEMA)


@pytest.mark.parametrize(
    ("select", "algorithm"),
    [(select, "heavy_light") for select in some(ON_THE_KERNEL, 3)]
    + [(select, "delta") for select in some(BY_DELTA, 3)]
    + [(select, "recompute") for select in some(BY_RECOMPUTE, 3)],
)
def test_spelling(con, select, algorithm):
    view = Kept(con, select, "recompute" if algorithm == "recompute" else "auto")
    assert view.plan.algorithm == algorithm
    rng = random.Random(0)
    for table in view.tables:
        view.insert(table, "VALUES " + ", ".join(str((rng.randrange(3), rng.randrange(3))) for _ in range(9)))
    expected = answer(con, select)
    assert expected[2] not in ([], [(0,)])
    assert_same(view.read_pending(), expected)


def test_only_the_columns_that_are_read_are_captured(con):
    con.execute("ALTER TABLE A ADD note TEXT; ALTER TABLE A ADD amount DECIMAL(9,2)")
    found = plan(con, "SELECT sum(amount) FROM (FROM A UNION ALL FROM A) t, B WHERE L1 > 0")
    assert found.database == "memory"
    assert found.sources == (
        Source("main", "A", (Column("L1", "INTEGER"), Column("amount", "DECIMAL(9,2)"))),
        Source("main", "B", ()),
    )
    assert plan(con, "SELECT max(L2) FROM A", "recompute").sources[0].columns == (Column("L2", "INTEGER"),)


def test_views_and_macros_are_dependencies(con):
    found = plan(con, "SELECT sum(other.more(L1)) FROM over_view")
    assert [source.schema for source in found.sources] == ["other"]
    assert set(found.dependencies) == {
        Dependency("view", "main", "over_view"),
        Dependency("view", "other", "over_a"),
        Dependency("macro", "other", "more"),
        Dependency("macro", "main", "twice"),
    }


def test_names_follow_the_search_path(con):
    con.execute("SET search_path = 'other'")
    assert [source.schema for source in plan(con, f"SELECT count(*) {RING}").sources] == [
        "other",
        *["main"] * 3,
    ]


@pytest.mark.parametrize(
    ("select", "plain_count", "grouped"),
    [
        (f"SELECT count(*) {RING}", True, False),
        (f"SELECT count(*) // 8 {RING}", False, False),
        (f"SELECT sum(L1) {RING}", False, False),
        (f"SELECT count(*) {RING} HAVING count(*) > 0", False, True),
        (f"SELECT count(*) {RING} GROUP BY L1", False, True),
    ],
)
def test_flags(con, select, plain_count, grouped):
    found = plan(con, select)
    assert (found.plain_count, found.grouped) == (plain_count, grouped)


def test_notes_say_what_kept_a_query_off_the_kernel(con):
    assert dict(plan(con, f"SELECT count(*) {RING}").notes) == {"shape": "4-cycle A – B – C – D"}
    notes = dict(plan(con, f"SELECT count(*) {RING} WHERE L1 + L3 > 2").notes)
    assert notes["not heavy_light"].startswith("((A.L1 + B.L3) > 2) spans several relations")


def test_planning_leaves_a_transaction_open_and_repeats_itself(con):
    select = f"SELECT count(*), sum(twice(L1) * L3) FROM over_view {REST} WHERE L2 <> L4"
    con.execute("BEGIN; INSERT INTO A VALUES (1, 1)")
    first, second = plan(con, select), plan(con, select)
    con.execute("COMMIT")
    assert con.execute("FROM A").fetchall() == [(1, 1)]
    inputs = Inputs(tuple("abcd"), tuple("efgh"))
    assert algebra.current_sql(first, inputs, "s") == algebra.current_sql(second, inputs, "s")
