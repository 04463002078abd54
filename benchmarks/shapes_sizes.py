"""How a refresh by SQL grows with the view and with the batch."""

import statistics

import ivm
from benchmarks.harness import agree, duration, ratio, table, timed

SELECT = "SELECT payer, max(paid) AS last FROM payments GROUP BY payer"
REPEATS, BATCHES = 25, 3


def run(bench):
    size = bench.size(10_000_000)
    rows = [measure(size, groups) for groups in (size // 10_000, size // 100, size // 2)]
    header = [
        "groups",
        "the SELECT",
        "refresh after 100 inserts",
        "after 100 deletes",
        "after a third more rows",
    ]
    return table(header, rows)


def measure(size, groups):
    def payments(first, count):
        return f"SELECT hash(range) % {groups} AS payer, range AS paid FROM range({first}, {first + count})"

    def after(change):
        db.execute(change)
        return timed(view.refresh)[0]

    def plain_step():
        db.duckdb.execute("INSERT INTO plain VALUES (1)")
        db.duckdb.execute("SELECT x FROM plain LIMIT 1").fetchall()

    with ivm.connect() as db:
        db.execute("SET enable_progress_bar = false; CREATE TABLE plain(x INT)")
        db.execute(f"CREATE TABLE payments AS {payments(0, size)}")
        view, inserts, deletes, steps = db.create_view("v", SELECT), [], [], []
        for turn in range(REPEATS):
            inserts.append(after(f"INSERT INTO payments {payments(size + 100 * turn, 100)}"))
            steps.append(statistics.median(timed(plain_step)[0] for _ in range(5)))
        for turn in reversed(range(REPEATS)):
            deletes.append(after(f"DELETE FROM payments WHERE paid >= {size + 100 * turn}"))
        insert, delete, step = map(statistics.median, (inserts, deletes, steps))
        batches = []
        for _ in range(BATCHES):
            db.execute(f"DELETE FROM payments WHERE paid >= {size}; DROP TABLE IF EXISTS expected")
            view.refresh()
            db.duckdb.execute(f"INSERT INTO payments {payments(size, size // 3)}")
            large = timed(view.refresh)[0]
            batches.append((large, timed(db.duckdb.execute, f"CREATE TABLE expected AS {SELECT}")[0]))
        large, whole = map(statistics.median, zip(*batches, strict=True))
        totals = "SELECT count(*), sum(hash(payer, last)) FROM"
        agree("the view", **{name: db.execute(f"{totals} {name}").fetchone() for name in ("v", "expected")})
    small = [f"{duration(seconds)} ({seconds / step:.0f} P)" for seconds in (insert, delete)]
    return [f"{groups:,}", duration(whole), *small, f"{duration(large)} ({ratio(large / whole)} the SELECT)"]
