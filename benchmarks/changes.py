"""One change, with the count after each, against the native scan and DuckDB's delta query."""

from benchmarks.contenders import NativeScan, duckdb_deltas, duckdb_tables, loaded
from benchmarks.harness import agree, duration, geometric_mean, ratio, table, take_turns
from benchmarks.workloads import SKEWED

DELTA_QUERIES = 200


def run(bench):
    times = {workload.name: measure(workload, bench) for workload in bench.workloads()}
    rows = [
        [
            name,
            *map(duration, (t["apply"], t["insert"], t["native scan"])),
            ratio(t["native scan"] / t["apply"]),
            duration(t["delta query"]),
            ratio(t["delta query"] / t["apply"]),
        ]
        for name, t in times.items()
    ]
    scan, delta = (
        ratio(geometric_mean(t[other] / t["apply"] for name, t in times.items() if name in SKEWED))
        for other in ("native scan", "delta query")
    )
    rows.append(["**geometric mean, real graphs and Zipf**", "", "", "", f"**{scan}**", "", f"**{delta}**"])
    draw(bench, times)
    header = [
        "workload",
        "`apply`",
        "`insert`, `delete`",
        "native scan",
        "÷ `apply`",
        "delta query",
        "÷ `apply`",
    ]
    return table(header, rows)


def measure(workload, bench):
    batched, single, scan = loaded(workload), loaded(workload), NativeScan(workload)
    start, streams = batched.count, (workload.changes, workload.undo)
    times, counts = take_turns(
        {
            "apply": (lambda stream: batched.apply(*stream), streams),
            "insert": (one_by_one, [calls(single, stream) for stream in streams]),
            "native scan": (scan.apply, [scan.prepare(stream) for stream in streams]),
        }
    )
    agree(workload.name, apply=counts["apply"], insert=counts["insert"], scan=start + counts["native scan"])
    sample = workload.changes[:, : bench.size(DELTA_QUERIES)]
    with duckdb_tables(workload.tuples) as connection:
        delta, moved = duckdb_deltas(connection, sample)
    agree(workload.name, apply=counts["apply"][: len(moved)], delta=start + moved)
    return {name: seconds / workload.changes.shape[1] for name, seconds in times.items()} | {
        "delta query": delta
    }


def calls(counter, stream):
    insert, delete = counter.insert, counter.delete
    return [(insert if w > 0 else delete, "ABCD"[r], u, v) for r, u, v, w in stream.T.tolist()]


def one_by_one(stream):
    return [change(relation, left, right) for change, relation, left, right in stream]


def draw(bench, times):
    with bench.plot("changes") as axes:
        labels = {"apply": "heavy_light", "native scan": "native scan", "delta query": "DuckDB delta query"}
        for (contender, label), marker in zip(labels.items(), "osD", strict=True):
            axes.plot([t[contender] * 1e6 for t in times.values()], list(times), marker, label=label)
        axes.set(xscale="log", xlabel="µs a change")
        axes.invert_yaxis()
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
