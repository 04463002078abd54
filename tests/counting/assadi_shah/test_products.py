"""Sliced dense products against products of Python integers."""

import math
import random

import numpy as np
import pytest

from ivm.counting.assadi_shah.dense import Multiplier, exact_bits, operations, recursion_levels
from ivm.counting.assadi_shah.matrices import Table
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.products import multiply, multiply_sparse
from ivm.counting.assadi_shah.slices import Job, Pace, advance, finish
from ivm.errors import MemoryLimitError


def rows_of(matrix):
    rows = {i: {j: value for j, value in enumerate(row) if value} for i, row in enumerate(matrix.tolist())}
    return {i: row for i, row in rows.items() if row}


def random_matrix(rng, height, width, values):
    return np.array([[rng.choice(values) for _ in range(width)] for _ in range(height)], dtype=object)


@pytest.mark.parametrize("cutoff", [3, 8, None])
@pytest.mark.parametrize("bits", [(1, 1), (23, 24), (26, 26), (64, 3), (70, 130)])
@pytest.mark.parametrize("transposed", [False, True])
def test_products_are_exact(bits, cutoff, transposed):
    rng = random.Random(0)
    a, b = (
        random_matrix(rng, *shape, (0, 2**n - 1, 2**n - 1, 1 - 2**n, rng.getrandbits(n)))
        for shape, n in zip(((9, 15), (15, 11)), bits, strict=True)
    )
    table = Table(Meter("test", 1 << 30))
    finish(multiply(rows_of(a), rows_of(b), table, Pace(5, 10), cutoff, transposed=transposed))
    assert table.rows == rows_of((a @ b).T if transposed else a @ b)


@pytest.mark.parametrize("cutoff", [4, 1000])
@pytest.mark.parametrize("bits", range(17, 28))
def test_sums_of_the_largest_entries_are_exact_at_every_width(bits, cutoff):
    # These signs make Winograd's sums of quarters as large as they can be.
    a, b = (np.kron(np.kron(s, s), np.ones((2, 2), int)) for s in ([[-1, 1], [1, 1]], [[1, -1], [1, 1]]))
    a, b = a.astype(object) * (2**bits - 1), b.astype(object) * (2**bits - 3)
    a[0, 0] += 1
    b[0, 0] -= 1
    table = Table(Meter("test", 1 << 30))
    finish(multiply(rows_of(a), rows_of(b), table, Pace(64, 1), cutoff))
    assert table.rows == rows_of(a @ b)


def test_a_level_of_recursion_takes_seven_products_and_fifteen_sums():
    meter, out = Meter("test", 1 << 30), np.empty((64, 64))
    finish(Multiplier(meter, 1000).multiply(np.ones((64, 64)), np.ones((64, 64)), out, levels=1))
    assert meter.multiplications == 7 * 32**3 + 15 * 32**2
    assert (out == 64).all()


def test_recursion_has_strassens_exponent_on_a_tall_product():
    """The shape of the warm-up's A^{L*}·B_DD: n × d × d in O(n·d^(ω−1)) steps."""
    for d in (4, 8, 16):
        meter, levels = Meter("test", 1 << 30), recursion_levels((64, d, d), 2)
        finish(Multiplier(meter, 1000).multiply(np.ones((64, d)), np.ones((d, d)), np.empty((64, d)), levels))
        assert meter.multiplications == operations(64, d, d, levels)
    for d in (2**power for power in range(2, 17)):
        sides = d * d, d, d
        steps = operations(*sides, recursion_levels(sides, max(2, d // 32)))
        assert steps <= 6 * d * d * d ** (math.log2(7) - 1) * max(1, d // 64) ** (3 - math.log2(7))


def test_recursion_stops_at_the_cutoff_or_where_float64_would_round():
    assert [recursion_levels((99, side, 99), 4) for side in (3, 4, 7, 8, 64)] == [0, 1, 1, 2, 5]
    assert recursion_levels((99, 99, 99), None) == 0
    for side in (2**power + more for power in range(11, 23) for more in (-3, 0)):
        levels = recursion_levels((side,) * 3, 2)
        padded = math.ceil(side / 2**levels) * 2**levels
        assert 2 <= exact_bits(padded, levels) < 8


@pytest.mark.parametrize(("cutoff", "work"), [(None, 16**3), (2, 7**4 + 5 * (7**4 - 4**4))])
def test_a_product_ends_within_its_slices_and_none_does_more_than_its_share(cutoff, work):
    a = random_matrix(random.Random(1), 16, 16, (1, 2, 3))
    meter, job = Meter("test", 1 << 30), Job()
    table, work, slices = Table(meter), work + 2 * 16**2, 0
    job.steps = multiply(rows_of(a), rows_of(a), table, Pace(10, 20), cutoff)
    while job.steps:
        steps, multiplications = meter.steps, meter.multiplications
        advance(meter, [job], 1)
        assert meter.steps - steps <= 2 * 10
        assert meter.multiplications - multiplications <= work / 20
        slices += meter.multiplications > multiplications
    assert meter.multiplications == work
    assert slices <= 2 * 20
    assert table.rows == rows_of(a @ a)


def test_a_product_of_many_limbs_takes_no_more_slices():
    a = rows_of(random_matrix(random.Random(1), 16, 16, (2**90, 3)))
    meter, seen = Meter("test", 1 << 30), {0}
    for _ in multiply(a, a, Table(meter), Pace(10, 40), None):
        seen.add(meter.multiplications)
    assert meter.multiplications > 16 * 16**3
    assert len(seen) <= 2 * 40


def test_the_recursion_holds_three_quarter_size_matrices():
    meter = Meter("test", 1 << 30)
    steps = Multiplier(meter, 1).multiply(np.ones((4, 6)), np.ones((6, 10)), np.empty((4, 10)), levels=1)
    assert {meter.bytes for _ in steps} == {8 * (2 * 3 + 3 * 5 + 2 * 5)}
    assert meter.bytes == 0


def test_a_sparse_product_is_exact_and_cut_into_pieces():
    rng, meter = random.Random(2), Meter("test", 1 << 30)
    a, b = (random_matrix(rng, *shape, (0, 0, 1, -(2**70))) for shape in ((9, 30), (30, 40)))
    b[3] = 0
    table, steps = Table(meter), 0
    for _ in multiply_sparse(rows_of(a), rows_of(b), table, Pace(5, 1)):
        assert meter.steps - steps <= 2 * 5
        steps = meter.steps
    assert table.rows == rows_of(a @ b)


def test_dense_matrices_count_towards_the_memory_limit_until_the_product_ends():
    identity = {i: {i: 1} for i in range(100)}
    with pytest.raises(MemoryLimitError):
        finish(multiply(identity, identity, Table(Meter("test", 200_000)), Pace(100, 1), None))
    table = Table(Meter("test", 300_000))
    finish(multiply(identity, identity, table, Pace(100, 1), None))
    assert table.meter.bytes < 30_000
