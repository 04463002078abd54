"""Tuples to load into A, B, C and D, and a stream of changes. All are seeded, and no tuple is repeated."""

import gzip
from dataclasses import dataclass

import numpy as np

FILES = {
    "as-caida": "as-caida20071105.txt",
    "Wiki-Vote": "Wiki-Vote.txt",
    "facebook": "facebook_combined.txt.gz",
    "mathoverflow": "sx-mathoverflow.txt.gz",
}
SKEWED = (*FILES, "Zipf")
NAMES = (*SKEWED, "hubs", "dense", "uniform")

HUBS = 32


@dataclass(frozen=True)
class Workload:
    name: str
    #: Rows: relation, left, right.
    tuples: np.ndarray
    #: Rows: relation, left, right, weight. About half insert an absent tuple; the others delete.
    changes: np.ndarray
    #: The simple graph that the tuples came from, if they did. Rows: u, v.
    edges: np.ndarray | None = None

    @property
    def undo(self):
        """The changes that lead back to `tuples`."""
        return np.ascontiguousarray(self.changes[:, ::-1] * np.array([[1], [1], [1], [-1]]))


def read_graph(path):
    """The simple undirected graph of an edge list: each edge once, no loops."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as lines:
        edges = np.sort(np.loadtxt(lines, dtype=np.int64, usecols=(0, 1)), axis=1)
    return np.unique(edges[edges[:, 0] != edges[:, 1]], axis=0).T


def from_graph(name, edges, changes):
    """Both directions of every edge in all four relations."""
    both = np.hstack([edges, edges[::-1]])
    tuples = np.vstack([np.repeat(np.arange(4), both.shape[1]), np.tile(both, 4)])
    return Workload(name, *hold_out(tuples, changes), edges)


def one_relation(workload):
    """The graph of a workload with each edge once, in relation 0, for the symmetric counters."""
    tuples = np.vstack([np.zeros_like(workload.edges[0]), workload.edges])
    return Workload(workload.name, *hold_out(tuples, workload.changes.shape[1]), workload.edges)


def generated(name, size, changes):
    """About `size` tuples.

    uniform  each key has 5 tuples in a relation on average
    dense    a quarter of all pairs of keys are tuples
    Zipf     a key's chance is inverse to its rank, among a tenth as many keys as tuples
    hubs     the Zipf tuples; every change joins two of the `HUBS` largest keys of their layers
    """
    rng = np.random.default_rng(7)
    keys = {"uniform": size // 20, "dense": int(size**0.5)}.get(name, size // 10)
    ranks = np.hstack([_relation(rng, i, keys, size // 4, name in ("Zipf", "hubs")) for i in range(4)])
    tuples, stream = (ranks, _toggles(rng, ranks, changes)) if name == "hubs" else hold_out(ranks, changes)
    # A key says nothing about its degree.
    labels = rng.permutation(keys)
    for rows in (tuples, stream):
        rows[1:3] = labels[rows[1:3]]
    return Workload(name, tuples, stream)


def hold_out(tuples, changes):
    """Shuffles the tuples, keeps some back to insert, and mixes those with as many deletes."""
    rng, half = np.random.default_rng(11), changes // 2
    tuples = tuples[:, rng.permutation(tuples.shape[1])]
    stream = np.vstack([tuples[:, : 2 * half], np.repeat([1, -1], half)])
    loaded = tuples[:, half:][:, rng.permutation(tuples.shape[1] - half)]
    return np.ascontiguousarray(loaded), np.ascontiguousarray(stream[:, rng.permutation(2 * half)])


def _relation(rng, relation, keys, size, zipf):
    codes = np.empty(0, dtype=np.int64)
    while len(codes) < size:
        draws = rng.random((2, size // 2))
        left, right = ((keys + 1) ** draws - 1 if zipf else keys * draws).astype(np.int64)
        codes = np.sort(np.r_[codes, left * keys + right])
        codes = codes[np.r_[True, codes[1:] != codes[:-1]]]
    return np.array([np.full(size, relation), *np.divmod(rng.permutation(codes)[:size], keys)])


def _toggles(rng, tuples, changes):
    present = set(map(tuple, tuples[:, (tuples[1:] < HUBS).all(axis=0)].T.tolist()))
    stream = []
    for chosen in map(tuple, rng.integers([4, HUBS, HUBS], size=(changes, 3)).tolist()):
        stream.append((*chosen, -1 if chosen in present else 1))
        present ^= {chosen}
    return np.array(stream).T.copy()
