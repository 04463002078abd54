"""What is refused, and in what words."""

import duckdb
import pytest

import ivm
from tests.strategies.harness import plan

SCHEMA = """
    CREATE TABLE e(s INT, d INT, ts TIMESTAMPTZ, day DATE, span INTERVAL);
    CREATE TABLE odd(_ivm_weight INT);
    CREATE TEMP TABLE scratch(s INT); CREATE SEQUENCE ids;
    ATTACH ':memory:' AS far; CREATE TABLE far.t(s INT);
    CREATE SCHEMA outer_; CREATE SCHEMA memory.outer_.inner_; CREATE TABLE memory.outer_.inner_.t(s INT);
    CREATE VIEW recent AS SELECT now() - ts FROM e;
    CREATE MACRO noise() AS random(); CREATE MACRO noisy(x) AS x + noise();
    CREATE MACRO setting() AS getvariable('x'); CREATE TEMP MACRO fleeting(x) AS x;
    CREATE MACRO degree(v) AS (SELECT count(*) FROM e WHERE s = v);
    CREATE MACRO total(x) AS sum(x); CREATE MACRO edges() AS TABLE FROM e;
"""
TRIANGLE = "FROM e a, e b, e c WHERE a.d = b.s AND b.d = c.s AND c.d = a.s"
SQUARE = "FROM e a, e b, e c, e d WHERE a.d = b.s AND b.d = c.s AND c.d = d.s AND d.d = a.s"


@pytest.fixture(scope="module")
def con():
    con = duckdb.connect(config={"threads": 1}).execute(SCHEMA)
    con.create_function("in_python", lambda x: x, ["INTEGER"], "INTEGER")
    return con


def refusal(con, select, algorithm):
    """The message. The transaction that was open must still be usable."""
    con.execute("BEGIN")
    try:
        with pytest.raises(ivm.UnsupportedQuery, match=r'^cannot maintain "v": ') as caught:
            plan(con, select, algorithm)
        con.execute("SELECT 1")
    finally:
        con.execute("ROLLBACK")
    return str(caught.value)


@pytest.mark.parametrize(
    ("select", "construct"),
    [
        ("SELECT count(*) FROM e a POSITIONAL JOIN e b", "POSITIONAL JOIN"),
        ("SELECT median(s) FROM e", "MEDIAN without GROUP BY"),
        ("SELECT count(*) OVER () FROM e", "window without PARTITION BY"),
        ("SELECT count(*) FROM (FROM e QUALIFY row_number() OVER (ORDER BY s) = 1)", "window"),
        ("SELECT total(s) FROM e", "TOTAL without GROUP BY"),
        (
            "WITH RECURSIVE r(v) AS (SELECT 1 UNION SELECT d FROM r, e WHERE s = v) SELECT count(*) FROM r",
            "recursive",
        ),
        (
            "SELECT count(*) FROM " + " NATURAL JOIN ".join(f"e e{at}" for at in range(17)),
            "more than 16 relations",
        ),
    ],
)
def test_what_reruns_whole_is_never_called_delta(con, select, construct):
    message = refusal(con, select, "delta")
    assert construct in message
    assert "WITH (algorithm = 'recompute')" in message
    found = plan(con, select)
    assert found.algorithm == "recompute"
    assert construct in found.reruns
    assert not plan(con, select, "recompute").reruns


@pytest.mark.parametrize(
    ("select", "cause"),
    [
        ("SELECT ts > now() FROM e", "now()"),
        ("SELECT count(*) FILTER (day < current_date) FROM e", "current_date"),
        ("SELECT count(*), CURRENT_TIMESTAMP FROM e", "current_timestamp"),
        ("SELECT max(s) FROM e WHERE random() < 0.5", "random()"),
        ("SELECT count(*), nextval('ids') FROM e", "nextval()"),
        ("SELECT count(age(day::TIMESTAMP)) FROM e", "age()"),
        ("SELECT count(*) FROM recent", "now()"),
        ("SELECT sum(noisy(s)) FROM e", "random()"),
        ("SELECT count(setting()) FROM e", "getvariable()"),
        ("SELECT count(*), current_setting('threads') FROM e", "current_setting()"),
        ("SELECT count(*) FROM e USING SAMPLE 5", "a SAMPLE"),
        ("SELECT count(*) FROM e TABLESAMPLE 10%", "a SAMPLE"),
        ("SELECT count(*) FROM e TABLESAMPLE SYSTEM(50)", "a SAMPLE"),
        ("SELECT count(*) FROM e WHERE TIMESTAMP '2024-01-01' < current_date + localtime", "localtime"),
        ("SELECT count(*), current_time + INTERVAL 1 HOUR FROM e", "current_time"),
        ("SELECT count(*), current_schema || 'x' FROM e", "current_schema"),
        ("SELECT sum(_ivm_weight) FROM odd", "rename it"),
        ("SELECT sum(rowid) FROM e", "rowid"),
        ("SELECT sum(in_python(s)) FROM e", "in_python()"),
        ("SELECT sum(degree(d)) FROM e", "degree()"),
        ("SELECT sum(fleeting(d)) FROM e", "temporary"),
        ("SELECT count(*) FROM scratch", "temporary"),
        ("SELECT count(*) FROM e, far.t", "several databases"),
        ("SELECT count(*) FROM memory.outer_.inner_.t", "nested schema"),
        ("SELECT count(*) FROM duckdb_tables()", "duckdb_tables()"),
        ("SELECT count(*) FROM edges()", "edges()"),
        ("SELECT count(*) FROM 'edges.csv'", "a file"),
        ("SELECT count(*) FROM information_schema.tables", "system view"),
        ("SELECT count(*) FROM e WHERE s = ?", "parameter"),
        ("DELETE FROM e", "single SELECT"),
        ("SELECT 1; SELECT 2", "single SELECT"),
        ("SELECT count(*) FROM e WHERE s IN (" + "1234567, " * 12_000 + "0)", "limit is 100,000"),
        ("SELECT " + "(" * 500 + "1" + ")" * 500, "limit is 75"),
        ("SELECT sum(" + " + ".join(["s"] * 300) + ") FROM e", "limit is 75"),
        (
            "WITH c0 AS (FROM e)" + "".join(f", c{i + 1} AS (FROM c{i})" for i in range(40)) + " FROM c40",
            "32 deep",
        ),
    ],
    ids=lambda text: text[:60],
)
def test_not_even_recompute_keeps(con, select, cause):
    assert cause in refusal(con, select, "recompute")


@pytest.mark.parametrize(
    "select",
    [
        "SELECT count(*) FROM e WHERE ts > '2024-01-01'",
        "SELECT count(*) FROM e WHERE ts > TIMESTAMPTZ '2024-01-01 10:00'",
        "SELECT count(*) FROM e WHERE ts > day",
        "SELECT count(ts + INTERVAL 1 DAY) FROM e",
        "SELECT year(ts), count(*) FROM e GROUP BY 1",
        "SELECT count(strftime(ts, '%H')) FROM e",
    ],
)
def test_what_depends_on_the_zone_says_so(con, select):
    assert "TimeZone" in plan(con, select).settings


@pytest.mark.parametrize(
    "condition",
    [
        "ts > '2024-01-01 00:00:00+00' AND ts BETWEEN ts AND ts",
        "ts < ts + INTERVAL 24 HOUR AND ts > ts - INTERVAL '5 minutes'",
        "year(ts AT TIME ZONE 'UTC') = year(day + INTERVAL 1 DAY)",
        "epoch(greatest(ts, ts)) > 0 AND ts IS NOT NULL",
        " + ".join(["s"] * 70) + " > 0",
    ],
    ids=lambda text: text[:60],
)
def test_what_only_looks_refusable_is_kept(con, condition):
    found = plan(con, f"SELECT count(*) FROM e WHERE {condition}")
    assert found.algorithm == "delta"
    assert "TimeZone" not in found.settings


def test_a_query_that_unfolds_without_end_is_refused(con):
    doubling = "".join(f", c{i + 1} AS (FROM c{i} UNION ALL FROM c{i})" for i in range(12))
    assert "64 places" in refusal(con, f"WITH c0 AS (FROM e){doubling} SELECT count(*) FROM c12", "delta")
    growing = "".join(f", c{i + 1} AS (SELECT s + s AS s FROM c{i})" for i in range(25))
    assert "unfold" in refusal(con, f"WITH c0 AS (FROM e){growing} SELECT sum(s) FROM c25", "delta")


@pytest.mark.parametrize("algorithm", ["assadi_shah", "warm_up", "hhh", "wedges"])
def test_the_paper_counts_4_cycles_only(con, algorithm):
    assert plan(con, f"SELECT sum(a.s) {SQUARE} AND a.s <> c.s", algorithm).algorithm == algorithm
    assert "triangle" in refusal(con, f"SELECT count(*) {TRIANGLE}", algorithm)


def test_a_counter_that_is_asked_for_says_why_not(con):
    assert "GROUP BY" in refusal(con, f"SELECT a.s, c.s, count(*) {SQUARE} GROUP BY ALL", "heavy_light")
    assert plan(con, f"SELECT count(*) {SQUARE}", "delta").ring is None


def test_a_view_over_the_list_of_views_is_refused():
    with ivm.connect() as db:
        db.execute("CREATE TABLE e(s INT); CREATE MATERIALIZED VIEW n AS SELECT count(*) AS n FROM e")
        with pytest.raises(ivm.UnsupportedQuery, match="part of ivm's own catalog"):
            db.execute("CREATE MATERIALIZED VIEW m AS SELECT count(*) FROM ivm_views")


@pytest.mark.parametrize(
    ("select", "error"),
    [
        ("SELECT count(* FROM e", duckdb.ParserException),
        ("SELECT 'open", duckdb.ParserException),
        ("SELECT count(*) FROM nowhere", duckdb.CatalogException),
        ("SELECT count(*) FROM e a JOIN e b ON true JOIN e c USING (s)", duckdb.BinderException),
    ],
)
def test_an_invalid_query_gets_duckdbs_own_error(con, select, error):
    with pytest.raises(error):
        plan(con, select)
