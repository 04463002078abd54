import doctest
import math
from itertools import permutations

import numpy as np
import pytest
from scipy.optimize import linprog

from ivm.counting import paper
from ivm.counting.assadi_shah import parameters, queries
from ivm.counting.assadi_shah.parameters import Parameters, solve
from ivm.counting.protocol import Settings, Shape
from ivm.errors import InputError


@pytest.mark.parametrize(
    ("omega", "published"),
    [
        (None, (0.0098109, 0.0294327, 0.04201965, 0.14568075)),
        (2.371339, (0.0098109, 0.0294327, 0.04201965, 0.14568075)),
        (2, (1 / 24, 1 / 8, 1 / 24, 5 / 24)),
    ],
)
def test_the_published_values_are_reproduced(omega, published):
    p = solve(omega)
    assert (p.epsilon, p.delta, p.epsilon1, p.epsilon2) == pytest.approx(published, abs=2e-7)


# An exponent of m, as its coefficients of 1, ε, δ, ε1 and ε2.
ONE, E, DELTA, E1, E2 = np.eye(5)
UPDATE, PHASE, CHUNK = 2 / 3 * ONE - E, ONE - DELTA, 2 / 3 * ONE - E1
FEW, TINY, NOT_TINY = ONE - UPDATE, ONE / 3 - 2 * E, 2 / 3 * ONE + 2 * E
CHUNK_SPARSE = ONE / 3 - E2
CHUNK_DENSE, WARM_UP_HIGH = CHUNK - CHUNK_SPARSE, ONE - CHUNK


def in_squares(omega, *sides):
    """The cost of a rectangular product: the largest of these, whichever side is the shortest."""
    return [a + b + (omega - 2) * c for a, b, c in permutations(sides)]


def shared_costs(omega):
    """Pairs of a cost and what there is to spend on it, as docs/any-omega.md lists them."""
    return [
        *((cost, UPDATE) for cost in (FEW, 2 * TINY, TINY + FEW, FEW + PHASE - UPDATE, CHUNK)),
        *((cost, 2 * CHUNK) for cost in in_squares(omega, WARM_UP_HIGH, CHUNK, WARM_UP_HIGH)),
        *((cost, 2 * CHUNK) for cost in in_squares(omega, NOT_TINY, CHUNK_DENSE, CHUNK_DENSE)),
    ]


def the_papers_old_product(omega):
    return [(omega * NOT_TINY, PHASE + UPDATE)]


SPARSE_OLD_PRODUCT = [(ONE + FEW, PHASE + UPDATE), (FEW + NOT_TINY, PHASE + UPDATE)]
#: The wedges through a chunk's sparse vertices. The paper bounds the edges of low ends by their number times
#: their degree; we bound them by m.
THE_PAPERS_SPARSE_WEDGES = [(NOT_TINY + WARM_UP_HIGH + CHUNK_SPARSE, 2 * CHUNK)]
OUR_SPARSE_WEDGES = [(ONE + CHUNK_SPARSE, 2 * CHUNK)]


def check_against_linear_program(p, costs):
    excess = np.array([cost - budget for cost, budget in costs])
    best = linprog(-E[1:], A_ub=excess[:, 1:], b_ub=-excess[:, 0], bounds=(0, 1))
    assert p.epsilon == pytest.approx(best.x[0], abs=1e-9)
    assert p.epsilon > 0
    assert (excess @ [1, p.epsilon, p.delta, p.epsilon1, p.epsilon2] <= 1e-9).all()


@pytest.mark.parametrize("omega", np.linspace(2, 2.499, 7).tolist())
def test_the_papers_parameters_are_the_optimum_of_its_costs(omega):
    costs = shared_costs(omega) + the_papers_old_product(omega) + THE_PAPERS_SPARSE_WEDGES
    p = solve(omega)
    assert p.by_paper
    check_against_linear_program(p, costs)


@pytest.mark.parametrize("omega", [2, 2.371339, 2.5, 2.7, math.log2(7), 2.99])
def test_our_parameters_are_the_optimum_of_our_costs(omega):
    p = solve(omega) if omega >= 2.5 else solve(omega, epsilon=(3 - omega) / (3 * omega + 9))
    assert not p.by_paper
    check_against_linear_program(p, shared_costs(omega) + SPARSE_OLD_PRODUCT + OUR_SPARSE_WEDGES)


@pytest.mark.parametrize("omega", [2, 2.371339, math.log2(7), 2.99])
def test_sparse_old_products_alone_leave_room_for_any_omega_below_three(omega):
    epsilon = (3 - omega) / (12 * omega)
    p = Parameters(omega, epsilon, 3 * epsilon, epsilon, 5 * epsilon, by_paper=False)
    check_against_linear_program(p, shared_costs(omega) + SPARSE_OLD_PRODUCT + THE_PAPERS_SPARSE_WEDGES)


def test_three_decimals_stand_for_strassens_exponent():
    assert [solve(omega).omega for omega in (2.806, 2.807, 2.8074)] == [2.806, math.log2(7), 2.8074]


def test_a_value_left_out_is_the_best_that_the_others_allow():
    assert solve(epsilon=0.009811).delta == pytest.approx(0.029433)
    assert solve(2, delta=0.03).epsilon == pytest.approx(0.01)
    assert solve(2, delta=0.03).by_paper
    assert solve(2, delta=0.3).epsilon == pytest.approx((1 / 3 - 0.3) / 5)
    assert solve(2.6, delta=0.03).epsilon == pytest.approx(0.01)
    assert solve(2.6, delta=0.2).epsilon == solve(2.6).epsilon
    assert solve(2.6, delta=0.32).epsilon == pytest.approx((1 / 3 - 0.32) / 2)


def test_exponents_are_the_papers_only_within_its_constraints():
    assert [solve(epsilon=epsilon).by_paper for epsilon in (0.009811, 0.0099)] == [True, False]
    assert [solve(delta=delta).by_paper for delta in (0.08, 0.09)] == [True, False]
    assert not solve(2.5, epsilon=1e-9).by_paper


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"omega": 3}, "no ε > 0 exists"),
        ({"omega": 2.807, "epsilon": 0.0111}, "ε ≤ .* is 0.0110575, with phase_exponent = 0.0331726"),
        ({"omega": 1.9}, "ω ≥ 2"),
        ({"omega": float("nan")}, "ω ≥ 2"),
        ({"epsilon": 0}, "ε > 0"),
        ({"epsilon": 0.2}, r"ε ≤ \(3 − ω\)/\(3ω \+ 9\)"),
        ({"epsilon": 0.02, "phase_exponent": 0.3}, "2ε ≤ 1/3"),
        ({"epsilon": 0.009, "phase_exponent": 0.02}, "3ε ≤ δ"),
        ({"phase_exponent": -1}, "δ > 0"),
        ({"phase_exponent": 0.34}, "2ε ≤ 1/3 for every ε"),
    ],
)
def test_a_broken_constraint_is_named(given, message):
    with pytest.raises(InputError, match=message):
        paper.check("assadi_shah", Settings(**given))
    with pytest.raises(InputError, match=message):
        paper.make_counter("warm_up", Shape(), Settings(**given))
    paper.check("hhh", Settings(**given))


@pytest.mark.parametrize("module", [paper, parameters, queries])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted
    assert not result.failed
