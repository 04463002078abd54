"""Seeded streams of changes, and the brute-force count that every algorithm is held to."""

import random
from collections import defaultdict

import numpy as np

from ivm.counting.assadi_shah.tuning import Tuning
from ivm.counting.registry import check_settings


class BruteForce:
    """Keeps the four relations and lists every cycle. Shares no code with the counters."""

    def __init__(self, shape):
        self.shape = shape
        self.ring = [defaultdict(lambda: defaultdict(int)) for _ in range(4)]

    def add(self, relation, u, v, weight):
        if self.shape.form == "layered":
            entries = [(relation, u, v)]
        elif self.shape.form == "bipartite":
            entries = [(0, u, v), (1, v, u), (2, u, v), (3, v, u)]
        else:
            entries = {(i, *ends) for i in range(4) for ends in ((u, v), (v, u))}
        for i, left, right in entries:
            self.ring[i][left][right] += weight
            if not self.ring[i][left][right]:
                del self.ring[i][left][right]

    @property
    def count(self):
        a, b, c, d = self.ring
        first_pair, second_pair = self.shape.distinct
        return sum(
            ab * bc * cd * d[y][u]
            for u, row in a.items()
            for w, ab in row.items()
            for x, bc in b[w].items()
            if not (first_pair and u == x)
            for y, cd in c[x].items()
            if u in d[y] and not (second_pair and w == y)
        )


def rise_and_fall(shape, seed, size, keys, weights=(1, 1, 1, 2)):
    """From empty up to about `size` tuples and back, with duplicates and hubs that come and go."""
    rng = random.Random(seed)
    relations = 4 if shape.form == "layered" else 1
    held = {}
    hubs = [0, 1]

    def key():
        return rng.choice(hubs) if rng.random() < 0.4 else rng.randrange(keys) - keys // 2

    def change(tuple_, weight):
        held[tuple_] = held.get(tuple_, 0) + weight
        if not held[tuple_]:
            del held[tuple_]
        relation, u, v = tuple_
        return (
            (relation, v, u, weight)
            if shape.form == "undirected" and rng.random() < 0.5
            else (*tuple_, weight)
        )

    for insertions, done in ((0.85, lambda: len(held) >= size), (0.15, lambda: not held)):
        while not done():
            if rng.random() < 1 / size:
                hubs[rng.randrange(2)] = rng.randrange(keys) - keys // 2
            if not held or rng.random() < insertions:
                ends = sorted((key(), key())) if shape.form == "undirected" else (key(), key())
                sign = rng.choice((1, -1)) if shape.signed else 1
                yield change((rng.randrange(relations), *ends), sign * rng.choice(weights))
            else:
                tuple_ = rng.choice(list(held))
                yield change(tuple_, -held[tuple_] if rng.random() < 0.8 or held[tuple_] < 0 else -1)


def tides(seed, length, keys, period):
    """Changes to A, B and C. Each vertex heads for some degree, and about once a period for another."""
    rng = random.Random(seed)
    degrees = 2, 2, 2, 6, 6, 9, 16, 16
    vertices = [(layer, key) for layer in range(4) for key in range(keys)]
    wanted = {vertex: rng.choice(degrees) for vertex in vertices}
    edges = {vertex: {} for vertex in vertices}

    for _ in range(length):
        if rng.random() < len(vertices) / period:
            wanted[rng.choice(vertices)] = rng.choice(degrees)
        vertex = max(rng.sample(vertices, 3), key=lambda v: abs(wanted[v] - len(edges[v])) + wanted[v] / 8)
        if len(edges[vertex]) >= wanted[vertex]:
            other = rng.choice(list(edges[vertex]))
            weight = -edges[vertex][other]
        else:
            others = [v for v in vertices if abs(v[0] - vertex[0]) == 1]
            other = max(
                rng.sample(others, 8), key=lambda v: (len(edges[v]) < wanted[v], v not in edges[vertex])
            )
            weight = rng.choice((1, 1, 2, -3))
        for one, two in ((vertex, other), (other, vertex)):
            edges[one][two] = edges[one].get(two, 0) + weight
            if not edges[one][two]:
                del edges[one][two]
        (relation, left), (_, right) = sorted((vertex, other))
        yield relation, left, right, weight


def tuning(**options):
    return Tuning.of(check_settings("assadi_shah", **options))


def columns(changes):
    """As the four arrays that `apply` and `absorb` take."""
    return np.ascontiguousarray(np.array(list(changes), dtype=np.int64).reshape(-1, 4).T)
