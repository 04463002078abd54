"""A sliding window over a stream of edges: each insert is undone once it is `length` old."""

from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from ivm.sources.batch import Ints


class Steps(NamedTuple):
    """Changes to a graph, and for each row of the stream how many of them are done after it."""

    u: Ints
    v: Ints
    weight: Ints
    ends: Ints


class Window:
    """The clock is the latest time seen, and the window holds the inserts with time > clock - length.

    A late row takes its proper place if it is still inside the window. A delete removes the oldest copy of
    its edge that is inside; where there is none, the edge is taken to have expired.
    """

    def __init__(self, length: int, *, directed: bool) -> None:
        self._length = length
        self._directed = directed
        self.clock: int | None = None
        #: A heap of (time, edge), and for each edge a heap of the times of the copies that are not deleted.
        self._expiry: list[tuple[int, tuple[int, int]]] = []
        self._copies: dict[tuple[int, int], list[int]] = {}
        self._live = 0

    def advance(self, u: Ints, v: Ints, weight: Ints, times: list[int]) -> tuple[Steps, list[int]]:
        """The changes that these rows cause, and the rows that came too late to be in the window."""
        if not self._directed:
            u, v = np.minimum(u, v), np.maximum(u, v)
        expiry, copies, length = self._expiry, self._copies, self._length
        edges: list[tuple[int, int]] = []
        signs: list[int] = []
        ends: list[int] = []
        late: list[int] = []
        clock = self.clock if self.clock is not None or not times else times[0]
        for edge, sign, time in zip(
            zip(u.tolist(), v.tolist(), strict=True), weight.tolist(), times, strict=True
        ):
            assert clock is not None
            if time > clock:
                clock = time
                while expiry and expiry[0][0] <= clock - length:
                    born, old = heappop(expiry)
                    if (own := copies.get(old)) and own[0] <= born:  # else a delete took this copy
                        heappop(own)
                        if not own:
                            del copies[old]
                        edges.append(old)
                        signs.append(-1)
            if sign > 0 and time <= clock - length:
                late.append(len(ends))
            elif sign > 0:
                heappush(expiry, (time, edge))
                heappush(copies.setdefault(edge, []), time)
                edges.append(edge)
                signs.append(1)
            elif sign < 0 and (own := copies.get(edge)) and own[0] <= time:
                heappop(own)
                if not own:
                    del copies[edge]
                edges.append(edge)
                signs.append(-1)
            ends.append(len(signs))
        self.clock = clock
        self._live += sum(signs)
        if len(expiry) > 2 * self._live:
            self._expiry = sorted((time, edge) for edge, own in copies.items() for time in own)
        left, right = np.array(edges, dtype=np.int64).reshape(-1, 2).T
        return Steps(left, right, np.array(signs, dtype=np.int64), np.array(ends, dtype=np.int64)), late
