"""Contenders in C++, and a timer for a machine that is busy with other work."""

import ctypes
import functools
import os
import subprocess
import tempfile
import time
from pathlib import Path


@functools.cache
def compiled(name):
    """The library of benchmarks/NAME.cpp, built for this machine."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_name(f"{name}.cpp"), Path(folder) / f"{name}.so"
        flags = ["-std=c++20", "-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", target], check=True)
        return ctypes.CDLL(str(target))


def arguments(*values):
    return [ctypes.c_int64(v) if isinstance(v, int) else ctypes.c_void_p(v.ctypes.data) for v in values]


def least_cpu(contenders, passes=9, budget=3.0):
    """Calls the contenders in turn, several times. Returns the least CPU seconds and the result, by name.

    A contender drops out once it has used `budget` seconds.
    """
    times, results = {name: [] for name in contenders}, {}
    for _ in range(passes):
        for name, function in contenders.items():
            if sum(times[name]) < budget:
                started = time.process_time()
                results[name] = function()
                times[name].append(time.process_time() - started)
    return {name: min(seconds) for name, seconds in times.items()}, results
