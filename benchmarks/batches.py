"""A batch of any size: the way that the counter chooses, against going tuple by tuple and recounting."""

import math
from functools import partial
from unittest import mock

import numpy as np

from benchmarks.harness import agree, duration, ratio, table, take_turns
from ivm.counting import heavy_light
from ivm.counting.protocol import Settings, Shape

WAYS = {
    "tuple by tuple": heavy_light.Tuning(recount=False, product=False),
    "recount": heavy_light.Tuning(recount=True),
    "chosen": heavy_light.Tuning(),
}
SHARES = (0.001, 0.01, 0.03, 0.1, 0.2, 0.5)
HUBS = 128


def run(bench):
    return f"{scattered(bench)}\n\n{concentrated(bench)}"


def scattered(bench):
    curves = {}
    for workload in bench.workloads("as-caida", "Wiki-Vote", "dense", "uniform"):
        sizes = [int(share * workload.tuples.shape[1]) for share in SHARES]
        curves[workload.name] = sizes, measure(workload, [workload.tuples[:, :size] for size in sizes])
    with bench.plot("batches", ncols=len(curves), sharey=True, squeeze=False) as [panels]:
        for axes, (name, (sizes, times)) in zip(panels, curves.items(), strict=True):
            for way, style in zip(WAYS, ("--", ":", "o"), strict=True):
                axes.loglog(sizes, times[way], style, label=way)
            axes.set(title=name, xlabel="changes in the batch")
        panels[0].set(ylabel="seconds")
        panels[0].legend(frameon=False)
    rows = []
    for name, (_, times) in curves.items():
        worst = max(
            chosen / min(tuples, recount) for tuples, recount, chosen in zip(*times.values(), strict=True)
        )
        rows.append([name, *map(duration, times["chosen"]), ratio(worst)])
    return table(["workload", *(f"{share:.1%}" for share in SHARES), "worst ÷ the better way"], rows)


def concentrated(bench):
    rows = []
    for workload in bench.workloads("as-caida", "Wiki-Vote", "Zipf", "dense"):
        a = workload.tuples[:, workload.tuples[0] == 0]
        batch = a[:, np.isin(a[1], np.argsort(np.bincount(a[1]))[-HUBS:])]
        [tuples], [recount], [chosen] = measure(workload, [batch]).values()
        times = map(duration, (tuples, recount, chosen))
        rows.append([workload.name, f"{batch.shape[1]:,}", *times, ratio(min(tuples, recount) / chosen)])
    return table([f"A's {HUBS} largest keys", "changes", *WAYS, "the better way ÷ chosen"], rows)


def measure(workload, batches):
    """Deletes each batch of tuples and puts it back. Returns, by way, the time of one such call for each."""
    counters, times = {}, {way: [] for way in WAYS}
    for way, tuning in WAYS.items():
        with mock.patch.object(heavy_light, "TUNING", tuning):
            counters[way] = heavy_light.HeavyLight(Shape(), Settings())
        counters[way].absorb(*workload.tuples, np.ones_like(workload.tuples[0]))
    for batch in batches:
        calls = [np.vstack([batch, np.full(batch.shape[1], weight)]).copy() for weight in (-1, 1)]
        contenders = {way: (partial(absorb, counter), calls) for way, counter in counters.items()}
        seconds, counts = take_turns(contenders, passes=6, budget=math.inf)
        agree(workload.name, **{way: (counts[way], counter.count) for way, counter in counters.items()})
        for way in WAYS:
            times[way].append(seconds[way])
    return times


def absorb(counter, changes):
    counter.absorb(*changes)
    return counter.count
