"""Each operator's rule against DuckDB running the SELECT, under random writes."""

import random

import pytest

from tests.strategies import general
from tests.strategies.harness import LONG

KEPT = {
    "rows": [
        "FROM r",
        "SELECT a + 1, upper(s), 7, NULL FROM r WHERE b > 0",
        "SELECT n, l, f FROM u JOIN t USING (c)",
        "SELECT a, b FROM r UNION ALL SELECT c, a FROM t",
        "SELECT a, k, z FROM r, range(2) q(k), (VALUES (1), (2)) w(z) WHERE a > k",
    ],
    "lateral with a condition": [
        "SELECT r.a, z FROM r LEFT JOIN LATERAL (SELECT c AS z FROM t WHERE t.a = r.a) q ON z > r.b",
        "SELECT r.a, m FROM r LEFT JOIN LATERAL (SELECT max(c) AS m FROM t WHERE a = r.a) q ON m IN (1, b)",
        "SELECT a, k FROM t LEFT JOIN LATERAL (SELECT unnest(l) AS k) q ON k <> a",
    ],
    "sorted again": [
        "(SELECT a, b FROM r ORDER BY a, b LIMIT 4) ORDER BY b, a",
        "((SELECT a FROM r UNION SELECT c FROM t ORDER BY 1 LIMIT 4) ORDER BY a DESC LIMIT 3) ORDER BY ALL",
    ],
    "distinct": [
        "SELECT DISTINCT a, s FROM r",
        "SELECT DISTINCT q + 1 FROM (SELECT count(*) AS n, 2 AS q FROM r) WHERE q > 1",
        "SELECT a FROM r UNION SELECT c FROM t",
        "SELECT DISTINCT count(*) FROM r GROUP BY a",
        "SELECT DISTINCT ON (a) a, b FROM r ORDER BY a, b",
        "SELECT lower(n) FROM (SELECT DISTINCT n FROM u)",
    ],
    "set operations": [
        "SELECT a FROM r EXCEPT SELECT c FROM t",
        "SELECT a FROM r EXCEPT ALL SELECT c FROM t",
        "SELECT a, b FROM r INTERSECT SELECT b, c FROM u",
        "SELECT a FROM r INTERSECT ALL SELECT a FROM t",
    ],
    "sums": [
        "SELECT k, count(*), sum(y) FROM (SELECT count(*) AS k, sum(x) AS y FROM r GROUP BY a) GROUP BY k",
        "SELECT c, m, n FROM (SELECT c, avg(f) AS m FROM t GROUP BY c) JOIN u USING (c)",
        "SELECT sum(f), 1 FROM t UNION ALL SELECT count(*), 2 FROM u",
        "SELECT lower(n), k FROM (SELECT n, count(*) AS k FROM u GROUP BY n), (SELECT count(*) FROM r)",
        "SELECT count(DISTINCT b), sum(DISTINCT x) FILTER (a > 0), count(*) FROM r",
        "SELECT b, count(DISTINCT n), count(DISTINCT c) FROM u GROUP BY b",
        "SELECT a, b, grouping(a, b), sum(x), max(s) FROM r GROUP BY CUBE (a, b)",
        "SELECT bool_or(a > 3), bool_and(b > 0) FILTER (a = 1), bool_and(a < 9), bool_or(a > 9) FROM r",
        "SELECT a + 1, count(*) FROM r GROUP BY ROLLUP (a + 1) HAVING count(*) > 1",
    ],
    "extremes": [
        "SELECT min(a), max(s) FROM r",
        "SELECT a, max(b), min(x) FILTER (b > 1) FROM r GROUP BY a",
        "SELECT a, max(f), count(*), avg(c) FROM t GROUP BY a HAVING min(c) < 3",
        "SELECT b, lower(max(n)), lower(min(n)) FROM u GROUP BY b",
        "SELECT lower(n), max(c) FROM u GROUP BY n",
    ],
    "moments": [
        "SELECT stddev(x), var_pop(a) FILTER (b > 0), count(*) FROM r",
        "SELECT a, corr(f, c), covar_samp(f, c), variance(f) FROM t GROUP BY a",
        "SELECT lower(n), var_pop(c) FROM u GROUP BY n",
    ],
    "other aggregates": [
        "SELECT a, median(b), stddev(x), list(s ORDER BY s) FROM r GROUP BY a",
        "SELECT a, string_agg(DISTINCT s, '-' ORDER BY s), bool_and(b > 1), count(*) FROM r GROUP BY a",
        "SELECT a, var_pop(f), covar_pop(f, c), arg_max(c, c), geomean(c + 1) FROM t GROUP BY a",
        "SELECT a, avg(to_days(b)) FROM r GROUP BY a",
    ],
    "windows": [
        "SELECT a, b, rank() OVER (PARTITION BY a ORDER BY b), sum(x) OVER (PARTITION BY b) FROM r",
        "SELECT a, b, lag(b) OVER (PARTITION BY a % 2 ORDER BY b, a) FROM r",
        "SELECT a, b FROM r QUALIFY row_number() OVER (PARTITION BY a ORDER BY b DESC) <= 2",
        "SELECT a, b, count(*), sum(count(*)) OVER (PARTITION BY a) FROM r GROUP BY a, b",
        "SELECT n, count(*) OVER (PARTITION BY n) FROM u",
    ],
    "outer joins": [
        "FROM r LEFT JOIN t USING (a)",
        "FROM r RIGHT JOIN t USING (a)",
        "FROM r FULL JOIN t USING (a)",
        "SELECT a, one, k FROM r LEFT JOIN (SELECT 1 AS one, coalesce(c, 9) AS k FROM t) ON k = b AND a > 0",
        "SELECT r.a, count(u.c) FROM r LEFT JOIN t ON r.a < t.a LEFT JOIN u ON u.c = t.c GROUP BY r.a",
        "SELECT s, n FROM r LEFT JOIN u ON s = n",
        "FROM r SEMI JOIN t USING (a)",
        "FROM r ANTI JOIN u ON r.b = u.b AND a <> c",
        "SELECT r.*, t.c FROM r ASOF JOIN t ON r.a = t.a AND r.b >= t.c",
        "SELECT r.*, u.b FROM r ASOF LEFT JOIN u USING (b)",
    ],
    "subqueries": [
        "FROM r WHERE EXISTS (FROM t WHERE t.a = r.a AND c <> b)",
        "FROM r WHERE NOT EXISTS (FROM t JOIN u USING (c) WHERE t.a = r.a)",
        "FROM r AS c WHERE EXISTS (FROM t WHERE c = c.b)",
        "FROM r WHERE a IN (SELECT c FROM t GROUP BY c HAVING count(*) > 1)",
        "FROM r WHERE a NOT IN (SELECT c FROM t WHERE a > 1)",
        "SELECT a, b IN (SELECT c FROM t WHERE t.a = r.a), b > ALL (SELECT c FROM u) FROM r",
        "SELECT a, b, (a, b) IN (SELECT b, c FROM u) FROM r",
        "SELECT a, (SELECT count(*) FROM t WHERE t.a = r.a), (SELECT max(c) FROM u) FROM r",
        "SELECT a, (SELECT c FROM t WHERE t.a = r.a ORDER BY c LIMIT 1) FROM r",
        "SELECT a, sum(b) FROM r GROUP BY a HAVING sum(b) > (SELECT count(*) FROM t WHERE t.a = r.a)",
        "SELECT sum((SELECT sum(c) FROM u WHERE u.b = r.b)) FROM r",
        "FROM r WHERE EXISTS (FROM t WHERE t.a = r.a AND c IN (SELECT c FROM u WHERE u.b = r.b))",
        "SELECT a, ARRAY(SELECT c FROM t WHERE t.a = r.a ORDER BY c) FROM r",
    ],
    "thresholds": [
        "FROM r WHERE b > (SELECT max(b) FROM r) - 2",
        "SELECT count(*) FROM t WHERE (SELECT avg(b) FROM u) >= c",
        "FROM r, u WHERE a + c = (SELECT max(c) FROM t)",
    ],
    "names that mean two things": [
        "SELECT [t.a FOR t IN [{'a': c::INT}]] FROM t",
        "SELECT a AS localtime, localtime + 1 FROM r",
        'WITH c("current_date") AS (SELECT a FROM r) FROM c WHERE "current_date" > 1',
    ],
    "lateral to a constant": [
        "FROM (SELECT a, 2 AS k FROM r) x, LATERAL (SELECT c FROM t WHERE t.a = x.k)",
        "SELECT (SELECT count(*) FROM (SELECT 1 AS b) r LEFT JOIN LATERAL range(r.b) z(v) ON v < 9) FROM r",
        "SELECT (SELECT count(*) FROM (SELECT r.a AS b) r, LATERAL (FROM u WHERE u.b = r.b)) FROM r",
    ],
    "lateral": [
        "SELECT a, unnest(l) FROM t",
        "SELECT count(*) FROM (SELECT unnest(l) FROM t)",
        "SELECT v, i, count(*) FROM t, unnest(l) WITH ORDINALITY q(v, i) GROUP BY ALL",
        "SELECT a, k FROM r, range(b) q(k)",
        "SELECT a, v FROM t LEFT JOIN unnest(l) q(v) ON true",
        "FROM r, LATERAL (SELECT c FROM t WHERE t.a = r.a ORDER BY c LIMIT 2)",
        "FROM r LEFT JOIN LATERAL (SELECT n, c + a FROM u WHERE u.b = r.b) ON true",
    ],
    "pivots": [
        "FROM (SELECT a, b, x FROM r) PIVOT (sum(x) FOR b IN (1, 2 AS two))",
        "PIVOT r ON s IN ('p', 'q') USING count(*), max(b) GROUP BY a",
        "FROM (SELECT s, a, b FROM r) UNPIVOT (v FOR k IN (a, b))",
        "UNPIVOT (SELECT a, b FROM r) ON COLUMNS(*)",
    ],
}
ORDERED = [
    "SELECT a, b FROM r ORDER BY a DESC, b LIMIT 3",
    "SELECT a FROM r ORDER BY b, a LIMIT 2 OFFSET 1",
    "SELECT c + 1 FROM (SELECT c, count(*) AS k FROM t GROUP BY c ORDER BY k DESC, c LIMIT 2)",
    "SELECT a FROM r UNION SELECT c FROM t ORDER BY a NULLS FIRST",
    "SELECT DISTINCT a + 1 FROM r ORDER BY 1 DESC",
]
RERUN = {
    "SELECT median(a) FROM r": "MEDIAN without GROUP BY",
    "SELECT a, count(*) OVER () FROM r": "without PARTITION BY",
    "SELECT a, (SELECT max(c + a) FROM u) FROM r": "no condition ties",
    "WITH RECURSIVE p(v) AS (SELECT 1 UNION SELECT b FROM p, r WHERE a = v) FROM p JOIN u ON v = b": "recur",
    "SELECT a, count(*) OVER (PARTITION BY 1) FROM r": "constant key",
    "SELECT k, median(a) FROM (SELECT 'all' AS k, a FROM r) GROUP BY k": "constant key",
    "SELECT b, count(*) OVER (PARTITION BY a) FROM r WHERE a = 1": "constant key",
    "SELECT count(*), avg(DATE '2024-01-01' + a) FROM r": "aggregate AVG without",
    "SELECT a, u.c FROM r LEFT JOIN u ON union_value(i := r.b) = union_value(i := u.b)": "UNION",
    "SELECT COLUMNS('a|b') + 1 FROM r": "COLUMNS",
}
TRIANGLES = "FROM {0} p, {0} q, {0} w WHERE p.b = q.a AND q.b = w.a AND w.b = p.a"
COUNTED = [
    f"SELECT c, k FROM u, (SELECT count(*) AS k {TRIANGLES.format('r')}) WHERE k > c",
    "WITH e AS (FROM r WHERE x >= (SELECT max(x) FROM r) - 3) "
    f"SELECT count(*), sum(p.x) {TRIANGLES.format('e')}",
    f"WITH e AS (SELECT a, max(b) AS b FROM r GROUP BY a, s) SELECT count(*) {TRIANGLES.format('e')}",
]
SEEDS = range(20 if LONG else 1)


@pytest.fixture(autouse=True)
def _only_by_changes(monkeypatch):
    general.only_by_changes(monkeypatch)


def algorithms(select, **options):
    found = set()
    for seed in SEEDS:
        rng = random.Random(f"{select} {seed}")
        with general.database(rng) as db:
            found.add(general.check(db, rng, select, **options))
    return found


@pytest.mark.parametrize("select", [select for selects in KEPT.values() for select in selects])
def test_the_rule_gives_what_the_select_does(select):
    assert algorithms(select) == {"delta"}


@pytest.mark.parametrize("select", ORDERED)
def test_the_order_is_kept(select):
    assert algorithms(select, ordered=True) == {"delta"}


@pytest.mark.parametrize("select", COUNTED)
def test_a_ring_among_other_operators_stays_on_the_counter(select):
    assert algorithms(select, rounds=6) == {"heavy_light"}


@pytest.mark.parametrize("select", RERUN)
def test_what_reruns_whole_is_called_recompute(select):
    assert algorithms(select) == {"recompute"}
    with general.database(random.Random(0)) as db, pytest.warns(match=RERUN[select]):
        db.create_view("v", select)


def test_explain_shows_the_tree_and_how_each_operator_is_kept():
    select = "SELECT a, median(c) FROM r LEFT JOIN t USING (a) GROUP BY a ORDER BY 2, 1 LIMIT 3"
    with general.database(random.Random(0)) as db:
        db.create_view("v", select)
        lines = db.execute("EXPLAIN MATERIALIZED VIEW v").fetchall()
    assert [text for label, text in lines if label == "operators"] == [
        "[3] LIMIT: takes in inserts, and reruns a key only if it loses what it had selected",
        "  [2] the aggregate MEDIAN: reruns the keys that change",
        "    outer join: passes changes through",
        "      [1] an outer join: looks up the rows that a change is tied to",
        '        table "r"',
        '        table "t"',
        '      table "t"',
    ]


@pytest.mark.parametrize(
    "select",
    [
        "SELECT k, max(seen(v)) FROM big GROUP BY k",
        "SELECT k, median(seen(v)) FROM big GROUP BY k",
        "SELECT k, sum(seen(v)) OVER (PARTITION BY k) FROM big",
        "SELECT k, (SELECT min(seen(v) + o.v) FROM big WHERE k = o.k) FROM big o",
    ],
)
def test_a_change_leaves_other_keys_alone(select):
    """An untouched row is made to fail, behind the log's back."""
    with general.database(random.Random(0)) as db:
        db.execute("CREATE MACRO seen(v) AS v + CASE WHEN v < 0 THEN error('was read') ELSE 0 END")
        db.execute("CREATE TABLE big AS SELECT range % 50 AS k, range AS v FROM range(200)")
        view = db.create_view("v", select)
        log = view._record().layout.log
        db.duckdb.execute(f"UPDATE big SET v = -1 WHERE k = 7; DELETE FROM {log}")
        db.execute("INSERT INTO big VALUES (8, 1000)")
        view.refresh()
        assert view.pending_changes == 0
