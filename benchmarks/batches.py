"""A batch of any size: the counter's own choice between going tuple by tuple and recounting, against both."""

from unittest import mock

import numpy as np

from benchmarks.harness import agree, duration, ratio, table, timed
from ivm.counting import heavy_light
from ivm.counting.protocol import Settings, Shape

WAYS = {"tuple by tuple": False, "recount": True, "chosen": None}
SHARES = (0.001, 0.01, 0.03, 0.1, 0.2, 0.5)


def run(bench):
    curves = {w.name: measure(w) for w in bench.workloads("as-caida", "Wiki-Vote", "dense", "uniform")}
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


def measure(workload):
    """Each batch deletes a share of the tuples and the next puts it back; the time is their mean."""
    sizes, times, counts = [int(share * workload.tuples.shape[1]) for share in SHARES], {}, {}
    for way, recount in WAYS.items():
        with mock.patch.object(heavy_light, "TUNING", heavy_light.Tuning(recount=recount)):
            counter = heavy_light.HeavyLight(Shape(), Settings())
        counter.absorb(*workload.tuples, np.ones_like(workload.tuples[0]))
        times[way], counts[way] = [], []
        for size in sizes:
            seconds = 0
            for weight in (-1, 1):
                seconds += timed(counter.absorb, *workload.tuples[:, :size], np.full(size, weight))[0]
                counts[way].append(counter.count)
            times[way].append(seconds / 2)
    agree(workload.name, **counts)
    return sizes, times
