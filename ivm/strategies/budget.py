"""Whether to answer by a delta query, or to load a native index first.

Delta queries are used until they have cost as much as loading would.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from duckdb import DuckDBPyConnection

from ivm.capture.pending import Pending
from ivm.duck.connection import TooSlow, time_limit

#: Rough costs in seconds: of loading one row, and of planning a delta query.
LOAD_COST = 2e-7
_DELTA_COST = 0.02
#: A delta query that cannot be interrupted is tried for this many changes at most.
_FEW_CHANGES = 4
#: One that can is tried for up to this fraction of the rows.
_SOME_CHANGES = 0.001


class Budget:
    def __init__(self, is_spent: bool = False, can_load: bool = True) -> None:
        self.spent, self._can_load = math.inf if is_spent and can_load else 0.0, can_load

    def allows(self, pending: Pending, may_interrupt: bool) -> bool:
        most = _SOME_CHANGES * pending.size if may_interrupt or not self._can_load else 0
        return self._left(pending) >= _DELTA_COST and pending.changes <= max(most, _FEW_CHANGES)

    @contextmanager
    def spending(self, con: DuckDBPyConnection, pending: Pending, may_interrupt: bool) -> Iterator[None]:
        """Raises `TooSlow` when it runs out."""
        start = time.perf_counter()
        try:
            with time_limit(con, self._left(pending)) if may_interrupt and self._can_load else nullcontext():
                yield
        except TooSlow:
            self.spent = math.inf
            raise
        finally:
            self.spent += time.perf_counter() - start

    def _left(self, pending: Pending) -> float:
        return LOAD_COST * pending.size - self.spent if self._can_load else math.inf
