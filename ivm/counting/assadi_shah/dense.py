"""Dense products that can stop and resume: BLAS on tiles, under Strassen–Winograd recursion when large.

The entries are integers held as float64. Every operation is exact while no value reaches 2^53, whatever
order BLAS adds in; `exact_bits` says how large that lets the entries be.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.slices import Steps

Floats = NDArray[np.float64]

CELL_BYTES = 8
MANTISSA_BITS = 53

#: A level of recursion makes the largest intermediate value at most 9 times larger.
BITS_PER_LEVEL = 4

#: The smallest side from which a level of recursion beats BLAS alone; see benchmarks/paper_products.py.
CUTOFF = 4096


def recursion_levels(sides: tuple[int, int, int], cutoff: int | None) -> int:
    """Halve until the smallest side is below the cutoff, or float64 has no room for another level."""
    levels = (min(sides) // cutoff).bit_length() if cutoff else 0
    # Padding at most doubles the inner side, and each factor needs a bit.
    while exact_bits(2 * sides[1], levels) < 2:
        levels -= 1
    return levels


def operations(n: int, k: int, p: int, levels: int) -> int:
    """What `Multiplier.multiply` takes for an n × k matrix and a k × p one."""
    if not levels:
        return n * k * p
    n, k, p = n // 2, k // 2, p // 2
    return 7 * operations(n, k, p, levels - 1) + 4 * n * k + 4 * k * p + 7 * n * p


def exact_bits(inner: int, levels: int) -> int:
    """How many bits an entry of the left factor and one of the right may have between them."""
    return MANTISSA_BITS - inner.bit_length() - BITS_PER_LEVEL * levels


def tiles(shape: tuple[int, ...], volume: int) -> Iterator[tuple[slice, ...]]:
    """Cover `shape` with boxes of at most `volume` cells, as near to cubes as it allows."""
    sides = list(shape)
    while math.prod(sides) > volume:
        longest = sides.index(max(sides))
        sides[longest] = (sides[longest] + 1) // 2
    for corner in product(*(range(0, whole, side) for whole, side in zip(shape, sides, strict=True))):
        yield tuple(slice(start, start + side) for start, side in zip(corner, sides, strict=True))


class Multiplier:
    """Does at most `grain` arithmetic operations between two yields, and more than that between three."""

    def __init__(self, meter: Meter, grain: int) -> None:
        self._meter = meter
        self._grain = grain
        self._since_yield = 0

    def clear(self, out: Floats) -> Steps:
        for tile in tiles(out.shape, self._grain):
            yield from self._charge(out[tile].size)
            out[tile] = 0

    def multiply(self, a: Floats, b: Floats, out: Floats, levels: int) -> Steps:
        """out = a·b. Every side must be a multiple of 2^levels."""
        if levels:
            yield from self._winograd(a, b, out, levels - 1)
            return
        for i, k, j in tiles((*a.shape, b.shape[1]), self._grain):
            left, right = a[i, k], b[k, j]
            yield from self._charge(left.size * right.shape[1])
            if k.start:
                out[i, j] += left @ right
            else:
                np.matmul(left, right, out=out[i, j])

    def _winograd(self, a: Floats, b: Floats, out: Floats, levels: int) -> Steps:
        """Seven half-size products and fifteen sums, in an order that needs three spare matrices."""
        a11, a12, a21, a22 = _quarters(a)
        b11, b12, b21, b22 = _quarters(b)
        c11, c12, c21, c22 = _quarters(out)
        with self._meter.holding(a11.nbytes + b11.nbytes + c11.nbytes):
            s, t, p = np.empty(a11.shape), np.empty(b11.shape), np.empty(c11.shape)
            schedule = (
                (s, a11, "-", a21), (t, b22, "-", b12), (c21, s, "*", t),
                (s, a21, "+", a22), (t, b12, "-", b11), (c22, s, "*", t),
                (s, s, "-", a11), (t, b22, "-", t), (c12, s, "*", t),
                (s, a12, "-", s), (c11, s, "*", b22), (p, a11, "*", b11),
                (c12, p, "+", c12), (c21, c12, "+", c21), (c12, c12, "+", c22),
                (c22, c21, "+", c22), (c12, c12, "+", c11),
                (t, t, "-", b21), (c11, a22, "*", t), (c21, c21, "-", c11),
                (c11, a12, "*", b21), (c11, p, "+", c11),
            )  # fmt: skip
            for result, left, operator, right in schedule:
                if operator == "*":
                    yield from self.multiply(left, right, result, levels)
                else:
                    yield from self._combine(np.add if operator == "+" else np.subtract, left, right, result)

    def _combine(self, operation: np.ufunc, left: Floats, right: Floats, out: Floats) -> Steps:
        for tile in tiles(out.shape, self._grain):
            yield from self._charge(out[tile].size)
            operation(left[tile], right[tile], out=out[tile])

    def _charge(self, size: int) -> Steps:
        """The recursion's small blocks share a slice: a product must end within its number of slices."""
        if self._since_yield + size > self._grain:
            yield
            self._since_yield = 0
        self._since_yield += size
        self._meter.multiplications += size


def _quarters(matrix: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    i, j = matrix.shape[0] // 2, matrix.shape[1] // 2
    return matrix[:i, :j], matrix[:i, j:], matrix[i:, :j], matrix[i:, j:]
