import doctest

import numpy as np
import pytest

from ivm.counting import paper
from ivm.counting.assadi_shah import parameters, queries
from ivm.counting.assadi_shah.parameters import solve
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


@pytest.mark.parametrize("omega", np.linspace(2.001, 2.499, 7).tolist())
def test_other_omegas_meet_every_constraint_with_square_blocks(omega):
    def exponent(*sides):
        return sum(sides) - (3 - omega) * min(sides)

    p = solve(omega)
    e, e1, e2 = p.epsilon, p.epsilon1, p.epsilon2
    assert 0 < e <= e1 <= 1 / 6
    assert p.delta == pytest.approx(3 * e)
    assert 1 - p.delta == pytest.approx((2 * omega + 1) * e + (omega - 1) * 2 / 3)
    assert 3 * e1 + 2 * e == pytest.approx(e2)
    assert exponent(1 / 3 + e1, 2 / 3 - e1, 1 / 3 + e1) <= 4 / 3 - 2 * e1
    assert exponent(2 / 3 + 2 * e, 1 / 3 - e1 + e2, 1 / 3 - e1 + e2) == pytest.approx(4 / 3 - 2 * e1)


def test_a_value_left_out_is_the_best_that_the_others_allow():
    assert solve(epsilon=0.009811).delta == pytest.approx(0.029433)
    assert solve(2, delta=0.03).epsilon == pytest.approx(0.01)
    assert solve(2, delta=0.3).epsilon == pytest.approx((1 / 3 - 0.3) / 5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"omega": 2.5}, "no ε > 0 exists"),
        ({"omega": 2.807}, "no ε > 0 exists"),
        ({"omega": 1.9}, "ω ≥ 2"),
        ({"omega": float("nan")}, "ω ≥ 2"),
        ({"epsilon": 0}, "ε > 0"),
        ({"epsilon": 0.2}, "ε ≤ 1/6"),
        ({"epsilon": 0.0099}, "1 − δ ≥"),
        ({"epsilon": 0.009, "phase_exponent": 0.02}, "3ε ≤ δ"),
        ({"phase_exponent": -1}, "δ > 0"),
        ({"phase_exponent": 0.1}, "1 − δ ≥"),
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
