"""Views over views, against plain views with the same definitions."""

import random
import threading

import duckdb
import pytest

import ivm
from ivm.strategies.by_sql import SqlStrategy
from ivm.strategies.staged import StagedStrategy
from tests.strategies import general
from tests.strategies.harness import LONG, answer, assert_same

TRIANGLES = "FROM {0} p, {0} q, {0} w WHERE p.b = q.a AND q.b = w.a AND w.b = p.a"
#: A diamond, with each way to keep a view both above and below another.
STACK = {
    "edges": "SELECT a, b, x FROM r WHERE a <> b",
    "totals": "SELECT a, sum(x) AS total, count(*) AS n FROM {edges} GROUP BY a",
    "rings": f"SELECT count(*) AS n {TRIANGLES.format('{edges}')}",
    "top": "SELECT a, total, c, q.n FROM {totals} LEFT JOIN t USING (a), {rings} AS q",
}


def create(db, stack, **options):
    for name, select in stack.items():
        db.create_view(name, select.format(**{n: n for n in stack}), **options.get(name, {}))
        db.execute(f"CREATE VIEW plain_{name} AS {select.format(**{n: f'plain_{n}' for n in stack})}")


def check(db, name, reader=None):
    expected = answer(db.duckdb, f"FROM plain_{name}")
    got = answer(reader, f"FROM {name}") if reader else (*expected[:2], db.execute(f"FROM {name}").fetchall())
    assert_same(got, expected)


@pytest.fixture
def db():
    with general.database(random.Random(1)) as db:
        db.execute("INSERT INTO r(a, b, x) VALUES (1, 2, 1), (2, 3, 1), (3, 1, 1)")
        yield db


@pytest.fixture
def pair(db):
    create(db, {"low": "SELECT a, max(b) AS b FROM r GROUP BY a", "high": "SELECT sum(b) AS s FROM {low}"})
    return db


@pytest.mark.parametrize("seed", range(20 if LONG else 1))
@pytest.mark.parametrize("options", [{}, {"totals": {"algorithm": "recompute"}, "top": {"capture": "diff"}}])
def test_a_diamond_is_exact_for_every_reader(db, seed, options):
    rng = random.Random(seed)
    create(db, STACK, **options)
    assert db.view("rings").algorithm == "heavy_light"
    for step in range(4):
        for table in "rrt":
            rng.choice([db, db.duckdb]).execute(general.write(rng, table))
        check(db, rng.choice(list(STACK)))
        if step == 0:
            check(db, "top", db.duckdb)
        if step == 1:
            db.begin().execute(general.insertion(rng, "r", 3))
            check(db, "top")
            db.rollback()
        check(db, "top")
    assert db.view("top").verify()


def test_an_upper_view_takes_only_the_changes_of_the_lower(db, monkeypatch):
    db.execute("INSERT INTO r(a, b) SELECT range, range FROM range(10, 200)")
    create(db, {"low": "SELECT a, max(b) AS b FROM r GROUP BY a", "high": "SELECT sum(b) AS s FROM {low}"})
    for strategy in (SqlStrategy, StagedStrategy):
        monkeypatch.delattr(strategy, "first_state")
    db.execute("INSERT INTO r(a, b) VALUES (10, 0), (11, 0), (12, 99)")
    assert db.view("high").pending_changes == 3
    db.view("low").refresh()
    assert db.view("high").pending_changes == 2
    check(db, "high")
    assert db.view("high").pending_changes == 0


def test_changes_that_were_not_handed_on_are_noticed(pair, monkeypatch):
    pair.execute("INSERT INTO r(a, b) VALUES (7, 7)")
    with monkeypatch.context() as patch:
        patch.setattr("ivm.capture.views.hand_on", lambda *_: None)
        pair.view("low").refresh()
    check(pair, "high")


def test_verify_sees_a_wrong_state(pair):
    pair.execute(f"UPDATE {pair.view('high')._record().layout.state} SET m2 = m2 + 1")
    assert not pair.view("high").verify()


def test_both_sides_of_a_diamond_are_of_one_snapshot(db):
    create(db, {"x": "SELECT count(*) AS n FROM r", "y": "SELECT count(*) AS m FROM r"})
    view, done = db.create_view("gap", "SELECT n - m FROM x, y"), threading.Event()

    def write():
        with db.cursor() as own:
            while not done.wait(0.002):
                own.execute("INSERT INTO r(a) VALUES (1); FROM x")

    (writer := threading.Thread(target=write)).start()
    try:
        assert {view.value for _ in range(8)} == {0}
    finally:
        done.set()
        writer.join()


def test_a_stack_may_be_deep(db):
    depth = 40 if LONG else 5
    create(
        db,
        {"v0": "SELECT a FROM r", **{f"v{n + 1}": f"SELECT a + 1 AS a FROM {{v{n}}}" for n in range(depth)}},
    )
    db.execute("INSERT INTO r(a) VALUES (50)")
    check(db, f"v{depth}", db.duckdb)
    check(db, f"v{depth}")


@pytest.mark.parametrize("cascading", ["DROP MATERIALIZED VIEW low CASCADE", "DROP TABLE r CASCADE"])
def test_drop_needs_cascade(pair, cascading):
    with pytest.raises(ivm.Error, match=r'cannot drop "low": materialized view "high" needs it.*CASCADE'):
        pair.execute("DROP MATERIALIZED VIEW low")
    check(pair, "high")
    pair.execute(cascading)
    assert pair.views() == []
    assert pair.execute("FROM duckdb_schemas() WHERE schema_name = '_ivm'").fetchall() == []


def test_an_upper_view_follows_what_happens_below(pair):
    pair.execute("ALTER MATERIALIZED VIEW low RENAME TO lower; INSERT INTO r(a, b) VALUES (7, 7)")
    check(pair, "high")
    pair.execute("ALTER TABLE r ALTER b TYPE BIGINT; INSERT INTO r(a, b) VALUES (8, 5000000000)")
    check(pair, "high")
    pair.duckdb.execute("CREATE OR REPLACE TABLE r AS SELECT 1 AS a, 2 AS b")
    check(pair, "high")
    pair.execute("CREATE OR REPLACE MATERIALIZED VIEW lower AS SELECT 10 * b AS b FROM r")
    assert pair.view("high").value == 20
    with pytest.raises(ivm.Error, match='"high" needs it'):
        pair.execute("CREATE OR REPLACE MATERIALIZED VIEW lower AS SELECT a FROM r")
    with pytest.raises(ivm.UnsupportedQuery, match="would read itself"):
        pair.execute("CREATE OR REPLACE MATERIALIZED VIEW lower AS SELECT s AS b FROM high")
    assert pair.execute("INSERT INTO r VALUES (1, 1); FROM high").fetchall() == [(30,)]


def test_an_upper_view_that_fails_leaves_the_lower_alone(db):
    create(db, {"low": "SELECT s FROM r WHERE a = 9", "high": "SELECT s::INT AS n FROM {low}"})
    db.execute("INSERT INTO r(a, s) VALUES (9, 'x'), (9, '4')")
    with pytest.raises(duckdb.ConversionException):
        db.execute("FROM high").fetchall()
    check(db, "low")
    assert db.execute("DELETE FROM r WHERE s = 'x'; FROM high").fetchall() == [(4,)]


def test_a_stack_reopens_with_changes_half_way_up(tmp_path):
    with ivm.connect(tmp_path / "stack.db") as db:
        db.execute("CREATE TABLE r AS SELECT range AS a FROM range(100); CREATE VIEW odd AS FROM r")
        db.execute(
            "CREATE MATERIALIZED VIEW low AS FROM odd WHERE a % 2 = 1; CREATE VIEW between_ AS FROM low"
        )
        db.execute("CREATE MATERIALIZED VIEW high AS SELECT max(a) FROM between_")
        db.execute("INSERT INTO r VALUES (101); REFRESH MATERIALIZED VIEW low; INSERT INTO r VALUES (103)")
    for read_only in (True, False):
        with ivm.connect(tmp_path / "stack.db", read_only=read_only) as db:
            assert db.view("high").value == 103
