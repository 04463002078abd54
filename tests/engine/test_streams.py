"""`View.changes`: the batches always sum to the view's rows."""

import random
import threading
from collections import Counter

import pytest

import ivm
from ivm.engine import streams
from tests.strategies import general

VIEWS = [
    "SELECT a, l, f FROM t",
    "SELECT a, sum(c) AS total FROM t GROUP BY a",
    "SELECT c, count(*) AS n FROM t GROUP BY c ORDER BY n DESC LIMIT 2",
    "SELECT count(*) AS n FROM t p, t q, t w WHERE p.c = q.a AND q.c = w.a AND w.c = p.a",
]


@pytest.fixture
def db():
    with ivm.connect() as db:
        yield db.execute("CREATE TABLE t AS SELECT range AS k FROM range(3)")


def rows(batch):
    return sorted(tuple(row.values()) for row in batch.to_pylist())


@pytest.mark.parametrize("select", VIEWS)
def test_the_batches_sum_to_the_view(select, monkeypatch):
    monkeypatch.setattr(streams, "_SLACK", 100)
    rng = random.Random(select)
    with general.database(rng) as db:
        view = db.create_view("v", select)
        opened = [view.changes()]
        for step in range(6):
            db.execute(
                general.write(rng, "t") if step != 4 else "CREATE OR REPLACE TABLE t AS FROM t LIMIT 3"
            )
            opened += [view.changes()] if step == 2 else []
        db.execute("INSERT INTO t(a, c) VALUES (1, 1)")
        expected = Counter(map(repr, db.sql("FROM v").to_arrow_table().to_pylist()))
    for stream in opened:
        total = Counter()
        for row in (row for batch in stream for row in batch.to_pylist()):
            diff = row.pop("diff")
            total[repr(row)] += diff
            assert diff and total[repr(row)] >= 0
        assert +total == expected


def test_a_commit_is_one_batch_of_what_changed(db):
    db.execute("INSERT INTO t SELECT range FROM range(10, 1000)")
    with db.create_view("v", "SELECT k % 500 AS k FROM t").changes() as stream:
        first = next(stream)
        assert first.schema.names == ["k", "diff"]
        assert sum(first["diff"].to_pylist()) == 993
        db.execute("BEGIN; DELETE FROM t WHERE k = 1; INSERT INTO t VALUES (2), (2); COMMIT")
        assert rows(next(stream)) == [(1, -1), (2, 2)]
    assert list(stream) == []
    assert not db._session.engine.subscribers


def test_a_waiting_stream_notices_a_plain_write_and_a_close(db, monkeypatch):
    monkeypatch.setattr(streams, "PATIENCE", 0.01)
    stream = db.create_view("v", "SELECT max(k) FROM t").changes()
    assert rows(next(stream)) == [(2, 1)]
    db.duckdb.execute("INSERT INTO t VALUES (5)")
    assert rows(next(stream)) == [(2, -1), (5, 1)]
    threading.Timer(0.05, stream.close).start()
    assert list(stream) == []


@pytest.mark.parametrize(
    ("statement", "reason"),
    [("DROP MATERIALIZED VIEW v", "was dropped"), ("ALTER TABLE t ALTER k TYPE DOUBLE", "other columns")],
)
def test_a_stream_says_why_it_ends(db, statement, reason):
    stream = db.create_view("v", "SELECT k FROM t").changes()
    db.execute(statement)
    assert len(next(stream)) == 3
    with pytest.raises(ivm.Error, match=reason):
        next(stream)


def test_wide_integers_arrive_whole(db):
    view = db.create_view("v", "SELECT sum(k::HUGEINT << 100) AS s, max(k::UHUGEINT << 126) AS u FROM t")
    with view.changes() as stream:
        assert rows(next(stream)) == [(3 << 100, str(2 << 126), 1)]


def test_a_number_too_wide_for_arrow_ends_the_stream_and_spares_the_view(db):
    view = db.create_view("v", "SELECT k::HUGEINT * 17014118346046923173168730371588410572 AS n FROM t")
    with view.changes() as batches:
        assert str(next(batches).schema.types[0]) == "decimal128(38, 0)"
        db.execute("INSERT INTO t VALUES (9)")
        with pytest.raises(ivm.Error, match='column "n" has a number of 39 digits'):
            next(batches)
        assert view.pending_changes == 0
        with view.changes() as later, pytest.raises(ivm.Error, match="39 digits"):
            next(later)
        db.execute("DELETE FROM t WHERE k > 0")
        with view.changes() as later:
            assert rows(next(later)) == [(0, 1)]
