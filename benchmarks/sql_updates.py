"""What an UPDATE by a client without `ivm` costs: a read after a large one, and one of a wide table."""

import time

import ivm
from benchmarks.harness import agree, duration, ratio, table

TRIANGLES = "SELECT count(*) FROM e a, e b, e c WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src"
RUNS = 5


def run(bench):
    reads = [read_after_update(bench.size(300_000), percent) for percent in (0.1, 0.9, 10, 100)]
    writes = [wide_update(bench.size(10_000), columns) for columns in (3, 30, 300)]
    return (
        table(["rows updated", "the SELECT", "the view", "ratio"], reads)
        + "\n\n"
        + table(["columns", "UPDATE with no view", "with triggers", "ratio", "with `diff`"], writes)
    )


def least_time(con, sql):
    times = []
    for _ in range(RUNS):
        started = time.process_time()
        rows = con.execute(sql).fetchall()
        times.append(time.process_time() - started)
    return min(times), rows


def read_after_update(size, percent):
    with ivm.connect(config={"threads": 1}) as db:
        ends = ", ".join(
            f"(hash(hash(range, '{end}')) % {size // 10})::INT AS {end}" for end in ("src", "dst")
        )
        db.execute(f"CREATE TABLE e AS SELECT {ends} FROM range({size})").create_view("v", TRIANGLES)
        db.duckdb.execute(f"UPDATE e SET dst = dst + 1 WHERE rowid < {size * percent / 100}")
        (select, expected), (view, found) = (least_time(db.duckdb, sql) for sql in (TRIANGLES, "FROM v"))
    agree("the triangles", select=expected, view=found)
    return [f"{percent}%", duration(select), duration(view), ratio(view / select)]


def wide_update(size, columns):
    def seconds(capture):
        with ivm.connect(config={"threads": 1}) as db:
            others = "".join(f", range::INT AS c{number}" for number in range(2, columns))
            db.execute(f"CREATE TABLE e AS SELECT range AS src, range + 1 AS dst{others} FROM range({size})")
            if capture:
                db.create_view("v", TRIANGLES, capture=capture)
            return least_time(db.duckdb, "UPDATE e SET c2 = c2 + 1")[0]

    plain, triggers, diff = map(seconds, (None, "triggers", "diff"))
    return [columns, duration(plain), duration(triggers), ratio(triggers / plain), duration(diff)]
