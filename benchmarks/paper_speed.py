"""The time that one tuple takes, against DuckDB's delta query for the same tuples in the same run.

    OPENBLAS_NUM_THREADS=1 python -m benchmarks.paper_speed [--algorithm NAME] [--graph FILE]

Both directions of every edge go into all four relations, in random order and one tuple at a time. Then
random tuples are deleted and put back, for as many changes again. DuckDB answers a sample of those; its time
is that of the query alone, without the write. Set IVM_DATA to the folder of the graph.
"""

import argparse
import random
import resource
import sys
import time

import duckdb
import numpy as np
import pyarrow as pa

from ivm.counting.paper import ALGORITHMS, make_counter
from ivm.counting.protocol import Settings, Shape
from tests.graphs import DATA, GRAPHS, simple_edges

SAMPLE_EVERY = 500
ABSENT = 1000


class Timings:
    def __init__(self):
        self.wall, self.cpu = [], []

    def __call__(self, function, *arguments):
        wall, cpu = time.perf_counter(), time.process_time()
        result = function(*arguments)
        self.cpu.append(time.process_time() - cpu)
        self.wall.append(time.perf_counter() - wall)
        return result

    def __str__(self):
        wall = np.array(self.wall) * 1e3
        return (
            f"{len(wall):8,} tuples: mean {wall.mean():.3f} ms ({np.mean(self.cpu) * 1e3:.3f} ms CPU), "
            f"99th percentile {np.percentile(wall, 99):.2f} ms, largest {wall.max():.1f} ms"
        )


def churn(tuples, rng):
    """Keeps up to ABSENT tuples deleted, so that inserts and deletes are mixed."""
    present, absent = list(tuples), []
    for _ in tuples:
        deleting = rng.random() > len(absent) / ABSENT
        source, target = (present, absent) if deleting else (absent, present)
        i = rng.randrange(len(source))
        source[i], source[-1] = source[-1], source[i]
        target.append(source.pop())
        yield (*target[-1], -1 if deleting else 1), present


def delta_query(db, relation, left, right):
    a, b, c = (f"r{(relation + step) % 4}" for step in (1, 2, 3))
    joined = f"{a} a JOIN {b} b ON a.r = b.l JOIN {c} c ON b.r = c.l"
    return db.execute(f"SELECT count(*) FROM {joined} WHERE a.l = {right} AND c.r = {left}").fetchone()[0]


def store(db, tuples):
    db.register("tuples", pa.table(dict(zip("ilr", np.array(sorted(tuples)).T, strict=True))))
    for i in range(4):
        db.execute(f"CREATE OR REPLACE TABLE r{i} AS SELECT l, r FROM tuples WHERE i = {i}")


def main(algorithm, graph):
    rng = random.Random(0)
    edges = simple_edges(graph).tolist()
    tuples = [(i, *ends) for i in range(4) for u, v in edges for ends in ((u, v), (v, u))]
    rng.shuffle(tuples)
    counter, growing, mixed, sql = make_counter(algorithm, Shape(), Settings()), Timings(), Timings(), Timings()
    for tuple_ in tuples:
        growing(counter.update, *tuple_, 1)
    assert counter.count == GRAPHS[graph].closed_walks

    db = duckdb.connect()
    for position, (change, present) in enumerate(churn(tuples, rng)):
        before = counter.count
        mixed(counter.update, *change)
        if position % SAMPLE_EVERY == 0:
            store(db, present)
            assert change[3] * sql(delta_query, db, *change[:3]) == counter.count - before

    print(f"{algorithm + ', from empty':26} {growing}\n{algorithm + ', mixed':26} {mixed}")
    print(f"{'DuckDB delta query':26} {sql}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"peak resident memory {peak / 1e6:,.0f} MB; the counter reports {counter.memory / 1e6:,.0f} MB")
    for name, line in counter.describe().items():
        print(f"  {name}: {line}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--algorithm", default="assadi_shah", choices=ALGORITHMS)
    parser.add_argument("--graph", default="as20000102.txt", choices=[g for g in GRAPHS if ".txt" in g])
    options = parser.parse_args()
    if not (DATA / options.graph).exists():
        sys.exit(f"skipped: the public data set {options.graph} is absent; set IVM_DATA to its folder")
    main(options.algorithm, options.graph)
