"""Sums, groups and counts at their edges."""

import math
from decimal import Decimal

import duckdb
import pytest

import ivm
from ivm.capture.checks import table_checksum_sql
from ivm.storage.layout import Column, Source, ViewLayout
from ivm.strategies import algebra
from tests.oracle import assert_exact
from tests.strategies import general
from tests.strategies.harness import Kept

TRIANGLE = "FROM e a, e b, e c WHERE a.d = b.s AND b.d = c.s AND c.d = a.s"


@pytest.fixture
def con():
    return duckdb.connect(config={"threads": 1})


@pytest.mark.parametrize("algorithm", ["auto", "delta"])
def test_copies_multiply_without_being_listed(con, algorithm):
    con.execute("CREATE TABLE A(L1 INT, L2 INT); CREATE TABLE B(L2 INT, L3 INT)")
    con.execute("CREATE TABLE C(L3 INT, L4 INT); CREATE TABLE D(L4 INT, L1 INT)")
    select = "SELECT count(*) FROM A JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1)"
    view = Kept(con, select, algorithm)
    for table in "ABCD":
        view.insert(table, "SELECT 1, 1 FROM range(100000)")
    for state in (
        algebra.state_sql(view.plan, view.inputs),
        algebra.current_sql(view.plan, view.inputs, "state"),
    ):
        assert con.execute(state).fetchall() == [(10**20,)]
    with pytest.raises(duckdb.DataError, match="out of range"):
        view.read_pending()


@pytest.mark.parametrize(
    ("kind", "value", "algorithm"),
    [
        ("BIGINT", str(2**62), "heavy_light"),
        ("BOOLEAN", "true", "heavy_light"),
        ("DECIMAL(18,0)", "9" * 18, "heavy_light"),
        ("DECIMAL(18,9)", "-123456789.000000001", "heavy_light"),
        ("DECIMAL(4,4)", "0.0001", "heavy_light"),
        ("DECIMAL(38,20)", "-1234567890123456.00000000000000000001", "delta"),
        ("DECIMAL(38,38)", "0." + "0" * 37 + "1", "delta"),
        ("UBIGINT", str(2**64 - 1), "delta"),
        ("HUGEINT", str(2**120), "delta"),
        ("UHUGEINT", str(2**127 + 2**100), "delta"),
        ("FLOAT", "0.1", "delta"),
    ],
)
def test_sums_keep_every_digit_and_are_null_over_nothing(con, kind, value, algorithm):
    con.execute(f"CREATE TABLE e(s INT, d INT, x {kind})")
    average = "count(b.x)" if kind == "BOOLEAN" else "avg(b.x)"
    view = Kept(con, f"SELECT sum(a.x), {average} {TRIANGLE}")
    assert view.plan.algorithm == algorithm
    view.insert("e", f"VALUES (1, 2, '{value}'), (2, 3, '{value}'), (3, 1, NULL)")
    assert view.check()[0][0] is not None
    view.delete("e", "s = 3")
    assert view.check()[0][0] is None


def test_weights_may_add_up_past_64_bits():
    with ivm.connect() as db:
        db.execute(
            "CREATE TABLE e(s INT, d INT, x BIGINT); INSERT INTO e VALUES (1, 2, 1), (2, 3, 1), (3, 1, 1)"
        )
        select = f"SELECT sum(a.x) {TRIANGLE}"
        db.create_view("v", select)
        for change in (
            f"INSERT INTO e SELECT 1, 2, {2**62} FROM range(5)",
            f"INSERT INTO e VALUES (2, 3, {-(2**63)})",
            "DELETE FROM e WHERE x < 0",
            "DELETE FROM e WHERE x > 1",
        ):
            db.execute(change)
            expected = db.execute(select).fetchall()
            assert db.duckdb.execute("FROM v").fetchall() == expected
            assert db.execute("FROM v").fetchall() == expected


def test_a_filter_shields_a_key_from_rows_that_it_cannot_cast(con):
    con.execute("CREATE TABLE e(s TEXT, d INT); INSERT INTO e VALUES ('1', 1), ('one', 1)")
    view = Kept(con, f"WITH e AS NOT MATERIALIZED (FROM e WHERE s ~ '^[0-9]+$') SELECT count(*) {TRIANGLE}")
    view.insert("e", "VALUES ('01', 1), ('two', 1)")
    assert view.check() == [(8,)]


def test_float_sums_do_not_drift(con):
    con.execute("CREATE TABLE t(x DOUBLE)")
    view = Kept(con, "SELECT sum(x) FROM t")
    view.insert("t", "VALUES (0.1), (5e-324), (0)")
    view.refresh()
    for value in ("1e300", "-123456789.123", "'inf'", "'-inf'", "'nan'", "1.7e308", "16777215.999999998"):
        view.insert("t", f"VALUES ({value})")
        view.check()
        view.delete("t", f"x = {value}::DOUBLE")
        assert view.check() == [(0.1,)]
    view.delete("t", "x = 0.1")
    assert view.check() == [(5e-324,)]
    view.insert("t", "VALUES ('inf'), ('-inf')")
    assert math.isnan(view.check()[0][0])
    view.delete("t", "true")
    assert view.check() == [(None,)]
    assert con.execute("SELECT count(*) FROM state").fetchall() == [(1,)]


def test_an_emptied_group_goes_and_comes_back(con):
    con.execute("CREATE TABLE t(k INT, x DECIMAL(4,1))")
    view = Kept(con, "SELECT k, sum(x) FROM t GROUP BY k ORDER BY k")
    view.insert("t", "VALUES (1, 1.5), (1, -1.5), (NULL, NULL)")
    assert view.check(ordered=True) == [(1, Decimal(0)), (None, None)]
    view.delete("t", "true")
    assert view.check() == con.execute("FROM state").fetchall() == []
    view.insert("t", "VALUES (NULL, 2)")
    assert view.check() == [(None, Decimal(2))]


@pytest.mark.parametrize(
    ("kind", "first", "second"),
    [("VARCHAR COLLATE nocase", "'Ann'", "'ANN'"), ("INTERVAL", "'1 month'", "'30 days'")],
)
def test_a_group_never_shows_a_value_that_has_left(con, kind, first, second):
    con.execute(f"CREATE TABLE t(id INT, k {kind}); INSERT INTO t VALUES (1, {first})")
    view = Kept(con, "SELECT k::VARCHAR, count(*) FROM t GROUP BY k")
    view.insert("t", f"VALUES (2, {second})")
    assert [count for _, count in view.read_pending()[2]] == [2]
    view.delete("t", "id = 1")
    assert view.check() == [(second.strip("'"), 1)]


@pytest.mark.parametrize(
    "select",
    [
        f"SELECT count(*) {TRIANGLE} AND a.x::INT > 0",
        "SELECT s, sum(x::INT) FROM e WHERE x::INT > 0 GROUP BY s",
    ],
)
def test_a_bad_row_that_came_and_went_does_no_harm(con, select):
    con.execute("CREATE TABLE e(s INT, d INT, x TEXT)")
    view = Kept(con, select)
    view.insert("e", "VALUES (1, 1, '5')")
    con.execute("INSERT INTO log0 (SELECT * REPLACE ('five' AS x, unnest([1, -1]) AS _ivm_weight) FROM log0)")
    assert view.read_pending()[2] == con.execute(select).fetchall()
    if view.plan.ring:
        assert len(con.execute(algebra.edge_changes_sql(view.plan, view.inputs)).fetchall()) == 3


@pytest.mark.parametrize("select", [f"SELECT count(*) // 3 {TRIANGLE}", "SELECT sum(s / 2), count(*) FROM e"])
def test_output_carries_a_column_through(con, select):
    con.execute("CREATE TABLE e(s INT, d INT)")
    view = Kept(con, select)
    con.execute("CREATE TABLE states AS SELECT *, 0 AS step FROM state")
    empty = con.execute(select).fetchall()
    view.insert("e", "VALUES (1, 2), (2, 3), (3, 1)")
    full = view.check()
    con.execute("INSERT INTO states SELECT *, 1 FROM state")
    carried = con.execute(
        f"FROM ({algebra.output_sql(view.plan, 'states', 'step')}) ORDER BY step"
    ).fetchall()
    assert carried == [(*empty[0], 0), (*full[0], 1)]


@pytest.mark.parametrize("limit", ["", "LIMIT 3 OFFSET 1"])
@pytest.mark.parametrize("algorithm", ["auto", "recompute"])
def test_order_and_limit_apply_to_the_current_rows(con, algorithm, limit):
    con.execute("CREATE TABLE e(s INT, d INT); INSERT INTO e SELECT i % 7, i FROM range(30) t(i)")
    view = Kept(con, f"SELECT s AS d FROM e GROUP BY s ORDER BY sum(e.d) DESC, d {limit}", algorithm)
    view.check(ordered=True)
    view.delete("e", "d > 20 AND s < 2")
    assert len(view.check(ordered=True)) == (3 if limit else 7)


def test_recompute_does_not_rerun_without_changes(con):
    con.execute("CREATE TABLE t(x INT); INSERT INTO t VALUES (1)")
    with ivm.connect(con) as db:
        view = db.create_view("v", "SELECT max(x) FROM t", algorithm="recompute")
        [(number,)] = con.execute("SELECT id FROM _ivm.views").fetchall()
        con.execute(f"UPDATE _ivm.state_{number} SET c0 = -1")  # a rerun would put it right
        view.refresh()
        assert con.execute("FROM v").fetchall() == [(view.value,)] == [(-1,)]
        assert db.execute("INSERT INTO t VALUES (2); FROM v").fetchall() == [(2,)]


@pytest.mark.parametrize("capture", ["triggers", "diff"])
@pytest.mark.parametrize(
    "select",
    [
        "SELECT variant_typeof(x), variant_typeof(l[1]) FROM t",
        "SELECT count(*) FROM t WHERE variant_typeof(l[1]) = 'INT64'",
        "SELECT variant_typeof(x), variant_typeof(l[1]) FROM (SELECT DISTINCT * FROM t)",
        "SELECT variant_typeof(x), count(*) FROM t GROUP BY x",
    ],
)
def test_variants_that_are_equal_and_of_other_types_do_not_cancel(select, capture, monkeypatch):
    general.only_by_changes(monkeypatch)
    with ivm.connect() as db:
        db.execute(
            "CREATE TABLE t AS SELECT 1::INT::VARIANT AS x, [x] AS l; INSERT INTO t(x) FROM range(2, 30)"
        )
        db.create_view("v", select, capture=capture)
        for change in [
            "DELETE FROM t WHERE l IS NOT NULL; INSERT INTO t SELECT 1::BIGINT::VARIANT AS x, [x]",
            "UPDATE t SET x = 1::TINYINT, l = [1::TINYINT::VARIANT] WHERE l IS NOT NULL",
            "UPDATE t SET x = 1::INT WHERE l IS NOT NULL",
            "UPDATE t SET l = [1::BIGINT::VARIANT] WHERE l IS NOT NULL",
        ]:
            assert_exact(db.execute(change), "v", select)


def test_the_checksum_tells_such_variants_apart(con):
    layout = ViewLayout("id", (Source("main", "t", (Column("x", "VARIANT"),)),), "memory")
    fills = [f"CREATE OR REPLACE TABLE t AS SELECT 1::{kind}::VARIANT AS x" for kind in ("INT", "BIGINT")]
    assert len({con.execute(f"{fill}; {table_checksum_sql(layout)}").fetchone() for fill in fills}) == 2
