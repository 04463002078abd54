"""Views kept by delta queries, against DuckDB running their SELECT. Times are CPU time, over all threads."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow as pa

import ivm
from benchmarks.harness import duration, ratio, table

Q5 = """
    SELECT n_name, sum(l_extendedprice * (1 - l_discount)) AS revenue
    FROM customer, orders, lineitem, supplier, nation, region
    WHERE c_custkey = o_custkey AND l_orderkey = o_orderkey AND l_suppkey = s_suppkey
      AND c_nationkey = s_nationkey AND s_nationkey = n_nationkey AND n_regionkey = r_regionkey
      AND r_name = 'ASIA' AND o_orderdate >= DATE '1994-01-01' AND o_orderdate < DATE '1995-01-01'
    GROUP BY n_name"""
Q5_TABLES = ("customer", "orders", "lineitem", "supplier", "nation", "region")
TRIANGLES = "SELECT a.s, count(*) FROM e a, e b, e c WHERE a.d = b.s AND b.d = c.s AND c.d = a.s GROUP BY a.s"
CYCLES = """SELECT a.s, count(*) FROM e a, e b, e c, e d
    WHERE a.d = b.s AND b.d = c.s AND c.d = d.s AND d.d = a.s GROUP BY a.s"""
BATCHES = (1, 100)
REPEATS = 5


def run(bench):
    scale = "0.05" if bench.quick else "1"
    with connect() as db:
        load_tpch(db, scale)
        rows = [measure(db, f"TPC-H Q5, scale {scale}", Q5, "lineitem")]
    for workload in bench.workloads("as-caida"):
        relation, left, right = workload.tuples
        for name, select in (("triangles", TRIANGLES), ("4-cycles", CYCLES)):
            with connect() as db:
                db.register("edges", pa.table({"s": left[relation == 0], "d": right[relation == 0]}))
                db.execute("CREATE TABLE e AS FROM edges")
                rows.append(measure(db, f"{name} by vertex, {workload.name}", select, "e"))
    return table(["view", "the SELECT", *(f"read after inserting {size:,}" for size in BATCHES)], rows)


def connect():
    return ivm.connect().execute("SET enable_progress_bar = false")


def load_tpch(db, scale):
    generator = Path(sys.executable).with_name("tpchgen-cli")
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["parquet", "-s", scale, "--tables", ",".join(Q5_TABLES), "--output-dir", folder]
        subprocess.run([generator, *arguments], check=True, capture_output=True)
        for name in Q5_TABLES:
            db.execute(f"CREATE TABLE {name} AS FROM read_parquet(?)", [f"{folder}/{name}.parquet"])


def measure(db, label, select, changed):
    view = db.create_view("v", select)
    assert view.algorithm == "delta"
    reads = []
    for size in BATCHES:
        times = []
        for seed in range(REPEATS):
            db.execute(f"INSERT INTO {changed} FROM {changed} USING SAMPLE {size} (reservoir, {seed})")
            seconds, kept = fetch(db, "FROM v")
            times.append(seconds)
        reads.append(statistics.median(times))
    whole, expected = fetch(db.duckdb, select)
    if sorted(kept) != sorted(expected):
        raise AssertionError(f"the view and its SELECT do not agree on {label}")
    return [label, duration(whole), *(f"{duration(read)} ({ratio(whole / read)})" for read in reads)]


def fetch(connection, sql):
    started = time.process_time()
    rows = connection.execute(sql).fetchall()
    return time.process_time() - started, rows
