"""Counts by matrix products, which share nothing with the counters."""

import numpy as np
from scipy import sparse


def recount(edges, pattern="4-cycle"):
    if pattern == "butterfly":
        edges = [(("left", u), ("right", v)) for u, v in edges]
    ids = {}
    pairs = {(ids.setdefault(u, len(ids)), ids.setdefault(v, len(ids))) for u, v in edges if u != v}
    if not pairs:
        return 0
    rows, columns = np.array(list(pairs | {(v, u) for u, v in pairs})).T
    adjacency = sparse.csr_array((np.ones(len(rows), dtype=np.int64), (rows, columns)))
    wedges = adjacency @ adjacency
    if pattern == "triangle":
        return int(wedges.multiply(adjacency).sum()) // 6
    shared = sparse.triu(wedges, 1).data
    return int((shared * (shared - 1) // 2).sum()) // 2
