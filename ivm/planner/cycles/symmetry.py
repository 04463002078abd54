"""Comparisons between opposite corners, as an exact fraction of what a counter can count.

Sort the cycles by how their four corners rank, ties allowed: there are 75 rankings. A rotation or reflection
that maps the ring's relations onto each other maps the cycles of one ranking one to one onto those of
another. If the query admits the same share of every such orbit of rankings, its count is that share of the
whole.
"""

from collections.abc import Iterable
from fractions import Fraction
from itertools import product
from operator import eq, ge, gt, le, lt, ne

from ivm.planner.cycles.corners import Comparison
from ivm.planner.cycles.forms import Form

Ranking = tuple[int, ...]

RANKINGS = frozenset(ranks for ranks in product(range(4), repeat=4) if len(set(ranks)) == max(ranks) + 1)

_TESTS = {"=": eq, "!=": ne, "<": lt, "<=": le, ">": gt, ">=": ge}


def admitted(comparisons: Iterable[Comparison], among: frozenset[Ranking] = RANKINGS) -> frozenset[Ranking]:
    tests = [(first, _TESTS[name], second) for first, name, second in comparisons]
    return frozenset(ranks for ranks in among if all(test(ranks[a], ranks[b]) for a, test, b in tests))


def find_fraction(
    wanted: frozenset[Ranking],
    present: frozenset[Ranking],
    forms: list[tuple[Form, ...]],
    transposed: list[tuple[Form, ...]],
) -> tuple[tuple[bool, bool], int] | None:
    """Which opposite corners a counter must keep apart, and by what its count is to be divided.

    `present` are the rankings that the relations allow, and `wanted` those of them that the query counts.
    """
    turns = [[(at + by) % 4 for at in range(4)] for by in range(4) if forms[by:] + forms[:by] == forms]
    mirrors = [
        [(axis - at) % 4 for at in range(4)]
        for axis in range(4)
        if all(forms[at] == transposed[(axis - at - 1) % 4] for at in range(4))
    ]
    for distinct in ((False, False), (True, False), (False, True), (True, True)):
        counted = admitted([Comparison(at, "!=", at + 2) for at in (0, 1) if distinct[at]], present)
        group = [move for move in turns + mirrors if distinct[move[0] % 2] == distinct[0]]
        orbits = [{tuple(ranks[at] for at in move) for move in group} for ranks in counted]
        shares = {Fraction(len(orbit & wanted), len(orbit)) for orbit in orbits}
        if wanted <= counted and len(shares) == 1 and (share := shares.pop()).numerator == 1:
            return distinct, share.denominator
    return None
