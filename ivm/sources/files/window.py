"""A sliding window over a stream of edges: each insert is undone once it is `length` old."""

from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from ivm.sources.files.batch import Ints

_MIXER = 0x2545F4914F6CDD1D


class Steps(NamedTuple):
    """Changes to a graph, and for each row of the stream how many of them are done after it."""

    u: Ints
    v: Ints
    weight: Ints
    ends: Ints


class Window:
    """The clock is the latest time seen, and the window holds the inserts with time > clock - length.

    A late row takes its proper place if it is still inside the window. A delete removes the oldest copy of
    its edge that is inside and not later than itself; where there is none, the edge is taken to have expired.
    Times and the length are below 2^62 in size, so their sums do not wrap.
    """

    def __init__(self, length: int, *, directed: bool) -> None:
        self._length = length
        self._directed = directed
        self._clock = -(1 << 62)
        #: The live copies, as columns (time, u, v) in order of time. Each run was made under half as long as
        #: the one before, so there are few, and a small batch does not copy a large window.
        self._runs: list[Ints] = []

    def __len__(self) -> int:
        return sum(run.shape[1] for run in self._runs)

    def advance(self, u: Ints, v: Ints, weight: Ints, times: Ints) -> tuple[Steps, Ints]:
        """The changes that these rows cause, and the rows that came too late. There is at least one row.

        Things happen in slots: in slot 2r what row r's time expires, and in slot 2r + 1 the row's own change.
        """
        rows = np.stack([times, u, v] if self._directed else [times, np.minimum(u, v), np.maximum(u, v)])
        clock = np.maximum(np.maximum.accumulate(times), self._clock)
        self._clock = int(clock[-1])
        is_late = (weight > 0) & (times <= clock - self._length)
        inserts, deletes = np.flatnonzero((weight > 0) & ~is_late), np.flatnonzero(weight < 0)

        old = self._take(rows[:, deletes])
        copies = np.hstack([old, rows[:, inserts]])
        births = np.concatenate([np.full(old.shape[1], -1), 2 * inserts + 1])
        deaths = 2 * np.searchsorted(clock, copies[0] + self._length)
        if len(deletes):
            _delete(copies, births, deaths, rows[:, deletes], 2 * deletes + 1)
        dies = deaths < 2 * len(times)
        self._keep(copies[:, ~dies])

        slots = np.concatenate([2 * inserts + 1, deaths[dies]])
        order = np.argsort(slots, kind="stable")
        left, right = np.hstack([rows[1:, inserts], copies[1:, dies]])[:, order]
        ends = np.searchsorted(slots[order], 2 * np.arange(len(times)) + 1, side="right")
        return Steps(left, right, np.where(order < len(inserts), 1, -1), ends), np.flatnonzero(is_late)

    def _take(self, deleted: Ints) -> Ints:
        """Remove and return the copies that have expired by now, and those that may be of a deleted edge."""
        taken, runs = [np.empty((3, 0), dtype=np.int64)], []
        for run in self._runs:
            expired = np.searchsorted(run[0], self._clock - self._length, side="right")
            taken.append(run[:, :expired])
            rest = run[:, expired:]
            if deleted.size and (wanted := np.isin(_hashes(rest), _hashes(deleted))).any():
                taken.append(rest[:, wanted])
                rest = np.ascontiguousarray(rest[:, ~wanted])
            runs += [rest] if rest.size else []
        self._runs = runs
        return np.hstack(taken)

    def _keep(self, copies: Ints) -> None:
        while self._runs and self._runs[-1].size <= 2 * copies.size:
            copies = np.hstack([self._runs.pop(), copies])
        if copies.size:
            self._runs.append(copies.take(np.argsort(copies[0], kind="stable"), axis=1))


def _delete(copies: Ints, births: Ints, deaths: Ints, deleted: Ints, slots: Ints) -> None:
    """Bring forward the death of the copy that each delete removes. `births` does not decrease."""
    suspects = np.flatnonzero(np.isin(_hashes(copies), _hashes(deleted)))
    waiting = np.vstack([births[suspects], suspects, copies[:, suspects]]).T.tolist()[::-1]
    heaps: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for slot, (now, u, v) in zip(slots.tolist(), deleted.T.tolist(), strict=True):
        while waiting and waiting[-1][0] < slot:
            _, copy, time, left, right = waiting.pop()
            heappush(heaps.setdefault((left, right), []), (time, copy))
        heap = heaps.get((u, v))
        while heap and deaths[heap[0][1]] < slot:
            heappop(heap)
        if heap and heap[0][0] <= now:
            deaths[heappop(heap)[1]] = slot


def _hashes(copies: Ints) -> Ints:
    """Equal for equal edges, and seldom otherwise."""
    hashes: Ints = copies[1] * _MIXER + copies[2]
    return hashes
