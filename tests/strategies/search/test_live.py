"""The index through rollbacks, restarts, Ctrl-C and too many matches."""

import _thread
import signal
import threading
from functools import partial
from itertools import pairwise
from unittest import mock

import duckdb
import pytest

import ivm
from ivm import clients
from ivm.strategies.search import found, live
from tests.strategies.harness import some
from tests.strategies.search.payments import Payments, ring, spelled

SELECTS = [
    "SELECT vertices, ids FROM ivm_rings(p, u, v, 2, 3, t, id := id)",
    f"SELECT a.u, b.t, count(*) {ring(3)} AND a.t < b.t GROUP BY ALL",
    f"SELECT a.u, count(*), sum(b.a) {ring(3)} GROUP BY 1",
]
COMPLETE = "CREATE TABLE p AS SELECT a.range AS u, b.range AS v FROM range({0}) AS a, range({0}) AS b"


@pytest.mark.usefixtures("by_changes")
@pytest.mark.parametrize("select", some(SELECTS, 2), ids=SELECTS.index)
def test_rollbacks_and_other_holders_of_the_database(select):
    payments = Payments(select, "VARCHAR")
    db = payments.db
    db.create_view("w", select)
    db.begin()
    payments.write()
    assert spelled(db, "w") == spelled(db.duckdb, f"({select})")
    db.rollback()
    # Each of these has an index of its own, which the other's refresh leaves behind.
    other = ivm.connect(db.duckdb.cursor())
    for reader in (db, other, other, db):
        payments.write()
        assert spelled(reader, "w") == spelled(db.duckdb, f"({select})")
        assert db.execute("SELECT pending_changes FROM ivm_views").fetchall() == [(0,)]


@pytest.mark.usefixtures("by_changes")
@pytest.mark.parametrize("select", some(SELECTS, 2), ids=SELECTS.index)
def test_matches_that_go_through_a_table(select, monkeypatch):
    monkeypatch.setattr(found, "_CHUNK", 0)
    payments = Payments(select)
    payments.check(select, "heavy_light" if "sum" in select else "search")
    assert payments.db.execute("FROM duckdb_tables() WHERE temporary").fetchall() == []
    assert payments.db.execute("FROM duckdb_views() WHERE temporary AND NOT internal").fetchall() == []


@pytest.mark.usefixtures("by_changes")
def test_keys_that_have_left_are_forgotten(monkeypatch):
    monkeypatch.setattr(live, "_FEW_KEYS", 0)
    with ivm.connect() as db:
        db.execute("CREATE TABLE p AS SELECT 'a' || range AS u, 'b' || range AS v FROM range(100)")
        view, sizes = db.create_view("w", f"SELECT a.u {ring(2)}"), []
        for step in range(12):
            db.execute(f"UPDATE p SET u = md5(u), v = md5(v) WHERE rowid % 4 = {step % 4}")
            view.refresh()
            sizes.append(
                int(
                    dict(db.execute("EXPLAIN MATERIALIZED VIEW w").fetchall())["memory"][:-6].replace(",", "")
                )
            )
        assert any(later < 0.8 * size for size, later in pairwise(sizes))


@pytest.mark.parametrize(
    "select", ["FROM ivm_rings(p, u, v, 12, 12)", f"SELECT * {ring(12)}", f"SELECT 1 {ring(5)}"]
)
def test_too_many_matches_to_create_a_view(select):
    with ivm.connect() as db:
        db.execute(COMPLETE.format(20))
        with pytest.raises(ivm.Error, match=r"more than memory_limit, 1,000,000 bytes; narrow the view"):
            db.create_view("w", select, memory_limit=10**6)
        assert db.views() == []
        assert db.execute("SELECT count(*) FROM p").fetchall() == [(400,)]


@pytest.mark.usefixtures("by_changes")
def test_too_many_matches_later_leave_tables_and_views_right():
    with ivm.connect() as db:
        db.execute(COMPLETE.format(4))
        view = db.create_view("w", "FROM ivm_rings(p, u, v, 3, 9)", memory_limit="1MB")
        counted = db.create_view("n", "SELECT count(*) FROM ivm_rings(p, u, v, 3, 9)", memory_limit="1MB")
        before = spelled(db, "w")
        db.execute("INSERT INTO p SELECT a.range, b.range FROM range(10, 19) AS a, range(10, 19) AS b")
        with pytest.raises(ivm.Error, match="narrow the view"):
            db.execute("FROM w")
        assert "memory_limit" in db.execute("SELECT max(last_error) FROM ivm_views").fetchone()[0]
        assert counted.value == len(before) + 125_628
        db.execute("DELETE FROM p WHERE u >= 13 OR v >= 13")
        assert len(spelled(db, "w")) == len(before) + 2
        assert view.verify()


def test_groups_take_any_number_of_matches():
    with ivm.connect() as db:
        db.execute(COMPLETE.format(14))
        db.create_view(
            "w", f"SELECT a.u, sum(b.u * c.u * d.u * e.u) {ring(5)} GROUP BY 1", memory_limit="1MB"
        )
        assert sorted(db.execute("FROM w").fetchall()) == [(u, 91**4) for u in range(14)]


@pytest.mark.parametrize("table", some(["p", "'main.p'"], 2))
def test_a_view_of_rings_follows_renames(table):
    db = Payments(0).db
    view = db.create_view("w", f"SELECT r.length FROM ivm_rings({table}, u, v, 2, (4), t) AS r")
    db.execute("ALTER TABLE p RENAME TO q")
    db.execute("ALTER TABLE q RENAME u TO payer")
    db.execute("INSERT INTO q SELECT v, payer, t + 1, a, id FROM q LIMIT 3")
    assert spelled(db, "w") == spelled(db, "(SELECT length FROM ivm_rings(q, payer, v, 2, 4, t))")
    assert view.algorithm == "search"


def test_a_reader_that_cannot_refresh_searches_too(tmp_path):
    """The ring is hidden among 20^11 paths, which the SELECT would go through."""
    paths = (
        "SELECT u, v, u // 20 AS t FROM range(240) AS a(u), range(240) AS b(v) WHERE v // 20 = u // 20 + 1"
    )
    ring = "INSERT INTO p SELECT 1000 + t, 1000 + (t + 1) % 12, t FROM range(12) AS r(t)"
    with ivm.connect(tmp_path / "db") as db:
        db.execute(f"CREATE TABLE p AS {paths}")
        db.execute("BEGIN; CREATE MATERIALIZED VIEW w AS FROM ivm_rings(p, u, v, 12, 12, t); COMMIT")
        db.create_view("n", "SELECT count(*) FROM w")
        db.begin().execute(ring)
        assert db.execute("SELECT length, vertices[1] FROM w").fetchall() == [(12, 1000)]
        assert db.view("n").value == 1
        assert db.rollback().view("n").value == 0
    with duckdb.connect(tmp_path / "db") as plain:
        plain.execute(ring)
    with ivm.connect(tmp_path / "db", read_only=True) as db:
        assert db.view("n").value == 1


def test_a_value_that_only_the_index_would_fail_on_leaves_the_transaction_usable():
    with ivm.connect() as db:
        db.execute("CREATE TABLE p(u INT, v INT, t VARCHAR); INSERT INTO p VALUES (1, 2, '5'), (2, 1, '6')")
        select = f"SELECT count(*) {ring(2)} AND a.t::INT < b.t::INT"
        view = db.create_view("w", select)
        db.begin().execute("INSERT INTO p VALUES (7, 8, 'never joined')")
        assert view.value == 1 == db.duckdb.execute(select).fetchone()[0]
        assert db.commit().view("w").value == 1
        db.execute("INSERT INTO p VALUES (8, 7, '1')")
        with pytest.raises(duckdb.ConversionException):
            db.execute("FROM w").fetchall()


@pytest.fixture
def like_ctrl_c():
    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    yield
    signal.signal(signal.SIGUSR1, previous)


@pytest.mark.usefixtures("like_ctrl_c")
@pytest.mark.parametrize("error", [KeyboardInterrupt, duckdb.InterruptException])
@pytest.mark.parametrize("rows", ["FROM ivm_rings(p, u, v, 12, 12)", ring(12)], ids=["rings", "join"])
def test_ctrl_c_or_another_thread_stops_a_search(rows, error):
    with ivm.connect() as db:
        db.execute(COMPLETE.format(1))
        view = db.create_view("w", f"SELECT count(*) {rows}")
        before, new_index = view.value, live.new_index
        stop = partial(clients.interrupt, db)
        if error is KeyboardInterrupt:  # SIGINT itself is ignored in a background job
            stop = partial(_thread.interrupt_main, signal.SIGUSR1)

        def stopped_soon(*arguments):
            index = new_index(*arguments)
            everything = index.everything
            index.everything = lambda sink: (threading.Timer(0.05, stop).start(), everything(sink))
            return index

        db.execute("INSERT INTO p SELECT a.range, b.range FROM range(1, 40) AS a, range(1, 40) AS b")
        with mock.patch.object(live, "new_index", stopped_soon), pytest.raises(error):
            view.refresh()
        db.execute("DELETE FROM p WHERE u > 0")
        assert view.value == before
