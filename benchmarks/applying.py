"""`db.apply` against the bare counter, and what following a long table of changes costs."""

import tempfile
from pathlib import Path

import numpy as np

import ivm
from benchmarks import workloads
from benchmarks.contenders import QUERY, change_table, create_tables
from benchmarks.harness import agree, duration, figure, ratio, table, timed

KEYS = {
    "consecutive integers": "i",
    "every other integer": "2 * i",
    "timestamps": "make_timestamp(1000 * i + (hash(i) % 1000)::BIGINT)",
}
FEW = 10


def run(bench):
    [work] = list(bench.workloads("as-caida")) or bench.workloads("Zipf")
    size = bench.size(1_000_000)
    work = workloads.Workload(work.name, *workloads.hold_out(work.tuples, size // 10))
    header = [f"keys of {size:,} applied rows", f"following {FEW} more", "the record, bytes a row"]
    return traced(work) + "\n\n" + table(header, [[name, *followed(key, size)] for name, key in KEYS.items()])


def traced(work):
    stream = np.hstack([work.changes, work.undo] * 5)
    changes = change_table(stream)
    counter = ivm.LayeredCounter()
    counter.load(*work.tuples)
    times = []
    with ivm.connect() as db:
        create_tables(db.duckdb, work.tuples)
        db.create_view("cycles", QUERY)
        for _ in range(3):  # in turns, so that a busy machine slows both alike
            bare, counts = timed(counter.apply, *stream)
            whole, trace = timed(lambda: db.apply(changes, trace="cycles"))
            agree(work.name, counter=counts, view=trace.column(0).to_numpy())
            times.append((bare, whole))
    bare, whole = np.min(times, axis=0)
    return table(
        [f"{len(changes):,} changes of {work.name}", "time", "against the counter"],
        [
            ["`LayeredCounter.apply`", duration(bare), ""],
            ["`db.apply` with `trace`", duration(whole), ratio(whole / bare)],
        ],
    )


def followed(key, size):
    rows = f"SELECT {key} AS seq, i AS src, i AS dst FROM range(?, ?) t(i)"
    with tempfile.TemporaryDirectory() as folder, ivm.connect(Path(folder) / "feed.duckdb") as db:
        db.execute("CREATE TABLE edges(src INT, dst INT)")
        db.execute(f"CREATE TABLE feed AS {rows}", [0, size])
        first = db.follow("feed", "seq", "edges")
        db.execute(f"INSERT INTO feed {rows}", [size, size + FEW])
        seconds, more = timed(db.follow, "feed", "seq", "edges")
        agree(key, applied=[first, more], inserted=[size, FEW])
        [(ranges,)] = db.execute("CHECKPOINT; SELECT ranges FROM _ivm.followed").fetchall()
        [(count, blocks)] = db.execute(f"""
            SELECT (SELECT count(*) FROM _ivm.{ranges}), count(DISTINCT block_id)
            FROM pragma_storage_info('_ivm.{ranges}') WHERE block_id >= 0""").fetchall()
        [(block_size,)] = db.execute("SELECT block_size FROM pragma_database_size()").fetchall()
    return duration(seconds), "one range in all" if count == 1 else figure(blocks * block_size / size)
