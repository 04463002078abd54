"""Growing from empty and shrinking back, one call a tuple: the work and the time of each single change."""

import gc
import re
import time

import numpy as np

from benchmarks.contenders import loaded
from benchmarks.harness import agree, duration, figure, table
from ivm.counters import LayeredCounter

PERCENTILES = (50, 99, 99.9, 100)


def run(bench):
    gc.disable()
    runs = {workload.name: measure(workload) for workload in bench.workloads("Zipf", "dense", "uniform")}
    with bench.plot("stalls", ncols=len(runs), sharey=True, squeeze=False) as [panels]:
        for axes, (name, (_, work, starts, bounds)) in zip(panels, runs.items(), strict=True):
            axes.semilogy(starts / 1e6, bounds, label="bound in EXPLAIN")
            axes.semilogy(starts / 1e6, np.maximum.reduceat(work, starts), label="largest work of a change")
            axes.set(title=name, xlabel="million changes")
        panels[0].set(ylabel="steps")
        panels[0].legend(frameon=False)
    rows = []
    for name, (seconds, work, starts, bounds) in runs.items():
        worst = (np.maximum.reduceat(work, starts) / bounds).max()
        rows.append(
            [f"{name}, work", *(f"{w:,.0f}" for w in np.percentile(work, PERCENTILES)), figure(worst)]
        )
        rows.append([f"{name}, time", *map(duration, np.percentile(seconds, PERCENTILES)), ""])
    return table(["one change", "p50", "p99", "p99.9", "maximum", "largest work ÷ bound"], rows)


def measure(workload):
    """Each change's seconds and work; and where each stretch of changes starts, with its bound."""
    counter, size = LayeredCounter(), workload.tuples.shape[1]
    cuts = np.unique(np.r_[0, np.geomspace(1, size, 400).astype(int)[:-1], size])
    shuffled = workload.tuples[:, np.random.default_rng(3).permutation(size)]
    nanoseconds, work, starts, bounds = [], [0], [], []
    for change, tuples, ends in (
        (counter.insert, workload.tuples, cuts),
        (counter.delete, shuffled, size - cuts[::-1]),
    ):
        for stretch in np.split(tuples, ends[1:-1], axis=1):
            starts.append(len(nanoseconds))
            bounds.append(int(re.search(r"= ([\d,]+) steps", counter.explain())[1].replace(",", "")))
            for relation, left, right in stretch.T.tolist():
                started = time.perf_counter_ns()
                change(relation, left, right)
                nanoseconds.append(time.perf_counter_ns() - started)
                work.append(counter.work)
        agree(workload.name, grown=counter.count, expected=loaded(workload).count if ends is cuts else 0)
    return np.array(nanoseconds) / 1e9, np.diff(work), np.array(starts), np.array(bounds)
