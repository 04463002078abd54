"""Sliced dense products against products of Python integers."""

import random

import numpy as np
import pytest

from ivm.counting.assadi_shah.dense import Multiplier
from ivm.counting.assadi_shah.matrices import Table
from ivm.counting.assadi_shah.meter import Meter
from ivm.counting.assadi_shah.products import multiply
from ivm.counting.assadi_shah.slices import Job, Pace, advance, finish
from ivm.errors import MemoryLimitError


def rows_of(matrix):
    rows = {i: {j: value for j, value in enumerate(row) if value} for i, row in enumerate(matrix.tolist())}
    return {i: row for i, row in rows.items() if row}


def random_matrix(rng, height, width, values):
    return np.array([[rng.choice(values) for _ in range(width)] for _ in range(height)], dtype=object)


@pytest.mark.parametrize("cutoff", [3, 8, 1000])
@pytest.mark.parametrize("bits", [(1, 1), (23, 24), (26, 26), (64, 3), (70, 130)])
@pytest.mark.parametrize("transposed", [False, True])
def test_products_are_exact(bits, cutoff, transposed):
    rng = random.Random(0)
    a, b = (
        random_matrix(rng, *shape, (0, 2**n - 1, 2**n - 1, 1 - 2**n, rng.getrandbits(n)))
        for shape, n in zip(((9, 15), (15, 11)), bits, strict=True)
    )
    table = Table(Meter("test", 1 << 30))
    finish(multiply(rows_of(a), rows_of(b), table, Pace(5, 10), transposed=transposed, cutoff=cutoff))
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
    finish(multiply(rows_of(a), rows_of(b), table, Pace(64, 1), cutoff=cutoff))
    assert table.rows == rows_of(a @ b)


def test_a_level_of_recursion_takes_seven_products_and_fifteen_sums():
    meter, out = Meter("test", 1 << 30), np.empty((64, 64))
    finish(Multiplier(meter, 1000).multiply(np.ones((64, 64)), np.ones((64, 64)), out, levels=1))
    assert meter.multiplications == 7 * 32**3 + 15 * 32**2
    assert (out == 64).all()


@pytest.mark.parametrize("cutoff", [16, 1000])
def test_no_slice_does_more_than_its_share(cutoff):
    a = random_matrix(random.Random(1), 40, 40, (1, 2, 3))
    meter, job = Meter("test", 1 << 30), Job()
    table = Table(meter)
    job.steps = multiply(rows_of(a), rows_of(a), table, Pace(10, 200), cutoff=cutoff)
    while job.steps:
        steps, multiplications = meter.steps, meter.multiplications
        advance(meter, [job], 50)
        assert meter.steps - steps <= 50 + 2 * 10
        assert meter.multiplications - multiplications <= 50 + (40**3 + 2 * 40**2) / 200
    assert table.rows == rows_of(a @ a)


def test_dense_matrices_count_towards_the_memory_limit_until_the_product_ends():
    identity = {i: {i: 1} for i in range(100)}
    with pytest.raises(MemoryLimitError):
        finish(multiply(identity, identity, Table(Meter("test", 200_000)), Pace(100, 1)))
    table = Table(Meter("test", 300_000))
    finish(multiply(identity, identity, table, Pace(100, 1)))
    assert table.meter.bytes < 30_000
