"""The exponents, solved from the constraints of Sections 3.4 and 4, and the sizes they give for an m."""

import math
from dataclasses import dataclass

from ivm.errors import InputError

DEFAULT_OMEGA = 2.371339

#: The paper prints its exponents rounded, some of them upwards.
TOLERANCE = 1e-6

#: (ε1, ε2) where the paper derives them from bounds on rectangular products, which ω alone does not give.
PUBLISHED_WARM_UP = {DEFAULT_OMEGA: (0.04201965, 0.14568075), 2.0: (1 / 24, 5 / 24)}

#: Below this many tuples the thresholds stay put: they would otherwise run into each other.
SMALLEST_M = 16

#: m^(1−δ) is most of m at any size that fits a machine. Dividing it keeps the graph within a constant
#: factor of its old edges, even if every update is a deletion.
PHASE_DIVISOR = 4

#: An update gives to unfinished jobs this many times the bound on the update time.
SLICE_FACTOR = 4


@dataclass(frozen=True)
class WarmUpSizes:
    """Section 3.1. Its classes never change, so a single degree divides each from the next."""

    medium: float
    high: float
    #: Updates of B in a chunk.
    chunk: int
    #: The degree within a chunk from which a middle vertex is dense.
    dense: float


@dataclass(frozen=True)
class Thresholds:
    """Sections 4 and 6. Each degree is the least that a member of its class should have."""

    #: m^(1/3−2ε): low at an end of the chain, sparse in the middle. Anything less is tiny.
    low: float
    #: m^(1/3+ε)
    medium: float
    #: m^(2/3−ε): high at an end, dense in the middle.
    high: float
    #: Updates in a phase.
    phase: int
    warm_up: WarmUpSizes


@dataclass(frozen=True)
class Parameters:
    omega: float
    epsilon: float
    delta: float
    epsilon1: float
    epsilon2: float

    def thresholds(self, m: int) -> Thresholds:
        m = max(m, SMALLEST_M)
        return Thresholds(
            low=m ** (1 / 3 - 2 * self.epsilon),
            medium=m ** (1 / 3 + self.epsilon),
            high=m ** (2 / 3 - self.epsilon),
            phase=math.ceil(m ** (1 - self.delta) / PHASE_DIVISOR),
            warm_up=self.warm_up_sizes(m),
        )

    def warm_up_sizes(self, m: int) -> WarmUpSizes:
        m = max(m, SMALLEST_M)
        high = m ** (2 / 3 - self.epsilon1)
        return WarmUpSizes(
            # The top of the overlap, so that what the main algorithm calls low is low here too.
            medium=min(2 * m ** (1 / 3 + self.epsilon1), high),
            high=high,
            chunk=math.ceil(high),
            dense=m ** (1 / 3 - self.epsilon2),
        )


def solve(omega: float | None = None, epsilon: float | None = None, delta: float | None = None) -> Parameters:
    """Fill in what is not given so that ε is as large as the constraints allow; refuse what breaks one.

    >>> round(1 / solve(omega=2).epsilon), round(1 / solve(omega=2).delta)
    (24, 8)
    """
    omega = DEFAULT_OMEGA if omega is None else omega
    _check_ranges(omega, epsilon, delta)
    # The phase constraint, rearranged: δ + (2ω + 1)·ε ≤ room.
    room = 1 - (omega - 1) * 2 / 3
    best = room / (2 * omega + 4)
    if epsilon is None:
        epsilon = best if delta is None else min(delta / 3, (room - delta) / (2 * omega + 1))
    if delta is None:
        delta = 3 * epsilon

    way_out = f"for omega = {omega:.7g} the best are epsilon = {best:.7f}, phase_exponent = {3 * best:.7f}"
    if epsilon <= 0:
        raise InputError(
            f"phase_exponent = {delta:.7g} breaks the constraint 1 − δ ≥ (2ω + 1)ε + 2(ω − 1)/3 "
            f"for every ε > 0; {way_out}"
        )
    given = f"epsilon = {epsilon:.7g} with phase_exponent = {delta:.7g}"
    if epsilon > 1 / 6 + TOLERANCE:
        raise InputError(
            f"epsilon = {epsilon:.7g} breaks the constraint ε ≤ 1/6, "
            f"which keeps the classes in order; {way_out}"
        )
    if 3 * epsilon > delta + TOLERANCE:
        raise InputError(
            f"{given} breaks the constraint 3ε ≤ δ, "
            f"which lets an update visit pairs of high vertices; {way_out}"
        )
    if delta + (2 * omega + 1) * epsilon > room + TOLERANCE:
        raise InputError(
            f"{given} breaks the constraint 1 − δ ≥ (2ω + 1)ε + 2(ω − 1)/3, "
            f"which lets a phase finish its products; {way_out}"
        )
    return Parameters(omega, epsilon, delta, *_warm_up_exponents(omega, epsilon))


def _check_ranges(omega: float, epsilon: float | None, delta: float | None) -> None:
    if not omega >= 2:
        raise InputError(
            f"omega = {omega:.7g} breaks the constraint ω ≥ 2, since a product has n² entries; "
            "give a value from 2 to below 2.5"
        )
    if omega >= 2.5:
        raise InputError(
            f"omega = {omega:.7g} is too large: for ω ≥ 2.5 no ε > 0 exists that meets both 3ε ≤ δ and "
            "1 − δ ≥ (2ω + 1)ε + 2(ω − 1)/3; give a value from 2 to below 2.5, or use algorithm heavy_light"
        )
    for name, letter, value in (("epsilon", "ε", epsilon), ("phase_exponent", "δ", delta)):
        if value is not None and not value > 0:
            raise InputError(
                f"{name} = {value:.7g} breaks the constraint {letter} > 0; leave it out to get the best value"
            )


def _warm_up_exponents(omega: float, epsilon: float) -> tuple[float, float]:
    """Cut into squares, an m^a × m^b × m^c product has the exponent a + b + c − (3 − ω)·min(a, b, c).

    With ε2 = 3ε1 + 2ε, the product A^{L*}·B_{i,DD} is then the one that limits ε1.
    """
    if omega in PUBLISHED_WARM_UP:
        return PUBLISHED_WARM_UP[omega]
    epsilon1 = (3 - omega) / (6 * omega) - epsilon
    return epsilon1, 3 * epsilon1 + 2 * epsilon
