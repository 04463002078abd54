"""Ever new keys through tables that stay the same size."""

import os

import pytest

import ivm
from tests.oracle import CYCLES, TABLES, assert_exact, recount

ROUNDS = 250 if os.environ.get("IVM_LONG_TESTS") else 5
ROWS = 5000


def replace_rows(db, tables, number):
    for table in tables:
        key = f"{number * ROWS} + hash(range, '{table}', {{}}) % 1000"
        db.execute(
            f"DELETE FROM {table}; INSERT INTO {table} SELECT {key.format(0)}, {key.format(1)} "
            f"FROM range({ROWS})"
        )


def stored_rows(db):
    tables = db.duckdb.execute("SELECT table_name FROM duckdb_tables() WHERE schema_name = '_ivm'").fetchall()
    return sum(recount(db.duckdb, f"SELECT count(*) FROM _ivm.{table}") for (table,) in tables)


def counter_memory(db):
    return int(
        dict(db.execute("EXPLAIN MATERIALIZED VIEW cycles").fetchall())["memory"].split()[0].replace(",", "")
    )


@pytest.mark.parametrize(
    ("key_type", "capture"), [("INT", "triggers"), ("TEXT", "triggers"), ("INT", "diff")]
)
def test_memory_and_logs_return_to_their_first_size(path, key_type, capture):
    with ivm.connect(path) as db:
        view = db.execute(TABLES.replace("INT", key_type)).create_view("cycles", CYCLES, capture=capture)
        for number in range(2 * ROUNDS):
            # Half at a time, so that the counter takes the changes rather than starting again.
            replace_rows(db, "AB" if number % 2 else "CD", number // 2)
            view.refresh()
            if number == 1:
                first_memory, first_rows = counter_memory(db), stored_rows(db)
        print(f"counter {first_memory:,} -> {counter_memory(db):,} bytes")
        print(f"rows {first_rows:,} -> {stored_rows(db):,}")
        assert counter_memory(db) <= 2 * first_memory
        assert stored_rows(db) <= (first_rows if capture == "triggers" else 3 * first_rows)
        assert_exact(db)


def test_a_writer_that_never_reads_keeps_the_log_short(monkeypatch):
    monkeypatch.setattr("ivm.engine.session._LOG_CHECK_PAUSE", 0)
    with ivm.connect() as db:
        db.execute(TABLES).create_view("cycles", CYCLES)
        for number in range(4):
            replace_rows(db, "ABCD", number)
            assert stored_rows(db) <= 20_100
        assert_exact(db)
