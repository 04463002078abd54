"""Memory for each tuple, and ten times the tuples."""

import ctypes
import os
import re
from pathlib import Path

import numpy as np

from benchmarks.contenders import NativeScan, loaded
from benchmarks.harness import agree, best_of, duration, figure, ratio, table, take_turns
from benchmarks.workloads import NAMES, Workload, generated


def run(bench):
    rows = []
    for workload in [
        *bench.workloads(*(n for n in NAMES if n != "hubs")),
        unique_keys(bench.size(1_000_000)),
    ]:
        counter, size = footprint(workload)
        reserved = int(re.search(r"tables +([\d,]+) bytes", counter.explain())[1].replace(",", ""))
        tables = reserved // 2  # the short cells; the pages that large counts touch are left to the tuples
        rows.append([workload.name, figure((size - tables) / workload.tuples.shape[1]), megabytes(tables)])
        del counter
    scaled = [tenfold(name, bench) for name in ("Zipf", "uniform")]
    return "\n\n".join(
        [
            table(["workload", "bytes a tuple, without the tables", "tables"], rows),
            table(["1M → 10M tuples", "a change", "memory", "`load`"], scaled),
        ]
    )


def unique_keys(size):
    """The worst case: no two tuples share a key."""
    keys = np.arange(size)
    return Workload("every key once", np.array([keys % 4, keys, keys]), np.empty((4, 0), dtype=np.int64))


def resident():
    """The bytes that the process holds, once the C library has returned what is free."""
    ctypes.CDLL(None).malloc_trim(0)
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def footprint(workload):
    """A counter that has been loaded and changed, and what that added to the process."""
    before = resident()
    counter = loaded(workload)
    counter.apply(*workload.changes)
    counter.apply(*workload.undo)
    return counter, resident() - before


def tenfold(name, bench):
    contenders, sizes, loads = {}, [], []
    for tuples in (1_000_000, 10_000_000):
        workload = generated(name, bench.size(tuples), bench.size(20_000))
        loads.append(best_of(3, loaded, workload, budget=5)[0])
        counter, size = footprint(workload)
        sizes.append(size)
        contenders[tuples] = (lambda stream, c=counter: c.apply(*stream), (workload.changes, workload.undo))
        sample, scan, start = workload.changes[:, :1000], NativeScan(workload), counter.count
        agree(name, kernel=counter.apply(*sample), scan=start + scan.apply(scan.prepare(sample)))
        counter.apply(*workload.undo[:, -1000:])
    changes = [seconds / bench.size(20_000) for seconds in take_turns(contenders)[0].values()]
    return [name] + [
        f"{show(small)} → {show(large)} ({ratio(large / small)})"
        for show, (small, large) in ((duration, changes), (megabytes, sizes), (duration, loads))
    ]


def megabytes(size):
    return f"{size / 1e6:,.0f} MB"
