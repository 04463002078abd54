"""One change, with the count after each, against the native scan and DuckDB's delta query."""

from unittest import mock

from benchmarks.contenders import NativeScan, duckdb_deltas, duckdb_tables, loaded
from benchmarks.harness import agree, duration, geometric_mean, ratio, table, take_turns
from benchmarks.workloads import SKEWED
from ivm.counting import heavy_light
from ivm.counting.cores import cores

DELTA_QUERIES = 200
#: The numbers of keys for which the scan may keep rows of bits.
CORES = (0, 1024, 2048, 4096)


def run(bench):
    times = {workload.name: measure(workload, bench) for workload in bench.workloads()}
    draw(bench, times)
    ours = {"apply": "`apply`", "insert": "`insert`, `delete`"}
    others = {"lists": "scan of lists", "native scan": "best scan", "delta query": "delta query"}
    tables = [compare("one thread", times, ours, others)]
    if cores() > 1:
        tables.append(compare("two threads", times, {"apply 2": "`apply`"}, {"scan 2": "best scan"}))
    return "\n\n".join(tables)


def compare(title, times, ours, others):
    """A table of times, in which each of the others is also divided by the first of ours."""
    base, rows = next(iter(ours)), []
    for name, t in times.items():
        against = [f"{duration(t[other])} ({ratio(t[other] / t[base])})" for other in others]
        rows.append([name, *(duration(t[own]) for own in ours), *against])
    means = [geometric_mean(t[other] / t[base] for n, t in times.items() if n in SKEWED) for other in others]
    last = [
        "**geometric mean, real graphs and Zipf**",
        *[""] * len(ours),
        *(f"**{ratio(m)}**" for m in means),
    ]
    return table([title, *ours.values(), *others.values()], [*rows, last])


def measure(workload, bench):
    streams, core = (workload.changes, workload.undo), best_core(workload)
    single = loaded(workload)
    start = single.count
    contenders = {
        "apply": counter_on(workload, threads=1),
        "insert": (one_by_one, [calls(single, stream) for stream in streams]),
        "lists": scan_on(workload, start),
    }
    if core:
        contenders["bits"] = scan_on(workload, start, core)
    if cores() > 1:
        contenders |= {
            "apply 2": counter_on(workload, threads=2),
            "scan 2": scan_on(workload, start, core, 2),
        }
    times, counts = take_turns(contenders)
    agree(workload.name, **counts)
    sample = workload.changes[:, : bench.size(DELTA_QUERIES)]
    with duckdb_tables(workload.tuples) as connection:
        delta, moved = duckdb_deltas(connection, sample)
    agree(workload.name, apply=counts["apply"][: len(moved)], delta=start + moved)
    times["native scan"] = min(times["lists"], times.get("bits", times["lists"]))
    each = {name: seconds / workload.changes.shape[1] for name, seconds in times.items()}
    return each | {"delta query": delta}


def counter_on(workload, threads):
    with mock.patch.object(heavy_light, "TUNING", heavy_light.Tuning(threads=threads)):
        counter = loaded(workload)
    return lambda stream: counter.apply(*stream), (workload.changes, workload.undo)


def scan_on(workload, start, core=0, threads=1, changes=None):
    scan = NativeScan(workload, core, threads)
    streams = workload.changes[:, :changes], workload.undo[:, -(changes or 0) :]
    return lambda stream: start + scan.apply(stream), [scan.prepare(stream) for stream in streams]


def best_core(workload):
    times, _ = take_turns({core: scan_on(workload, 0, core, changes=2000) for core in CORES}, passes=3)
    return min(times, key=times.get)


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
