"""What every counting algorithm offers, and what it is asked to count.

A counter holds relations R0..R(n-1) around a ring of n layers; Ri joins layer i (its *left* key) to layer
i+1 (its *right* key). Each tuple has an integer weight, and the count is trace(R0 · R1 ⋯ R(n-1)).
"""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]

DEFAULT_MEMORY_LIMIT = 1 << 30


@dataclass(frozen=True)
class Shape:
    """The ring to count."""

    length: Literal[3, 4] = 4
    #: `layered`: each relation has its own tuples.
    #: `undirected`: there is only relation 0. A change (u, v, w) adds w to both M[u, v] and M[v, u] (once
    #: if u = v), and every relation of the ring is M.
    #: `bipartite` (length 4): there is only relation 0, M, with separate sides. The ring is M·Mᵀ·M·Mᵀ.
    form: Literal["layered", "undirected", "bipartite"] = "layered"
    #: Length 4: leave out the cycles whose keys are equal in layers 0 and 2, and in layers 1 and 3.
    distinct: tuple[bool, bool] = (False, False)
    #: Whether a tuple's weight may fall below zero. If not, a change that takes it there is an InputError.
    signed: bool = False


@dataclass(frozen=True)
class Settings:
    """A user's choices, already checked. An algorithm ignores those that are not its own."""

    #: The most bytes that the algorithm's tables may take. The tuples themselves are not counted.
    memory_limit: int = DEFAULT_MEMORY_LIMIT
    omega: float | None = None
    epsilon: float | None = None
    phase_exponent: float | None = None
    #: The name and value of each threshold that is not to follow the number of tuples.
    thresholds: tuple[tuple[str, int], ...] = ()
    #: `classical` or `strassen`.
    multiplication: str | None = None
    strassen_cutoff: int | None = None


class Counter(Protocol):
    """Keeps the count of a `Shape`. Keys and weights are any int64; arrays are 1-D and equally long.

    A method that raises InputError or CountOverflow has changed nothing. Memory follows the live tuples:
    a key whose last tuple is gone is forgotten.
    """

    @property
    def count(self) -> int:
        """The exact count, however large."""

    @property
    def work(self) -> int:
        """Elementary steps taken so far."""

    @property
    def multiplication_work(self) -> int:
        """The part of `work` that went into matrix products."""

    @property
    def tuples(self) -> int:
        """Distinct tuples whose weight is not zero."""

    @property
    def memory(self) -> int:
        """Bytes held, for tuples and tables."""

    def update(self, relation: int, left: int, right: int, weight: int) -> int:
        """Add `weight` to one tuple and return the new count."""

    def apply(self, relation: Ints, left: Ints, right: Ints, weight: Ints) -> Ints:
        """Make the changes in order and return the count after each; CountOverflow if one passes int64."""

    def absorb(self, relation: Ints, left: Ints, right: Ints, weight: Ints) -> None:
        """Make the changes in whichever way is cheapest: only their sum matters. Also the bulk load."""

    def paths(self, relation: int, left: int, right: int) -> int:
        """How much the count would grow if this tuple's weight grew by one."""

    def held(self) -> Ints:
        """Four rows, the arguments with which `absorb` gives an empty counter these tuples."""

    def describe(self) -> dict[str, str]:
        """Lines for EXPLAIN: `bound` first, then thresholds, class sizes and table sizes."""
