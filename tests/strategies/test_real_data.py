"""Views over the raw rows of public graphs, and over TPC-H."""

import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pytest

import ivm
from tests.graphs import GRAPHS, raw_edges
from tests.strategies.harness import LONG

EDGES = "WITH e AS (SELECT s, d FROM raw WHERE s <> d UNION SELECT d, s FROM raw WHERE s <> d)"
TRIANGLES = f"""{EDGES} SELECT count(*) FROM e a, e b, e c
    WHERE a.d = b.s AND b.d = c.s AND c.d = a.s AND a.s < b.s AND b.s < c.s"""
WALKS = f"""{EDGES} SELECT count(*) FROM e a, e b, e c, e d
    WHERE a.d = b.s AND b.d = c.s AND c.d = d.s AND d.d = a.s"""
CYCLES = f"{WALKS} AND a.s < b.s AND a.s < c.s AND b.s < d.s"

Q5 = """
    SELECT n_name, sum(l_extendedprice * (1 - l_discount)) AS revenue
    FROM customer, orders, lineitem, supplier, nation, region
    WHERE c_custkey = o_custkey AND l_orderkey = o_orderkey AND l_suppkey = s_suppkey
      AND c_nationkey = s_nationkey AND s_nationkey = n_nationkey AND n_regionkey = r_regionkey
      AND r_name = 'ASIA' AND o_orderdate >= DATE '1994-01-01'
      AND o_orderdate < DATE '1994-01-01' + INTERVAL 1 YEAR
    GROUP BY n_name ORDER BY revenue DESC"""
Q5_CHANGES = [
    "UPDATE lineitem SET l_discount = 0.5 WHERE l_orderkey % 97 = 0",
    "DELETE FROM orders WHERE o_orderkey % 53 = 0",
    "UPDATE customer SET c_nationkey = 8 WHERE c_custkey % 19 = 0",
    "INSERT INTO supplier FROM supplier WHERE s_suppkey % 3 = 0",
    "UPDATE nation SET n_regionkey = 2, n_name = 'ATLANTIS' WHERE n_nationkey < 3",
    "UPDATE region SET r_name = if(r_regionkey = 3, 'ASIA', 'ELSEWHERE')",
    """INSERT INTO lineitem FROM lineitem WHERE l_orderkey % 89 = 0;
       DELETE FROM supplier WHERE s_suppkey % 7 = 0;
       UPDATE orders SET o_orderdate = '1994-06-01' WHERE o_orderkey % 101 = 0;
       DELETE FROM nation WHERE n_nationkey = 6;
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


def test_tpch_q5_under_changes_to_all_its_tables(tmp_path):
    generator = Path(sys.executable).with_name("tpchgen-cli")
    if not generator.exists():
        pytest.skip("tpchgen-cli is not installed")
    tables = ["customer", "orders", "lineitem", "supplier", "nation", "region"]
    scale = "0.1" if LONG else "0.01"
    arguments = ["parquet", "-s", scale, "--tables", ",".join(tables), "--output-dir", tmp_path]
    subprocess.run([generator, *arguments], check=True, capture_output=True)
    with ivm.connect() as db:
        for table in tables:
            db.execute(f"CREATE TABLE {table} AS FROM read_parquet(?)", [str(tmp_path / f"{table}.parquet")])
        assert db.create_view("q5", Q5).algorithm == "delta"
        previous = db.execute("FROM q5").fetchall()
        for change in Q5_CHANGES:
            db.execute(change)
            expected = db.duckdb.execute(Q5).fetchall()
            assert expected != previous
            assert db.duckdb.execute("FROM q5").fetchall() == expected
            assert db.execute("FROM q5").fetchall() == expected
            previous = expected
