"""The command line from start to exit, against a Python one-liner that only fetches the same file's rows."""

import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import agree, duration, ratio, table

IVM = [sys.executable, "-m", "ivm"]
FETCH = "import duckdb, sys; duckdb.read_csv(sys.argv[1], sep=sys.argv[2]).fetchall()"
CHANGES, MESSAGES, ANSWERS = "as-733-changes.csv.gz", "CollegeMsg.txt.gz", "sx-mathoverflow.txt.gz"
WEEK = ["--time", "3", "--window", "7d", "--trace"]
CASES = [(CHANGES, ",", ["--trace"]), (ANSWERS, " ", []), (MESSAGES, " ", WEEK)]

# Each key is used twice and never again, so whatever is not forgotten shows.
ENDLESS = "import sys; sys.stdout.writelines(f'k{i} k{i + 1} {i}\\n' for i in range(int(sys.argv[1])))"


def run(bench):
    rows = []
    for name, separator, options in CASES:
        if not bench.data or not (path := bench.data / name).exists():
            print(f"skipping {name}: it is absent", file=sys.stderr)
            continue
        commands = [*IVM, "count", path, *options], [sys.executable, "-c", FETCH, path, separator]
        turns = range(1 if bench.quick else 5)  # so that a busy machine slows both alike
        ours, theirs = zip(*([process(each) for each in commands] for _ in turns), strict=True)
        if name == CHANGES:
            check_days(ours[0][2].split(), bench.data / "as-733-counts.csv")
        best, fetch = min(ours)[0], min(theirs)[0]
        rows.append([f"`{' '.join([name, *options])}`", duration(best), duration(fetch), ratio(best / fetch)])
    sizes = [bench.size(500_000), bench.size(5_000_000)]
    peaks = [f"{windowed_peak(size) / 2**20:.0f} MiB for {size:,} rows" for size in sizes]
    return (
        table(["`ivm count`", "time", "only fetching the rows", "ratio"], rows)
        + f"\n\nPeak memory of a 1,000-row window over a pipe of ever new text keys: {', '.join(peaks)}."
    )


def process(command, stdin=subprocess.DEVNULL):
    """The seconds from start to exit, the peak memory in bytes, and the output."""
    with tempfile.TemporaryFile() as output:
        started = time.perf_counter()
        child = subprocess.Popen(command, stdin=stdin, stdout=output)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            raise subprocess.CalledProcessError(child.returncode, command)
        output.seek(0)
        return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), output.read()


def check_days(trace, counts: Path):
    days = list(csv.DictReader(counts.read_text().splitlines()))
    agree(
        "as-733 after each day",
        ivm=[int(trace[int(day["last_seq"]) - 1]) for day in days],
        known=[int(day["four_cycles"]) for day in days],
    )


def windowed_peak(rows):
    with subprocess.Popen([sys.executable, "-c", ENDLESS, str(rows)], stdout=subprocess.PIPE) as writer:
        options = ["--columns", "1,2", "--time", "3", "--window", "1000"]
        return process([*IVM, "count", "-", *options], writer.stdout)[1]
