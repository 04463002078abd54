"""`Database` stands in for a DuckDB connection, and `View` does what the SQL statements do."""

import doctest

import duckdb
import pandas as pd
import pytest

import ivm
from tests.oracle import CYCLES, TABLES, assert_exact, bag, fill, recount


def test_the_package_example_runs():
    assert doctest.testmod(ivm) == (0, 6)


def test_results_are_fetched_as_from_duckdb(cycles_db):
    db = cycles_db
    expected = recount(db.duckdb)
    assert db.execute("SELECT n FROM cycles") is db
    assert [(name, str(kind)) for name, kind, *_ in db.description] == [("n", "BIGINT")]
    assert db.fetchone() == (expected,)
    assert db.sql("SELECT n FROM cycles").to_arrow_table().to_pydict() == {"n": [expected]}
    assert db.execute("SELECT n + $x AS m FROM cycles", {"x": 1}).df()["m"].tolist() == [expected + 1]
    assert db.execute("SELECT 1; SELECT n - ? FROM cycles", [2]).fetchall() == [(expected - 2,)]
    assert db.execute("SELECT (SELECT n FROM cycles)").description[0][0] == "(SELECT n FROM cycles)"


def test_the_callers_data_frames_resolve_by_name(cycles_db):
    frame = pd.DataFrame({"x": [1, 2], "y": [2, 3]})
    cycles_db.execute("INSERT INTO A SELECT * FROM frame; SELECT n FROM cycles")
    cycles_db.execute("MERGE INTO B USING frame ON L2 = x WHEN MATCHED THEN DELETE")
    assert cycles_db.sql("SELECT count(*) FROM frame, cycles").fetchall() == [(len(frame),)]
    cycles_db.register("other", frame).executemany("INSERT INTO C SELECT x, ? FROM other", [[1], [2]])
    assert_exact(cycles_db)


def test_a_lazy_relation_is_exact_whenever_it_is_read(cycles_db):
    relation = cycles_db.sql("SELECT n FROM cycles")
    before = relation.fetchall()
    fill(cycles_db, seed=1)
    assert relation.fetchall() == [(recount(cycles_db.duckdb),)] != before


def test_views_are_made_found_and_dropped(cycles_db):
    db = cycles_db
    other = db.create_view("main.Other", CYCLES + ";", algorithm="delta", capture="diff")
    assert db.views() == [other, db.view("CYCLES")]
    assert [view.algorithm for view in db.views()] == ["delta", "heavy_light"]
    db.execute("INSERT INTO A VALUES (1, 1), (2, 2)")
    assert [view.pending_changes for view in db.views()] == [2, 2]
    assert other.value == db.view("cycles").value == recount(db.duckdb)
    assert [view.pending_changes for view in db.views()] == [0, 0]
    assert f"value {other.value}" in repr(other)
    assert f"<td>{other.value}</td>" in other._repr_html_()
    other.drop()
    with pytest.raises(ivm.InputError, match=r'no materialized view .*"Other"'):
        _ = other.value
    assert_exact(db)


def test_a_grouped_view_has_no_value(cycles_db):
    view = cycles_db.create_view("degrees", "SELECT L1, count(*) FROM A GROUP BY L1")
    assert not view.is_scalar
    with pytest.raises(ivm.InputError, match="not one row and one column"):
        _ = view.value


def test_explain_gives_shape_bound_classes_and_memory(cycles_db):
    lines = dict(cycles_db.execute("EXPLAIN MATERIALIZED VIEW cycles").fetchall())
    assert lines["algorithm"] == "heavy_light"
    assert {"shape", "bound", "memory"} <= set(lines)
    assert "heavy" in cycles_db.view("cycles").explain().replace("heavy_light", "")


@pytest.mark.parametrize("algorithm", ["heavy_light", "delta"])
def test_verify_notices_a_damaged_state(cycles_db, algorithm):
    view = cycles_db.create_view("checked", CYCLES, algorithm=algorithm)
    cycles_db.execute("DELETE FROM A WHERE L1 = 1")
    assert view.verify()
    [(view_id,)] = cycles_db.execute("SELECT id FROM _ivm.views WHERE name = 'checked'").fetchall()
    cycles_db.execute(f"UPDATE _ivm.state_{view_id} SET m0 = m0 + 1")
    assert not view.verify()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": 3}, "no algorithm 3"),
        ({"capture": "log"}, "no capture 'log'"),
        ({"speed": 1}, "no view option 'speed'"),
        ({"memory_limit": "much"}, "not a size"),
        ({"omega": 2.2}, "omega does not apply"),
        ({"shards": "2x2"}, "needs a Dask cluster"),
    ],
)
def test_bad_options_are_named(options, message):
    with ivm.connect() as db:
        db.execute(TABLES)
        with pytest.raises(ivm.InputError, match=message):
            db.create_view("cycles", CYCLES, **options)
        assert db.views() == []


def test_a_definition_is_one_statement(cycles_db):
    with pytest.raises(ivm.UnsupportedQuery, match="2 statements"):
        cycles_db.create_view("v", "SELECT count(*) FROM A; DROP TABLE B")
    assert_exact(cycles_db)


def test_a_wrapped_connection_stays_open():
    con = duckdb.connect()
    con.execute(TABLES)
    with ivm.connect(con) as db:
        db.create_view("cycles", CYCLES)
        assert db.duckdb is con
    fill(con)
    assert con.execute("FROM cycles").fetchall() == [(recount(con),)]


def test_the_appender_is_captured(cycles_db):
    cycles_db.append("A", pd.DataFrame({"L1": [1, 2], "L2": [2, 2]}))
    with cycles_db.appender("B") as appender:
        appender.append_row(2, 3)
    assert_exact(cycles_db)


def test_results_are_kept_without_external_access():
    with ivm.connect(config={"enable_external_access": False}) as db:
        db.execute("CREATE TABLE t(k INT PRIMARY KEY); CREATE MATERIALIZED VIEW v AS SELECT count(*) FROM t")
        assert db.execute("INSERT OR REPLACE INTO t VALUES (1), (2)").fetchall() == [(2,)]
        assert db.view("v").value == 2


def test_a_count_past_64_bits_is_exact_or_an_error():
    with ivm.connect() as db:
        db.execute(TABLES)
        view = db.create_view("cycles", CYCLES)
        for table in "ABCD":
            db.execute(f"INSERT INTO {table} SELECT 1, 1 FROM range(100000)")
        assert view.value == 10**20
        for reader in (db, db.duckdb):
            with pytest.raises(duckdb.Error, match=r"out of range|Overflow"):
                reader.execute("FROM cycles").fetchall()
        db.execute("DELETE FROM A WHERE rowid > 0")
        assert db.execute("FROM cycles").fetchall() == [(10**15,)]
        assert view.verify()


def test_a_bad_value_that_has_left_the_table_does_no_harm():
    with ivm.connect() as db:
        db.execute(TABLES.replace("A(L1 INT", "A(L1 TEXT"))
        fill(db)
        db.create_view("cycles", CYCLES)
        db.execute("INSERT INTO A VALUES ('one', 1)")
        with pytest.raises(duckdb.Error, match="one"):
            db.execute("FROM cycles").fetchall()
        db.execute("DELETE FROM A WHERE L1 = 'one'; INSERT INTO A VALUES ('01', 1)")
        assert_exact(db)


@pytest.mark.parametrize(
    "sql",
    [
        "FROM cycles",
        "SELECT n, a.n AS m FROM cycles JOIN cycles a USING (n) -- twice",
        "(FROM cycles) LIMIT 1",
    ],
)
def test_a_repeated_read_follows_the_count(cycles_db, sql):
    for key in range(4):
        cycles_db.execute("INSERT INTO A VALUES (?, 1)", [key])
        assert bag(cycles_db, sql) == bag(cycles_db.duckdb, f"WITH cycles AS ({CYCLES}) {sql}")
