"""The largest work of any one update against m, for every algorithm and for a plain scan.

Steps are counted, not timed. Those inside matrix products are reported apart. A full run takes about
a quarter of an hour.
"""

import sys
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.harness import agree, table
from benchmarks.paper_families import FAMILIES, build, thresholds, with_a_and_c_fixed
from ivm.counting import registry
from ivm.counting.assadi_shah.hard_paths import HardPath
from ivm.counting.assadi_shah.matrices import Matrix
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.protocol import Shape
from ivm.errors import MemoryLimitError

SIZES = (300, 1_000, 3_000, 10_000, 30_000, 100_000)
MEMORY_LIMIT = 2 << 30

#: Each contender's colour and marker.
STYLES = {
    "scan": ("#777777", "x"),
    "wedges": ("#e69f00", "^"),
    "hhh": ("#009e73", "s"),
    "warm_up": ("#56b4e9", "v"),
    "assadi_shah": ("#c0392b", "o"),
    "heavy_light": ("#6a3d9a", "D"),
}

#: An exponent is fitted over this range of m at the top of its line: constant terms flatten the bottom.
FITTED_RANGE = 100
#: A job first appears in hubs near m = 4,000. That line is fitted above the step.
NARROWER = {("hubs", "assadi_shah"): 10}

#: The scan and wedges have no phases, chunks or classes, and are too slow for a whole stream on a loaded
#: graph. They take this many changes from its middle, which can only understate their largest work.
WINDOW = 400


class Scan:
    """A counter without tables: two hops from whichever end has fewer, probing the other end's edges."""

    multiplication_work = 0

    def __init__(self):
        self.count = 0
        self._meter = Meter("scan", 0)
        self._relations = [Matrix(self._meter) for _ in range(4)]

    @property
    def work(self):
        return self._meter.work

    def absorb(self, *columns):
        changes = np.transpose(columns).tolist()
        for relation, left, right, weight in changes:
            self._relations[relation].store(left, right, weight)
        self.count = recount(changes) if changes else 0

    def update(self, relation, left, right, weight):
        a, b, c = (self._relations[(relation + step) % 4] for step in (1, 2, 3))
        self._relations[relation].store(left, right, weight)
        first, last = a.row(right), c.columns.get(left)
        if first and last:
            ways = (first, b.rows, last), (last, b.columns, first)
            costs = [sum(len(middle.get(x, ())) for x in near) for near, middle, _ in ways]
            near, middle, far = ways[costs.index(min(costs))]
            self._meter.steps += len(near) + min(costs)
            self.count += weight * sum(
                ux * xy * far.get(y, 0) for x, ux in near.items() for y, xy in middle.get(x, {}).items()
            )


class Largest(NamedTuple):
    steps: int
    multiplications: int
    #: Both kinds of step in one update.
    work: int
    #: How often the stream, without the load before it, ran each hard path.
    reached: Counter


def run(bench):
    results = {}
    for family in FAMILIES:
        for algorithm in STYLES:
            sizes = SIZES[:3] if bench.quick else SIZES
            results[family, algorithm] = series(algorithm, family, sizes)
            print(family, algorithm, results[family, algorithm], file=sys.stderr, flush=True)
    return report(bench, results)


def make_counter(algorithm, **options):
    if algorithm == "scan":
        return Scan()
    settings = registry.check_settings(algorithm, memory_limit=MEMORY_LIMIT, **options)
    return registry.make_counter(algorithm, Shape(), settings)


def recount(changes):
    """The count after these changes, by SciPy."""
    relation, left, right, weight = np.array(changes).T
    side = max(left.max(), right.max()) + 1
    a, b, c, d = (
        sparse.csr_array((weight[relation == i], (left[relation == i], right[relation == i])), (side, side))
        for i in range(4)
    )
    # Every family has few tuples in D or few vertices, so this order keeps the products small.
    return int((d @ a @ b).multiply(c.T).sum())


def largest_work(algorithm, family, m, **options):
    """Also checks the count, half-way and at the end."""
    first, changes = build(family, m)
    if algorithm == "warm_up":
        first, changes = with_a_and_c_fixed(first, changes)
    elif algorithm in ("scan", "wedges") and first:
        start = (len(changes) - WINDOW) // 2 if len(changes) > WINDOW else 0
        first, changes = first + changes[:start], changes[start : start + WINDOW]
    counter = make_counter(algorithm, **options)
    counter.absorb(*np.array(first, dtype=np.int64).reshape(-1, 4).T)
    steps = multiplications = both = 0
    in_loading = reached(counter)
    for made, change in enumerate(changes, 1):
        work, multiplied = counter.work, counter.multiplication_work
        counter.update(*change)
        multiplied = counter.multiplication_work - multiplied
        steps = max(steps, counter.work - work - multiplied)
        multiplications = max(multiplications, multiplied)
        both = max(both, counter.work - work)
        if made in (len(changes) // 2, len(changes)):
            agree(f"{family}, m = {m}", **{algorithm: counter.count}, scipy=recount(first + changes[:made]))
    return Largest(steps, multiplications, both, reached(counter) - in_loading)


def reached(counter):
    return getattr(counter, "reached", Counter())


def path_names(paths):
    return ", ".join(path.value for path in HardPath if paths[path]) or "none"


def series(algorithm, family, sizes):
    """By m, as far as the tables fit."""
    found = {}
    try:
        for m in sizes:
            found[m] = largest_work(algorithm, family, m)
    except MemoryLimitError:
        pass
    return found


def exponent(found, fitted_range):
    """The slope of a least-squares line through the logarithms."""
    sizes = [m for m in found if m * fitted_range >= max(found)]
    return np.polyfit(np.log(sizes), np.log([found[m].steps for m in sizes]), 1)[0]


def multiple_of_bound(found):
    return max(largest.steps / thresholds(m).high for m, largest in found.items())


def report(bench, results):
    """`results` holds a series for each family and algorithm."""
    with bench.plot("paper_work", nrows=4, ncols=3, sharex=True, sharey=True) as panels:
        draw(panels.ravel(), results)
    names = [f"`{algorithm}`" if algorithm != "scan" else algorithm for algorithm in STYLES]
    exponents = [
        [
            family,
            *(
                f"{exponent(results[family, a], NARROWER.get((family, a), FITTED_RANGE)):z.2f}"
                for a in STYLES
            ),
            f"{exponent(results[family, 'assadi_shah'], np.inf):z.2f}",
            f"{multiple_of_bound(results[family, 'assadi_shah']):.1f}",
        ]
        for family in FAMILIES
    ]
    m = min(max(results[family, "assadi_shah"]) for family in FAMILIES)
    largest = [
        [
            family,
            *(f"{results[family, a][m].steps:,}" if m in results[family, a] else "no room" for a in STYLES),
            f"{results[family, 'assadi_shah'][m].multiplications:,}",
        ]
        for family in FAMILIES
    ]
    paths = [[family, path_names(results[family, "assadi_shah"][m].reached)] for family in FAMILIES]
    return "\n\n".join(
        (
            "![The largest work of one update against m](plots/paper_work.svg)",
            table(
                ["fitted exponent", *names, "`assadi_shah`, all sizes", "its steps ÷ m^(2/3−ε), at most"],
                exponents,
            ),
            table([f"steps at m = {m:,}", *names, "`assadi_shah`, in products"], largest),
            table([f"at m = {m:,}", "hard paths that `assadi_shah` reaches"], paths).replace("---:", "---"),
        )
    )


def draw(panels, results):
    for panel, family in zip(panels, FAMILIES, strict=True):
        for algorithm, (colour, marker) in STYLES.items():
            found = results[family, algorithm]
            steps = [largest.steps for largest in found.values()]
            width = 2 if algorithm == "assadi_shah" else 1
            panel.loglog(list(found), steps, color=colour, marker=marker, ms=3.5, lw=width, label=algorithm)
        multiplied = {m: n for m, (_, n, *_) in results[family, "assadi_shah"].items() if n}
        colour, _ = STYLES["assadi_shah"]
        panel.loglog(
            list(multiplied), list(multiplied.values()), ":", c=colour, label="assadi_shah, in products"
        )
        panel.set_title(family)
        panel.tick_params(labelbottom=True)
        panel.grid(alpha=0.2)
    figure = panels[0].figure
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.set_size_inches(9, 10)
    figure.supxlabel("m, tuples in the four relations")
    figure.supylabel("largest work of one update, in steps")
