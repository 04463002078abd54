"""`db.apply` and `db.follow` with views over the tables."""

import random

import duckdb
import pyarrow as pa
import pytest

import ivm
from tests.oracle import CYCLES, RINGS, TABLES, assert_exact, fill, recount


def random_changes(tables, keys, length):
    rng, present, rows = random.Random(1), [], []
    for _ in range(length):
        if present and rng.random() < 0.3:
            rows.append(("-", *present.pop(rng.randrange(len(present)))))
        else:
            present.append((rng.choice(tables), rng.choice(keys), rng.choice(keys)))
            rows.append(("+", *present[-1]))
    return rows


def replayed(setup, select, rows):
    """DuckDB's row after each change."""
    con = duckdb.connect().execute(setup)
    values = []
    for op, table, *key in rows:
        left, right = (name for name, *_ in con.execute(f"FROM {table} LIMIT 0").description)
        same = f"({left}, {right}) IS NOT DISTINCT FROM (?, ?)"
        con.execute(
            f"INSERT INTO {table} VALUES (?, ?)"
            if op == "+"
            else f"DELETE FROM {table} WHERE rowid = (SELECT min(rowid) FROM {table} WHERE {same})",
            key,
        )
        values += con.execute(select).fetchall()
    return values


EDGES = "CREATE TABLE e(src INT, dst INT)"
SYMMETRIC = "WITH e AS (SELECT src, dst FROM main.e UNION SELECT dst, src FROM main.e) "
COPYING = (
    "; CREATE TRIGGER t AFTER INSERT ON A REFERENCING NEW TABLE AS n FOR EACH STATEMENT INSERT INTO B FROM n"
)


@pytest.mark.parametrize(
    ("setup", "select", "tables", "keys", "options"),
    [
        (TABLES, CYCLES, "ABCD", [1, 2, 2, None], {}),
        (TABLES, CYCLES, "ABCD", [1, 2], {"capture": "diff", "algorithm": "hhh"}),
        (TABLES, CYCLES, "ABCD", [1, 2], {"algorithm": "delta"}),
        (TABLES + COPYING, CYCLES, "ACD", [1, 2], {}),
        (EDGES, RINGS, "e", [1, 2, 3], {}),
        (
            EDGES,
            SYMMETRIC + RINGS.replace("count(*)", "sum(a.src) AS s, count(*) // 2"),
            "e",
            [1, 2, 3, 4],
            {},
        ),
        (EDGES.replace("INT", "TEXT COLLATE nocase"), RINGS, "e", ["a", "A", "b"], {}),
    ],
)
def test_the_trace_is_duckdbs_value_after_each_change(setup, select, tables, keys, options):
    rows = random_changes(tables, keys, 40)
    changes = pa.Table.from_pylist(
        [dict(zip(("op", "relation", "src", "dst"), row, strict=True)) for row in rows]
    )
    with ivm.connect() as db:
        db.execute(setup).create_view("v", select, **options)
        parts = [db.apply(part, trace="v") for part in (changes[:25], changes[:0], changes[25:])]
        trace = pa.concat_tables(parts)
        assert trace.column_names == db.view("v").columns
        assert [tuple(row.values()) for row in trace.to_pylist()] == replayed(setup, select, rows)
        assert_exact(db, "v", select)


def test_a_rolled_back_trace_leaves_the_counter_right(cycles_db):
    cycles_db.begin().execute("DELETE FROM B WHERE L2 = 1")
    trace = cycles_db.apply(pa.table({"L1": [1, 2], "L2": [2, 2]}), table="A", trace="cycles")
    assert trace["n"][-1].as_py() == recount(cycles_db.duckdb)
    cycles_db.rollback().execute("INSERT INTO A VALUES (3, 3)")
    assert_exact(cycles_db)


def test_a_failed_apply_changes_nothing_and_spares_the_transaction(cycles_db):
    cycles_db.begin().execute("INSERT INTO A VALUES (1, 1)")
    expected = recount(cycles_db.duckdb)
    with pytest.raises(ivm.InputError, match="no row"):
        cycles_db.apply(
            pa.table({"op": ["+", "-"], "src": [1, 77], "dst": [1, 77]}), table="B", trace="cycles"
        )
    assert cycles_db.commit().view("cycles").value == expected


def test_a_file_is_applied_and_its_faults_have_line_numbers(cycles_db, tmp_path):
    file = tmp_path / "changes.csv"
    file.write_text("op,relation,src,dst\n+,A,1,1\n-,B,77,77\n")
    with pytest.raises(ivm.InputError, match=r"changes\.csv, line 3"):
        cycles_db.apply(file)
    assert cycles_db.apply(str(file), skip_absent=True) == 1
    assert_exact(cycles_db)


def test_follow_applies_a_late_commit(path):
    with ivm.connect(path) as db:
        db.execute(f"{TABLES}; CREATE TABLE log(id INT, relation TEXT, src INT, dst INT)")
        fill(db)
        db.create_view("cycles", CYCLES)
        late = db.cursor().begin().execute("INSERT INTO log VALUES (1, 'A', 1, 1)")
        db.execute("INSERT INTO log VALUES (2, 'B', 1, 1)")
        assert db.follow("log", "id") == 1
        late.commit()
    with ivm.connect(path) as db:
        assert [db.follow("log", "id"), db.follow("log", "id")] == [1, 0]
        assert recount(db, "SELECT (SELECT count(*) FROM A) + (SELECT count(*) FROM B)") == 82
        assert_exact(db)
