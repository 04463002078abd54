"""Rings straight from their definition, and streams of changes that reach its corners."""

from collections import Counter
from fractions import Fraction
from typing import NamedTuple

LOWEST, HIGHEST = -(1 << 63), (1 << 63) - 1


class Edge(NamedTuple):
    source: int
    target: int
    time: int | None = None
    amount: int | float | None = None


def rings(edges, min_length=3, max_length=6, within=None, keeps=None, ties=False):
    """From a Counter of edges, a Counter of rings: each a tuple of edges, from its first."""

    def may_follow(path, edge):
        last = path[-1]
        if edge.time is None:
            return True
        if edge.time < last.time or (edge.time == last.time and not ties):
            return False
        if within is not None and not edge.time < path[0].time + within:
            return False
        share = keeps if isinstance(edge.amount, float) or keeps is None else Fraction(str(keeps))
        return keeps is None or share * last.amount <= edge.amount <= last.amount

    out, found = {}, {}
    for edge in +edges:
        out.setdefault(edge.source, []).append(edge)

    def extend(path, copies):
        if path[-1].target == path[0].source:
            # Of the rotations that keep the rules, the one from the least vertex.
            if len(path) >= min_length:
                found[frozenset(path)] = min(found.get(frozenset(path), (path, copies)), (path, copies))
        elif len(path) < max_length and all(edge.source != path[-1].target for edge in path):
            for edge in out.get(path[-1].target, ()):
                if may_follow(path, edge):
                    extend((*path, edge), copies * edges[edge])

    for edge in +edges:
        extend((edge,), edges[edge])
    return Counter(dict(found.values()))


def listed(table):
    """From what `find` returns, for each change a dict of its rings and their diffs."""
    changes = {}
    for row in table.to_pylist():
        vertices, missing = row["vertices"], [None] * row["length"]
        columns = vertices, vertices[1:] + vertices[:1], row["times"] or missing, row["amounts"] or missing
        ring = tuple(Edge(*values) for values in zip(*columns, strict=True))
        assert ring not in changes.setdefault(row["change"], {}), "a ring is listed twice"
        changes[row["change"]][ring] = row["diff"]
    return changes


def difference(after, before):
    return {ring: after[ring] - before[ring] for ring in after | before if after[ring] != before[ring]}


def columns(changes):
    """Pairs of an edge and a weight, as the arguments of `apply`."""
    edges, weights = zip(*changes, strict=True)
    return [None if column[0] is None else list(column) for column in (*zip(*edges, strict=True), weights)]


def random_case(rng):
    """The arguments of a finder, and changes on so few keys, times and amounts that they often tie."""
    keys = rng.choice([range(3), range(4), range(5), [LOWEST, -1, 0, HIGHEST - 1, HIGHEST]])
    ends = [LOWEST, LOWEST + 1, -1, 0, 1, HIGHEST - 1, HIGHEST]
    times = rng.choice([[None], range(2), range(5), range(12), range(40), ends, ends[:2], ends[-2:]])
    amounts = rng.choice([[None], [None], [100, 80, 64, 55, 90], [2.5, 2.0, 1.6, 0.0, -0.0, -1.0], ends])
    shortest = rng.choice([2, 2, 2, 3])
    rules = {"min_length": shortest, "max_length": rng.randint(shortest, 7), "ties": rng.random() < 0.5}
    if times[0] is not None:
        rules["within"] = rng.choice(
            [None, 1, 2, 4, 9, 25] if times != ends else [None, 2, 1 << 63, (1 << 64) - 1]
        )
        rules["keeps"] = None if amounts[0] is None else rng.choice([None, 0, 0.55, 0.8, 1])
    held, changes = Counter(), []
    for _ in range(rng.randint(30, 60)):
        if +held and rng.random() < 0.2:
            edge = rng.choice(list(+held))
            weight = -rng.randint(1, held[edge])
        else:
            edge = Edge(rng.choice(keys), rng.choice(keys), rng.choice(times), rng.choice(amounts))
            weight = rng.choice([1, 1, 1, 1, 0, 3])
        held[edge] += weight
        changes.append((edge, weight))
    return rules, changes
