"""The side from which a level of Strassen–Winograd recursion beats BLAS alone. Set OPENBLAS_NUM_THREADS=1."""

import time

import numpy as np

from benchmarks.harness import agree, duration, table
from ivm.counting.assadi_shah.dense import Multiplier
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.slices import finish

SIDES = (512, 1024, 2048, 4096, 6144)
REPEATS = 3


def run(bench):
    rows = []
    for side in SIDES[:2] if bench.quick else SIDES:
        a = np.random.default_rng(0).integers(-8, 8, (side, side)).astype(float)
        plain, recursive = np.empty_like(a), np.empty_like(a)
        times = np.min([(seconds(a, plain, 0), seconds(a, recursive, 1)) for _ in range(REPEATS)], axis=0)
        agree(f"a product of side {side}", plain=plain, recursive=recursive)
        rows.append([f"{side:,}", *map(duration, times), f"{times[1] / times[0]:.2f}"])
    return table(["side", "BLAS alone", "one level of recursion", "ratio"], rows)


def seconds(a, out, levels):
    """CPU time, and uncut, which is the case that suits BLAS best."""
    start = time.process_time()
    finish(Multiplier(Meter("benchmark", 1 << 40), len(a) ** 3).multiply(a, a, out, levels))
    return time.process_time() - start
