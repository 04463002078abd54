"""Finds the side from which a level of Strassen–Winograd recursion beats BLAS alone.

    OPENBLAS_NUM_THREADS=1 python -m benchmarks.paper_products [SIDE ...]
"""

import sys
import time

import numpy as np

from ivm.counting.assadi_shah.dense import Multiplier
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.slices import finish

REPEATS = 5


def seconds(a, out, levels):
    """Uncut, which is the case that suits BLAS best."""
    start = time.process_time()
    finish(Multiplier(Meter("benchmark", 1 << 40), len(a) ** 3).multiply(a, a, out, levels))
    return time.process_time() - start


def main(sides):
    print(f"{'side':>6} {'BLAS':>9} {'one level':>10} {'ratio':>6}   (CPU seconds, least of {REPEATS})")
    for side in sides:
        a = np.random.default_rng(0).integers(-8, 8, (side, side)).astype(float)
        plain, recursive = np.empty_like(a), np.empty_like(a)
        times = np.min([(seconds(a, plain, 0), seconds(a, recursive, 1)) for _ in range(REPEATS)], axis=0)
        assert np.array_equal(plain, recursive)
        print(f"{side:6} {times[0]:9.3f} {times[1]:10.3f} {times[1] / times[0]:6.2f}", flush=True)


if __name__ == "__main__":
    main([int(side) for side in sys.argv[1:]] or [1024, 2048, 3072, 4096, 6144])
