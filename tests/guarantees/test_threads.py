"""Writers, readers and refreshers at once, on cursors of two `Database` objects."""

import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import duckdb

import ivm
from tests.oracle import CYCLES, assert_exact, recount

READS = 10_000 if os.environ.get("IVM_LONG_TESTS") else 42


def write(db, table, done):
    """Returns how many rows it has added to the table, less those removed."""
    rng, added = random.Random(table), 0
    left, right = (name for name, *_ in db.execute(f"FROM {table} LIMIT 0").description)
    while not done.wait(0.01):
        x, y, chance = rng.randrange(5), rng.randrange(5), rng.random()
        db.begin()
        change = db.execute(f"INSERT INTO {table} VALUES (?, ?)", [x, y]).fetchone()[0]
        if chance < 0.15:
            change -= db.execute(f"DELETE FROM {table} WHERE {left} = ?", [y]).fetchone()[0]
        elif chance < 0.2:
            db.execute(f"UPDATE {table} SET {right} = ? FROM range(2) WHERE {left} = ?", [x, y])
        if rng.random() < 0.1:
            assert db.view("cycles").value == recount(db.duckdb)
        if rng.random() < 0.1:
            db.rollback()
        else:
            db.commit()
            added += change
    return added


def read(db, reads):
    for number in range(reads):
        if number % 10 == 0:
            reader = db.duckdb if number % 20 else db
            assert recount(reader, f"SELECT n = ({CYCLES}) FROM cycles")
        else:
            db.begin()
            assert recount(db, "FROM cycles") == recount(db, CYCLES)
            db.commit()


def refresh(db, done):
    while not done.wait(0.05):
        with suppress(duckdb.TransactionException):
            db.execute("FROM cycles; REFRESH MATERIALIZED VIEW cycles")


def test_four_writers_and_checked_reads(cycles_db, path):
    done = threading.Event()
    with ivm.connect(path) as other, ThreadPoolExecutor(8) as pool:
        dbs = (cycles_db, other)
        try:
            writers = [pool.submit(write, dbs[i % 2].cursor(), table, done) for i, table in enumerate("ABCD")]
            refreshers = [pool.submit(refresh, db.cursor(), done) for db in dbs]
            for reader in [pool.submit(read, db.cursor(), READS // 2) for db in dbs]:
                reader.result(timeout=60 + READS)
        finally:
            done.set()
        for table, writer in zip("ABCD", writers, strict=True):
            assert 40 + writer.result() == recount(other, f"SELECT count(*) FROM {table}")
        for refresher, db in zip(refreshers, dbs, strict=True):
            refresher.result()
            assert_exact(db)


def test_reads_outside_a_transaction_never_go_back(cycles_db):
    """With inserts only, a read is at least any recount before it and at most any after it."""
    done = threading.Event()

    def insert(db, table):
        while not done.wait(0.005):
            db.execute(f"INSERT INTO {table} VALUES (1, 1); FROM cycles")

    with ThreadPoolExecutor(2) as pool:
        try:
            writers = [pool.submit(insert, cycles_db.cursor(), table) for table in "AC"]
            values = [
                recount(cycles_db, select) for _ in range(READS // 3) for select in (CYCLES, "FROM cycles")
            ]
        finally:
            done.set()
    assert [writer.result() for writer in writers] == [None, None]
    assert values == sorted(values)
    assert values[0] < values[-1]
