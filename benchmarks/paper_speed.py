"""The time that one tuple takes in the paper's algorithms, against DuckDB's delta query in the same run.

warm_up is left out: the changes are to all four relations, so it would rebuild for most of them.
"""

import resource
import sys
import time

import numpy as np

from benchmarks import contenders, workloads
from benchmarks.harness import agree, duration, ratio, table
from ivm.counting.protocol import Settings, Shape
from ivm.counting.registry import make_counter

GRAPH = "as20000102.txt"
#: assadi_shah comes first, so that the peak memory of the process is its own.
ALGORITHMS = ("assadi_shah", "hhh", "wedges", "heavy_light")
CHANGES = 40_000
DUCKDB_CHANGES = 1_000
MEMORY_LIMIT = 2 << 30


def run(bench):
    if not bench.data or not (bench.data / GRAPH).exists():
        return f"Skipped: {GRAPH} is absent."
    edges = workloads.read_graph(bench.data / GRAPH)
    workload = workloads.from_graph(GRAPH, edges[:, : bench.size(edges.shape[1])], bench.size(CHANGES))
    inserts = np.vstack([workload.tuples, np.ones_like(workload.tuples[0])])
    seconds, moves, peaks = {}, {}, []
    for algorithm in ALGORITHMS:
        counter = make_counter(algorithm, Shape(), Settings(memory_limit=MEMORY_LIMIT))
        growing, counts = one_at_a_time(counter, inserts)
        agree(GRAPH, counter=counts[-1], scipy=contenders.scipy_count(workload.tuples))
        mixed, later = one_at_a_time(counter, workload.changes)
        seconds[algorithm], moves[algorithm] = (growing, mixed), later - counts[-1]
        peaks.append(peak_bytes())
    agree(GRAPH, **moves)

    sample = workload.changes[:, : bench.size(DUCKDB_CHANGES)]
    duckdb, moved = contenders.duckdb_deltas(contenders.duckdb_tables(workload.tuples), sample)
    agree(GRAPH, duckdb=moved, counter=moves["assadi_shah"][: len(moved)])

    header = ["", "mean, from empty", "mean, mixed", "99th percentile, mixed", "DuckDB's mean ÷ this, mixed"]
    rows = [
        [
            f"`{algorithm}`",
            *map(duration, (growing.mean(), mixed.mean(), np.percentile(mixed, 99))),
            ratio(duckdb / mixed.mean()),
        ]
        for algorithm, (growing, mixed) in seconds.items()
    ]
    rows.append(["DuckDB's delta query", "", duration(duckdb), "", ""])
    return f"{table(header, rows)}\n\nWith `assadi_shah` the process peaked at {peaks[0] / 1e6:,.0f} MB."


def one_at_a_time(counter, changes):
    """The seconds that each change takes, and the count after it."""
    seconds, counts = [], []
    for change in changes.T.tolist():
        started = time.perf_counter()
        counts.append(counter.update(*change))
        seconds.append(time.perf_counter() - started)
    return np.array(seconds), np.array(counts)


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
