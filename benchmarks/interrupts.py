"""How long Ctrl-C waits during the longest calls through SQL."""

import signal
import time
from contextlib import contextmanager

import numpy as np

import ivm
from benchmarks import workloads
from benchmarks.contenders import QUERY, TABLES, change_table, create_tables, loaded
from benchmarks.harness import agree, duration, table

TUPLES = 10_000_000
TICK = 0.005


def run(bench):
    work = workloads.generated("Zipf", bench.size(TUPLES), bench.size(TUPLES // 10))
    expected, rows = loaded(work).count, []
    for keys in ("INT", "TEXT"):
        with ivm.connect() as db:
            create_tables(db.duckdb.execute("SET enable_progress_bar = false"), work.tuples)
            for name, columns in TABLES.items():
                cast = ", ".join(f"{column}::{keys} AS {column}" for column in columns)
                db.execute(f"CREATE OR REPLACE TABLE {name} AS SELECT {cast} FROM {name}")
            for name, call in calls(db, work).items():
                whole, deaf_from, deaf_for = longest_deafness(call)
                wait = interrupt(call, deaf_from + TICK)
                agree(name, view=db.view("cycles").value, counter=expected)
                rows.append([f"{name}, {keys} keys", *map(duration, (whole, deaf_for, wait))])
    return table([f"on {bench.size(TUPLES):,} Zipf tuples", "the call", "longest gap", "one interrupt"], rows)


def calls(db, work):
    """Each leaves the count as it was."""
    changes = change_table(np.hstack([work.changes, work.undo]))
    return {
        "CREATE": lambda: db.execute(f"CREATE OR REPLACE MATERIALIZED VIEW cycles AS {QUERY}"),
        "rewrite a table and read": lambda: db.execute("UPDATE A SET L1 = L1; FROM cycles"),
        f"`db.apply` of {len(changes):,} changes, traced": lambda: db.apply(changes, trace="cycles"),
    }


@contextmanager
def alarm(handler, after, every=0):
    previous = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, after, every)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def longest_deafness(call):
    """The call's seconds, and the start and length of its longest stretch without a look at the signals."""
    heard = [time.perf_counter()]
    with alarm(lambda *_: heard.append(time.perf_counter()), TICK, TICK):
        call()
    heard = np.array([*heard, time.perf_counter()]) - heard[0]
    longest = np.diff(heard).argmax()
    return heard[-1], heard[longest], heard[longest + 1] - heard[longest]


def interrupt(call, after):
    """Seconds from a Ctrl-C at that moment until the caller has control again."""
    sent = time.perf_counter() + after
    try:
        with alarm(signal.default_int_handler, after):
            call()
    except (KeyboardInterrupt, RuntimeError) as error:
        if isinstance(error, RuntimeError) and str(error) != "Query interrupted":  # DuckDB's word for Ctrl-C
            raise
        return time.perf_counter() - sent
    return interrupt(call, 0.9 * after)  # this time it ended before the signal
