"""Keeps Ctrl-C working during the long calls of Arrow and NumPy, which do not look at signals."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

#: A call on fewer rows ends soon enough by itself.
MANY_ROWS = 1 << 20
_POLL_SECONDS = 0.05

Result = TypeVar("Result")


def interruptibly(rows: int, call: Callable[[], Result]) -> Result:
    """The result of a call that changes nothing. If interrupted, it runs to its end on another thread."""
    if rows < MANY_ROWS:
        return call()
    pool = ThreadPoolExecutor(1, "ivm")
    try:
        future = pool.submit(call)
        while not wait([future], _POLL_SECONDS).done:
            pass
        return future.result()
    finally:
        pool.shutdown(wait=False)
