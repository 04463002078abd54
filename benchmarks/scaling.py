"""A sharded `LayeredCounter`: timed on local workers, counted on larger grids, and projected."""

import logging
import os
import time
from contextlib import contextmanager
from dataclasses import dataclass

from distributed import Client, LocalCluster

import ivm
from benchmarks import workloads
from benchmarks.harness import agree, duration, figure, ratio, table, timed

SIDES = (1, 2, 4, 8)
SMALL_BATCH = 1_000
#: The network of the projection: 10 Gbit/s at the coordinator.
BYTES_A_SECOND = 1.25e9


@dataclass
class Timed:
    """Seconds, and the counts that the changes gave."""

    load: float
    change: float
    #: This process's CPU time, which other programs disturb less.
    change_cpu: float
    change_in_small_batch: float
    single: float
    counts: object


@dataclass
class Counted:
    side: int
    #: Of the fullest or busiest shard.
    tuples: int
    memory: int
    work: float
    #: For each change.
    sent: float
    routing: float
    #: The coordinator's CPU time for a call to one shard, with next to nothing in it.
    call: float


def run(bench):
    [work] = list(bench.workloads("mathoverflow")) or bench.workloads("Zipf")
    work = workloads.Workload(work.name, *workloads.hold_out(work.tuples, bench.size(200_000)))
    embedded = ivm.LayeredCounter()
    timings = {"embedded": time_counter(embedded, work)}
    for workers, grids in {1: ["1x1"], 2: ["1x2", "2x2"]}.items():
        with local_client(workers) as client:
            for grid in grids:
                counter = ivm.LayeredCounter(cluster=client, shards=grid)
                timings[f"{workers} worker{'s' * (workers > 1)}, {grid}"] = time_counter(counter, work)
            del counter
            if workers == 2:
                counted = [count_grid(client, side, work, timings["embedded"]) for side in SIDES]
    agree(work.name, **{name: timing.counts for name, timing in timings.items()})
    return "\n\n".join(
        [
            f"{work.name}: {work.tuples.shape[1]:,} tuples, then {work.changes.shape[1]:,} mixed changes. "
            f"The machine's load average was {os.getloadavg()[1]:.1f}, on {os.cpu_count()} cores.",
            "### Measured",
            measured_table(timings),
            "### Counted",
            counted_table(counted, work),
            "### Projected",
            projected_table(counted, timings["embedded"], timings["1 worker, 1x1"].single),
        ]
    )


@contextmanager
def local_client(workers):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        Client(cluster, direct_to_workers=True) as client,
    ):
        # The workers' imports are no part of any figure.
        ivm.LayeredCounter(cluster=client).load([0, 1], [1, 2], [2, 3])
        yield client


def time_counter(counter, work):
    size = work.changes.shape[1]
    load, _ = timed(counter.load, *work.tuples)
    whole, counts = timed(counter.apply, *work.changes)
    cpu = process_time(counter.apply, *work.undo)
    batches = [work.changes[:, start : start + SMALL_BATCH] for start in range(0, size // 10, SMALL_BATCH)]
    small = sum(timed(counter.apply, *batch)[0] for batch in batches) / len(batches) / SMALL_BATCH
    singles = sorted(timed(counter.insert, *row)[0] for row in work.tuples[:, :101].T.tolist())
    return Timed(load, whole / size, cpu / size, small, singles[len(singles) // 2], counts)


def count_grid(client, side, work, embedded):
    """All shards run on the local workers. What is counted does not depend on how many those are."""
    counter, size = ivm.LayeredCounter(cluster=client, shards=f"{side}x{side}"), work.changes.shape[1]
    counter.load(*work.tuples)
    spread = counter._counter._spread
    loaded, traffic, started = list(spread.shards.reports), spread.traffic, time.thread_time()
    counts = counter.apply(*work.changes)
    routing = time.thread_time() - started
    agree(f"{side}x{side}", sharded=counts, embedded=embedded.counts)
    busiest = max(
        after.work - before.work for before, after in zip(loaded, spread.shards.reports, strict=True)
    )
    sent = spread.traffic.bytes - traffic.bytes
    call = min(process_time(counter.apply, *work.changes[:3, :500], [0] * 500) for _ in range(5)) / side**2
    tuples, memory = max(report.tuples for report in loaded), max(report.memory for report in loaded)
    return Counted(side, tuples, memory, busiest / size, sent / size, routing / size, call)


def process_time(function, *arguments):
    started = time.process_time()
    function(*arguments)
    return time.process_time() - started


def measured_table(timings):
    header = ["counter", "load", "a change, in one batch", f"in batches of {SMALL_BATCH:,}", "alone"]
    return table(
        header,
        [
            [name, *map(duration, (t.load, t.change, t.change_in_small_batch, t.single))]
            for name, t in timings.items()
        ],
    )


def counted_table(counted, work):
    header = [
        "grid",
        "fullest shard's tuples",
        "its memory",
        "busiest shard's steps a change",
        "bytes a change",
    ]
    return table(
        header,
        [
            [
                f"{c.side}x{c.side}",
                f"{c.tuples / work.tuples.shape[1]:.1%}",
                f"{figure(c.memory / 1e6)} MB",
                figure(c.work),
                figure(c.sent),
            ]
            for c in counted
        ],
    )


def projected_table(counted, embedded, round_trip):
    """Routing, sending and counting follow one another; a step takes as long as in the embedded counter."""
    step, rows = embedded.change_cpu / counted[0].work, []
    for c in counted[1:]:
        shard, coordinator = c.work * step, c.routing + c.sent / BYTES_A_SECOND
        fixed, saved = round_trip + c.call * c.side**2, embedded.change_cpu - shard - coordinator
        rows.append(
            [
                f"{c.side}x{c.side}",
                *map(duration, (shard, coordinator, fixed)),
                ratio(embedded.change_cpu / (shard + coordinator)),
                f"{float(f'{fixed / saved:.2g}'):,.0f} changes" if saved > 0 else "none",
            ]
        )
    header = [
        "grid",
        "a change: shard",
        "coordinator",
        "a batch",
        "speed-up, large batches",
        "break-even batch",
    ]
    return table(header, rows)
