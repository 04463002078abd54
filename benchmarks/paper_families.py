"""Layered graphs and streams of changes that are built to make single updates expensive.

A family gives groups of tuples, about m in all. A stream picks a group and then a tuple of it, so that the
few tuples between hubs change as often as all the rest. A family that needs an order of its own returns its
stream. All but the last two have two ends that a scan can only connect by reading a constant fraction of the
graph.
"""

import math
import random
from itertools import count, cycle, islice, product

from ivm.counting.assadi_shah.classes import DRIFT, RISE
from ivm.counting.assadi_shah.parameters import solve
from ivm.counting.assadi_shah.thresholds import thresholds_for

A, B, C, D = range(4)

#: Multiples of a threshold just below and just above the degree at which a vertex starts to change class.
UNDER, OVER = RISE - 0.1, RISE + 0.1

#: A graph can grow by this factor and keep its thresholds.
GROWTH = DRIFT - 0.02


def thresholds(m):
    return thresholds_for(m, solve(), {})


class Builder:
    def __init__(self, m):
        self.m = m
        self.thresholds = thresholds(m)
        self.rng = random.Random(m)
        self.groups = []
        #: Changes to repeat for ever, one between every two random ones.
        self.drive = []
        #: Tuples that the random changes leave alone.
        self.still = []
        self.grows = False
        self._keys = count()

    def outgrow_thresholds(self):
        """Load two thirds of the graph, and insert the rest without a new estimate of m.

        At these sizes m tuples are otherwise too few for m^(2/3−ε) vertices that are not tiny, and so no
        vertex has enough such neighbours to get a late edge.
        """
        self.grows = True
        self.thresholds = thresholds(self.m / GROWTH)
        return self.thresholds

    def pad(self, relation, vertices, edges, *, left):
        """Give each vertex so many more neighbours, which have no other edges."""
        pairs = [(u, other) for u in vertices for other in self.vertices(edges)]
        self.still += [(relation, *(pair if left else pair[::-1])) for pair in pairs]

    def vertices(self, number):
        return list(islice(self._keys, max(1, round(number))))

    def join(self, relation, pairs):
        self.groups.append([(relation, u, v) for u, v in pairs])

    def complete(self, relation, left, right):
        self.join(relation, product(left, right))

    def regular(self, relation, left, right, degree):
        """Each of two equally long lists of vertices gets this many neighbours in the other."""
        shifts = self.rng.sample(range(len(right)), min(len(right), max(1, round(degree))))
        self.join(relation, [(u, right[(i + s) % len(right)]) for i, u in enumerate(left) for s in shifts])

    def tuples(self):
        """With lone tuples added, so that the thresholds are those of m."""
        tuples = [tuple_ for group in self.groups for tuple_ in group] + self.still
        return tuples + [(A, key, key) for key in self.vertices(self.m - len(tuples))]

    def stream(self):
        """Each random change gives a tuple another number of copies: none, one or two."""
        copies, drive = {}, cycle(self.drive)
        while True:
            tuple_ = self.rng.choice(self.rng.choice(self.groups))
            before = copies.get(tuple_, 1)
            copies[tuple_] = 0 if before and self.rng.random() < 0.05 else 2 if before == 1 else 1
            yield *tuple_, copies[tuple_] - before
            if self.drive:
                yield next(drive)


def dense_blocks(g):
    """Four complete bipartite graphs."""
    layers = [g.vertices(math.isqrt(g.m // 4)) for _ in range(4)]
    for relation in range(4):
        g.complete(relation, layers[relation], layers[(relation + 1) % 4])


def hubs(g, share=7, medium_share=14):
    """A hub in each layer, next to a seventh of the graph or more; one also has many medium neighbours.

    Their other neighbours are tiny up to about m = 4,000, and sparse from there on. Only then does B have
    edges between sparse vertices, which every phase has to copy.
    """
    t = g.thresholds
    u, x, y, v = (g.vertices(1) for _ in range(4))
    first, second, third, fourth = (g.vertices(g.m / share) for _ in range(4))
    g.complete(A, u, second)
    g.regular(B, second, third, 1)
    g.complete(C, third, v)
    g.complete(A, first, x)
    g.complete(B, x, third)
    g.complete(C, y, fourth)
    g.complete(A, first[: round(t.high / medium_share)], second[: round(OVER * t.medium)])
    for relation, (left, right) in enumerate(((u, x), (x, y), (y, v), (v, u))):
        g.complete(relation, left, right)


def crowded_hubs(g):
    """Hubs with so many medium vertices that their neighbours are sparse from m = 1,000 on."""
    hubs(g, share=9, medium_share=5)


def near_tiny(g):
    """Middle vertices that are only just tiny, and a high vertex at each end that is next to all of them."""
    degree = int((UNDER * g.thresholds.low - 1) / 2)
    layers = [g.vertices(g.m / (4 * degree + 4)) for _ in range(4)]
    u, v = g.vertices(1), g.vertices(1)
    for relation in (A, B, C):
        g.regular(relation, layers[relation], layers[relation + 1], degree)
    padding = OVER * g.thresholds.high - len(layers[1])
    g.complete(A, u, layers[1] + g.vertices(padding))
    g.complete(C, layers[2] + g.vertices(padding), v)
    g.complete(D, v + layers[3][:2], u + layers[0][:2])


def near_medium(g):
    """Ends that are only just low, next to as many dense vertices as there is room for."""
    t = g.thresholds
    second, third = g.vertices(t.medium / 6), g.vertices(t.medium / 6)
    first, fourth = g.vertices(t.high / 8), g.vertices(t.high / 8)
    g.complete(A, first, second)
    g.complete(B, second, third)
    g.complete(C, third, fourth)
    g.join(A, [(u, x) for u in first for x in g.vertices(UNDER * t.medium - len(second))])
    g.join(C, [(y, v) for v in fourth for y in g.vertices(UNDER * t.medium - len(third))])
    g.complete(B, second, g.vertices(OVER * t.high - len(first)))
    g.complete(B, g.vertices(OVER * t.high - len(fourth)), third)
    g.regular(D, fourth, first, 1)


def near_high(g):
    """Ends that are only just high, joined through sparse vertices of which one is nearly dense."""
    t = g.thresholds
    first, fourth = g.vertices(t.medium / 8), g.vertices(t.medium / 8)
    second, third = g.vertices(OVER * t.high), g.vertices(OVER * t.high)
    sparse = round(g.m / 4 / (OVER * t.low))
    g.complete(A, first, second)
    g.regular(B, second[:sparse], third[:sparse], OVER * t.low)
    g.complete(C, third, fourth)
    x = g.vertices(1)
    g.complete(A, first + g.vertices(UNDER * t.high / 2 - len(first)), x)
    g.complete(B, x, third[: round(UNDER * t.high / 2)])
    g.complete(D, fourth, first)


def back_and_forth(g):
    """One vertex between two hubs is driven up across every threshold and down again, without end."""
    u, x, v = g.vertices(1), g.vertices(1), g.vertices(1)
    second, third = g.vertices(g.m / 4), g.vertices(g.m / 4)
    g.complete(A, u, second)
    g.regular(B, second, third, 1)
    g.complete(C, third, v)
    g.complete(A, u, x)
    g.complete(D, v, u)
    first = g.vertices(2 * g.thresholds.high)
    edges = [edge for w, y in zip(first, third, strict=False) for edge in ((A, w, x[0]), (B, x[0], y))]
    g.drive = [(*edge, weight) for weight in (1, -1) for edge in edges]


def rise_and_fall(g):
    """The graph of near_high, inserted into an empty counter and deleted again: the thresholds follow m."""
    near_high(g)


def omv(g):
    """The instances of the OMv lower bound: B is a fixed n × n matrix, with half its entries 1.

    A round writes new vectors into a row of A and a column of C, then asks for their product with B by
    inserting and deleting the tuple of D.
    """
    n = math.isqrt(2 * g.m) - 2
    (u, v), second, third = g.vertices(2), g.vertices(n), g.vertices(n)
    g.join(B, g.rng.sample(list(product(second, third)), n * n // 2))
    entries, ones = [(A, u, x) for x in second] + [(C, y, v) for y in third], set()

    def rounds():
        while True:
            for entry in g.rng.sample(entries, n):
                ones.symmetric_difference_update([entry])
                yield *entry, 1 if entry in ones else -1
            yield from ((D, v, u, 1), (D, v, u, -1))

    return rounds()


def high_pairs(g):
    """As omv, but B is sparse and changes too, so the vectors are long enough to make both ends high.

    Their entries are numbers of copies, and all of them keep changing: the ends get late edges.
    """
    t = g.outgrow_thresholds()
    degree, high = int(RISE * t.low), OVER * t.high
    n = int((g.m - 2 * high - 3) / degree)
    u, v, second, third = g.vertices(1), g.vertices(1), g.vertices(n), g.vertices(n)
    g.complete(D, v, u)
    g.regular(B, second, third, degree)
    vectors = [edge for x, y in zip(second, third, strict=True) for edge in ((A, *u, x), (C, y, *v))]
    g.still += vectors
    g.pad(A, u, high - n, left=True)
    g.pad(C, v, high - n, left=False)
    g.drive = [(*edge, 1) for edge in vectors]


def low_pairs(g):
    """Dense vertices whose edges to more than m^(2/3−ε) low ends all keep changing: they get late edges."""
    t = g.outgrow_thresholds()
    degree, dense = int(RISE * t.low) + 1, OVER * t.high
    second, third, v = g.vertices(t.medium / 20), g.vertices(t.medium / 20), g.vertices(1)
    first = g.vertices((g.m - 2 * len(second) * dense) / (degree + 1 - len(second)) - 2)
    g.complete(D, v, first)
    g.complete(B, second, third)
    g.complete(C, third, v)
    g.drive = [(A, u, x, 1) for x in second for u in first]
    g.still += [change[:3] for change in g.drive]
    g.pad(A, first, degree - len(second), left=True)
    g.pad(A, second, dense - len(first), left=False)
    g.pad(C, third, dense, left=True)
    g.pad(C, v, degree, left=False)


def dense_chunks(g):
    """High ends on both sides of a complete block of B, a square of which changes in every chunk."""
    t = g.thresholds
    first, fourth = g.vertices(t.medium / 4), g.vertices(t.medium / 4)
    second, third = g.vertices(OVER * t.low), g.vertices(OVER * t.low)
    g.complete(A, first, second)
    g.complete(C, third, fourth)
    g.complete(D, fourth, first)
    g.still += product([B], second, third)
    g.pad(A, first, OVER * t.high - len(second), left=True)
    g.pad(C, fourth, OVER * t.high - len(third), left=False)
    side = math.isqrt(int(t.high))
    g.drive = list(product([B], second[:side], third[:side], [1]))


FAMILIES = {
    family.__name__: family
    for family in (
        dense_blocks,
        hubs,
        crowded_hubs,
        near_tiny,
        near_medium,
        near_high,
        back_and_forth,
        rise_and_fall,
        omv,
        high_pairs,
        low_pairs,
        dense_chunks,
    )
}


def build(family, m):
    """The first tuples, and changes enough for every copy of assadi_shah to see two phases end."""
    g = Builder(m)
    stream = FAMILIES[family](g) or g.stream()
    tuples = g.tuples()
    if family == "rise_and_fall":
        return [], [(*tuple_, weight) for weight in (1, -1) for tuple_ in g.rng.sample(tuples, len(tuples))]
    length = max(4 * g.thresholds.phase, 4 * len(g.drive))
    inserts = [(*tuple_, 1) for tuple_ in tuples]
    later = int(sum(relation != D for relation, _, _ in tuples) * (1 - 1 / GROWTH)) if g.grows else 0
    return inserts[: len(inserts) - later], [*inserts[len(inserts) - later :], *islice(stream, length)]


def with_a_and_c_fixed(first, changes):
    """As warm_up needs it: A and C hold from the start every tuple that they ever will."""
    fixed = dict.fromkeys((*change[:3], 1) for change in first + changes if change[0] in (A, C))
    return (
        [*fixed, *(change for change in first if change[0] in (B, D))],
        [change for change in changes if change[0] in (B, D)],
    )
