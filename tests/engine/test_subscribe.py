from itertools import pairwise

import pyarrow as pa
import pytest

from ivm.strategies.protocol import Reading
from tests.oracle import CYCLES, assert_exact, fill, recount


@pytest.mark.parametrize(
    "options",
    [{}, {"algorithm": "wedges"}, {"algorithm": "delta"}, {"algorithm": "recompute"}, {"capture": "diff"}],
)
def test_each_committed_change_is_heard_once(cycles_db, options):
    db, heard = cycles_db, []
    view = db.create_view("watched", CYCLES, **options)
    values = [view.value]
    subscription = view.subscribe(lambda old, new: heard.append((old, new)))

    def expect_a_call():
        values.append(recount(db.duckdb))
        assert heard == list(pairwise(values))

    db.execute("INSERT INTO A VALUES (1, 1)")
    expect_a_call()
    db.execute("INSERT INTO A VALUES (99, 99); BEGIN; TRUNCATE B; FROM watched; ROLLBACK")
    db.begin().execute("INSERT INTO B VALUES (1, 1)").execute("INSERT INTO B VALUES (2, 2)").commit()
    expect_a_call()
    db.cursor().execute("BEGIN; DELETE FROM C WHERE L3 = 1; COMMIT")
    expect_a_call()
    db.apply(pa.table({"src": [2], "dst": [2]}), table="D", trace="watched")
    expect_a_call()
    db.executemany("MERGE INTO A USING (SELECT ? AS k) ON L1 = k WHEN MATCHED THEN DELETE", [[0], [4]])
    expect_a_call()
    db.execute("CREATE OR REPLACE TABLE D AS FROM D LIMIT 30")
    expect_a_call()
    fill(db.duckdb, seed=1)
    db.execute("FROM watched")
    expect_a_call()
    subscription.cancel()
    db.execute("TRUNCATE A; FROM watched")
    assert len(heard) == len(values) - 1


def test_a_grouped_view_tells_its_changed_rows(cycles_db):
    heard = []
    cycles_db.execute("CREATE TABLE t AS FROM (VALUES ('a'), ('b'), ('c')) AS t(k)")
    view = cycles_db.create_view("counts", "SELECT k, count(*) FROM t GROUP BY k")
    with view.subscribe(lambda removed, added: heard.append((sorted(removed), sorted(added)))):
        cycles_db.execute("UPDATE t SET k = 'b' WHERE k = 'a'")
    assert heard == [([("a", 1), ("b", 1)], [("b", 2)])]


def test_a_grouped_view_fetches_only_the_touched_groups_for_its_subscribers(cycles_db, monkeypatch):
    heard, fetched, fetch = [], [], Reading.rows

    def counting(reading, con):
        fetched.extend(rows := fetch(reading, con))
        return rows

    monkeypatch.setattr(Reading, "rows", counting)
    cycles_db.execute("CREATE TABLE t AS SELECT range AS k FROM range(5000)")
    view = cycles_db.create_view("counts", "SELECT k, count(*) FROM t GROUP BY k")
    view.subscribe(lambda removed, added: heard.append((sorted(removed), sorted(added))))
    assert len(fetched) == 5000
    fetched.clear()
    cycles_db.execute("UPDATE t SET k = 2 WHERE k = 1").execute("INSERT INTO t VALUES (-1)")
    assert heard == [([(1, 1), (2, 1)], [(2, 2)]), ([], [(-1, 1)])]
    assert len(fetched) == 4


def test_a_callback_may_raise_or_use_the_database(cycles_db, caplog):
    db = cycles_db
    db.execute("CREATE TABLE history(n BIGINT)")
    db.view("cycles").subscribe(lambda old, new: 1 / 0)
    db.view("cycles").subscribe(lambda old, new: db.execute("INSERT INTO history FROM cycles"))
    assert db.execute("INSERT INTO A VALUES (1, 1), (2, 2) RETURNING L1").fetchall() == [(1,), (2,)]
    assert db.execute("FROM history").fetchall() == [(recount(db.duckdb),)]
    assert "ZeroDivisionError" in caplog.text
    assert_exact(db)


def test_subscribers_of_a_counter_hear_without_a_write(cycles_db):
    heard, view = [], cycles_db.view("cycles")
    view.subscribe(lambda old, new: heard.append(new))
    cycles_db.execute("INSERT INTO A VALUES (1, 1)")
    assert heard == [recount(cycles_db.duckdb)]
    assert cycles_db.duckdb.execute("SELECT pending_changes FROM ivm_views").fetchall() == [(1,)]
