"""Windows on the clock, and views in a time zone of their own."""

import time
from datetime import date

import duckdb
import pytest

import ivm
from tests.costs import scans
from tests.oracle import assert_exact
from tests.strategies import general

DAYS = "SELECT paid::DATE AS day, count(*) AS n FROM p GROUP BY day ORDER BY day"


@pytest.fixture
def db():
    with ivm.connect() as db:
        db.execute("SET TimeZone = 'UTC'; CREATE TABLE p(a INT, b INT, paid TIMESTAMPTZ)")
        yield db


def test_rows_leave_a_window_without_a_write(db, monkeypatch):
    general.only_by_changes(monkeypatch)
    db.execute("CREATE VIEW week AS FROM p WHERE paid > now() - INTERVAL 7 DAY")
    rings = db.create_view(
        "rings", "SELECT count(*) FROM week x, week y, week z WHERE x.b = y.a AND y.b = z.a AND z.b = x.a"
    )
    above = db.create_view("above", "SELECT 2 * #1 FROM rings")
    assert rings.algorithm == "heavy_light"
    db.execute("INSERT INTO p VALUES (1, 2, now()), (2, 3, now()), (3, 1, now())")
    db.execute("INSERT INTO p VALUES (3, 1, now() - INTERVAL 7 DAY + INTERVAL 1 SECOND)")
    deadline = time.monotonic() + 1.1
    with db.cursor() as early:
        early.begin()
        before = early.execute(f"SELECT 2 * ({rings.definition})").fetchall()
        rings.refresh()
        time.sleep(max(0, deadline - time.monotonic()))
        assert (above.value, rings.value) == (6, 3)
        assert db.duckdb.execute("FROM above").fetchall() == [(6,)]
        assert early.execute("FROM above").fetchall() == before
    assert rings.verify()


def test_a_statement_that_reads_the_clock_sees_the_same_moment_as_the_view(db):
    db.execute("INSERT INTO p(paid) SELECT now() + to_microseconds(200 * range) FROM range(100000)")
    db.create_view("future", "SELECT min(paid) AS next FROM p WHERE paid > now()")
    assert db.execute("SELECT next > now() FROM future").fetchall() == [(True,)]


@pytest.mark.parametrize("algorithm", ["auto", "recompute"])
def test_a_view_keeps_its_zone_for_every_reader(db, algorithm):
    db.execute("INSERT INTO p(paid) VALUES ('2024-01-01 20:00:00+00')")
    view = db.create_view("days", DAYS, timezone="asia/tokyo", algorithm=algorithm)
    assert "Asia/Tokyo" in view.explain()
    db.create_view("last", "SELECT max(day) FROM days")
    assert db.duckdb.execute("FROM days").fetchall() == [(date(2024, 1, 2), 1)]

    db.begin().execute("INSERT INTO p(paid) VALUES ('2024-01-02 16:00:00+00')")
    assert db.execute("FROM last").fetchall() == [(date(2024, 1, 3),)]
    db.commit()
    with pytest.raises(duckdb.Error, match="SET TimeZone = 'Asia/Tokyo'"):
        db.duckdb.execute("FROM days").fetchall()
    expected = [(date(2024, 1, 2), 1), (date(2024, 1, 3), 1)]
    with db.duckdb.cursor() as tokyo:
        assert tokyo.execute("SET TimeZone = 'Asia/Tokyo'; FROM days").fetchall() == expected
    assert db.execute("FROM days").fetchall() == db.duckdb.execute("FROM days").fetchall() == expected
    assert view.verify()
    assert db.execute("SELECT current_setting('TimeZone')").fetchall() == [("UTC",)]


def test_the_zone_is_that_of_the_connection_at_create(db):
    db.execute("SET TimeZone = 'America/Lima'")
    db.create_view("days", DAYS)
    db.execute("SET TimeZone = 'UTC'; INSERT INTO p(paid) VALUES ('2024-01-01 02:00:00+00')")
    assert db.execute("FROM days").fetchall() == [(date(2023, 12, 31), 1)]


def test_an_unknown_zone_is_refused(db):
    with pytest.raises(ivm.InputError, match="no timezone 'Mars/Base'"):
        db.create_view("days", DAYS, timezone="Mars/Base")


def test_views_of_two_zones_can_be_stacked(db):
    db.execute("INSERT INTO p(paid) VALUES ('2024-01-01 20:00:00+00')")
    db.create_view("days", f"FROM ({DAYS}) WHERE day < current_date", timezone="Asia/Tokyo")
    db.begin().create_view("starts", "SELECT epoch(day::TIMESTAMPTZ) FROM days", timezone="America/Lima")
    inside = db.view("starts").value
    assert db.commit().view("starts").value == inside == 1704171600  # 2 January, 05:00 UTC
    assert db.view("starts").verify()


@pytest.mark.parametrize("zone", ["Pacific/Kiritimati", "Pacific/Pago_Pago"])
def test_the_local_clock_is_that_of_the_view(db, zone):
    db.execute(f"SET TimeZone = '{zone}'")
    db.execute(
        "CREATE TABLE q AS SELECT localtimestamp + to_minutes(60 * range + 30) AS t FROM range(-48, 48)"
    )
    select = "SELECT count(*) FROM q WHERE t <= localtimestamp"
    assert db.create_view("v", select).value == 48


@pytest.mark.parametrize("kind", ["TIMESTAMPTZ", "TIMESTAMP", "DATE"])
def test_a_moving_edge_reads_only_the_rows_near_it(db, kind, tmp_path, monkeypatch):
    db.execute(f"""
        SET TimeZone = 'Pacific/Kiritimati';
        CREATE TABLE q AS SELECT (to_timestamp(range * 600))::{kind} AS t FROM range(250000);
        CREATE TABLE edge AS SELECT to_timestamp(1e8) AS t""")
    select = "SELECT count(*) FROM q WHERE t > (SELECT max(t) FROM edge)"
    db.create_view("v", select)
    read = scans(monkeypatch, tmp_path)
    for hours in (30, -50):
        assert_exact(db.execute(f"UPDATE edge SET t = t + to_hours({hours})"), "v", select)
    assert (
        0
        < max(scan["intermediate_rows"] for scan in read if scan["extra_info"]["Table"].endswith(".q"))
        < 5000
    )


def test_the_clock_is_not_taken_for_a_column_of_its_name(db):
    select = "SELECT 1 AS current_date UNION ALL SELECT a FROM p WHERE DATE '2024-01-01' > current_date - 1"
    with pytest.raises(ivm.UnsupportedQuery, match="both the clock and the name of a column"):
        db.create_view("v", select)
