"""Changes by key, against DuckDB making the same changes one statement at a time."""

import json
import random
from collections import Counter

import duckdb
import pyarrow as pa
import pytest

import ivm
from ivm.duck.lookups import index_filter
from ivm.duck.names import Name
from ivm.ingest.staging import stage
from ivm.sources.feed import Changes
from tests.cli.long import LONG

SCHEMAS = {
    "primary key": ("id INT PRIMARY KEY, x INT, y INT", ["id"]),
    "no constraint": ("id INT, x INT, y INT", ["id"]),
    "two columns": ("id INT, x INT, y INT, PRIMARY KEY (x, id)", ["id", "x"]),
    "omitted": (
        "z INT DEFAULT 9, id VARCHAR PRIMARY KEY, x INT, g AS (x + 1), y INT NOT NULL DEFAULT 0",
        ["id"],
    ),
    "hidden rowid": ("id INT PRIMARY KEY, rowid INT DEFAULT 5, x INT, y INT", ["id"]),
    "referred to": ("id INT PRIMARY KEY, x INT, y INT); CREATE TABLE child(id INT REFERENCES t(id)", ["id"]),
}
VIEW = "SELECT count(*) FROM t a, t b, t c WHERE a.y = b.x AND b.y = c.x AND c.y = a.x"


def rows(con, table="t"):
    return Counter(con.execute(f"FROM {table}").fetchall())


def make(con, change, key):
    """Whether the change finds the table as it needs it."""
    values = {name: value for name, value in change.items() if name != "op"}
    same = " AND ".join(f"{name}::INT = {values[name]}" for name in key)
    [(found,)] = con.execute(f"SELECT count(*) FROM t WHERE {same}").fetchall()
    if change["op"] != "upsert" and bool(found) == (change["op"] == "insert"):
        return False
    if change["op"] == "delete":
        con.execute(f"DELETE FROM t WHERE {same}")
    elif not found:
        con.execute(f"INSERT INTO t({', '.join(values)}) VALUES ({', '.join(map(str, values.values()))})")
    elif others := [f"{name} = {value}" for name, value in values.items() if name not in key]:
        con.execute(f"UPDATE t SET {', '.join(others)} WHERE {same}")
    return True


@pytest.mark.parametrize("schema", SCHEMAS)
def test_tables_and_traces_are_those_of_single_statements(schema, tmp_path):
    columns, key = SCHEMAS[schema]
    rng, file = random.Random(schema), tmp_path / "changes.jsonl"
    with ivm.connect() as db, duckdb.connect() as oracle:
        for con in (db, oracle):
            con.execute(f"CREATE TABLE t({columns}); INSERT INTO t(id, x, y) VALUES (0, 0, 1), (1, 1, 0)")
            if schema == "omitted":
                con.execute("UPDATE t SET z = 100 + x")
        db.create_view("v", VIEW)
        for turn in range(40 if LONG else 2):
            changes, values, skipped = [], [], 0
            while len(changes) < 14:
                op = rng.choice(["insert", "update", "update", "upsert", "delete"])
                change = {"op": op, "id": rng.randrange(4), "x": rng.randrange(2), "y": rng.randrange(2)}
                if op == "update" and (left_out := rng.choice("xyz")) not in key:
                    change.pop(left_out, None)
                if (is_made := make(oracle, change, key)) or op != "insert":
                    changes.append(change)
                    values.append(oracle.execute(VIEW).fetchone()[0])
                    skipped += not is_made
            file.write_text("\n".join(map(json.dumps, changes)))
            if turn % 2:
                assert db.apply(file, "t", "v", key=key, skip_absent=True).column(0).to_pylist() == values
            else:
                assert db.apply(file, "t", key=key, skip_absent=True) == len(changes) - skipped
            assert rows(db) == rows(oracle)
            assert db.view("v").value == values[-1]
        assert not db.execute("FROM duckdb_tables() WHERE temporary").fetchall()


@pytest.fixture
def db():
    with ivm.connect() as db:
        db.execute("""CREATE TABLE t(id INT PRIMARY KEY, x INT NOT NULL, y INT);
            INSERT INTO t VALUES (1, 5, 6), (2, 5, 7)""")
        yield db


def test_a_change_needs_only_the_key_and_what_is_new(db):
    db.apply(pa.table({"op": ["delete"], "id": ["01"]}), "t", key="id")
    db.apply(pa.table({"op": ["U"], "ID": [2], "y": [None]}), "t", key=["id"])
    db.apply(pa.table({"op": ["upsert", "delete"], "id": [3, 3], "x": ["1", "junk"]}), "t", key=["id"])
    assert rows(db) == {(2, 5, None): 1}


def test_a_trace_that_needs_a_column_which_the_changes_omit(db):
    db.create_view("v", "SELECT sum(x * y) FROM t")
    changes = pa.table({"op": ["update", "delete", "update"], "id": [1, 2, 1], "x": [1, None, 2]})
    assert db.apply(changes, "t", "v", key="id").column(0).to_pylist() == [41, 6, 12]


@pytest.mark.parametrize(
    ("changes", "key", "message"),
    [
        ({"op": ["update"], "id": [1], "x": [1]}, None, "row 1 .* an update finds its row by a key; .* key="),
        ({"op": ["d", "u"], "id": [1, 1], "x": [1, 1]}, "id", "row 2 .* no row with id = 1 to update"),
        ({"op": ["d"], "id": [9]}, "id", "no row with id = 9 to delete"),
        (
            {"id": [3, 2], "x": [1, 1]},
            "id",
            "row 2 .* already has a row with id = 2; make this change an upsert",
        ),
        ({"op": ["upsert"], "id": [None], "x": [1]}, "id", 'no value for "id", which is in the key'),
        ({"op": ["upsert"] * 2, "id": [1, 3], "y": [1, 1]}, "id", 'row 2 .* NOT NULL column "x"'),
        ({"op": ["update"], "id": [1], "x": [None]}, "id", 'NOT NULL column "x"'),
        ({"op": ["update"], "id": [1], "x": [1.5]}, "id", "not exactly of type INTEGER"),
        ({"op": ["delete"], "id": [1.5]}, "id", "not exactly of type INTEGER"),
        ({"op": ["delete"], "x": [5]}, "x", "several rows with x = 5"),
        ({"x": [5], "y": [1]}, "id", 'the column "id", which the changes lack'),
        ({"id": [5], "x": [1]}, "nr", 'the key has the column "nr"'),
        ({"id": [5], "x": [1]}, [], "give the names of columns"),
    ],
)
def test_a_refusal_writes_nothing_and_leaves_the_transaction_usable(db, changes, key, message):
    db.begin()
    with pytest.raises(ivm.InputError, match=message):
        db.apply(pa.table(changes), "t", key=key)
    assert rows(db) == {(1, 5, 6): 1, (2, 5, 7): 1}


def test_foreign_keys():
    with ivm.connect() as db:
        db.execute("""CREATE TABLE accounts(id INT PRIMARY KEY, n INT);
            CREATE TABLE payments(id INT PRIMARY KEY, n INT REFERENCES accounts(id));
            CREATE TABLE staff(id INT PRIMARY KEY, n INT REFERENCES staff(id));
            INSERT INTO accounts VALUES (1, 10); INSERT INTO payments VALUES (7, 1)""")
        total = db.create_view("total", "SELECT sum(n) FROM accounts")
        changes = [
            ("payments", 8, 1), ("accounts", 1, 11), ("accounts", 2, 20), ("payments", 7, 2),
            ("staff", 1, None), ("staff", 2, 1),
        ]  # fmt: skip
        relation, id, n = zip(*changes, strict=True)
        db.apply(pa.table({"relation": relation, "op": ["upsert"] * 6, "id": id, "n": n}), key="id")
        assert rows(db, "payments") == {(7, 2): 1, (8, 1): 1}
        assert rows(db, "staff") == {(1, None): 1, (2, 1): 1}
        assert total.value == 31


def test_follow_takes_a_key(db):
    db.execute("CREATE TABLE feed AS SELECT 1 AS seq, 'update' AS op, 2 AS id, 8 AS y")
    assert db.follow("feed", "seq", "t", key="id") == 1
    assert rows(db) == {(1, 5, 6): 1, (2, 5, 8): 1}


@pytest.mark.parametrize("size", [3, 120])
def test_a_batch_reads_the_index_and_never_scans_the_table(size):
    class Explaining:
        def __getattr__(self, name):
            return getattr(con, name)

        def execute(self, sql):
            if '"main"."t"' in str(sql) and "INSERT INTO" not in sql:
                # A write is run by its analysis.
                plans.append(con.execute(f"EXPLAIN (ANALYZE, FORMAT json) {sql}").fetchall()[0][1])
                sql = sql if sql.lstrip().startswith("WITH") else "SELECT 1"
            return con.execute(sql)

    plans = []
    with duckdb.connect() as con:
        con.execute(
            "CREATE TABLE t(id INT PRIMARY KEY, x INT, y INT); "
            "INSERT INTO t SELECT i, 0, i FROM range(150000) r(i)"
        )
        ids = random.Random(0).sample(range(150_000), size)
        changes = Changes(pa.table({"op": ["update"] * size, "id": ids, "x": [1] * size}), key=("id",))
        con.begin()
        with stage(Explaining(), changes, "t") as staged:
            staged.write()
        assert con.execute("SELECT count(*), sum(y) FROM t WHERE x = 1").fetchall() == [(size, sum(ids))]
    assert [plan.count("Index Scan") for plan in plans] == [1, 1, 1]


def test_the_index_filter_keeps_any_text():
    words = ["", " a", "NULL", "it's", 'a"b', "a\\", "[x, y]", "\n", "é", "a\0b"]
    with duckdb.connect() as con:
        con.execute("CREATE TABLE t AS SELECT i::VARCHAR AS id FROM range(60000) r(i)")
        con.execute("CREATE TABLE k AS SELECT unnest(?) AS id; ", [words])
        con.execute("INSERT INTO t FROM k")
        condition = index_filter(con, Name("memory", "main", "t"), "id", "VARCHAR", "FROM k", 51)
        assert con.execute(f"FROM t WHERE {condition}").fetchall() == [(word,) for word in words]
