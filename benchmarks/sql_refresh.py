"""A refresh after a batch of any size, against each of its three ways when that way is forced."""

import math
from contextlib import contextmanager
from unittest import mock

import ivm
from benchmarks import workloads
from benchmarks.contenders import QUERY, duckdb_count, duckdb_tables
from benchmarks.harness import agree, duration, ratio, table, timed
from benchmarks.sql_create import change_by_sql
from ivm.counting import heavy_light
from ivm.operators.protocol import Inputs
from ivm.strategies import algebra
from ivm.strategies.counter.strategy import CounterStrategy

#: Seconds after which the delta query is stopped.
LIMIT = 1.5
SHARES = (0, 0.0002, 0.01, 0.1, 1)


def run(bench):
    rows = []
    for workload in bench.workloads("as-caida", "uniform"):
        for share in SHARES:
            size = max(int(share * workload.tuples.shape[1]), 2)
            work = workloads.Workload(workload.name, *workloads.hold_out(workload.tuples, size))
            batch = work.changes if share else work.changes[:, :1]
            times = measure(work.tuples, batch)
            warm_best = min(times["delta"], times["tuple by tuple"], times["recount"])
            cold_best = min(times["delta"], times["recount"])
            rows.append(
                [
                    f"{workload.name}, {batch.shape[1]:,}",
                    *("stopped" if seconds == math.inf else duration(seconds) for seconds in times.values()),
                    ratio(times["chosen"] / warm_best),
                    ratio(times["chosen, no counter yet"] / cold_best),
                ]
            )
    return table(["workload, rows changed", *times, "chosen ÷ best", "the same, no counter yet"], rows)


def measure(tuples, batch):
    undo = batch * [[1], [1], [1], [-1]]
    ways = {
        "delta": by_delta,
        "tuple by tuple": by_tuple,
        "recount": by_recount,
        "chosen": as_chosen,
        "chosen, no counter yet": without_counter,
    }
    times, counts = {}, {}
    with duckdb_tables(tuples) as connection:
        with ivm.connect(connection) as db:
            db.create_view("cycles", QUERY)
        for name, way in ways.items():
            for attempt in range(2):
                with way(connection) as db:
                    view = db.view("cycles")
                    view.refresh()
                    # Around ivm, which would not leave so long a log standing.
                    change_by_sql(connection, batch)
                    try:
                        seconds, _ = timed(view.refresh)
                        counts[name] = view.value
                    except TimeoutError:
                        seconds = math.inf
                times[name] = min(seconds, times[name]) if attempt else seconds
                change_by_sql(connection, undo)
                with by_recount(connection) as db:
                    db.view("cycles").refresh()
                if seconds > LIMIT / 2:
                    break
    agree("the refreshed view", **counts)
    return times


@contextmanager
def without_counter(connection):
    with ivm.connect(connection) as db:
        yield db


@contextmanager
def as_chosen(connection):
    with ivm.connect(connection) as db:
        db.view("cycles").explain()  # loads the counter
        yield db


@contextmanager
def by_tuple(connection):
    with (
        mock.patch.object(heavy_light, "TUNING", heavy_light.Tuning(recount=False, product=False)),
        as_chosen(connection) as db,
    ):
        yield db


@contextmanager
def by_recount(connection):
    with mock.patch.object(CounterStrategy, "_try_delta", return_value=None), ivm.connect(connection) as db:
        yield db


@contextmanager
def by_delta(connection):
    def delta(strategy, con, pending, is_refresh):
        sql = algebra.current_sql(
            strategy._plan, Inputs.of(strategy._layout, pending.log), strategy._layout.state
        )
        if (count := duckdb_count(con, sql, LIMIT)[1]) is None:
            raise TimeoutError
        return (count,)

    with mock.patch.object(CounterStrategy, "_try_delta", delta), ivm.connect(connection) as db:
        yield db
