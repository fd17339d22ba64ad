"""The truths agree with known values, and with each other."""

import numpy as np
import pytest
from auditing import ingredients as parts
from auditing.cases import NoTruthError, relative
from auditing.families.large import by_recurrence, decay, fixed_ends
from auditing.families.small_linear import singular_problem
from auditing.families.small_riccati import fast_rotation, integrators, light_state
from auditing.problems import Problem
from auditing.truths.precise import precise
from auditing.truths.refined import refined

ONE = np.ones((1, 1))


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (integrators(1e-17), 7.9530235e-5),
        (light_state(1e-8), 1.7552077e17),
        (fast_rotation(3e5, 3e3), 8.1000000e21),
        (Problem("lyapunov", {"a": np.diag([1, 1e30]), "c": np.eye(2)}), 5e-31),
        (Problem("generalized_lyapunov", {"a": 0 * ONE, "c": ONE, "m0": 2 * ONE}), 0.25),
    ],
)
def test_known_last_entry(problem, value):
    assert precise(problem).x[-1, -1] == pytest.approx(value, rel=1e-7, abs=0)


def test_recurrence():
    assert by_recurrence(decay(parts.golden_rates(12, 8))).x[0, 0] == pytest.approx(5000)
    problem = decay(parts.golden_rates(6, 12), 0.7)
    assert np.allclose(by_recurrence(problem).x, precise(problem).x, rtol=1e-14, atol=0)


def test_a_huge_penalty_leaves_the_inner_equation():
    t = parts.grunwald(100, 1.5)
    problem = fixed_ends(t + t.T, 1e30)
    inner = problem.having(**{name: m[1:-1, 1:-1] for name, m in problem.data.items()})
    assert relative(refined(problem).x - np.pad(refined(inner).x, 1), refined(inner).x) < 1e-15


@pytest.mark.parametrize("seed", range(24))
def test_refinement_agrees_with_high_precision(seed):
    rng = np.random.default_rng(seed)
    equation = (*parts.CONTINUOUS[2:4], *parts.DISCRETE, *parts.RICCATI)[seed % 6]
    a, is_complex = parts.tridiagonal(5, 0.3, -0.5, 0.1), seed % 5 == 0
    if equation in parts.RICCATI:
        problem = parts.riccati(rng, equation, a, is_complex, cross=0.5)
    else:
        problem = parts.linear(rng, equation, a, a.T, is_complex)
    if not problem.is_discrete:
        problem = parts.with_masses(rng, problem, 0.5)
        problem, _ = parts.penalized(rng, problem, parts.power(rng, 6, 30))
    other, weights = parts.in_mixed_units(rng, problem, 10)
    x = precise(other).x
    assert relative(refined(problem, weights).x - x, x) < 2e-15


def test_singular_equations_have_no_truth():
    for seed in range(20):
        assert precise(singular_problem(np.random.default_rng(seed))).x is None


@pytest.mark.parametrize(("a", "b", "q"), [(1, 0, 1), (0, 1, 0)])
def test_a_solution_that_does_not_stabilize_is_no_truth(a, b, q):
    with pytest.raises(NoTruthError):
        precise(Problem("continuous_are", {"a": a * ONE, "b": b * ONE, "q": q * ONE, "r": ONE}))


@pytest.mark.parametrize("gap", [1e-4, 1e-12])
def test_sensitivity_follows_cancellation(gap):
    truth = precise(Problem("sylvester", {"a": ONE, "b": (gap - 1) * ONE, "c": ONE}))
    assert 1e-17 < truth.sensitivity * gap < 1e-15
