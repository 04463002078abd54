"""kill -9, Ctrl-C and running out of memory."""

import os
import random
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import duckdb
import pytest

import ivm
from ivm.counting.interruptible import MANY_ROWS, interruptibly
from ivm.counting.keyed import KeyedCounter
from tests.oracle import CYCLES, TABLES, assert_exact, fill, recount

KILLS = 200 if os.environ.get("IVM_LONG_TESTS") else 2
ROOT = Path(__file__).parents[2]


def python(*arguments):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], cwd=ROOT, stdout=subprocess.PIPE, text=True
    )


def test_a_killed_process_loses_nothing_and_applies_nothing_twice(path):
    with ivm.connect(path) as db:
        db.execute(f"{TABLES}; CREATE TABLE changes(id INT, relation TEXT, src INT, dst INT)")
        db.create_view("cycles", CYCLES)
    rng = random.Random(0)
    for number in range(KILLS):
        with python("-m", "tests.guarantees.victim", path, number) as victim:
            assert victim.stdout.readline() == "ready\n"
            time.sleep(rng.uniform(0, 0.8))
            victim.kill()
            acknowledged = max(map(int, victim.stdout.read().split()), default=0)
            assert victim.wait() == -signal.SIGKILL
        with duckdb.connect(path) as con:
            assert recount(con, "FROM cycles") == recount(con)
            assert recount(con, "SELECT count(*) FROM changes") >= acknowledged
        with ivm.connect(path) as db:
            db.follow("changes", "id")
            applied = "SELECT 'A', * FROM A UNION ALL SELECT 'B', * FROM B UNION ALL SELECT 'C', * FROM C"
            wanted = db.execute("SELECT relation, src, dst FROM changes").fetchall()
            assert sorted(db.execute(applied).fetchall()) == sorted(wanted)
            for view in db.views():
                assert_exact(db, view.name)


INTERRUPTED = """
import ivm, numpy, pyarrow, signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
from tests.oracle import *
db = ivm.connect()
view = db.execute("SET enable_progress_bar = false;" + TABLES).create_view("cycles", CYCLES)
keys = numpy.random.default_rng(0).integers(0, 10_000, (2, 3_000_000))
trace = ivm.counting.keyed.KeyedCounter.trace
ivm.counting.keyed.KeyedCounter.trace = lambda *arguments: print("working", flush=True) or trace(*arguments)
try:
    relation = numpy.arange(keys.shape[1]) % 4
    relation = pyarrow.DictionaryArray.from_arrays(relation, list("ABCD"))
    db.apply(pyarrow.table(dict(relation=relation, src=keys[0], dst=keys[1])), trace="cycles")
except KeyboardInterrupt:
    print("interrupted", flush=True)
fill(db)
assert_exact(db)
assert recount(db, "SELECT count(*) FROM A") == 40
"""


def test_ctrl_c_stops_native_work_and_leaves_the_view_usable():
    with python("-c", INTERRUPTED) as process:
        try:
            assert process.stdout.readline() == "working\n"
            time.sleep(0.3)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "interrupted\n"
            assert process.returncode == 0
        finally:
            process.kill()


@pytest.mark.parametrize("fault", [MemoryError, KeyboardInterrupt])
@pytest.mark.parametrize("rows", [3, 300])
def test_a_counter_that_fails_halfway_is_not_used_again(cycles_db, monkeypatch, fault, rows):
    absorb = KeyedCounter.absorb

    def fail(self, edges):
        absorb(self, edges.filter([i % 2 == 0 for i in range(len(edges))]))
        raise fault

    fill(cycles_db, rows, seed=1)
    with monkeypatch.context() as patch, pytest.raises(fault):
        patch.setattr(KeyedCounter, "absorb", fail)
        cycles_db.execute("FROM cycles")
    assert_exact(cycles_db)


@pytest.mark.parametrize("fault", [MemoryError, KeyboardInterrupt])
@pytest.mark.parametrize(
    "sql",
    [
        f"CREATE OR REPLACE MATERIALIZED VIEW cycles AS {CYCLES}",
        "INSERT INTO A SELECT range, 1 FROM range(5000); FROM cycles",
        "CREATE OR REPLACE TABLE A AS FROM A",
    ],
    ids=["create", "recount", "repair"],
)
def test_a_load_that_fails_while_reading_leaves_no_transaction_open(cycles_db, monkeypatch, fault, sql):
    def fail(self, batches):
        next(batches)
        raise fault

    # `caught` keeps the failed frames alive, as a notebook or an `except` block does.
    with monkeypatch.context() as patch, pytest.raises(fault) as caught:
        patch.setattr(KeyedCounter, "load", fail)
        cycles_db.execute(sql)
    cycles_db.execute("INSERT INTO B VALUES (9, 9); REFRESH MATERIALIZED VIEW cycles")
    assert recount(cycles_db.cursor(), "SELECT count(*) FROM B") == 41, caught
    assert_exact(cycles_db)


def test_ctrl_c_does_not_wait_for_a_long_call_of_a_library():
    ended, previous = threading.Event(), signal.signal(signal.SIGINT, signal.default_int_handler)

    def long_call():
        os.kill(os.getpid(), signal.SIGINT)
        assert threading.current_thread() is not threading.main_thread()
        ended.wait(60)

    try:
        with pytest.raises(KeyboardInterrupt):
            interruptibly(MANY_ROWS, long_call)
    finally:
        ended.set()
        signal.signal(signal.SIGINT, previous)
    assert interruptibly(MANY_ROWS, lambda: 7) == 7


OUT_OF_MEMORY = """
import resource, duckdb, ivm
from tests.oracle import *
db = ivm.connect(config={"threads": 1})
db.execute("SET enable_progress_bar = false;" + TABLES).create_view("cycles", CYCLES)
fill(db)
db.execute("FROM cycles; UPDATE A SET L1 = L1; FROM cycles")
db.duckdb.execute("INSERT INTO A SELECT range + 9, range + 9 FROM range(1_500_000)")
limits = resource.getrlimit(resource.RLIMIT_AS)
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 100_000_000, limits[1]))
try:
    db.execute("FROM cycles")
except (MemoryError, duckdb.OutOfMemoryException):
    resource.setrlimit(resource.RLIMIT_AS, limits)
    print(recount(db, "FROM cycles") == recount(db) > 0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space as Linux does")
def test_running_out_of_memory_leaves_the_view_usable():
    with python("-c", OUT_OF_MEMORY) as process:
        assert process.communicate(timeout=60)[0] == "True\n"
