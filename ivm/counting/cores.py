"""How many threads a count from scratch uses."""

import os

#: Bulk loads are bound by memory traffic long before they run out of cores.
_MOST_THREADS = 8


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    return min(cores(), _MOST_THREADS)
