"""Bytes an edge in a finder and in a counter by vertex, at ten times the edges, and `ivm rings` on a pipe."""

import subprocess
import sys

import numpy as np

from benchmarks.harness import agree, duration, figure, table
from benchmarks.memory import resident
from benchmarks.native import least_cpu
from benchmarks.streams import IVM, process
from ivm import GraphCounter, RingFinder

SIZES = (1_000_000, 10_000_000)
#: Rings of three among ever new text keys, so whatever is not forgotten shows.
ENDLESS = (
    "import sys; sys.stdout.writelines("
    "f'k{i} k{i + 1 - 3 * (i % 3 == 2)} {i}\\n' for i in range(int(sys.argv[1])))"
)


def run(bench):
    # A child's peak starts from its parent's size, so these come first.
    peaks = [f"{peak(n) / 2**20:.0f} MiB for {n:,} rows" for n in map(bench.size, (500_000, 5_000_000))]
    cases = [
        ("`RingFinder`, 10 edges a key", uniform(10), finder),
        ("`RingFinder`, Zipf keys", zipf, finder),
        ("`RingFinder` with amounts, 10 edges a key", uniform(10), finder_with_amounts),
        ("`RingFinder`, 1 edge a key", uniform(1), finder),
        ("`RingFinder`, every key once", unique, finder),
        ("`per_vertex=True`, 10 edges a key", uniform(10), counter),
        ("`per_vertex=True`, every key once", unique, counter),
    ]
    rows = []
    for name, keys, fill in cases:
        sizes, times = zip(*(measure(keys(bench.size(size)), fill) for size in SIZES), strict=True)
        rows.append([name, " → ".join(map(figure, sizes)), " → ".join(map(duration, times))])
    return (
        table(["1M → 10M edges", "bytes an edge", "time an edge"], rows)
        + "\n\nPeak memory of `ivm rings` with a 1,000-row window over a pipe of ever new text keys: "
        + f"{', '.join(peaks)}."
    )


def uniform(degree):
    return lambda size: np.random.default_rng(1).integers(size // degree, size=(2, size))


def zipf(size):
    """A key's chance is inverse to its rank."""
    return ((size // 10) ** np.random.default_rng(1).random((2, size))).astype(np.int64)


def unique(size):
    return np.arange(2 * size).reshape(2, -1)


def finder(ends, times, amounts=None):
    """Nothing expires. A ring spans at most 100 rows, so that hubs do not make the search the subject."""
    made = RingFinder(within=100)
    made.apply(*ends, times, amounts)
    return made


def finder_with_amounts(ends, times):
    return finder(ends, times, times % 1000)


def counter(ends, times):
    made = GraphCounter(per_vertex=True)
    made.apply(*ends, np.ones_like(times))
    return made


def measure(ends, fill):
    """What the filled object adds to the process, and the CPU seconds to fill it, both for each edge."""
    times = np.arange(ends.shape[1])
    before = resident()
    seconds, held = least_cpu({"fill": lambda: fill(ends, times)}, passes=1)
    size = resident() - before
    del held
    return size / len(times), seconds["fill"] / len(times)


def peak(rows):
    with subprocess.Popen([sys.executable, "-c", ENDLESS, str(rows)], stdout=subprocess.PIPE) as writer:
        options = ["--columns", "1,2", "--time", "3", "--within", "1000", "--count"]
        _, size, output = process([*IVM, "rings", "-", *options], writer.stdout)
    agree("the rings of a pipe", command=int(output), known=rows // 3)
    return size
