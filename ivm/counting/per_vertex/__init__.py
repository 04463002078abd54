"""Counts of 4-cycles, triangles or butterflies at each vertex and edge of a graph. See docs/counters.md.

A change scans two hops from one end of its edge, and a load counts degree-ordered wedges. Nothing is listed.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from ivm.counting.columns import as_arrow
from ivm.counting.cores import threads
from ivm.counting.interruptible import interruptibly
from ivm.counting.per_vertex._per_vertex import VertexKernel
from ivm.counting.protocol import Ints


class PerVertex(VertexKernel):
    """Like a `Counter` of one relation, but it counts copies of the pattern and not closed walks.

    >>> counter = PerVertex("triangle")
    >>> counter.load(np.array([1, 2, 3, 3]), np.array([2, 3, 1, 4]))
    >>> counter.by_vertex().to_pydict()
    {'vertex': [1, 2, 3], 'count': [1, 1, 1]}
    """

    multiplication_work = 0

    def __init__(self, pattern: str) -> None:
        super().__init__(pattern, threads())
        self._pattern = pattern

    def update(self, relation: int, left: int, right: int, weight: int) -> int:
        return self.change(left, right, weight)

    def apply(self, relation: Ints, left: Ints, right: Ints, weight: Ints) -> Ints:
        counts = np.empty_like(left)
        self.apply_into(left, right, weight, counts)
        return counts

    def by_vertex(self) -> pa.Table:
        side, vertex, count = _sorted(self.vertex_rows())
        table = _table(vertex=vertex, count=count, side=side)
        if self._pattern != "butterfly":
            return table.drop_columns("side")
        return table.set_column(2, "side", pa.array(["u", "v"]).take(table["side"]))

    def by_edge(self) -> pa.Table:
        u, v, count = _sorted(self.edge_rows(self._pattern == "butterfly"))
        return _table(u=u, v=v, count=count)

    def held(self) -> Ints:
        """The edges, as three columns: u, v and the number of copies."""
        return np.ascontiguousarray(np.frombuffer(self.copy_rows(), np.int64).reshape(-1, 3).T)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._pattern, self.held())

    def describe(self) -> dict[str, str]:
        scanned = "both its ends" if self._pattern == "triangle" else "the neighbours of one of its ends"
        return {
            "bound": f"O(m): a change scans the lists of {scanned}",
            "vertices": f"{self.vertices:,}",
        }


def _restored(pattern: str, edges: Ints) -> PerVertex:
    counter, (u, v, copies) = PerVertex(pattern), edges
    counter.load(u, v)
    repeated = copies > 1
    counter.apply(u[repeated] * 0, u[repeated], v[repeated], copies[repeated] - 1)
    return counter


def _sorted(cells: bytes) -> Ints:
    """The three columns of the kernel's rows, in order of the first two."""
    rows = np.frombuffer(cells, np.int64).reshape(-1, 3)
    return interruptibly(len(rows), lambda: rows[np.lexsort((rows[:, 1], rows[:, 0]))].T)


def _table(**columns: Ints) -> pa.Table:
    return pa.Table.from_arrays([as_arrow(column) for column in columns.values()], list(columns))
