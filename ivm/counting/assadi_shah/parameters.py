"""The exponents, solved from either of two sets of constraints.

The paper's (Sections 3.4 and 4) leave room for an ε > 0 only if ω < 2.5. Ours follow from the same tables,
with the old edges multiplied as sparse matrices, and leave room for any ω < 3. That argument is in
docs/any-omega.md; it is our own, and has not been reviewed.
"""

import math
from dataclasses import dataclass

from ivm.errors import InputError

DEFAULT_OMEGA = 2.371339
STRASSEN_OMEGA = math.log2(7)
#: The paper's constraints need an ω below this.
PAPER_LIMIT = 2.5

#: The paper prints its exponents rounded, some of them upwards.
TOLERANCE = 1e-6

#: The paper's (ε1, ε2) for the default ω. They come from bounds on rectangular products, not from ω.
PUBLISHED_WARM_UP = 0.04201965, 0.14568075


@dataclass(frozen=True)
class Parameters:
    omega: float
    epsilon: float
    delta: float
    epsilon1: float
    epsilon2: float
    #: Whether these meet the paper's constraints, and not only ours.
    by_paper: bool


def solve(omega: float | None = None, epsilon: float | None = None, delta: float | None = None) -> Parameters:
    """Fill in what is not given so that ε is as large as it can be: by the paper if that leaves any room.

    >>> round(1 / solve(omega=2).epsilon), round(1 / solve(omega=2).delta)
    (24, 8)
    >>> round(solve(omega=2.807).epsilon, 4), solve(omega=2.807).by_paper
    (0.0111, False)
    """
    omega = DEFAULT_OMEGA if omega is None else omega
    _check_ranges(omega, epsilon, delta)
    # Strassen's exponent is usually written rounded down, and his algorithm would then be just too slow.
    if omega < STRASSEN_OMEGA and round(omega, 3) == round(STRASSEN_OMEGA, 3):
        omega = STRASSEN_OMEGA
    return _by_paper(omega, epsilon, delta) or _by_our_argument(omega, epsilon, delta)


def _by_paper(omega: float, epsilon: float | None, delta: float | None) -> Parameters | None:
    # The phase constraint, 1 − δ ≥ (2ω + 1)ε + 2(ω − 1)/3, rearranged: δ + slope·ε ≤ room.
    slope, room = 2 * omega + 1, 1 - (omega - 1) * 2 / 3
    if epsilon is None:
        epsilon = room / (slope + 3) if delta is None else min(delta / 3, (room - delta) / slope)
    if delta is None:
        delta = 3 * epsilon
    if (
        omega >= PAPER_LIMIT
        or epsilon <= 0
        or max(3 * epsilon - delta, delta + slope * epsilon - room) > TOLERANCE
    ):
        return None
    if omega == DEFAULT_OMEGA:
        return Parameters(omega, epsilon, delta, *PUBLISHED_WARM_UP, by_paper=True)
    # Cut into squares, an m^a × m^b × m^c product has the exponent a + b + c − (3 − ω)·min(a, b, c).
    # With the paper's ε2 = 3ε1 + 2ε, the product A^{L*}·B_{i,DD} is then the one that limits ε1.
    epsilon1 = (3 - omega) / (6 * omega) - epsilon
    return Parameters(omega, epsilon, delta, epsilon1, 3 * epsilon1 + 2 * epsilon, by_paper=True)


def _by_our_argument(omega: float, epsilon: float | None, delta: float | None) -> Parameters:
    best = (3 - omega) / (3 * omega + 9)
    way_out = (
        f"for omega = {omega:.7g} the largest epsilon is {best:.7f}, with phase_exponent = {3 * best:.7f}"
    )
    if epsilon is None:
        epsilon = best if delta is None else min(best, delta / 3, (1 / 3 - delta) / 2)
    if delta is None:
        delta = 3 * epsilon
    if epsilon <= 0:
        raise InputError(
            f"phase_exponent = {delta:.7g} breaks the constraint δ + 2ε ≤ 1/3 for every ε > 0; {way_out}"
        )
    for excess, constraint, purpose in (
        (epsilon - best, "ε ≤ (3 − ω)/(3ω + 9)", "a chunk finish its products"),
        (3 * epsilon - delta, "3ε ≤ δ", "an update visit pairs of high vertices"),
        (delta + 2 * epsilon - 1 / 3, "δ + 2ε ≤ 1/3", "a phase finish its products"),
    ):
        if excess > TOLERANCE:
            raise InputError(
                f"epsilon = {epsilon:.7g} with phase_exponent = {delta:.7g} breaks the constraint "
                f"{constraint}, which lets {purpose}; {way_out}"
            )
    return Parameters(omega, epsilon, delta, epsilon, 2 * epsilon, by_paper=False)


def _check_ranges(omega: float, epsilon: float | None, delta: float | None) -> None:
    if not omega >= 2:
        raise InputError(
            f"omega = {omega:.7g} breaks the constraint ω ≥ 2, since a product has n² entries; "
            "give a value from 2 to below 3"
        )
    if omega >= 3:
        raise InputError(
            f"omega = {omega:.7g} is too large: for ω ≥ 3 no ε > 0 exists that lets a chunk finish its "
            "products; give a value from 2 to below 3, or use algorithm hhh, which needs no products"
        )
    for name, letter, value in (("epsilon", "ε", epsilon), ("phase_exponent", "δ", delta)):
        if value is not None and not value > 0:
            raise InputError(
                f"{name} = {value:.7g} breaks the constraint {letter} > 0; leave it out to get the best value"
            )
