"""All of TPC-H as views: a read after 20 orders with their items come or go, against the SELECT."""

import os
import statistics
import tempfile
import time

import ivm
from benchmarks import tpch
from benchmarks.harness import duration, geometric_mean, ratio, table
from tests.strategies.harness import assert_same

ORDERS, ROUNDS = 20, 40
#: New orders are copies of old ones, with this added to their keys.
NEW = 1_000_000_000
#: Above this scale the tables are in a file, where they are compressed.
IN_MEMORY = 3


def run(bench):
    scale = 0.02 if bench.quick else float(os.environ.get("IVM_TPCH_SCALE", "1"))
    with (
        tempfile.TemporaryDirectory() as folder,
        ivm.connect(f"{folder}/tpch.duckdb" if scale > IN_MEMORY else ":memory:") as db,
    ):
        db.execute("SET enable_progress_bar = false")
        tpch.load(db, scale)
        db.execute(f"""
            CREATE TABLE new_orders AS SELECT * REPLACE (o_orderkey + {NEW} AS o_orderkey),
                row_number() OVER () % {ROUNDS} AS round
            FROM orders USING SAMPLE {ORDERS * ROUNDS} (reservoir, 1);
            CREATE TABLE new_items AS SELECT item.* REPLACE (o_orderkey AS l_orderkey), round
            FROM lineitem AS item JOIN new_orders ON l_orderkey = o_orderkey - {NEW}""")
        times = {number: measure(db, select) for number, select in tpch.QUERIES.items()}
    cells = [
        [f"Q{number}", duration(select), f"{duration(read)} ({ratio(select / read)})"]
        for number, ((select, _), (read, _), _) in times.items()
    ]
    wall, cpu = (geometric_mean(select[at] / read[at] for select, read, _ in times.values()) for at in (0, 1))
    first = geometric_mean(select[0] / first for select, _, first in times.values())
    return (
        table(["query", "the SELECT", "the read"] * 2, map(list.__add__, cells[:11], cells[11:]))
        + f"\n\nAt scale {scale:g} the geometric mean is **{ratio(wall)}**, and {ratio(cpu)} in CPU time. "
        f"For a view's first read, which has no plan to reuse, it is {ratio(first)}."
    )


def measure(db, select):
    """The median wall time and CPU time, of the SELECT and of a read; and the first read's wall time."""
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
            kept = fetch(db, "FROM v", reads)
            if (len(reads) - 1) % 9 == 0:
                assert_same(((), (), kept), ((), (), fetch(db.duckdb, select, selects)))
    view.drop()
    medians = [[statistics.median(clock) for clock in zip(*times, strict=True)] for times in (selects, reads)]
    return *medians, reads[0][0]


def fetch(connection, sql, times):
    wall, cpu = time.perf_counter(), time.process_time()
    rows = connection.execute(sql).fetchall()
    times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return rows
