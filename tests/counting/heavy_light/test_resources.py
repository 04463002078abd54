"""Threads, signals and memory."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ivm.counting.heavy_light import HeavyLight
from ivm.counting.protocol import Settings, Shape
from ivm.errors import Error
from tests.counting.heavy_light.oracle import SHAPES, name
from tests.counting.heavy_light.test_large_graphs import random_tuples, recount

NEGATE = np.array([[1], [1], [1], [-1]])


def test_threads_take_turns():
    counter, tuples = HeavyLight(Shape(), Settings()), random_tuples(Shape(), 24_000, 500, 2, seed=8)

    def feed(part):
        counter.absorb(*part[:, :4000])
        counter.apply(*part[:, 4000:5500])
        for change in part[:, 5500:].T.tolist():
            counter.update(*change)
            assert counter.count >= 0
        counter.describe()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(feed, np.split(tuples, 4, axis=1)))
    assert counter.count == recount(Shape(), *tuples)


@pytest.fixture
def slow_call(tune):
    """A counter without tables, and a dense block that would take it very long."""
    tune(recount=True)
    counter = HeavyLight(Shape(form="bipartite"), Settings(memory_limit=0))
    counter.absorb(*random_tuples(Shape(form="bipartite"), 50, 5, 1, seed=9))
    left, right = np.divmod(np.arange(1500**2), 1500)
    return counter, (np.zeros_like(left), left, right, np.ones_like(left))


def signal_soon(handler):
    """The timer's thread can only send the signal if the call has released the GIL."""
    previous = signal.signal(signal.SIGINT, handler)
    timer = threading.Timer(0.15, os.kill, [os.getpid(), signal.SIGINT])
    timer.start()
    return lambda: (timer.join(), signal.signal(signal.SIGINT, previous))


@pytest.mark.parametrize("method", ["apply", "absorb"])
def test_ctrl_c_changes_nothing(method, slow_call):
    counter, block = slow_call
    before, handled = (counter.count, counter.tuples), []

    def interrupt(*_):
        handled.append(time.process_time())
        raise KeyboardInterrupt

    restore, started = signal_soon(interrupt), time.process_time()
    with pytest.raises(KeyboardInterrupt):
        getattr(counter, method)(*block)
    restore()
    assert handled[0] - started < 2, "the signal waited for the call to end"
    assert (counter.count, counter.tuples) == before


@pytest.mark.parametrize("method", ["apply", "absorb"])
def test_ctrl_c_between_the_last_poll_and_the_end_changes_nothing(method):
    counter, tuples = HeavyLight(Shape(), Settings()), random_tuples(Shape(), 20_000, 300, 1, seed=14)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    counter.absorb(*tuples[:, :1])
    with pytest.raises(KeyboardInterrupt):
        signal.setitimer(signal.ITIMER_REAL, 0.0005)
        getattr(counter, method)(*tuples)
    signal.signal(signal.SIGALRM, previous)
    assert counter.tuples == 1


def test_a_signal_handler_cannot_enter_a_running_call(slow_call):
    counter, block = slow_call
    before = counter.count
    restore = signal_soon(lambda *_: counter.update(0, 1, 1, 1))
    with pytest.raises(Error, match="middle of a call"):
        counter.apply(*block)
    restore()
    assert counter.count == before


DAEMON_AT_EXIT = """
import threading, time
import numpy as np
import ivm.counters

class SlowExit:
    def __del__(self, sleep=time.sleep):
        sleep(0.3)

keys = np.arange(400**2)
counter, slow_exit = ivm.counters.GraphCounter("butterfly", memory_limit=0), SlowExit()
for _ in range(2):
    threading.Thread(target=counter.apply, args=(keys // 400, keys % 400, 1 + 0 * keys), daemon=True).start()
time.sleep(0.1)
"""


in_own_process = pytest.mark.skipif(
    sys.platform != "linux" or "IVM_KERNEL_BUILD" in os.environ, reason="runs the installed kernel, on Linux"
)


@in_own_process
def test_python_can_exit_while_daemon_threads_count():
    result = subprocess.run([sys.executable, "-c", DAEMON_AT_EXIT], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


OUT_OF_MEMORY = """
import resource, sys
import numpy as np
import ivm.counters, ivm.errors

counter = ivm.counters.LayeredCounter()
counter.load(range(4), [-1] * 4, [-1] * 4)
keys = np.arange(2_000_000)
columns = [keys % 4, keys, keys] + [np.ones_like(keys)] * (sys.argv[1] == "apply")
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
limits = resource.getrlimit(resource.RLIMIT_AS)
resource.setrlimit(resource.RLIMIT_AS, (size + 70_000_000, limits[1]))
try:
    getattr(counter, sys.argv[1])(*columns)
except MemoryError:
    resource.setrlimit(resource.RLIMIT_AS, limits)
    try:
        print(counter.count, counter.insert("A", -1, -1))
    except ivm.errors.Error as error:
        print(error)
"""


@in_own_process
@pytest.mark.parametrize(("method", "outcome"), [("load", "1 2"), ("apply", "ran out of memory")])
def test_out_of_memory(method, outcome):
    result = subprocess.run([sys.executable, "-c", OUT_OF_MEMORY, method], capture_output=True, text=True)
    assert outcome in result.stdout, result.stderr


NO_ROOM_FOR_BLOCKS = """
import contextlib, resource, sys
import numpy as np
import ivm.counters
from ivm.counting import heavy_light

heavy_light.TUNING = heavy_light.Tuning(recount=False)
square = np.array(np.nonzero(np.ones((4, 150, 150))))
lone = np.array([np.zeros(40_000, int), *[np.arange(1000, 41_000)] * 2])
counter, tuples = ivm.counters.LayeredCounter(), np.hstack([square, lone])
counter.apply(*tuples, np.ones_like(tuples[0]))
copies, made = np.hstack([square[:, : 150**2], lone]).copy(), 0
if sys.argv[1] == "later":
    counter.load(*copies)
    made += 1
assert bool(counter.multiplication_work) == bool(made)
limits = resource.getrlimit(resource.RLIMIT_AS)
for room in [0, 1, 2, 3, 4, 6, 16]:
    size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (size + (room << 20), limits[1]))
    with contextlib.suppress(MemoryError):
        counter.load(*copies)
        made += 1
    resource.setrlimit(resource.RLIMIT_AS, limits)
    assert counter.count == (1 + made) * 150**4
"""


@in_own_process
@pytest.mark.parametrize("product", ["first", "later"])
def test_no_room_for_blas_or_for_the_scratch_of_blocks_loses_nothing(product):
    command = [sys.executable, "-c", NO_ROOM_FOR_BLOCKS, product]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("shape", [s for s in SHAPES if not any(s.distinct)], ids=name)
def test_ever_new_keys_take_no_more_memory(shape):
    counter, window = HeavyLight(shape, Settings()), random_tuples(shape, 2000, 400, 3, seed=10)
    counter.absorb(*window)
    sizes = []
    for _ in range(16):
        old, window = window, window + np.array([[0], [1000], [1000], [0]])
        counter.apply(*np.stack([window, old * NEGATE], axis=2).reshape(4, -1))
        sizes.append(counter.memory)
    assert counter.count == recount(shape, *window)
    assert max(sizes[8:]) < 1.2 * max(sizes[:8])
    counter.apply(*window * NEGATE)
    assert counter.memory < 20_000


@pytest.mark.parametrize("method", ["apply", "absorb"])
def test_a_large_delete_gives_memory_back(method):
    counter, tuples = HeavyLight(Shape(), Settings()), random_tuples(Shape(), 40_000, 20_000, 3, seed=13)
    counter.absorb(*tuples)
    full = counter.memory
    getattr(counter, method)(*(tuples * NEGATE)[:, 2000:])
    assert counter.memory < full / 5
    assert counter.count == recount(Shape(), *tuples[:, :2000])


@pytest.mark.parametrize(("keys", "skew"), [(5000, 4), (120, 1)], ids=["skewed", "dense"])
def test_no_change_does_much_more_work_than_the_bound(keys, skew):
    counter, tuples = HeavyLight(Shape(), Settings()), random_tuples(Shape(), 20_000, keys, skew, seed=14)
    for stretch in np.split(np.hstack([tuples, tuples * NEGATE]), 200, axis=1):
        bound = int(re.search(r"= ([\d,]+) steps", counter.describe()["bound"])[1].replace(",", ""))
        work = [counter.work]
        for change in stretch.T.tolist():
            counter.update(*change)
            work.append(counter.work)
        assert np.diff(work).max() <= 4 * bound
    assert min(counter.statistics()[change] for change in ("promotions", "demotions")) > 20
