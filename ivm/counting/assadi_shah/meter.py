"""The tally of steps taken and bytes held, shared by everything that one counter owns."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from ivm.counting.assadi_shah.hard_paths import HardPath
from ivm.errors import MemoryLimitError


class Meter:
    """A step is one hash-table entry read or written, or one arithmetic operation of a dense product."""

    __slots__ = ("algorithm", "bytes", "limit", "multiplications", "reached", "steps")

    def __init__(self, algorithm: str, limit: int) -> None:
        self.algorithm = algorithm
        self.limit = limit
        #: Steps outside dense matrix products.
        self.steps = 0
        #: Steps inside them.
        self.multiplications = 0
        #: What the tables and the dense matrices take.
        self.bytes = 0
        self.reached: Counter[HardPath] = Counter()

    @property
    def work(self) -> int:
        return self.steps + self.multiplications

    def hold(self, size: int) -> None:
        """Account for `size` more bytes, or fewer if it is negative."""
        self.bytes += size
        if self.bytes > self.limit:
            raise MemoryLimitError(
                f"the tables of {self.algorithm} would pass memory_limit ({self.limit:,} bytes); "
                "raise memory_limit, or use algorithm heavy_light, which fits its tables to the limit"
            )

    @contextmanager
    def holding(self, size: int) -> Iterator[None]:
        self.hold(size)
        try:
            yield
        finally:
            self.bytes -= size
