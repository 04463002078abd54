"""The count of a `Shape` by brute force, in Python integers."""

from collections import defaultdict
from itertools import product

import numpy as np

from ivm.counting.protocol import Shape

SHAPES = [
    *(
        Shape(4, form, distinct)
        for form in ("layered", "undirected", "bipartite")
        for distinct in product((False, True), repeat=2)
    ),
    Shape(3, "layered"),
    Shape(3, "undirected"),
]


def name(shape):
    return f"{shape.form}{shape.length}" + "".join(
        f"-{pair}" for pair, wanted in zip(("ac", "bd"), shape.distinct, strict=True) if wanted
    )


def columns(changes):
    """(relation, left, right, weight) rows as four arrays."""
    return list(np.array(changes, dtype=np.int64).reshape(-1, 4).T.copy())


class Oracle:
    def __init__(self, shape):
        self.shape = shape
        self.relations = shape.length if shape.form == "layered" else 1
        self.weights = {}

    def _tuple(self, relation, left, right):
        return (0, *sorted((left, right))) if self.shape.form == "undirected" else (relation, left, right)

    def weight(self, relation, left, right):
        return self.weights.get(self._tuple(relation, left, right), 0)

    def update(self, relation, left, right, weight):
        key = self._tuple(relation, left, right)
        if total := self.weights.pop(key, 0) + weight:
            self.weights[key] = total

    def paths(self, relation, left, right):
        self.update(relation, left, right, 1)
        after = self.count()
        self.update(relation, left, right, -1)
        return after - self.count()

    def count(self):
        ring = [defaultdict(dict) for _ in range(self.shape.length)]
        for (relation, left, right), weight in self.weights.items():
            for i, matrix in enumerate(ring):
                if (self.shape.form, i) == ("layered", relation) or self.shape.form == "undirected":
                    matrix[left][right] = weight
                if self.shape.form == "undirected" or (self.shape.form == "bipartite" and i % 2):
                    matrix[right][left] = weight
                elif self.shape.form == "bipartite":
                    matrix[left][right] = weight
        total = 0
        for a, out_of_a in ring[0].items():
            for b, ab in out_of_a.items():
                for c, bc in ring[1][b].items():
                    if self.shape.length == 3:
                        total += ab * bc * ring[2][c].get(a, 0)
                    elif not (self.shape.distinct[0] and a == c):
                        total += (
                            ab
                            * bc
                            * sum(
                                cd * ring[3][d].get(a, 0)
                                for d, cd in ring[2][c].items()
                                if not (self.shape.distinct[1] and b == d)
                            )
                        )
        return total
