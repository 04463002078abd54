"""Eight writers and eight readers at once. IVM_SOAK_SECONDS sets how long; memory is judged from 120 on."""

import os
import random
import statistics
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor

import psutil

from tests.oracle import RINGS
from tests.server.serving import one

IS_LONG = bool(os.environ.get("IVM_LONG_TESTS"))
SECONDS = float(os.environ.get("IVM_SOAK_SECONDS", 600 if IS_LONG else 1))
BY_SOURCE = "SELECT src, count(*) AS n FROM e GROUP BY src"


def write(served, seed, end):
    """Each keeps its latest 50 edges, so the table has a steady size."""
    numbers, own, count = random.Random(seed), deque(), 0
    with served.connect() as pg:
        while time.monotonic() < end or count < 3:
            own.append(count := count + 1)
            row = [seed, count, numbers.randrange(40), numbers.randrange(40)]
            pg.execute("INSERT INTO e VALUES (%s, %s, %s, %s)", row)
            if len(own) > 50:
                pg.execute("DELETE FROM e WHERE writer = %s AND number = %s", [seed, own.popleft()])
    return count


def read(served, seed, end):
    """A view and its SELECT are compared in one snapshot: that of a transaction, or of one statement."""
    count = 0
    with served.connect("reader" if seed % 2 else "ivm") as pg:
        while time.monotonic() < end or count < 2:
            if seed < 4:
                with pg.transaction():
                    assert one(pg, "SELECT n FROM rings") == one(pg, RINGS)
            elif seed < 6:
                assert one(pg, f"SELECT (FROM rings) - ({RINGS})") == 0
            else:
                with pg.transaction():
                    assert Counter(pg.execute("FROM by_source")) == Counter(pg.execute(BY_SOURCE))
            count += 1
    return count


def test_every_read_is_exact_and_memory_stays_flat(served):
    with served.connect() as pg:
        pg.execute("CREATE TABLE e(writer INT, number INT, src INT, dst INT)")
        pg.execute(f"CREATE MATERIALIZED VIEW rings AS {RINGS}")
        pg.execute(f"CREATE MATERIALIZED VIEW by_source AS {BY_SOURCE}")
    end, sizes, server = time.monotonic() + SECONDS, [], psutil.Process(served.process.pid)
    with ThreadPoolExecutor(16) as pool:
        jobs = [pool.submit(job, served, seed, end) for job in (write, read) for seed in range(8)]
        while time.monotonic() < end:
            sizes.append(server.memory_info().rss >> 20)
            time.sleep(SECONDS / 200)
        counts = [job.result() for job in jobs]
    fifths = [statistics.median(sizes[len(sizes) * n // 5 :][: len(sizes) // 5 + 1]) for n in range(5)]
    print(f"{sum(counts[:8]):,} inserts, {sum(counts[8:]):,} exact reads; MiB in each fifth: {fifths}")
    assert SECONDS < 120 or fifths[-1] < 1.15 * fifths[1]
