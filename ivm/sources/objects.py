"""The edges of a graph that a program holds: of NetworkX, as a SciPy sparse matrix, or in a data frame.

None of those libraries is imported here. An object of theirs means that the program has done so.
"""

import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ivm.counting.names import Nodes
from ivm.errors import InputError, listed
from ivm.sources.files.names import BESIDE_EDGE, EDGE_NAMES, edge_names, plain

_HALVES = {name for pair in EDGE_NAMES for name in pair}


def undirected_edges(graph: Any) -> Sequence[Any]:
    """Two columns. A matrix has an edge once, whether it is in one triangle or in both."""
    if _is_matrix(graph):
        rows, columns, _ = _entries(graph, square=True)
        cells = np.minimum(rows, columns), np.maximum(rows, columns)
        return _entries(sys.modules["scipy.sparse"].coo_array((np.ones(len(rows)), cells), graph.shape))[:2]
    return _columns(list(graph.edges())) if _is_networkx(graph) else _frame_ends(graph)


def bipartite_edges(graph: Any) -> Sequence[Any]:
    """Two columns, one for each side."""
    if _is_matrix(graph):
        return _entries(graph)[:2]
    if not _is_networkx(graph):
        return _frame_ends(graph)
    sides = dict(graph.nodes(data="bipartite"))
    if graph.is_directed() and set(sides.values()) <= {None}:
        return _columns(list(graph.edges()))
    for u, v in graph.edges():
        if {sides[u], sides[v]} != {0, 1}:
            raise InputError(
                f"the edge ({u!r}, {v!r}) does not join two sides; "
                'give each node the attribute "bipartite", as 0 or 1'
            )
    return _columns([(v, u) if sides[u] else (u, v) for u, v in graph.edges()])


def relation_tuples(graph: Any) -> Sequence[Any]:
    """Left, right and, for a matrix, the copies. An undirected edge is two tuples."""
    if _is_matrix(graph):
        rows, columns, values = _entries(graph)
        if not all(
            0 < value.real < 2**63 and value == int(value.real) for value in np.unique(values).tolist()
        ):
            raise InputError(
                "the matrix has entries that are no numbers of copies; for one of each, give `matrix != 0`"
            )
        return rows, columns, values.real.astype(np.int64)
    if not _is_networkx(graph):
        return _frame_ends(graph)
    edges = list(graph.edges())
    return _columns(edges if graph.is_directed() else edges + [(v, u) for u, v in edges if u != v])


def directed_edges(graph: Any) -> Any:
    """As a table with `source` and `target`. Anything that is no graph or table comes back as it is."""
    if _is_matrix(graph):
        return dict(zip(("source", "target"), _entries(graph, square=True), strict=False))
    if _is_networkx(graph):
        return _with_attributes(graph)
    names = column_names(graph) or []
    if (ends := _ends(names)) is None or {"source", "target"} & set(names):
        return graph
    return {dict(zip(ends, ("source", "target"), strict=True)).get(name, name): graph[name] for name in names}


def column_names(table: Any) -> list[Hashable] | None:
    """Those of a data frame, an Arrow table or a dict."""
    names = table if isinstance(table, Mapping) else getattr(table, "column_names", None)
    names = getattr(table, "columns", None) if names is None else names
    return None if names is None else list(names)


def _with_attributes(graph: Any) -> dict[str, Any]:
    if not graph.is_directed():
        raise InputError("the graph is undirected, and a ring has a direction; give `graph.to_directed()`")
    edges = list(graph.edges(data=True))
    table: dict[str, Any] = dict(zip(("source", "target"), _columns(edges), strict=True))
    for name in ("time", "amount"):
        lacking = [(u, v) for u, v, data in edges if name not in data]
        if not lacking and edges:
            table[name] = [data[name] for _, _, data in edges]
        elif len(lacking) < len(edges):
            raise InputError(
                f"the edge {lacking[0]!r} has no {name}, as others have; give one to all or none"
            )
    return table


def _frame_ends(frame: Any) -> Sequence[Any]:
    if (names := column_names(frame)) is None:
        raise InputError(
            f"a {type(frame).__name__} is not a graph; give two arrays of keys, or one NetworkX graph, "
            "SciPy sparse matrix or data frame"
        )
    if "op" in (plain(str(name)) for name in names):
        raise InputError('the table has a column "op", but a load only inserts; give the changes to apply')
    if (ends := _ends(names)) is None:
        raise InputError(
            f"it is not clear which two of {listed([str(name) for name in names])} are an edge; "
            "give those two columns"
        )
    return [frame[name] for name in ends]


def _ends(names: Sequence[Hashable]) -> list[Hashable] | None:
    """A pair of usual names, or the only two columns."""
    texts = [str(name) for name in names]
    if found := edge_names(texts):
        return [names[index] for index in found]
    if sorted(texts) == ["left", "right"]:
        return ["left", "right"]
    is_pair = len(names) == len(set(names)) == 2
    return list(names) if is_pair and not set(map(plain, texts)) & (BESIDE_EDGE | _HALVES) else None


def _columns(edges: Sequence[Sequence[Hashable]]) -> Sequence[Nodes]:
    return [Nodes(edge[end] for edge in edges) for end in (0, 1)]


def _entries(matrix: Any, *, square: bool = False) -> Sequence[Any]:
    """The rows, columns and values of those that are not zero."""
    if matrix.ndim != 2 or (square and matrix.shape[0] != matrix.shape[1]):
        raise InputError(f"the matrix has the shape {matrix.shape}, so it is no graph's adjacency matrix")
    cells = matrix.tocoo(copy=True)
    cells.sum_duplicates()
    cells.eliminate_zeros()
    return cells.row, cells.col, cells.data


def _is_matrix(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(value))


def _is_networkx(value: Any) -> bool:
    return "networkx" in sys.modules and isinstance(value, sys.modules["networkx"].Graph)
