"""Databases of one process share nothing, and the connections to one database share its catalog clock."""

import duckdb
import pytest

import ivm
from tests.oracle import CYCLES, TABLES, fill, recount


def statements_of_a_read(db):
    """Outside a transaction each statement takes a transaction id, also on a background connection."""
    expected = recount(db.execute("INSERT INTO A VALUES (1, 1)").duckdb)
    before = recount(db.duckdb, "SELECT current_transaction_id()")
    assert recount(db, "FROM cycles") == expected
    return recount(db.duckdb, "SELECT current_transaction_id()") - before - 1


@pytest.mark.parametrize("kind", ["memory", "file", "connection"])
def test_an_open_create_slows_only_its_own_database(kind, tmp_path):
    def connect(name):
        db = ivm.connect(
            {"memory": ":memory:", "file": tmp_path / name, "connection": duckdb.connect()}[kind]
        )
        fill(db.execute(TABLES))
        db.create_view("cycles", CYCLES)
        return db

    with connect("busy.duckdb") as busy, connect("other.duckdb") as other:
        neighbour = ivm.connect(busy.duckdb.cursor())
        for db in (neighbour, other) * 2:  # the first reads plan the view and prepare statements
            statements_of_a_read(db)
        usual = statements_of_a_read(neighbour), statements_of_a_read(other)

        busy.begin().execute("CREATE TABLE t(k INT); CREATE MATERIALIZED VIEW v AS SELECT count(*) FROM t")
        assert statements_of_a_read(other) == usual[1]
        assert min(statements_of_a_read(neighbour) for _ in range(2)) > usual[0]
