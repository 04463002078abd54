"""What every section uses: its settings, timers, the check that contenders agree, tables and plots."""

import statistics
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import workloads


@dataclass(frozen=True)
class Bench:
    data: Path | None
    #: Where plots go; None if this run writes nothing.
    plots: Path | None
    quick: bool

    def size(self, full):
        """A number of tuples or repeats, cut down in a quick run."""
        return max(full // 20, 1) if self.quick else full

    def workloads(self, *names):
        """The named workloads, or all of them, one at a time. Says which it skips."""
        for name in names or workloads.NAMES:
            if name not in workloads.FILES:
                yield workloads.generated(name, self.size(1_000_000), self.size(20_000))
            elif self.data and (path := self.data / workloads.FILES[name]).exists():
                yield workloads.from_graph(name, workloads.read_graph(path), self.size(20_000))
            else:
                print(f"skipping {name}: {workloads.FILES[name]} is absent", file=sys.stderr)

    @contextmanager
    def plot(self, name, **subplots):
        """Matplotlib axes, saved as plots/NAME.svg beside the page."""
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        with rc_context({"svg.hashsalt": name, "svg.fonttype": "none", "font.size": 9}):
            figure = Figure(figsize=(8, 3.2), layout="constrained")
            yield figure.subplots(**subplots)
            if self.plots:
                self.plots.mkdir(exist_ok=True)
                figure.savefig(self.plots / f"{name}.svg", metadata={"Date": None})


def timed(function, *arguments):
    """The seconds that a call takes, and its result."""
    started = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - started, result


def best_of(repeats, function, *arguments, budget=2.0):
    """The fastest of several calls, and the result. Stops repeating once `budget` seconds are spent."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        seconds, result = timed(function, *arguments)
        times.append(seconds)
    return min(times), result


def take_turns(contenders, passes=9, budget=2.0):
    """Plays a stream of changes forth and back, a pass for each contender in turn.

    `contenders` maps a name to (function, (changes, undo)). Returns the median seconds of a pass and the
    result of the first pass, each by name. A contender drops out once it has used `budget` seconds.
    """
    times, results = {name: [] for name in contenders}, {}
    for turn in range(passes):
        for name, (function, streams) in contenders.items():
            if sum(times[name]) < budget:
                seconds, result = timed(function, streams[turn % 2])
                times[name].append(seconds)
                results.setdefault(name, result)
    return {name: statistics.median(seconds) for name, seconds in times.items()}, results


def agree(what, **results):
    """Stops the benchmark unless all gave the same count, or array of counts. None means unfinished."""
    finished = {name: result for name, result in results.items() if result is not None}
    first, *others = finished.values()
    if not others or not all(np.array_equal(first, other) for other in others):
        raise AssertionError(f"the contenders do not agree on {what}: {results}")


def geometric_mean(values):
    return statistics.geometric_mean(values)


def table(header, rows):
    """Markdown, with every column but the first aligned right."""
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def figure(value):
    """A number to about three digits.

    >>> figure(0.5123), figure(5.123), figure(51.23), figure(5123.4)
    ('0.51', '5.1', '51', '5,123')
    """
    return f"{value:,.{0 if value >= 9.95 else 1 if value >= 1.995 else 2}f}"


def duration(seconds):
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{figure(seconds * scale)} {unit}"


def ratio(value):
    return f"{figure(value)}×"
