"""Many views of one table share its triggers."""

import pytest

import ivm
from ivm.capture import pools
from tests.costs import checksums, statements
from tests.oracle import assert_exact, recount

VIEWS = {f"v{n}": f"SELECT count(*) AS n, sum({'ab'[n % 2]}) AS s FROM t WHERE a > {n}" for n in range(5)}
TRIGGERS = "SELECT count(*) FROM duckdb_triggers()"
POOLS = "SELECT count(*) FROM duckdb_tables() WHERE table_name LIKE 'log_pool%'"


@pytest.fixture
def db(path):
    with ivm.connect(path) as db:
        db.execute("CREATE TABLE t(a INT, b INT, twice AS (2 * a), weight TEXT COLLATE nocase)")
        for name, select in VIEWS.items():
            db.create_view(name, select)
            db.execute("INSERT INTO t VALUES (9, 1, 'x'), (3, 2, 'X')")
        yield db


def assert_all_exact(db):
    for name, select in db.duckdb.execute("SELECT name, definition FROM ivm_views").fetchall():
        assert_exact(db, name, select)


def test_a_write_runs_three_triggers_however_many_views_there_are(db):
    db.create_view("words", "SELECT lower(min(weight)), sum(a) FROM t GROUP BY weight")
    assert recount(db, TRIGGERS) == 3 * (pools.OWN + 1)
    db.duckdb.execute(
        "UPDATE t SET b = b + a; DELETE FROM t WHERE rowid = 1; INSERT INTO t VALUES (7, 7, 'y')"
    )
    assert_all_exact(db)
    assert recount(db, "SELECT sum(pending_changes) FROM ivm_views") == 0


def test_a_generated_column_is_logged_only_for_a_view_that_reads_it(db):
    db.create_view("doubled", "SELECT sum(twice) FROM t")
    assert_all_exact(db.execute("UPDATE t SET a = a + 1"))
    db.execute("DROP MATERIALIZED VIEW doubled; UPDATE t SET a = 2147483647 WHERE rowid = 0")
    assert_all_exact(db)


def test_a_refresh_that_cannot_share_out_leaves_the_entries_to_the_others(db):
    with db.cursor() as other:
        other.execute("BEGIN; CREATE TABLE u(a INT); CREATE MATERIALIZED VIEW far AS FROM u")
        with statements(db) as texts:
            for _ in range(2):
                assert_exact(db.execute("INSERT INTO t VALUES (8, 5, NULL)"), "v4", VIEWS["v4"])
        other.rollback()
    assert checksums(texts) == 0
    assert_all_exact(db)


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE t ADD COLUMN c INT DEFAULT 4; CREATE MATERIALIZED VIEW newer AS SELECT sum(c) FROM t",
        "ALTER TABLE t DROP COLUMN weight",
        "ALTER TABLE t ALTER b TYPE BIGINT USING b + 1",
        "ALTER TABLE t RENAME b TO c",
        "CREATE OR REPLACE TABLE t AS FROM t OFFSET 1",
        "MERGE INTO t USING range(1) ON a = 9 WHEN MATCHED THEN UPDATE SET b = 0",
        "DROP MATERIALIZED VIEW v2; DROP MATERIALIZED VIEW v0",
    ],
)
def test_pooled_views_come_through_changes_to_their_table(db, change):
    db.execute(f"{change}; INSERT INTO t(a) VALUES (8); DELETE FROM t WHERE a = 3")
    assert_all_exact(db)
    assert recount(db, POOLS) == 1 + ("ADD" in change)


def test_the_last_view_takes_its_pool_with_it(db):
    for name in ("v2", "v3", "v4"):
        assert recount(db, POOLS) == 1
        db.view(name).drop()
    assert (recount(db, POOLS), recount(db, TRIGGERS)) == (0, 3 * pools.OWN)
