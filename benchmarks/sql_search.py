"""Views that run on the search or on the counter by vertex: creating them, and a read after 100 inserts."""

import statistics
import sys
import time

import numpy as np
import pyarrow as pa

import ivm
from benchmarks import workloads
from benchmarks.harness import agree, duration, figure, ratio, table
from benchmarks.rings import DAY, read_stream
from benchmarks.rings_memory import SIZES, uniform

BATCH, BATCHES, CREATES = 100, 15, 5
SQUARE = "FROM p a JOIN p b ON b.u = a.v JOIN p c ON c.u = b.v JOIN p d ON d.u = c.v AND d.v = a.u"
IN_ORDER = f"a.t < b.t AND b.t < c.t AND c.t < d.t AND d.t < a.t + {DAY}"
APART = "a.u NOT IN (b.u, c.u, d.u) AND b.u NOT IN (c.u, d.u) AND c.u <> d.u"
RINGS = f"ivm_rings(p, u, v, time := t, within := {DAY})"
#: Each view, and its number of rings as a query and by their lengths.
VIEWS = {
    "`ivm_rings`, lengths 3 to 6": (f"FROM {RINGS}", "count(*)", (3, 6)),
    "the same, only counted": (f"SELECT count(*) AS n FROM {RINGS}", "sum(n)", (3, 6)),
    "four self-joins, counted by account": (
        f"SELECT a.u, count(*) AS n {SQUARE} WHERE {IN_ORDER} AND {APART} GROUP BY a.u",
        "sum(n)",
        (4, 4),
    ),
}
BY_VERTEX = {
    "closed walks of 4": f"SELECT a.u, count(*) AS n {SQUARE} GROUP BY a.u",
    "4-cycles": f"SELECT a.u, count(*) AS n {SQUARE} WHERE a.u <> c.u AND b.u <> d.u GROUP BY a.u",
}


def run(bench):
    return "\n\n".join(filter(None, [in_time_order(bench), by_vertex(bench), memory(bench)]))


def timed(function, *arguments):
    """The CPU seconds that a call takes on all threads, and its result."""
    started = time.process_time()
    result = function(*arguments)
    return time.process_time() - started, result


def fetch(db, query):
    return db.execute(query).fetchall()


def database(**columns):
    db = ivm.connect().execute("SET enable_progress_bar = false")
    db.register("given", pa.table(columns))
    db.execute("CREATE TABLE p AS FROM given; CREATE TABLE plain AS FROM given LIMIT 0")
    db.unregister("given")
    return db


def create(db, select):
    db.execute("DROP MATERIALIZED VIEW IF EXISTS w")
    return timed(db.execute, f"CREATE MATERIALIZED VIEW w AS {select}")[0]


def read_after_inserts(db, batches, total):
    """The median seconds of a read and of plain DuckDB's one-row INSERT and read, and the last total."""
    ours, plain = [], []
    for batch in batches:
        rows = [str(tuple(row)) for row in batch.T.tolist()]
        db.execute(f"INSERT INTO p VALUES {', '.join(rows)}")
        seconds, [(found,)] = timed(fetch, db, f"SELECT {total} FROM w")
        ours.append(seconds)
        plain += [timed(insert_and_read, db.duckdb, row)[0] for row in rows[:5]]
    return statistics.median(ours), statistics.median(plain), found


def insert_and_read(connection, row):
    connection.execute(f"INSERT INTO plain VALUES {row}")
    connection.execute("SELECT count(*) FROM plain").fetchall()


def in_time_order(bench):
    if (stream := read_stream(bench, "mathoverflow")) is None:
        return ""
    old, new = np.hsplit(stream, [-BATCH * BATCHES])
    rows = []
    for name, (select, total, lengths) in VIEWS.items():
        with database(**dict(zip("uvt", stream, strict=True))) as db:
            turns = [(create(db, f"SELECT count(*) {SQUARE}"), create(db, select)) for _ in range(CREATES)]
        counting, creating = map(min, zip(*turns, strict=True))
        with database(**dict(zip("uvt", old, strict=True))) as db:
            create(db, select)
            reading, plain, found = read_after_inserts(db, np.hsplit(new, BATCHES), total)
        agree(name, view=found, finder=ivm.RingFinder(*lengths, within=DAY).apply(*stream).sum())
        times = duration(creating), ratio(creating / counting), duration(reading), ratio(reading / plain)
        rows.append([name, f"{found:,}", *times])
    header = ["mathoverflow, in time order within a day", "rings", "CREATE", "÷ that of the 4-cycle count"]
    return table([*header, "read after 100 inserts", "÷ plain INSERT and read"], rows)


def by_vertex(bench):
    if not bench.data or not (path := bench.data / workloads.FILES["as-caida"]).exists():
        print("skipping as-caida: its file is absent", file=sys.stderr)
        return ""
    edges = np.random.default_rng(1).permutation(workloads.read_graph(path), axis=1)
    old, new = np.hsplit(edges[:, : bench.size(edges.shape[1])], [-BATCH * BATCHES // 2])
    batches, rows = [np.hstack([batch, batch[::-1]]) for batch in np.hsplit(new, BATCHES)], []
    for name, select in BY_VERTEX.items():
        with database(**dict(zip("uv", np.hstack([old, old[::-1]]), strict=True))) as db:
            creating = min(create(db, select) for _ in range(CREATES))
            reading, _, _ = read_after_inserts(db, batches, "max(n)")
            whole, expected = timed(fetch, db.duckdb, select)
            agree(name, view=sorted(fetch(db, "FROM w")), duckdb=sorted(expected))
        times = duration(creating), ratio(whole / creating), duration(reading), ratio(whole / reading)
        rows.append([name, duration(whole), *times])
    header = ["as-caida, by vertex", "the SELECT", "CREATE", "SELECT ÷ CREATE", "read after 100 inserts"]
    return table([*header, "SELECT ÷ read"], rows)


def memory(bench):
    selects = {
        "`ivm_rings`": "FROM ivm_rings(p, u, v, time := t, within := 100)",
        "four self-joins in time order": f"SELECT a.u {SQUARE} WHERE {IN_ORDER.replace(str(DAY), '100')}",
        "4-cycles by vertex": BY_VERTEX["4-cycles"],
    }
    rows = []
    for name, select in selects.items():
        sizes, times = zip(*(grown(select, bench.size(size)) for size in SIZES), strict=True)
        rows.append([name, " → ".join(map(figure, sizes)), " → ".join(map(duration, times))])
    return table(["1M → 10M edges, 10 a key", "bytes an edge", "CREATE"], rows)


def grown(select, size):
    """What the view's index reports for each edge, and the seconds to create the view."""
    source, target = uniform(10)(size)
    with database(u=source, v=target, t=np.arange(size)) as db:
        seconds = create(db, select)
        lines = dict(db.execute("EXPLAIN MATERIALIZED VIEW w").fetchall())
    return int(lines["memory"].split()[0].replace(",", "")) / size, seconds
