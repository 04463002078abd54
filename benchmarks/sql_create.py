"""Creating a view against the other ways to get the first count, and a read after 10,000 changed rows."""

import pyarrow as pa

import ivm
from benchmarks.contenders import QUERY, TABLES, WEDGES_FIRST, duckdb_count, duckdb_tables, scipy_count
from benchmarks.harness import agree, best_of, duration, ratio, table, timed
from benchmarks.workloads import NAMES

#: Seconds after which a query is stopped. The one on as-caida is left to finish.
LIMIT, LONG_LIMIT = 5, 120
CHANGED_ROWS = 10_000


def run(bench):
    rows, changed = [], ""
    for workload in bench.workloads(*(name for name in NAMES if name != "hubs")):
        limit = LONG_LIMIT if workload.name == "as-caida" else 1 if bench.quick else LIMIT
        with duckdb_tables(workload.tuples) as connection, ivm.connect(connection) as db:
            others = {
                "query": best_query(connection, QUERY, limit),
                "wedges": best_query(connection, WEDGES_FIRST, limit),
                "scipy": best_of(3, scipy_count, workload.tuples),
            }
            ours, count = min(create(db) for _ in range(5))
            agree(workload.name, view=count, **{name: count for name, (_, count) in others.items()})
            if workload.name == "as-caida":
                changed = "\n\n" + change_and_read(db, workload, others["query"][0])
        cells = [("stopped at " if count is None else "") + duration(time) for time, count in others.values()]
        best = min(time for time, count in others.values() if count is not None)
        query = ("over " if others["query"][1] is None else "") + ratio(others["query"][0] / ours)
        rows.append([workload.name, duration(ours), *cells, query, ratio(best / ours)])
    header = [
        "workload",
        "CREATE",
        "DuckDB",
        "DuckDB, wedges first",
        "SciPy",
        "DuckDB ÷ CREATE",
        "best ÷ CREATE",
    ]
    return table(header, rows) + changed


def best_query(connection, query, limit):
    return best_of(3, lambda: duckdb_count(connection, query, limit)[1])


def create(db):
    db.execute("DROP MATERIALIZED VIEW IF EXISTS cycles")
    seconds, _ = timed(db.execute, f"CREATE MATERIALIZED VIEW cycles AS {QUERY}")
    return seconds, db.view("cycles").value


def change_by_sql(db, changes):
    """No tuple comes twice in a workload's changes, so their order does not matter."""
    db.register("changes", pa.table(dict(zip(("relation", "l", "r", "weight"), changes, strict=True))))
    for relation, (name, (left, right)) in enumerate(TABLES.items()):
        if ((changes[0] == relation) & (changes[3] > 0)).any():
            db.execute(
                f"INSERT INTO {name} SELECT l, r FROM changes WHERE relation = {relation} AND weight > 0"
            )
        if ((changes[0] == relation) & (changes[3] < 0)).any():
            db.execute(
                f"DELETE FROM {name} USING changes "
                f"WHERE relation = {relation} AND weight < 0 AND {left} = l AND {right} = r"
            )


def change_and_read(db, workload, query_seconds):
    changes, undo = workload.changes[:, :CHANGED_ROWS], workload.undo[:, -CHANGED_ROWS:]
    times = []
    for batch in (changes, undo, changes, undo, changes):
        writing, _ = timed(change_by_sql, db, batch)
        reading, [(count,)] = timed(lambda: db.execute("SELECT n FROM cycles").fetchall())
        times.append((writing + reading, reading))
    agree("the changed tables", view=count, duckdb=duckdb_count(db.duckdb, WEDGES_FIRST, LONG_LIMIT)[1])
    both, reading = min(times)
    return table(
        [f"{changes.shape[1]:,} rows of {workload.name} changed by SQL", "time", "DuckDB's query ÷ this"],
        [
            ["the writes and the read", duration(both), ratio(query_seconds / both)],
            ["the read alone", duration(reading), ratio(query_seconds / reading)],
        ],
    )
