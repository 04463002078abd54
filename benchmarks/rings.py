"""`RingFinder.apply` and `find` on streams in order of time, against a plain depth-first search."""

import gzip
import sys
import time
from typing import NamedTuple

import numpy as np

from benchmarks.harness import agree, duration, figure, geometric_mean, ratio, table
from benchmarks.native import arguments, compiled, least_cpu
from ivm import RingFinder

DAY = 86_400
FILES = {
    "mathoverflow": "sx-mathoverflow.txt.gz",
    "CollegeMsg": "CollegeMsg.txt.gz",
    "AMLSim": "amlsim-transactions.csv.gz",
}
WINDOWS = [
    ("mathoverflow", "1 day", DAY),
    ("mathoverflow", "7 days", 7 * DAY),
    ("CollegeMsg", "1 day", DAY),
    ("CollegeMsg", "7 days", 7 * DAY),
    ("AMLSim", "all", 200),
]
LENGTHS = (4, 5, 6)
#: From this many seconds an edge for the plain search, a case is hard.
HARD = 2e-6
SINGLE_CALLS = 3000


class Case(NamedTuple):
    name: str
    rings: int
    #: Seconds an edge.
    plain: float
    apply: float
    find: float


def run(bench):
    cases = [
        measure(f"{name}, {window}, length {length}", stream, within, length)
        for name, window, within in WINDOWS
        if (stream := read_stream(bench, name)) is not None
        for length in LENGTHS
    ]
    rows = [
        [
            case.name,
            f"{case.rings:,}",
            *map(duration, (case.plain, case.apply)),
            ratio(case.plain / case.apply),
            duration(case.find),
            ratio(case.plain / case.find),
        ]
        for case in cases
    ]
    if hard := [case for case in cases if case.plain >= HARD]:
        counting = ratio(geometric_mean(case.plain / case.apply for case in hard))
        listing = ratio(geometric_mean(case.plain / case.find for case in hard))
        title = f"**geometric mean of the {len(hard)} where plain takes {figure(HARD * 1e6)} µs or more**"
        rows.append([title, "", "", "", f"**{counting}**", "", f"**{listing}**"])
    header = ["stream", "rings", "plain", "`apply`", "plain ÷ `apply`", "`find`", "plain ÷ `find`"]
    stream = read_stream(bench, "mathoverflow")
    return table(header, rows) + ("" if stream is None else "\n\n" + single_calls(stream))


def single_calls(stream):
    finder, edges = RingFinder(within=7 * DAY), stream[:, -SINGLE_CALLS:].T.tolist()
    finder.load(*stream[:, :-SINGLE_CALLS])
    asking = making = 0.0
    for edge in edges:
        started = time.thread_time()
        listed = finder.closes(*edge)
        between = time.thread_time()
        counts = finder.apply(*([value] for value in edge))
        asking, making = asking + between - started, making + time.thread_time() - between
        agree("one edge", closes=sum(listed["diff"].to_pylist()), apply=counts.sum())
    return (
        f"One edge a call from Python, for the last {len(edges):,} of mathoverflow, lengths 3 to 6 within 7 "
        f"days: `closes` takes {duration(asking / len(edges))} and `apply` {duration(making / len(edges))}."
    )


def read_stream(bench, name):
    """Rows of source, target and time, in order of time. None if the file is absent."""
    if not bench.data or not (path := bench.data / FILES[name]).exists():
        print(f"skipping {name}: {FILES[name]} is absent", file=sys.stderr)
        return None
    layout = {"delimiter": ",", "skiprows": 1, "usecols": (0, 1, 3)} if name == "AMLSim" else {}
    with gzip.open(path, "rt") as lines:
        rows = np.loadtxt(lines, dtype=np.int64, **layout)
    return np.ascontiguousarray(rows[np.argsort(rows[:, 2], kind="stable")][: bench.size(len(rows))].T)


def plain_search(stream, within, length):
    """A function that counts the rings that each edge closes. Keys become dense ids here, outside of it."""
    keys, ids = np.unique(stream[:2], return_inverse=True)
    columns = np.vstack([ids.reshape(2, -1), stream[2] - stream[2, 0]]).astype(np.int32)
    library, size = compiled("plain_search"), stream.shape[1]

    def count():
        closed = np.empty(size, dtype=np.int64)
        library.plain_search(*arguments(length, len(keys), size, *columns, within, closed))
        return closed

    return count


def measure(name, stream, within, length):
    def find():
        """Takes the rings in pieces, since the largest case has gigabytes of them."""
        listed = []
        RingFinder(length, length, within).find(
            *stream, into=lambda piece: listed.append(piece["diff"].sum())
        )
        return sum(part.as_py() for part in listed)

    times, results = least_cpu(
        {
            "plain": plain_search(stream, within, length),
            "apply": lambda: RingFinder(length, length, within).apply(*stream)[:, 0],
            "find": find,
        }
    )
    agree(name, plain=results["plain"], apply=results["apply"])
    agree(name, plain=results["plain"].sum(), find=results["find"])
    return Case(name, results["find"], *(seconds / stream.shape[1] for seconds in times.values()))
