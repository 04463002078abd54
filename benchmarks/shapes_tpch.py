"""All of TPC-H as views: a read after 20 orders with their items come or go, against the SELECT."""

import os
import statistics
import time

import ivm
from benchmarks import tpch
from benchmarks.harness import duration, geometric_mean, ratio, table
from tests.strategies.harness import assert_same

ORDERS, ROUNDS = 20, 3
#: New orders are copies of old ones, with this added to their keys.
NEW = 1_000_000_000


def run(bench):
    scale = 0.02 if bench.quick else float(os.environ.get("IVM_TPCH_SCALE", "1"))
    with ivm.connect() as db:
        db.execute("SET enable_progress_bar = false")
        tpch.load(db, scale)
        db.execute(f"""
            CREATE TABLE new_orders AS SELECT * REPLACE (o_orderkey + {NEW} AS o_orderkey),
                row_number() OVER () % {ROUNDS} AS round
            FROM orders USING SAMPLE {ORDERS * ROUNDS} (reservoir, 1);
            CREATE TABLE new_items AS SELECT item.* REPLACE (o_orderkey AS l_orderkey), round
            FROM lineitem AS item JOIN new_orders ON l_orderkey = o_orderkey - {NEW}""")
        times = {number: measure(db, select) for number, select in tpch.QUERIES.items()}
    gains = [[select[at] / read[at] for select, read in times.values()] for at in (0, 1)]
    cells = [
        [f"Q{number}", duration(select[0]), f"{duration(read[0])} ({ratio(select[0] / read[0])})"]
        for number, (select, read) in times.items()
    ]
    return (
        table(["query", "the SELECT", "the read"] * 2, map(list.__add__, cells[:11], cells[11:]))
        + f"\n\nAt scale {scale:g} the geometric mean is {ratio(geometric_mean(gains[0]))}, and "
        f"{ratio(geometric_mean(gains[1]))} in CPU time."
    )


def measure(db, select):
    """The median wall time and CPU time, of the SELECT and of a read."""
    view = db.create_view("v", select)
    assert view.algorithm == "delta"
    selects, reads = [], []
    for at in range(ROUNDS):
        for change in (
            f"INSERT INTO orders SELECT * EXCLUDE round FROM new_orders WHERE round = {at};"
            f"INSERT INTO lineitem SELECT * EXCLUDE round FROM new_items WHERE round = {at}",
            f"DELETE FROM lineitem WHERE l_orderkey > {NEW}; DELETE FROM orders WHERE o_orderkey > {NEW}",
        ):
            db.execute(change)
            kept, expected = fetch(db, "FROM v", reads), fetch(db.duckdb, select, selects)
            assert_same(((), (), kept), ((), (), expected))
    view.drop()
    return [[statistics.median(clock) for clock in zip(*times, strict=True)] for times in (selects, reads)]


def fetch(connection, sql, times):
    wall, cpu = time.perf_counter(), time.process_time()
    rows = connection.execute(sql).fetchall()
    times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return rows
