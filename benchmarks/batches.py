"""A batch of any size: the way that the counter chooses, against going tuple by tuple and recounting."""

from unittest import mock

import numpy as np

from benchmarks.harness import agree, duration, ratio, table, timed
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
        batch = np.ascontiguousarray(a[:, np.isin(a[1], np.argsort(np.bincount(a[1]))[-HUBS:])])
        [tuples], [recount], [chosen] = measure(workload, [batch]).values()
        times = map(duration, (tuples, recount, chosen))
        rows.append([workload.name, f"{batch.shape[1]:,}", *times, ratio(min(tuples, recount) / chosen)])
    return table([f"A's {HUBS} largest keys", "changes", *WAYS, "the better way ÷ chosen"], rows)


def measure(workload, batches):
    """Deletes each batch of tuples and puts it back. Returns, by way, the mean of the two times for each."""
    times, counts = {}, {}
    for way, tuning in WAYS.items():
        with mock.patch.object(heavy_light, "TUNING", tuning):
            counter = heavy_light.HeavyLight(Shape(), Settings())
        counter.absorb(*workload.tuples, np.ones_like(workload.tuples[0]))
        times[way], counts[way] = [], []
        for batch in batches:
            seconds = 0
            for weight in (-1, 1):
                seconds += timed(counter.absorb, *batch, np.full(batch.shape[1], weight))[0]
                counts[way].append(counter.count)
            times[way].append(seconds / 2)
    agree(workload.name, **counts)
    return times
