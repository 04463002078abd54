"""`GraphCounter(per_vertex=True)`: a change against the native scan, and the first counts against SciPy."""

import numpy as np
from scipy import sparse

from benchmarks.contenders import NativeScan
from benchmarks.harness import agree, duration, ratio, table
from benchmarks.native import least_cpu
from benchmarks.workloads import FILES, one_relation
from ivm import GraphCounter


def run(bench):
    header = ["graph", "a change", "list scan, total alone", "÷ scan", "`load`", "SciPy", "SciPy ÷ `load`"]
    return table(header, [measure(workload) for workload in bench.workloads(*FILES)])


def measure(workload):
    graph, scan = one_relation(workload), NativeScan(workload)
    ends = graph.tuples[1:]
    first, loaded = least_cpu({"load": lambda: load(ends), "scipy": lambda: by_products(ends)}, passes=3)
    counter, total = loaded["load"], GraphCounter()
    agree(f"vertices of {workload.name}", kernel=counter.by_vertex()["count"], scipy=loaded["scipy"])

    edges, tuples = (np.hstack([each.changes, each.undo]) for each in (graph, workload))
    prepared = scan.prepare(tuples)
    times, counts = least_cpu(
        {"ours": lambda: counter.apply(*edges[1:]), "scan": lambda: scan.apply(prepared)}
    )
    total.load(*ends)
    agree(f"changes of {workload.name}", by_vertex=counts["ours"], heavy_light=total.apply(*edges[1:]))
    agree(f"vertices of {workload.name}", changed=counter.by_vertex()["count"], scipy=loaded["scipy"])
    ours, theirs = times["ours"] / edges.shape[1], times["scan"] / tuples.shape[1]
    return [
        workload.name,
        *map(duration, (ours, theirs)),
        ratio(ours / theirs),
        *map(duration, first.values()),
        ratio(first["scipy"] / first["load"]),
    ]


def load(ends):
    counter = GraphCounter(per_vertex=True)
    counter.load(*ends)
    return counter


def by_products(ends):
    """For each vertex that has any, in order: the pairs of wedges from it to one other vertex."""
    half = sparse.csr_array((np.ones(ends.shape[1], np.int64), ends), shape=(ends.max() + 1,) * 2)
    whole = half + half.T
    wedges, degrees = whole @ whole, whole.sum(axis=1)
    wedges.data *= wedges.data - 1
    counts = (wedges.sum(axis=1) - degrees * (degrees - 1)) // 2
    return counts[counts > 0]
