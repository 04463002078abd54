"""The CPU time that one tuple takes in the paper's algorithms, against DuckDB's delta query in the same run.

Set OPENBLAS_NUM_THREADS=1. warm_up is left out: the changes are to all four relations, so it would rebuild
for most of them.
"""

import resource
import sys
import time

import numpy as np

from benchmarks import contenders, workloads
from benchmarks.harness import agree, ratio, table
from benchmarks.paper_families import build
from benchmarks.paper_work import make_counter, path_names, reached

GRAPH = "as20000102.txt"
#: A real graph reaches few of the hard paths, so a family that reaches many is timed too.
FAMILY, FAMILY_SIZE = "high_pairs", 30_000
#: assadi_shah comes first, so that the peak memory of the process is its own.
ALGORITHMS = ("assadi_shah", "hhh", "wedges", "heavy_light")
CHANGES = 40_000
DUCKDB_QUERIES = 1_000


def run(bench):
    if not bench.data or not (bench.data / GRAPH).exists():
        return f"Skipped: {GRAPH} is absent."
    edges = workloads.read_graph(bench.data / GRAPH)
    real = workloads.from_graph(GRAPH, edges[:, : bench.size(edges.shape[1])], bench.size(CHANGES))
    first, changes = (np.array(part).T for part in build(FAMILY, bench.size(FAMILY_SIZE)))
    family = workloads.Workload(FAMILY, np.ascontiguousarray(first[:3]), changes)
    (on_real, real_paths, peak), (on_family, family_paths, _) = (compare(bench, w) for w in (real, family))
    header = [
        f"{name}, {figure}" for name in ("as20000102", FAMILY) for figure in ("mean", "99th percentile")
    ]
    rows = [[f"`{name}`", *map(ratio, on_real[name] + on_family[name])] for name in ALGORITHMS]
    return (
        f"{table(['times as fast as DuckDB', *header], rows)}\n\n"
        f"On as20000102 `assadi_shah` took the process to {peak / 1e6:,.0f} MB. "
        f"Hard paths reached there: {path_names(real_paths)}.\nOn {FAMILY}: {path_names(family_paths)}."
    )


def compare(bench, workload):
    """The ratios by algorithm; and of assadi_shah, the hard paths that were timed and the peak memory."""
    sample = workload.changes[
        :3, :: max(1, workload.changes.shape[1] // bench.size(DUCKDB_QUERIES))
    ].T.tolist()
    inserts = np.vstack([workload.tuples, np.ones_like(workload.tuples[0])])
    seconds, counts, answers = {}, {}, {}
    for algorithm in ALGORITHMS:
        counter = make_counter(algorithm)
        if workload.name == FAMILY:
            # Its classes are made for the thresholds that a load sets.
            counter.absorb(*inserts)
        else:
            counter.apply(*inserts)
        agree(workload.name, counter=counter.count, scipy=contenders.scipy_count(workload.tuples))
        answers[algorithm] = [counter.paths(*tuple_) for tuple_ in sample]
        before = reached(counter)
        seconds[algorithm], counts[algorithm] = one_at_a_time(counter.update, workload.changes.T.tolist())
        if algorithm == "assadi_shah":
            paths, peak = reached(counter) - before, peak_bytes()
    agree(workload.name, **counts)

    connection = contenders.duckdb_tables(workload.tuples)
    connection.execute("SET threads = 1")
    duckdb, found = one_at_a_time(
        lambda *tuple_: connection.execute(contenders.delta_query(*tuple_)).fetchall()[0][0], sample
    )
    agree(workload.name, duckdb=found, **answers)
    ratios = {
        name: [duckdb.mean() / each.mean(), duckdb.mean() / np.percentile(each, 99)]
        for name, each in seconds.items()
    }
    return ratios, paths, peak


def one_at_a_time(function, calls):
    """The CPU seconds that each call takes, one reading of the clock included, and its result."""
    seconds, results = [], []
    for arguments in calls:
        started = time.process_time()
        results.append(function(*arguments))
        seconds.append(time.process_time() - started)
    return np.array(seconds), np.array(results)


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
