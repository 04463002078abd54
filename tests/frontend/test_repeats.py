"""A sorted view that has not changed is not sorted again."""

import pytest

import ivm
from tests.costs import statements

SELECT = "SELECT k, count(*) AS n FROM t GROUP BY k ORDER BY n DESC, k DESC"


@pytest.fixture(params=[SELECT, f"{SELECT} LIMIT 3"])
def read(request, path):
    def read():
        """Whether it sorted."""
        with statements(db) as texts:
            rows = db.execute("FROM v").fetchall()
        assert rows == db.execute(request.param).fetchall()
        return any("ORDER BY" in text for text in texts)

    with ivm.connect(path) as db:
        db.execute("CREATE TABLE t AS SELECT range AS k FROM range(6000)").create_view("v", request.param)
        assert [read() for _ in range(4)] == [True, True, False, False]
        yield db, read


def test_the_rows_are_held_until_anyone_changes_them(read, path):
    db, read = read
    with ivm.connect(path) as other:
        for writer in (db, other):
            writer.execute("INSERT INTO t SELECT count(*) % 7 FROM t; REFRESH MATERIALIZED VIEW v")
            assert [read() for _ in range(3)] == [True, True, False]


def test_a_transaction_reads_its_own_writes_and_then_no_more(read):
    db, _ = read
    held = db.execute("FROM v").fetchall()
    assert db.execute("BEGIN; INSERT INTO t VALUES (7); FROM v").fetchall()[0] == (7, 2)
    assert db.execute("ROLLBACK; FROM v").fetchall() == held


def test_held_rows_are_not_used_where_they_could_lose_their_order(read):
    db, read = read
    db.execute("SET preserve_insertion_order = false")
    assert read()


def test_rows_are_held_without_external_access(read):
    db, read = read
    db.execute("SET enable_external_access = false; SET python_enable_replacements = false")
    db.execute("INSERT INTO t VALUES (1); FROM v")
    assert [read() for _ in range(3)] == [True, True, False]
