"""Counts of 4-cycles, triangles or butterflies at each vertex and edge of a graph. See docs/counters.md.

A change scans two hops from one end of its edge, and a load counts degree-ordered wedges. Nothing is listed.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ivm.counting.columns import as_arrow, as_numpy, as_texts
from ivm.counting.cores import threads
from ivm.counting.interruptible import interruptibly
from ivm.counting.names import Names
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

    def absorb(self, relation: Ints, left: Ints, right: Ints, weight: Ints) -> None:
        """Every weight is positive."""
        self.load(left, right)
        if (more := weight > 1).any():
            self.apply(relation[more], left[more], right[more], weight[more] - 1)

    def by_vertex(self, names: Names | None = None) -> pa.Table:
        side, vertex, count = _sorted(self.vertex_rows())
        table = _named(_table(vertex=vertex, count=count, side=side), names, "vertex")
        table = table.sort_by([("side", "ascending"), ("vertex", "ascending")]) if names else table
        if self._pattern != "butterfly":
            return table.drop_columns("side")
        return table.set_column(2, "side", pa.array(["u", "v"]).take(table["side"]))

    def by_edge(self, names: Names | None = None) -> pa.Table:
        u, v, count = _sorted(self.edge_rows(self._pattern == "butterfly"))
        table = _named(_table(u=u, v=v, count=count), names, "u", "v")
        if names and self._pattern != "butterfly":
            ends = table["u"], table["v"]
            table = pa.table(
                {"u": pc.min_element_wise(*ends), "v": pc.max_element_wise(*ends), "count": count}
            )
        return table.sort_by([("u", "ascending"), ("v", "ascending")]) if names else table

    def held(self) -> Ints:
        edges = np.frombuffer(self.copy_rows(), np.int64).reshape(-1, 3).T
        return np.array([np.zeros_like(edges[0]), *edges])

    def describe(self) -> dict[str, str]:
        scanned = "both its ends" if self._pattern == "triangle" else "the neighbours of one of its ends"
        return {
            "bound": f"O(m): a change scans the lists of {scanned}",
            "vertices": f"{self.vertices:,}",
        }


def _sorted(cells: bytes) -> Ints:
    """The three columns of the kernel's rows, in order of the first two."""
    rows = np.frombuffer(cells, np.int64).reshape(-1, 3)
    return interruptibly(len(rows), lambda: rows[np.lexsort((rows[:, 1], rows[:, 0]))].T)


def _named(table: pa.Table, names: Names | None, *columns: str) -> pa.Table:
    if names:
        for index, column in enumerate(columns):
            table = table.set_column(index, column, as_texts(as_numpy(table[column]), names))
    return table


def _table(**columns: Ints) -> pa.Table:
    return pa.Table.from_arrays([as_arrow(column) for column in columns.values()], list(columns))
