"""kill -9, Ctrl-C and running out of memory."""

import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import duckdb
import pytest

import ivm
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
