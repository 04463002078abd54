"""Views over the raw rows of public graphs, and over TPC-H."""

import duckdb
import pyarrow as pa
import pytest

import ivm
from benchmarks import tpch
from tests.graphs import GRAPHS, raw_edges
from tests.strategies.general import only_by_changes
from tests.strategies.harness import LONG, answer, assert_same

EDGES = "WITH e AS (SELECT s, d FROM raw WHERE s <> d UNION SELECT d, s FROM raw WHERE s <> d)"
TRIANGLES = f"""{EDGES} SELECT count(*) FROM e a, e b, e c
    WHERE a.d = b.s AND b.d = c.s AND c.d = a.s AND a.s < b.s AND b.s < c.s"""
WALKS = f"""{EDGES} SELECT count(*) FROM e a, e b, e c, e d
    WHERE a.d = b.s AND b.d = c.s AND c.d = d.s AND d.d = a.s"""
CYCLES = f"{WALKS} AND a.s < b.s AND a.s < c.s AND b.s < d.s"

CHANGES = [
    "UPDATE lineitem SET l_discount = 0.5 WHERE l_orderkey % 97 = 0",
    "DELETE FROM orders WHERE o_orderkey % 53 = 0",
    "UPDATE customer SET c_nationkey = 8 WHERE c_custkey % 19 = 0",
    "UPDATE supplier SET s_nationkey = 2 WHERE s_suppkey % 4 = 0",
    "INSERT INTO supplier FROM supplier WHERE s_suppkey % 3 = 0",
    "UPDATE nation SET n_regionkey = 2, n_name = 'ATLANTIS' WHERE n_nationkey < 2",
    "UPDATE region SET r_name = 'EUROPE' WHERE r_regionkey = 4",
    "DELETE FROM partsupp WHERE ps_partkey % 9 = 0; UPDATE part SET p_size = 15 WHERE p_partkey % 13 = 0",
    "UPDATE part SET p_size = 5, p_brand = 'Brand#12', p_container = 'SM BOX' WHERE p_partkey % 17 = 0",
    """INSERT INTO lineitem FROM lineitem WHERE l_orderkey % 89 = 0;
       DELETE FROM supplier WHERE s_suppkey % 7 = 0;
       UPDATE orders SET o_orderdate = '1994-06-01' WHERE o_orderkey % 101 = 0;
       DELETE FROM nation WHERE n_nationkey = 9;
       DELETE FROM customer WHERE c_custkey % 23 = 0; INSERT INTO region VALUES (2, 'ASIA', '')""",
]


@pytest.mark.parametrize("name", GRAPHS if LONG else ["as20000102.txt"])
def test_published_counts_come_out_of_the_raw_rows(name):
    edges, counts = raw_edges(name), GRAPHS[name]
    rows = pa.table({"s": edges[:, 0], "d": edges[:, 1]})
    with ivm.connect() as db:
        db.register("rows", rows)
        # Every 25th row and the first few come later, as changes.
        db.execute("CREATE TABLE numbered AS SELECT *, row_number() OVER () AS n FROM rows")
        db.execute("CREATE TABLE raw AS SELECT s, d FROM numbered WHERE n % 25 > 0 AND n > 10")
        expected = {"triangles": counts.triangles, "cycles": counts.cycles, "walks": counts.closed_walks}
        for view, select in zip(expected, (TRIANGLES, CYCLES, WALKS), strict=True):
            assert db.create_view(view, select).algorithm == "heavy_light"
        db.execute("INSERT INTO raw SELECT s, d FROM numbered WHERE n % 25 = 0 AND n > 10")
        for view in expected:
            db.view(view).refresh()
        db.duckdb.execute("INSERT INTO raw SELECT s, d FROM numbered WHERE n <= 10")
        for reader in (db.duckdb, db):
            assert {view: reader.execute(f"FROM {view}").fetchall()[0][0] for view in expected} == expected


@pytest.fixture(scope="module")
def tpch_file(tmp_path_factory):
    if not tpch.GENERATOR.exists():
        pytest.skip("tpchgen-cli is not installed")
    path = tmp_path_factory.mktemp("tpch") / "tpch.db"
    with duckdb.connect(path) as con:
        tpch.load(con, 0.05 if LONG else 0.005)
        # At this scale a few questions would have no answer.
        con.execute("""
            UPDATE supplier SET s_nationkey = [3, 6, 7, 20, 2, 8][s_suppkey % 6 + 1] WHERE s_suppkey % 5 > 0;
            UPDATE part SET p_brand = 'Brand#23', p_container = 'MED BOX' WHERE p_partkey % 20 = 0;
            UPDATE lineitem SET l_quantity = 301 WHERE l_orderkey % 499 = 0""")
    return path


@pytest.fixture
def tpch_db(tpch_file):
    con = duckdb.connect(config={"threads": 1})
    con.execute(f"ATTACH '{tpch_file}' AS f (READ_ONLY); COPY FROM DATABASE f TO memory; DETACH f")
    with con, ivm.connect(con) as db:
        yield db


@pytest.mark.parametrize("number", tpch.QUERIES)
def test_tpch_under_changes_to_all_its_tables(tpch_db, number, monkeypatch):
    only_by_changes(monkeypatch)
    db, select = tpch_db, tpch.QUERIES[number]
    assert db.create_view("v", select).algorithm == "delta"
    answers = [db.execute("FROM v").fetchall()]
    for change in CHANGES if LONG else [";".join(CHANGES)]:
        db.execute(change)
        expected = answer(db.duckdb, select)
        if LONG or number == 5:
            assert_same(answer(db.duckdb, "FROM v"), expected)
        answers.append(db.execute("FROM v").fetchall())
        assert_same((*expected[:2], answers[-1]), expected)
    assert answers[0] != answers[-1]
