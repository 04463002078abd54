"""`ivm serve` through psycopg, against the same work in one process. All databases are files."""

import itertools
import multiprocessing
import os
import re
import selectors
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psycopg

import ivm
from benchmarks.contenders import QUERY, create_tables
from benchmarks.harness import agree, duration, ratio, table, timed

TURNS, STATEMENTS, COMMITS, SUBSCRIBERS, ROWS = 5, 300, 500, 100, 1_000_000
#: Between two commits whose way to a subscriber is timed.
PAUSE = 0.02
GROUPS = "SELECT L1 % 100 AS bucket, count(*) AS n FROM A GROUP BY bucket"
#: A key of no workload. It has a loop in B, C and D, so this INSERT changes both views.
FAR = 2_000_000_000
CHANGE = f"INSERT INTO A VALUES ({FAR}, {FAR})"
VIEWS = {"cycles": "a count", "groups": "a GROUP BY"}


def run(bench):
    [work] = list(bench.workloads("as-caida")) or bench.workloads("Zipf")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with ivm.connect(start := folder / "start.duckdb") as db:
            create_tables(db.duckdb, work.tuples)
            db.execute("; ".join(f"INSERT INTO {each} VALUES ({FAR}, {FAR})" for each in "BCD"))
            db.create_view("cycles", QUERY)
        copies = (shutil.copy(start, folder / f"{number}.duckdb") for number in itertools.count())
        rows = [copying(bench, folder, copies)]
        with ivm.connect(next(copies)) as db, served(next(copies)) as dsn, connected(dsn) as pg:
            rows.insert(0, statements(bench, work, db, pg))
            for view, kind in VIEWS.items():
                if view == "groups":
                    for each in (db, pg):
                        each.execute("DROP MATERIALIZED VIEW cycles")
                        each.execute(f"CREATE MATERIALIZED VIEW groups AS {GROUPS}")
                rows += [latency(bench, db, pg, dsn, view, kind), crowd(bench, pg, dsn, view, kind)]
    return table([f"on {work.name}", "through the server", "against", "which takes", "ratio"], rows)


@contextmanager
def served(path):
    command = [sys.executable, "-m", "ivm", "serve", path, "--port", "0", "--http-port", "0"]
    variables = {name: value for name, value in os.environ.items() if "PASSWORD" not in name}
    with subprocess.Popen(
        command, env=variables, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as server:
        try:
            password, port = re.search(r"=(\w+) .* -p (\d+)", server.stdout.readline().decode()).groups()
            yield f"host=127.0.0.1 port={port} user=ivm password={password} sslmode=disable"
        finally:
            server.terminate()


def connected(dsn):
    return psycopg.connect(dsn, autocommit=True)


def line(what, ours, against, theirs):
    return [what, duration(ours), against, duration(theirs), ratio(ours / theirs)]


def statements(bench, work, db, pg):
    inserts = work.changes[:3, work.changes[3] > 0][:, : bench.size(STATEMENTS)].T.tolist()

    def insert_and_read(con, mark):
        for relation, left, right in inserts:
            con.execute(f"INSERT INTO {'ABCD'[relation]} VALUES ({mark}, {mark})", [left, right])
            [(count,)] = con.execute("SELECT n FROM cycles").fetchall()
        return count

    turns = [[timed(insert_and_read, *way) for way in ((pg, "%s"), (db, "?"))] for _ in range(TURNS)]
    agree("the count", served=turns[-1][0][1], embedded=turns[-1][1][1])
    ours, theirs = (statistics.median(t for t, _ in way) / len(inserts) for way in zip(*turns, strict=True))
    return line("a one-row INSERT and a read", ours, "the same, embedded", theirs)


def copying(bench, folder, copies):
    """Both end with the view refreshed. `ivm load` also has to start, which a server has done before."""
    file, rows = folder / "rows.csv", bench.size(ROWS)
    np.savetxt(
        file, np.random.default_rng(0).integers(0, 50_000, (rows, 2)), "%d", ",", header="L1,L2", comments=""
    )

    def copy(pg):
        with pg.cursor().copy("COPY A FROM STDIN CSV HEADER") as stream, file.open("rb") as data:
            shutil.copyfileobj(data, stream)
        return pg.execute("FROM cycles").fetchone()[0]

    ours, theirs = [], []
    for _ in range(3):
        with served(next(copies)) as dsn, connected(dsn) as pg:
            seconds, count = timed(copy, pg)
        ours.append(seconds)
        command = [sys.executable, "-m", "ivm", "load", path := next(copies), "A", file]
        theirs.append(timed(lambda c=command: subprocess.run(c, check=True, capture_output=True))[0])
        with ivm.connect(path) as db:
            agree("the count", copied=count, loaded=db.view("cycles").value)
    return line(f"COPY of {rows:,} rows", min(ours), "`ivm load`", min(theirs))


@contextmanager
def subscribed(dsn, view):
    """libpq's connection, with the view's first rows read."""
    with connected(dsn) as pg:
        [(rows,)] = pg.execute(f"SELECT count(*) FROM {view}").fetchall()
        pg.pgconn.send_query(f"COPY (SUBSCRIBE {view}) TO STDOUT".encode())
        pg.pgconn.flush()
        pg.pgconn.get_result()
        for _ in range(rows):
            pg.pgconn.get_copy_data(0)
        yield pg.pgconn
        pg.close()


def latency(bench, db, pg, dsn, view, kind):
    """From the writer's acknowledgement until the subscriber has both rows of the change."""
    read = "FROM cycles" if view == "cycles" else "FROM groups WHERE bucket = 0"
    ours, theirs = [], []
    made = f"SELECT count(*) FROM A WHERE L1 = {FAR}"
    ahead = pg.execute(made).fetchone()[0] - db.execute(made).fetchone()[0]
    db.execute(f"INSERT INTO A SELECT {FAR}, {FAR} FROM range({ahead})")
    db.execute(read)
    with subscribed(dsn, view) as subscriber:
        for _ in range(bench.size(COMMITS)):
            time.sleep(PAUSE)
            pg.execute(CHANGE)
            seconds, (_, (_, heard)) = timed(lambda: [subscriber.get_copy_data(0) for _ in range(2)])
            ours.append(seconds)
            time.sleep(PAUSE)
            seconds, [row] = timed(lambda: db.execute(CHANGE).execute(read).fetchall())
            theirs.append(seconds)
            agree("the change", heard=list(map(int, bytes(heard).split())), embedded=[1, *row])
    what = f"commit to subscriber of {kind}, p99 (median {duration(statistics.median(ours))})"
    return line(what, np.percentile(ours, 99), "an embedded INSERT and read", statistics.median(theirs))


def listen(dsn, view, pipe):
    """In a process of its own: many subscribers, which tell the last bytes that each has had."""
    with ExitStack() as stack, selectors.DefaultSelector() as ready:
        for _ in range(SUBSCRIBERS):
            ready.register(stack.enter_context(subscribed(dsn, view)).socket, selectors.EVENT_READ)
        ready.register(pipe, selectors.EVENT_READ)
        pipe.send("ready")
        last = {}
        while True:
            for key, _ in ready.select():
                if key.fileobj is not pipe:
                    last[key.fd] = (last.get(key.fd, b"") + os.read(key.fd, 1 << 16))[-64:]
                elif pipe.recv():
                    pipe.send(list(last.values()))
                else:
                    return


def crowd(bench, pg, dsn, view, kind):
    def write():
        count = bench.size(2 * STATEMENTS)
        return timed(lambda: [pg.execute(CHANGE) for _ in range(count)])[0] / count

    alone, heard = [], []
    for _ in range(3):
        alone.append(write())
        ours, theirs = multiprocessing.Pipe()
        listener = multiprocessing.get_context("spawn").Process(target=listen, args=[dsn, view, theirs])
        listener.start()
        ours.recv()
        heard.append(write())
        read = "FROM cycles" if view == "cycles" else "SELECT n FROM groups WHERE bucket = 0"
        ending, deadline = b"\t%d\n" % pg.execute(read).fetchone(), time.monotonic() + 30
        while ours.send(True) or sum(last.endswith(ending) for last in ours.recv()) < SUBSCRIBERS:
            assert time.monotonic() < deadline, "a subscriber has not heard the last change"
            time.sleep(0.05)
        ours.send(False)
        listener.join()
    what = f"an INSERT, with {SUBSCRIBERS} subscribers of {kind}"
    return line(what, statistics.median(heard), "the same, with none", statistics.median(alone))
