"""An UPDATE costs no scan, and yet those that DuckDB logs wrongly are all found."""

import os
import random
from contextlib import suppress

import duckdb
import pytest

import ivm
from ivm.capture import pools
from tests.costs import checksums, statements
from tests.oracle import RINGS, bag

SUMS = "SELECT src, count(*), sum(dst) FROM e GROUP BY src"
ROUNDS = 200 if os.environ.get("IVM_LONG_TESTS") else 2


@pytest.fixture(autouse=True)
def _no_batch_is_large(monkeypatch):
    monkeypatch.setattr("ivm.strategies.by_sql.LARGE_BATCH", float("inf"))


def edges(select, rows=6):
    db = ivm.connect(duckdb.connect(config={"threads": 1}))
    db.execute(
        f"CREATE TABLE e AS SELECT id, id % 3 AS src, id // 2 AS dst, 0 AS note FROM range({rows}) r(id)"
    )
    db.create_view("v", select)
    return db


@pytest.mark.parametrize("select", [RINGS, SUMS], ids=["counter", "delta"])
def test_one_row_updates_take_no_checksum(select):
    with edges(select) as db, statements(db) as texts:
        for change in ["dst = dst + 1", "note = 1", "src = 2 - src"] * 3:
            db.execute(f"UPDATE e SET {change} WHERE id = 0")
            assert bag(db, "FROM v")[1] == bag(db.duckdb, select)[1]
        db.execute("UPDATE e SET dst = 9 FROM range(2) WHERE id = 1; FROM v")
    assert checksums(texts) == 1


@pytest.mark.parametrize("first", ["UPDATE e SET src = 7", "DELETE FROM e"])
@pytest.mark.parametrize("second", ["UPDATE e SET dst = 8", "DELETE FROM e"])
@pytest.mark.parametrize("between", ["SELECT 1", "REFRESH MATERIALIZED VIEW v"])
def test_two_transactions_that_change_one_row_are_found(first, second, between):
    with edges(SUMS) as db, db.cursor() as other:
        other.execute("BEGIN; FROM e")
        db.execute(f"{first} WHERE id = 0; {between}")
        with suppress(duckdb.TransactionException):
            other.execute(f"{second} WHERE id = 0; COMMIT")
        assert bag(db, "FROM v")[1] == bag(db.duckdb, SUMS)[1]


@pytest.mark.parametrize(
    ("select", "own"), [(RINGS, 2), (SUMS, 2), (SUMS, 0)], ids=["counter", "delta", "pool"]
)
def test_any_order_of_concurrent_writes_to_a_few_rows(select, own, monkeypatch):
    monkeypatch.setattr(pools, "OWN", own)
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        with edges(select, rows=3) as db:
            writers = [db.duckdb.cursor().execute("BEGIN") for _ in range(3)]
            for _ in range(60):
                con, row, value = rng.choice(writers), rng.randrange(3), rng.randrange(2)
                column = rng.choice(["src", "dst", "note"])
                sql = rng.choices(
                    [
                        f"UPDATE e SET {column} = {value} WHERE id = {row}",
                        f"UPDATE e SET {column} = 1 - {column}",
                        f"DELETE FROM e WHERE id = {row}",
                        f"INSERT INTO e VALUES ({row}, {value}, {value}, 0)",
                        "COMMIT; BEGIN",
                    ],
                    [5, 1, 1, 1, 6],
                )[0]
                try:
                    con.execute(sql)
                except duckdb.TransactionException:
                    con.execute("ROLLBACK; BEGIN")
                if sql.startswith("COMMIT") and rng.random() < 0.6:
                    assert bag(db, "FROM v")[1] == bag(db.duckdb, select)[1], seed
