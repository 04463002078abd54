"""What is kept from one statement to the next: plans, facts of the catalog, and a few rows as text."""

import datetime as dt
from decimal import Decimal

import duckdb
import pyarrow as pa
import pytest

import ivm
from ivm.duck.arrow import registered
from ivm.duck.connection import restoring, row
from ivm.duck.plans import _no_optimizer, as_written
from tests.costs import statements
from tests.oracle import CYCLES, assert_exact


@pytest.mark.parametrize(
    "setting", ["enable_optimizer = true", "enable_optimizer = false", "lock_configuration = true"]
)
def test_a_statement_is_planned_twice_and_the_setting_is_left_as_it_was(setting):
    with duckdb.connect() as con:
        con.execute(f"CREATE TABLE t AS SELECT 1 AS k; SET {setting}")
        query = "SELECT current_query_id(), $1::VARCHAR::INT + k FROM t"
        rows = [as_written(con, query, number).fetchall()[0] for number in (1, 2, None, 1 << 20, 5)]
        assert [value for _, value in rows] == [2, 3, None, (1 << 20) + 1, 6]
        assert (rows[1][0] == rows[3][0] == rows[4][0]) == ("lock" not in setting)
        assert row(con, "SELECT current_setting('enable_optimizer')") == ("false" not in setting,)


def test_other_connections_keep_their_optimizer_and_this_one_follows_the_global_setting():
    is_on = "SELECT current_setting('enable_optimizer')"
    with duckdb.connect() as con, con.cursor() as other:
        with _no_optimizer(con):
            assert (row(con, is_on), row(other, is_on)) == ((False,), (True,))
        other.execute("SET GLOBAL enable_optimizer = false")
        assert row(con, is_on) == (False,)
        con.execute("SET SESSION enable_optimizer = true")
        with _no_optimizer(con):
            pass
        assert (row(con, is_on), row(other, is_on)) == ((True,), (False,))


def test_a_setting_is_put_back_even_if_that_is_interrupted():
    tries = []

    def restore():
        tries.append(len(tries))
        if len(tries) == 1:
            raise duckdb.InterruptException

    with duckdb.connect() as con, pytest.raises(duckdb.InterruptException), restoring(con, restore):
        pass
    assert tries == [0, 1]


def test_small_steps_read_no_catalog_and_plan_little(cycles_db):
    db = cycles_db

    def steps():
        db.execute("INSERT INTO A VALUES (1, 2); FROM cycles")
        db.apply(pa.table({"src": [2], "dst": [3]}), "B")
        return db.view("cycles").value

    for _ in range(3):
        steps()
    with statements(db) as texts:
        steps()
    planned = [text.split()[0] for text in texts if not text.startswith("EXECUTE")]
    assert [word for word in planned if word != "SELECT"] == ["INSERT", "BEGIN", "COMMIT"]
    assert not [text for text in texts if "duckdb_" in text]
    assert len(texts) <= 18
    assert_exact(db)


@pytest.mark.parametrize(
    ("change", "table"),
    [
        ("CREATE OR REPLACE TABLE o(y TEXT, x TEXT)", "o"),
        ("CREATE TEMP TABLE o(y INT, x INT)", "temp.o"),
        ("CREATE SCHEMA s; CREATE TABLE s.o(y INT, x INT); USE s", "s.o"),
        ("ATTACH ':memory:' AS far; CREATE TABLE far.o(y INT, x INT); USE far", "far.o"),
    ],
)
def test_what_was_read_from_the_catalog_is_forgotten_when_a_plain_client_changes_it(cycles_db, change, table):
    db, changes = cycles_db.execute("CREATE TABLE o(x INT, y INT)"), pa.table({"x": [1], "y": [2]})
    db.apply(changes, "o")
    db.duckdb.execute(change)
    db.apply(changes, "o")
    assert db.execute(f"SELECT x::INT, y::INT FROM {table}").fetchall() == [(1, 2)]


@pytest.mark.parametrize("change", ["CREATE TEMP TABLE cycles AS FROM s.cycles", "USE s"])
def test_a_read_by_one_statement_notices_when_the_name_means_something_else(cycles_db, change):
    db = cycles_db.execute("CREATE SCHEMA s; CREATE TABLE s.cycles AS SELECT -1 AS n")
    for _ in range(4):
        db.execute("FROM cycles")
    with statements(db) as texts:
        db.execute("FROM cycles")
    assert len(texts) == 2  # the second only gives the value
    db.duckdb.execute(change)
    assert db.execute("FROM cycles").fetchall() == [(-1,)]


def test_a_database_that_was_read_can_be_detached_and_opened_elsewhere(cycles_db, path):
    cycles_db.close()
    with ivm.connect() as db:
        db.execute(f"ATTACH '{path}' AS far; USE far")
        for _ in range(4):
            db.execute("INSERT INTO A VALUES (1, 2); FROM cycles; REFRESH MATERIALIZED VIEW cycles")
        db.execute("USE memory; DETACH far")
        assert not path.with_suffix(".duckdb.wal").exists()
        assert_exact(db.execute(f"ATTACH '{path}' AS far; USE far"), "cycles", CYCLES)


@pytest.mark.parametrize(
    "values",
    [
        pa.array(["it's", "", None, "NULL", "é\\n\n", "$1 ?"]),
        pa.array(["a\0b"]),
        pa.array([-0.0, 0.1, 1e-320, float("nan"), float("-inf"), 1.7976931348623157e308]),
        pa.array([-(1 << 63), None]),
        pa.array([True, False]),
        pa.array([Decimal("0E-9"), Decimal("-1.000000001")], pa.decimal128(38, 9)),
        pa.array([dt.date(1, 1, 1), dt.date(9999, 12, 31)]),
        pa.array([1 << 30], pa.date32()),
        pa.array([dt.datetime(33, 1, 2, 3, 4, 5, 6)]),
        pa.array([1, -(1 << 50)], pa.timestamp("us", "UTC")),
        pa.array([], pa.int8()),
    ],
    ids=lambda values: str(values.type),
)
def test_rows_that_are_spelled_out_are_those_of_arrow(values):
    with duckdb.connect() as con:
        con.execute("SET TimeZone = 'Asia/Tokyo'")
        found = []
        for may_spell in (True, False):
            with registered(con, pa.table({"v": values}), may_spell) as rows:
                found.append(con.execute(f"SELECT v::VARCHAR, typeof(v) FROM {rows.sql}").fetchall())
        assert found[0] == found[1]


def test_a_nan_keeps_its_sign_among_a_few_rows():
    with ivm.connect() as db:
        db.execute("CREATE TABLE t(x DOUBLE)").apply(pa.table({"x": [-float("nan")]}), "t")
        assert db.execute("SELECT signbit(x) FROM t").fetchall() == [(True,)]


@pytest.mark.parametrize(
    ("tables", "values"),
    [
        ("CREATE TABLE t(x INT, y TEXT, z UBIGINT DEFAULT current_transaction_id())", "SELECT z FROM t"),
        ("CREATE TABLE t(x INT, y TIMESTAMPTZ)", "SELECT epoch(y) FROM t"),
        (
            """CREATE TABLE t(x INT, y TEXT); CREATE TABLE o(z UBIGINT);
            CREATE TRIGGER noting AFTER INSERT ON t FOR EACH STATEMENT
                INSERT INTO o VALUES (current_transaction_id())""",
            "FROM o",
        ),
    ],
    ids=["a default", "a cast", "a trigger"],
)
def test_one_row_is_applied_with_the_values_of_the_moment(tables, values):
    with ivm.connect() as db:
        db.execute(tables)
        for x in range(1, 6):
            db.execute(f"SET TimeZone = 'Etc/GMT+{x}'").apply(pa.table({"x": [x], "y": ["2020-01-01"]}), "t")
        assert len(set(db.execute(values).fetchall())) == 5


def test_a_kept_insert_takes_nulls_and_quotes():
    rows = [(1, "a"), (2, "it's $1"), (None, None), (-3, "NULL"), (4, "")]
    with ivm.connect() as db:
        db.execute("CREATE TABLE t(x SMALLINT, y TEXT)")
        for x, y in rows:
            db.apply(pa.table({"y": pa.array([y], pa.string()), "x": pa.array([x], pa.int64())}), "t")
        assert db.execute("FROM t").fetchall() == rows


def test_one_row_is_checked_in_the_time_zone_of_the_moment():
    with ivm.connect() as db:
        db.execute("SET TimeZone = 'UTC'; CREATE TABLE t(x TIMESTAMPTZ CHECK (x::DATE = DATE '1970-01-01'))")
        for zone, hour in [("UTC", 1), ("UTC", 2), ("UTC", 3), ("America/New_York", 26)]:
            moment = pa.array([hour * 3600 * 10**6], pa.timestamp("us", "UTC"))
            assert db.execute(f"SET TimeZone = '{zone}'").apply(pa.table({"x": moment}), "t") == 1


def test_a_view_that_a_plain_client_has_detached_does_not_abort_a_transaction(cycles_db, path):
    cycles_db.close()
    with ivm.connect() as db:
        db.execute(f"CREATE TABLE cycles(n INT); ATTACH '{path}' AS far; USE far")
        for _ in range(4):
            db.execute("FROM cycles")
        db.duckdb.execute("USE memory; DETACH far")
        db.execute("BEGIN; INSERT INTO cycles VALUES (7); FROM cycles; COMMIT")
        assert db.execute("FROM cycles").fetchall() == [(7,)]
