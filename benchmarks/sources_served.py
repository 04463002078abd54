"""A PostgreSQL source under `ivm serve`: from its commit to our subscriber, and memory over a long run."""

import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psycopg

import ivm
from benchmarks.harness import agree, duration, ratio, table, timed
from benchmarks.sources import COLUMNS, PAYMENT, RINGS
from tests.sources.postgres.cluster import Cluster

ROWS, COMMITS, PAUSE, CHANGES, STEPS = 100_000, 1000, 0.03, 10_000_000, 10
#: An account that pays itself, and so changes the count each time.
LOOP = "INSERT INTO payments VALUES ({}, -1, -1, 1, '2026-01-01')"


def run(bench):
    with Cluster(autovacuum="on", autovacuum_naptime=5) as cluster, tempfile.TemporaryDirectory() as folder:
        pg, path, rows = cluster.database(), Path(folder) / "served.duckdb", bench.size(ROWS)
        pg(f"CREATE TABLE payments({COLUMNS})")
        pg(f"INSERT INTO payments SELECT {PAYMENT} FROM generate_series(0, {rows - 1}) i")
        with ivm.connect(path) as db:
            db.execute(pg.source("payments")).create_view("rings", RINGS)
        with ivm.connect(shutil.copy(path, path.with_stem("embedded"))) as db, served(path) as (process, dsn):
            heard = latency(bench, pg, db, dsn)
            return f"{heard}\n\n{memory(bench, pg, rows, process, dsn)}"


@contextmanager
def served(path):
    command = [sys.executable, "-m", "ivm", "serve", path, "--port", "0", "--http-port", "0"]
    variables = {name: value for name, value in os.environ.items() if "PASSWORD" not in name}
    with subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, text=True) as server:
        try:
            password, port = re.search(r"=(\w+) .* -p (\d+)", server.stdout.readline()).groups()
            yield server, f"host=127.0.0.1 port={port} user=ivm password={password} sslmode=disable"
        finally:
            server.terminate()


def latency(bench, pg, db, dsn):
    """From before the INSERT is sent, so that PostgreSQL's own commit counts too. The first few warm up."""
    ours, theirs = [], []
    with (
        psycopg.connect(pg.dsn, autocommit=True) as bank,
        psycopg.connect(dsn, autocommit=True) as subscriber,
    ):
        wire = subscriber.pgconn
        wire.send_query(b"COPY (SUBSCRIBE rings) TO STDOUT")
        wire.flush()
        wire.get_result()
        wire.get_copy_data(0)

        def heard(insert):
            bank.execute(insert)
            return [bytes(wire.get_copy_data(0)[1]).split() for _ in range(2)]

        def embedded(insert):
            return db.execute(insert).execute("FROM rings").fetchone()[0]

        for number in range(1, bench.size(COMMITS) + 11):
            results = []
            for way, times in ((heard, ours), (embedded, theirs)):
                time.sleep(PAUSE)
                seconds, result = timed(way, LOOP.format(-number))
                times.append(seconds)
                results.append(result)
            agree("the count", heard=int(dict(results[0])[b"1"]), embedded=results[1])
        subscriber.close()
    median, p99, unit = *np.percentile(ours[10:], [50, 99]), statistics.median(theirs[10:])
    header = ["from PostgreSQL's commit to a subscriber", "time", "against an embedded INSERT and read"]
    return table(
        header,
        [[name, duration(each), ratio(each / unit)] for name, each in (("median", median), ("p99", p99))],
    )


def memory(bench, pg, rows, process, dsn):
    """The table keeps its size: each transaction adds 1,000 payments and deletes the 1,000 oldest."""
    step, sizes = bench.size(CHANGES) // STEPS // 2000, []
    pg("DELETE FROM payments WHERE id < 0")
    with psycopg.connect(dsn, autocommit=True) as ours:
        for start in range(0, STEPS * step, step):
            pg(f"""DO $$ BEGIN FOR t IN {start}..{start + step - 1} LOOP
                INSERT INTO payments SELECT {PAYMENT}
                FROM generate_series({rows} + 1000 * t, {rows} + 1000 * t + 999) i;
                DELETE FROM payments WHERE id BETWEEN 1000 * t AND 1000 * t + 999;
                COMMIT; END LOOP; END $$""")
            last = "SELECT max(id) FROM payments"
            while ours.execute(last).fetchall() != pg(last):
                time.sleep(0.2)
            status = Path(f"/proc/{process.pid}/status").read_text()
            sizes.append(int(re.search(r"VmRSS:\s*(\d+)", status)[1]) // 1024)
        agree("the rings", view=int(ours.execute("FROM rings").fetchone()[0]), there=pg(RINGS)[0][0])
    header = ["millions of changes", *(f"{2000 * step * n / 1e6:g}" for n in range(1, STEPS + 1))]
    return table(header, [["the server's memory, MiB", *sizes]])
