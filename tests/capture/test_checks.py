"""When the stored view trusts its state and log. A state that is off by a million shows which way it went."""

import pytest

import ivm
from tests.oracle import CYCLES, TABLES, fill, recount

OFF = 1_000_000


@pytest.mark.parametrize(("updated", "runs_select"), [(0, False), (4, False), (6, True), (500, True)])
def test_a_reader_without_ivm_runs_the_select_once_the_log_is_long(updated, runs_select):
    with ivm.connect() as db:
        fill(db.execute(TABLES), rows=500, keys=50)
        db.create_view("v", CYCLES)
        con = db.duckdb
        con.execute(f"UPDATE _ivm.state_{recount(con, 'SELECT id FROM _ivm.views')} SET m0 = m0 + {OFF}")
        con.execute(f"UPDATE A SET L2 = L2 + 1 WHERE rowid < {updated}")
        assert recount(con, "FROM v") - recount(con) == (0 if runs_select else OFF)


@pytest.mark.parametrize(
    ("kind", "old", "new"),
    [
        ("INTERVAL", "1 month", "30 days"),
        ("DOUBLE", "0.0", "-0.0"),
        ("STRUCT(x FLOAT)", "{x: 0}", "{x: -0.0}"),
    ],
)
def test_an_update_to_an_equal_value_shows_what_the_table_holds(kind, old, new):
    with ivm.connect() as db:
        db.execute(f"CREATE TABLE t AS SELECT '{old}'::{kind} AS k FROM range(9); CHECKPOINT")
        db.create_view("v", "SELECT k::VARCHAR FROM t")
        db.execute(f"UPDATE t SET k = '{new}' WHERE rowid = 0")
        expected = db.execute("SELECT k::VARCHAR FROM t ORDER BY 1").fetchall()
        assert db.execute("FROM v ORDER BY 1").fetchall() == expected
