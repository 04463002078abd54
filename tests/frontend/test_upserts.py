"""An upsert does what it does in plain DuckDB. Where its keys can be told, only their rows are compared."""

import duckdb
import pytest

import ivm
from tests.costs import checksums, statements
from tests.oracle import assert_exact, bag
from tests.strategies.general import only_by_changes

SELECT = "SELECT x, count(*), sum(id) FROM t GROUP BY x"
SCHEMA = """CREATE SEQUENCE s START 3;
    CREATE TABLE t(id INT PRIMARY KEY DEFAULT nextval('s'), x INT DEFAULT 5, y TEXT);
    INSERT INTO t SELECT range, range % 3, 'old' FROM range(6);
    CREATE TABLE new AS SELECT '4' AS id, 8 AS x, 1 AS conflict UNION ALL SELECT '40', 9, 1"""
BY_KEY = [
    ("INSERT OR REPLACE INTO t VALUES (1, 7, 'é on conflict do'), ('9', 7, NULL)", None),
    ("INSERT OR REPLACE INTO t(x, id) VALUES (?, ?), (?, ?) RETURNING id, y", [7, 1, 8, 1]),
    ("INSERT OR REPLACE INTO t BY NAME SELECT x, id FROM new JOIN range(1) ON conflict = 1", None),
    ("INSERT INTO t AS o (SELECT id, x, 'n' FROM new) ON CONFLICT DO UPDATE SET x = o.x + excluded.x", None),
    (
        "INSERT INTO t(id) VALUES (?) ON CONFLICT (id) DO UPDATE SET id = excluded.id, x = ? WHERE y = ?",
        [2, 6, "old"],
    ),
    ("INSERT INTO t(id, x) VALUES ($id, $x) ON CONFLICT DO UPDATE SET x = excluded.x", {"id": 2, "x": 0}),
    ("INSERT OR REPLACE INTO t SELECT nextval('s'), 9, 'n' FROM range(5)", None),
]
WHOLE = [
    ("INSERT OR REPLACE INTO t(x) VALUES (8)", None),
    ("INSERT OR REPLACE INTO t VALUES (1, DEFAULT, 'n')", None),
    ("INSERT INTO t(id) VALUES (1) ON CONFLICT DO UPDATE SET id = 50", None),
    ("INSERT INTO t(id) VALUES (1) ON CONFLICT DO UPDATE SET id = excluded.id + 50", None),
    ("INSERT INTO t(id) VALUES (1) ON CONFLICT DO UPDATE SET (x, id) = (1, 50)", None),
    ("INSERT INTO t(id, x) VALUES ($1, $2) ON CONFLICT DO UPDATE SET x = $2", [2, 9]),
    ("INSERT INTO t(id, x) VALUES (?2, ?1) ON CONFLICT DO UPDATE SET x = ?3", [9, 2, 7]),
    ("INSERT OR REPLACE INTO t SELECT 1, 8, 'n' AS returning", None),
]


@pytest.mark.parametrize(("sql", "parameters"), BY_KEY + WHOLE)
def test_an_upsert_gives_what_it_does_without_a_view(sql, parameters, monkeypatch):
    only_by_changes(monkeypatch)
    with ivm.connect() as db, duckdb.connect() as plain:
        db.execute(SCHEMA).create_view("v", "SELECT x, id FROM t")
        assert (
            db.execute(sql, parameters).fetchall()
            == plain.execute(SCHEMA).execute(sql, parameters).fetchall()
        )
        assert bag(db, "FROM t") == bag(plain, "FROM t")
        with statements(db) as texts:
            assert_exact(db, "v", "SELECT x, id FROM t")
        assert checksums(texts) == ((sql, parameters) in WHOLE)
        assert not db.execute("FROM duckdb_tables() WHERE temporary").fetchall()


def test_an_upsert_that_fails_names_its_table_and_leaves_nothing():
    with ivm.connect() as db:
        db.execute(SCHEMA).create_view("v", SELECT)
        for sql, cause in [("(1, 2)", "table .?t.? has 3 columns"), ("(NULL, 1, 'n')", "NOT NULL")]:
            with pytest.raises(duckdb.Error, match=cause):
                db.execute(f"INSERT OR REPLACE INTO t VALUES {sql}")
        db.execute("INSERT OR REPLACE INTO t VALUES (1, 9, 'n')")
        assert_exact(db, "v", SELECT)


def test_a_list_of_columns_that_starts_with_values_is_no_query():
    with ivm.connect() as db:
        db.execute("CREATE TABLE t(id INT PRIMARY KEY, x INT, values INT); INSERT INTO t VALUES (1, 2, 3)")
        db.create_view("v", SELECT)
        db.execute("INSERT OR REPLACE INTO t(values, id) VALUES (9, 1)")
        assert db.execute("FROM t").fetchall() == [(1, 2, 9)]
