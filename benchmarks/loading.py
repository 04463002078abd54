"""The first count: `LayeredCounter.load`, which also builds all that later changes need, against recounts."""

from benchmarks.contenders import QUERY, WEDGES_FIRST, duckdb_count, duckdb_tables, loaded, scipy_count
from benchmarks.harness import agree, best_of, duration, ratio, table
from benchmarks.workloads import NAMES

#: Seconds after which a query is stopped.
LIMIT = 4


def run(bench):
    rows = []
    for workload in bench.workloads(*(name for name in NAMES if name != "hubs")):
        ours, counter = best_of(5, loaded, workload)
        with duckdb_tables(workload.tuples) as connection:
            others = {
                "query": best_query(connection, QUERY, 1 if bench.quick else LIMIT),
                "wedges": best_query(connection, WEDGES_FIRST, 1 if bench.quick else LIMIT),
                "scipy": best_of(3, scipy_count, workload.tuples),
            }
        agree(workload.name, load=counter.count, **{name: count for name, (_, count) in others.items()})
        cells = [("stopped at " if count is None else "") + duration(time) for time, count in others.values()]
        best = min(time for time, count in others.values() if count is not None)
        rows.append([workload.name, duration(ours), *cells, ratio(best / ours)])
    return table(
        ["workload", "`load`", "DuckDB", "DuckDB, wedges first", "SciPy", "best of these ÷ `load`"], rows
    )


def best_query(connection, query, limit):
    return best_of(3, lambda: duckdb_count(connection, query, limit)[1])
