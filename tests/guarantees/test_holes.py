"""Ordinary ways to a wrong number or a lost write. Each is read by every kind of reader."""

import gzip
import logging
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest

import ivm
from tests.oracle import CYCLES, TABLES, assert_exact, bag, fill, recount
from tests.turns import in_turns

TRIANGLE = "FROM e a, e b, e c WHERE a.d = b.s AND b.d = c.s AND c.d = a.s"

pytestmark = pytest.mark.usefixtures("no_log_is_long")


def assert_exact_everywhere(db, path, select):
    """Also inside a transaction, after REFRESH and after reopening. Closes the database."""
    assert_exact(db.begin(), "v", select)
    assert_exact(db.commit(), "v", select)
    assert_exact(db.execute("REFRESH MATERIALIZED VIEW v"), "v", select)
    assert db.view("v").verify()
    db.close()
    with ivm.connect(path) as again:
        assert_exact(again, "v", select)


@pytest.mark.parametrize("damage", ["INSERT INTO {0} FROM {0}", "DELETE FROM {0} WHERE c0 = 1"])
@pytest.mark.parametrize("algorithm", ["heavy_light", "delta"])
def test_row_counts_show_a_wrong_log_whatever_made_it(path, algorithm, damage):
    db = ivm.connect(path).execute(TABLES)
    fill(db)
    db.create_view("v", CYCLES, algorithm=algorithm)
    log = "_ivm.log_" + recount(db, "SELECT id FROM _ivm.views")
    db.duckdb.execute(f"INSERT INTO A VALUES (1, 1), (2, 2); {damage.format(log)}")
    assert bag(db.duckdb, "FROM v") == bag(db.duckdb, CYCLES)
    assert_exact_everywhere(db.execute("REFRESH MATERIALIZED VIEW v"), path, CYCLES)


@pytest.fixture
def stored_wrong(path):
    """Written by the release of format 1, by `stored_wrong.sql` beside the file."""
    path.write_bytes(gzip.decompress(Path(__file__).with_name("stored_wrong.duckdb.gz").read_bytes()))
    with duckdb.connect(path) as con:
        assert recount(con, "FROM triangles") == 12
    return path


def test_opening_heals_what_was_stored_wrong(stored_wrong):
    ivm.connect(stored_wrong).close()
    with duckdb.connect(stored_wrong) as con:
        assert recount(con, "FROM triangles") == 3
        assert con.execute("FROM names ORDER BY 1").fetchall() == [("a", 1), ("b", 1)]


def test_a_read_only_file_that_was_stored_wrong_reads_right(stored_wrong):
    with ivm.connect(stored_wrong, read_only=True) as db:
        assert recount(db, "FROM triangles") == db.view("triangles").value == 3
        assert db.sql("FROM triangles").fetchall() == [(3,)]


def test_a_stored_view_that_shows_the_zone_shows_the_readers(stored_wrong):
    with ivm.connect(stored_wrong) as db:
        select = db.view("moments").definition
        for setting in ("TimeZone = 'Asia/Tokyo'", "GLOBAL TimeZone = 'America/Lima'"):
            db.execute(f"SET {setting}; INSERT INTO events FROM events")
            assert_exact(db, "moments", select)


SPELLINGS = [
    ("VARCHAR COLLATE nocase", "'ANN'", "'Ann'"),
    ("VARCHAR COLLATE noaccent", "'e'", "'é'"),
    ("INTERVAL", "'1 month'", "'30 days'"),
    ("DOUBLE", "'-0.0'", "0"),
    ("FLOAT[]", "['-0.0']", "[0]"),
    ("STRUCT(x INTERVAL)", "{x: '1 day'}", "{x: '24 hours'}"),
    ("VARIANT", "1", "1.0"),
]
GROUPED = ["t", "(SELECT DISTINCT k FROM t)", "(SELECT k FROM t UNION SELECT k FROM t WHERE id > 5)"]


@pytest.mark.parametrize(("spellings", "rows"), in_turns(SPELLINGS, GROUPED), ids=str)
def test_a_group_never_shows_a_value_that_has_left(spellings, rows):
    kind, first, second = spellings
    select = f"SELECT k::VARCHAR AS k, count(*) AS n FROM {rows} GROUP BY {'t.' * (rows == 't')}k"
    with ivm.connect() as db:
        db.execute(f"CREATE TABLE t(id INT, k {kind}); INSERT INTO t VALUES (1, {first})")
        db.create_view("v", select)
        for come, gone in ((second, 1), (first, 2)):
            db.execute(f"INSERT INTO t VALUES ({gone + 1}, {come})")
            assert len(db.execute("FROM v").fetchall()) == 1
            assert_exact(db.execute(f"DELETE FROM t WHERE id = {gone}"), "v", select)
        assert_exact(db.execute("TRUNCATE t"), "v", select)


def test_a_ring_over_distinct_weighs_the_spelling_that_is_there():
    select = f"WITH e AS (SELECT DISTINCT s, d FROM t) SELECT sum(ascii(a.s)) AS n {TRIANGLE}"
    with ivm.connect() as db:
        db.execute("CREATE TABLE t(s TEXT COLLATE nocase, d TEXT COLLATE nocase)")
        assert db.create_view("v", select).algorithm == "heavy_light"
        changes = pa.table({"op": list("++-+--"), "s": list("aAaaAa"), "d": list("aaaaaa")})
        assert db.apply(changes, "t", trace="v")["n"].to_pylist() == [97, 65, 65, 65, 97, None]
        db.execute("INSERT INTO t VALUES ('A', 'a'); FROM v; INSERT INTO t VALUES ('a', 'a'); FROM v")
        assert_exact(db.execute("DELETE FROM t WHERE ascii(s) = 65"), "v", select)


SETTINGS = [
    ("default_collation = 'nocase'", "SELECT count(*) FROM (SELECT DISTINCT name FROM t)"),
    ("default_collation = 'nocase'", "SELECT count(*) FROM t a, t b, t c WHERE a.name = b.other "
     "AND b.name = c.other AND c.name = a.other"),
    ("ieee_floating_point_ops = false", "SELECT count(TRY(1.0::DOUBLE / (x - 3))) FROM t"),
    ("default_order = 'DESC'", "SELECT x, count(*) FROM t GROUP BY x ORDER BY x LIMIT 1"),
    ("default_null_order = 'NULLS_FIRST'", "SELECT x, count(*) FROM t GROUP BY x ORDER BY x LIMIT 1"),
    ("default_null_order = 'NULLS_FIRST'", "SELECT x, count(*) FROM t GROUP BY x "
     "ORDER BY x NULLS LAST LIMIT 1"),
    ("Calendar = 'japanese'", "SELECT sum(year(seen AT TIME ZONE 'UTC')) FROM t"),
]  # fmt: skip


@pytest.mark.parametrize(("case", "reach"), in_turns(SETTINGS, ["SESSION", "GLOBAL"]), ids=str)
def test_a_view_means_what_its_select_does_under_the_readers_settings(case, reach):
    setting, select = case
    with ivm.connect() as db:
        db.execute("""
            CREATE TABLE t(name TEXT, other TEXT, x INT, seen TIMESTAMPTZ DEFAULT '2024-01-01 00:00:00+00');
            INSERT INTO t(name, other, x) VALUES ('ab', 'AB', 1), ('AB', 'ab', 3), ('a', 'c', NULL)""")
        db.create_view("v", select)
        assert_exact(db, "v", select)
        db.duckdb.execute(f"SET {reach} {setting}")
        assert_exact(db, "v", select)
        assert_exact(db.execute("INSERT INTO t(name, other, x) VALUES ('C', 'A', 5)"), "v", select)
        db.duckdb.execute(f"RESET {reach} {setting.split()[0]}")
        assert_exact(db.execute("DELETE FROM t WHERE x = 1"), "v", select)


@pytest.mark.parametrize(
    ("setting", "select"),
    [
        ("integer_division = true", "SELECT sum((x / 2 * 2)::INT) FROM t"),
        ("regex_match_operator_semantics = 'full'", "SELECT count(*) FROM t WHERE name ~ 'a'"),
    ],
)
def test_a_setting_of_the_parser_is_followed_or_named(setting, select):
    with ivm.connect() as db:
        db.execute("CREATE TABLE t AS SELECT 'ab' AS name, 3 AS x").create_view("v", select)
        db.duckdb.execute(f"SET {setting}")
        with pytest.raises(duckdb.Error, match=setting.split()[0]):
            db.duckdb.execute("FROM v").fetchall()
        assert bag(db, "FROM v") == bag(db.duckdb, select)
        db.duckdb.execute(f"SET GLOBAL {setting}")
        assert_exact(db.execute("INSERT INTO t FROM t; FROM v"), "v", select)


def test_a_plain_views_division_is_not_read_anew():
    with ivm.connect() as db:
        db.execute("CREATE TABLE t AS SELECT 3 AS x; CREATE VIEW half AS SELECT x / 2 AS h FROM t")
        with pytest.raises(ivm.UnsupportedQuery, match="integer_division"):
            db.execute("SET GLOBAL integer_division = true").create_view("v", "SELECT sum(h) FROM half")


def test_a_default_collation_keeps_spellings_apart():
    with ivm.connect(config={"default_collation": "nocase"}) as db:
        db.execute("CREATE TABLE t(k TEXT, n INT); INSERT INTO t VALUES ('A', 1)")
        db.create_view("v", select := "SELECT k, count(*) FROM t GROUP BY k")
        db.execute("INSERT INTO t VALUES ('a', 1); FROM v")
        db.apply(pa.table({"op": ["-"], "k": ["A"], "n": [1]}), "t")
        assert db.execute("FROM t").fetchall() == [("a", 1)]
        assert_exact(db, "v", select)


MAY_FAIL = [
    "SELECT item, sum(100 // (price - cost)) FROM prices JOIN costs USING (item) GROUP BY item",
    "SELECT count(*) FROM prices JOIN costs USING (item) WHERE 100 % (price - cost) = 0",
    "SELECT 100 // (price - cost) AS k, count(*) FROM prices JOIN costs USING (item) GROUP BY k",
    "SELECT count(CASE WHEN price = cost THEN error('none') END) FROM prices JOIN costs USING (item)",
    "SELECT count(CASE WHEN price = cost THEN 'none'::INT END) FROM prices JOIN costs USING (item)",
    "SELECT count(*) FILTER ((price - cost - 1)::UINTEGER > 0) FROM prices JOIN costs USING (item)",
    "SELECT 100 // (sum(price) - 10) FROM prices JOIN costs USING (item) "
    "HAVING count(*) > 1 OR sum(cost) > 5",
    "SELECT price, 100 // count(*) FROM prices GROUP BY price HAVING 100 // (price - 9) > 0",
]


@pytest.mark.parametrize(("select", "capture"), in_turns(MAY_FAIL, ["triggers", "diff"]))
def test_an_old_row_is_never_computed_with_a_new_one(path, select, capture):
    db = ivm.connect(path)
    db.execute(
        "CREATE TABLE prices AS SELECT 1 item, 10 price; CREATE TABLE costs AS SELECT 1 item, 5 AS cost"
    )
    db.create_view("v", select, capture=capture)
    db.begin().execute("UPDATE prices SET price = 20; UPDATE costs SET cost = 10")
    assert_exact(db, "v", select)
    assert db.commit().execute("FROM prices JOIN costs USING (item)").fetchall() == [(1, 20, 10)]
    assert_exact_everywhere(db, path, select)


def test_a_filter_above_a_view_never_sees_a_stale_row():
    with ivm.connect() as db:
        db.execute("CREATE TABLE t AS SELECT 0 AS k").create_view("v", "SELECT k, count(*) FROM t GROUP BY k")
        db.execute("UPDATE t SET k = 5")
        assert db.duckdb.execute("FROM v WHERE 10 // k = 2").fetchall() == [(5, 1)]


@pytest.mark.parametrize("when", ["before", "before, in a transaction", "after"])
@pytest.mark.parametrize(
    "select",
    [
        f"SELECT sum(a.x::INT) {TRIANGLE}",
        "FROM (SELECT s, sum(x::INT) FROM e GROUP BY s) WHERE s < 9",
    ],
)
def test_a_bad_value_that_the_select_never_meets_does_no_harm(path, select, when):
    db = ivm.connect(path).execute("CREATE TABLE e(s INT, d INT, x TEXT); INSERT INTO e VALUES (1, 1, '5')")
    steps = ["INSERT INTO e VALUES (9, 8, 'bad')", f"CREATE MATERIALIZED VIEW v AS {select}"]
    db.execute("BEGIN" if "transaction" in when else "SELECT 1")
    db.execute(";".join(reversed(steps) if when == "after" else steps))
    db.execute("COMMIT" if "transaction" in when else "SELECT 1")
    db.begin().execute("INSERT INTO e VALUES (1, 1, '7'); EXPLAIN MATERIALIZED VIEW v")
    assert_exact(db, "v", select)
    assert recount(db.commit(), "SELECT count(*) FROM e") == 3
    assert db.view("v").explain()
    assert_exact_everywhere(db, path, select)
    with ivm.connect(path) as db:
        assert_exact(db.execute("DELETE FROM e WHERE x = 'bad'"), "v", select)
        assert db.execute("SELECT pending_changes, last_error FROM ivm_views").fetchall() == [(0, None)]


def test_the_least_bigint_can_be_deleted_inside_a_transaction():
    with ivm.connect() as db:
        db.execute(
            f"CREATE TABLE e(s INT, d INT, x BIGINT); INSERT INTO e VALUES (1, 1, {-(2**63)}), (1, 1, 1)"
        )
        db.create_view("v", select := f"SELECT sum(a.x) {TRIANGLE}")
        assert_exact(db.begin().execute("DELETE FROM e WHERE x < 0"), "v", select)


def test_a_failed_background_refresh_is_logged_and_shown(path, caplog):
    heard = []
    with ivm.connect(path) as db:
        db.execute("CREATE TABLE t AS SELECT '1' AS x")
        db.create_view("v", "SELECT sum(x::INT) FROM t").subscribe(lambda old, new: heard.append(new))
        db.execute("INSERT INTO t VALUES ('bad'); INSERT INTO t VALUES ('2')")
        [record] = caplog.records
        assert (record.name, record.levelno) == ("ivm", logging.ERROR)
        assert '"v"' in record.message and "'bad'" in record.message
        assert "'bad'" in recount(db.duckdb, "SELECT last_error FROM ivm_views")
        with pytest.raises(duckdb.ConversionException, match="bad"):
            db.execute("REFRESH MATERIALIZED VIEW v")
        db.execute("DELETE FROM t WHERE x = 'bad'")
        assert (heard, recount(db.duckdb, "SELECT last_error FROM ivm_views")) == ([3], None)


@pytest.mark.parametrize("bad_from_the_start", [False, True])
def test_subscribers_hear_on_while_a_bad_value_stops_refreshes(bad_from_the_start):
    heard, bad = [], "INSERT INTO e VALUES (9, 8, 'bad')"
    with ivm.connect() as db:
        db.execute("CREATE TABLE e(s INT, d INT, x TEXT); INSERT INTO e VALUES (1, 1, '5')")
        view = db.create_view("v", f"SELECT sum(a.x::INT) {TRIANGLE}")
        db.execute(bad if bad_from_the_start else "SELECT 1")
        view.subscribe(lambda old, new: heard.append((old, new)))
        db.execute(f"{bad}; UPDATE e SET x = '6' WHERE s = 1")
        assert heard == [(5, 6)]
        assert "'bad'" in recount(db.duckdb, "SELECT last_error FROM ivm_views")
        db.execute("DELETE FROM e WHERE x = 'bad'; UPDATE e SET x = '7'")
        assert heard == [(5, 6), (6, 7)]


def test_a_failed_repair_is_logged_and_shown(cycles_db, path, caplog):
    cycles_db.duckdb.execute("CREATE TABLE kept AS FROM D; DROP TABLE D").close()
    with ivm.connect(path) as db:
        assert "no longer fits" in caplog.text
        assert "no longer fits" in recount(db, "SELECT last_error FROM ivm_views")
        db.execute("CREATE TABLE D AS FROM kept")
        assert recount(db, "SELECT last_error FROM ivm_views") is None


def test_subscribers_follow_a_view_through_a_rename_and_a_swap(cycles_db):
    db, heard = cycles_db, []
    db.view("cycles").subscribe(lambda old, new: heard.append(new))
    db.execute("ALTER MATERIALIZED VIEW cycles RENAME TO rings; INSERT INTO A VALUES (1, 1)")
    expected = [recount(db.duckdb)]
    db.begin().execute("CREATE TABLE new AS FROM B LIMIT 9; DROP TABLE B")
    with pytest.raises(ivm.Error, match="cannot commit"):
        db.commit()
    db.execute("ALTER TABLE new RENAME TO B").commit()
    assert heard == [*expected, recount(db.duckdb)]


def test_a_triangle_over_distinct_with_a_collation_counts_once():
    with ivm.connect() as db:
        db.execute("CREATE TABLE t(s TEXT COLLATE nocase, d TEXT COLLATE nocase)")
        db.create_view("v", f"WITH e AS (SELECT DISTINCT s, d FROM t) SELECT count(*) {TRIANGLE}")
        db.execute("INSERT INTO t VALUES ('a', 'a'), ('A', 'A')")
        assert recount(db.duckdb, "FROM v") == recount(db, "FROM v") == 1


def test_a_plain_client_is_told_which_column_its_view_has_lost():
    with ivm.connect() as db:
        db.execute("CREATE TABLE t(x INT, y INT)").create_view("v", "SELECT sum(y) FROM t")
        with pytest.raises(duckdb.BinderException, match='column "y" not found'):
            db.duckdb.execute("CREATE OR REPLACE TABLE t(x INT); FROM v")
