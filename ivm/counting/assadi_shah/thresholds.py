"""The degrees that divide the classes, and the lengths of phases and chunks: from m, or fixed by the user."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

from ivm.counting.assadi_shah.parameters import Parameters
from ivm.errors import InputError

#: Below this many tuples the thresholds stay put: they would otherwise run into each other.
SMALLEST_M = 16

#: m^(1−δ) is most of m at any size that fits a machine. Dividing it keeps the graph within a constant
#: factor of its old edges, even if every update is a deletion.
PHASE_DIVISOR = 4

#: An update gives to unfinished jobs this many times the bound on the update time.
SLICE_FACTOR = 4

#: Degrees that must not fall from one to the next.
_DEGREES = "low", "medium", "high"
_WARM_UP_DEGREES = "warm_up_medium", "warm_up_high"

_WARM_UP = (*_WARM_UP_DEGREES, "chunk", "chunk_dense")
#: What the option `thresholds` can fix, by algorithm.
NAMES = {"hhh": ("high",), "warm_up": _WARM_UP, "assadi_shah": (*_DEGREES, "phase", *_WARM_UP)}

#: For EXPLAIN. The counts are right with any thresholds, but the bounds are not.
NO_BOUND = "none, since the option thresholds fixes sizes that would have to follow m"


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


def thresholds_for(m: int, p: Parameters, fixed: Mapping[str, int]) -> Thresholds:
    m = max(m, SMALLEST_M)
    free = m ** (1 / 3 - 2 * p.epsilon), m ** (1 / 3 + p.epsilon), m ** (2 / 3 - p.epsilon)
    low, medium, high = _in_order(_DEGREES, free, fixed)
    phase = fixed.get("phase", math.ceil(m ** (1 - p.delta) / PHASE_DIVISOR))
    return Thresholds(low, medium, high, phase, warm_up_sizes_for(m, p, fixed))


def warm_up_sizes_for(m: int, p: Parameters, fixed: Mapping[str, int]) -> WarmUpSizes:
    m = max(m, SMALLEST_M)
    bound = m ** (2 / 3 - p.epsilon1)
    # Medium from the top of the overlap, so that what the main algorithm calls low is low here too.
    medium, high = _in_order(_WARM_UP_DEGREES, (min(2 * m ** (1 / 3 + p.epsilon1), bound), bound), fixed)
    chunk, dense = fixed.get("chunk", math.ceil(bound)), fixed.get("chunk_dense", m ** (1 / 3 - p.epsilon2))
    return WarmUpSizes(medium, high, chunk, dense)


def check_fixed(algorithm: str, fixed: Mapping[str, int]) -> None:
    for name in fixed:
        if name not in NAMES[algorithm]:
            raise InputError(
                f"algorithm {algorithm} has no threshold {name!r}; use {', '.join(NAMES[algorithm])}"
            )
    for degrees in (_DEGREES, _WARM_UP_DEGREES):
        for lower, upper in combinations([name for name in degrees if name in fixed], 2):
            if fixed[lower] > fixed[upper]:
                raise InputError(
                    f"thresholds has {lower} = {fixed[lower]} above {upper} = {fixed[upper]}; "
                    f"keep {' ≤ '.join(degrees)}"
                )


def _in_order(names: tuple[str, ...], free: tuple[float, ...], fixed: Mapping[str, int]) -> list[float]:
    """A degree that follows m stops where it meets one that is fixed."""
    degrees = []
    for i, degree in enumerate(free):
        floor = max(fixed.get(name, 0) for name in names[: i + 1])
        ceiling = min(fixed.get(name, math.inf) for name in names[i:])
        degrees.append(min(max(degree, floor), ceiling))
    return degrees
