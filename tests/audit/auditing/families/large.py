"""Equations with sizes on both sides of each change of route."""

from functools import partial

import numpy as np

import hodlr
from auditing import ingredients as parts
from auditing.calls import pick, posed
from auditing.cases import Truth, family
from auditing.families.small_linear import singular_problem
from auditing.ingredients import CONTINUOUS, DISCRETE, LINEAR, RICCATI, power, powers, tridiagonal
from auditing.problems import Factors, Problem, dense
from auditing.truths.precise import EPS, precise
from auditing.truths.refined import refined, residual

_MEDIUM = 8, 12, 14, 20, 31, 32, 33, 39, 40, 41, 48, 49, 64, 65
_LARGE = (159, 161, 190, 200, 256, 257, 279, 281, 300) * 2 + (201, 202, 210) * 6 + (513, 559, 561)


def _size(rng, large):
    return pick(rng, *(_LARGE if rng.random() < large else _MEDIUM))


def _diffusion(k):
    return np.diag(k[:-1] + k[1:]) - np.diag(k[1:-1], 1) - np.diag(k[1:-1], -1)


def _operator(rng, n, style):
    """Return a discretized operator with its spectrum to the right of 0."""
    if style == "contrast":
        k = powers(rng, 0, pick(rng, 2, 4, 6), n + 1)
        return _diffusion(pick(rng, k, np.sort(k), k[np.arange(n + 1) * 4 // (n + 1)]))
    if style == "convection":
        speed = pick(rng, 0.01, 0.1, 0.5, 1, 3)
        return tridiagonal(n, -1 - speed, 2, -1 + speed)
    if style == "grid":
        width = int(n**0.5)
        a = tridiagonal(n, -1, 4, -1) - np.eye(n, k=width) - np.eye(n, k=-width)
        ends = np.arange(width, n, width)
        a[ends, ends - 1] = a[ends - 1, ends] = 0
        return a
    if style == "periodic":
        corners = np.eye(n, k=n - 1) + np.eye(n, k=1 - n)
        return tridiagonal(n, -1, 2 + power(rng, -9, 0), -1) - corners
    if style == "fractional":
        t = parts.grunwald(n, pick(rng, 1.2, 1.5, 1.8))
        return pick(rng, t, t + t.T)
    if style == "complex":
        return tridiagonal(n, -1 - 0.25j, 2.25 + pick(rng, 0, 0.5j), -1 + 0.25j)
    if style == "waves":
        return tridiagonal(n, -1, power(rng, -4, -1), 1)
    if style == "indefinite":
        return tridiagonal(n, -1, 2 - rng.uniform(1, 30) * 10 / n**2, -1)
    return tridiagonal(n, -1, 2 + (style == "heat"), -1)


_DEFINITE = "laplace", "laplace", "heat", "convection", "grid", "fractional", "complex"
_STYLES = (*_DEFINITE, "contrast", "contrast", "periodic", "waves", "indefinite")


def _discretized(rng, n, equations, styles):
    equation, style = pick(rng, *equations), pick(rng, *styles)
    m = pick(rng, n, n, n + 7, max(n // 4, 4), 8, 9) if equation.endswith("sylvester") else 4
    a, b = _operator(rng, n, style), _operator(rng, m, pick(rng, style, "laplace"))
    if equation.startswith("discrete"):
        a, b = (np.eye(len(k)) - k * (0.75 / abs(k).sum(1).max().round(3)) for k in (a, b))
    elif equation in RICCATI or rng.random() < 0.5:
        a, b = -a, -b
    is_complex = rng.random() < (0.15 if n < 100 else 0.04)
    if equation in RICCATI:
        problem = parts.riccati(rng, equation, a, is_complex, cross=0.2 * (style == "heat"))
        problem = problem.having(b=problem.data["b"] * power(rng, -3, -1) / n**0.5)
    else:
        problem = parts.linear(rng, equation, a, b, is_complex)
    if equation in (*CONTINUOUS, "continuous_are") and rng.random() < 0.3:
        names = pick(rng, "e", "ed") if problem.is_sylvester else "e"
        sizes = zip(names, problem.shape, strict=False)
        problem = problem.having(**{name: tridiagonal(k, 1, 4, 1) / 6 for name, k in sizes})
    return problem, style


def _refinable(rng, problem, note, mixed=0.2):
    if rng.random() >= mixed:
        return posed(rng, problem, note, partial(refined, problem))
    bits = pick(rng, 4, 8, 14)
    other, weights = parts.in_mixed_units(rng, problem, bits)
    return posed(rng, other, f"{note}, units 2^±{bits}", partial(refined, problem, weights))


@family(6)
def operators(rng):
    problem, style = _discretized(rng, _size(rng, 0.24), CONTINUOUS + DISCRETE, _STYLES)
    return _refinable(rng, problem, style, 0.4)


@family(5)
def operators_penalty(rng):
    problem, style = _discretized(rng, _size(rng, 0.3), CONTINUOUS, _DEFINITE)
    problem, note = parts.penalized(rng, problem, power(rng, 6, 30), pick(rng, 0, 0, 0.5))
    return _refinable(rng, problem, f"{style}, {note}", 0.1)


@family(2)
def operators_riccati(rng):
    n = pick(rng, 200, 201, 210, 225) if rng.random() < 0.2 else _size(rng, 0)
    problem, note = _discretized(rng, n, (*RICCATI, "continuous_are"), _DEFINITE)
    if not problem.is_discrete and rng.random() < 0.5:
        problem, penalty = parts.penalized(rng, problem, power(rng, 6, 30))
        note = f"{note}, {penalty}"
    return _refinable(rng, problem, note)


def fixed_ends(a, penalty):
    a = a.copy()
    a[[0, -1], [0, -1]] += penalty
    return Problem("lyapunov", {"a": a, "c": np.ones(a.shape) + np.eye(len(a))})


@family(0.25)
def fractional_ends(rng):
    n, penalty = pick(rng, 150, 300, 300, 561, 600, 700, 800), power(rng, 6, pick(rng, 14, 30))
    t = parts.grunwald(n, pick(rng, 1.5, 1.5, 1.2, 1.8))
    problem, note = fixed_ends(t + t.T, penalty), f"penalty {penalty:g}"
    if rng.random() < 0.75:
        return posed(rng, problem, note, partial(refined, problem), plain=rng.random() < 0.5)
    held = hodlr.HODLRMatrix.from_dense(problem.data["a"])
    problem = problem.having(a=held.toarray())

    def truth():
        # The array differs by rounding from the product of the factors that are held.
        x, sensitivity, _ = refined(problem)
        return Truth(x, sensitivity, 100 * sensitivity)

    return posed(rng, problem, f"{note}, compressed", truth, ready={"a": held})


def decay(rates, shares=1.0, source=0):
    u = np.eye(len(rates), 1, -source)
    return Problem("lyapunov", {"a": parts.chain(rates, shares), "c": Factors(-u, u)})


def by_recurrence(problem):
    """Solve a chain with C ≤ 0, one antidiagonal at a time. All terms are positive."""
    a, c = (dense(problem.data[name]).astype(np.longdouble) for name in "ac")
    n, rates, flows = len(a), -a.diagonal(), np.r_[0, a.diagonal(-1)]
    x = np.zeros((n + 1, n + 1), np.longdouble)
    for k in range(2 * n - 1):
        i = np.arange(max(0, k - n + 1), min(k, n - 1) + 1)
        j = k - i
        inflow = flows[i] * x[i, j + 1] + flows[j] * x[i + 1, j] - c[i, j]
        x[i + 1, j + 1] = inflow / (rates[i] + rates[j])
    return Truth(x[1:, 1:].astype(float), 4 * n * EPS, EPS + 8 * n * float(np.finfo(x.dtype).eps))


@family(5)
def decay_chain(rng):
    n = pick(rng, 6, 10, 12, 12, 16) if rng.random() < 0.5 else _size(rng, 0.25)
    decades = pick(rng, 2, 4, 6, 8, 8, 10, 12, 16)
    rates = parts.golden_rates(n, decades, pick(rng, 0.618, 0.618, rng.random()))
    rates = pick(rng, rates, rates, rates, np.sort(rates), np.sort(rates)[::-1])
    shares = pick(rng, 1.0, 1.0, rng.uniform(0.5, 1, n - 1))
    problem = decay(rates, shares, pick(rng, 0, 0, 0, n // 3))
    c = problem.data["c"]
    problem = problem.having(c=pick(rng, c, c, c, dense(c), -np.eye(n)))
    return posed(rng, problem, f"{decades} decades", partial(by_recurrence, problem))


@family(2)
def copies(rng):
    """A small, hard equation many times over: ``W ⊗ C`` has the solution ``W ⊗ X``."""
    style = pick(rng, "units", "units", "penalty", "skewed", "singular")
    small = parts.tame(rng, CONTINUOUS if style == "penalty" else LINEAR, n=pick(rng, 2, 3, 4))
    if style == "singular":
        small = singular_problem(rng)
    elif style == "penalty":
        small, style = parts.penalized(rng, small, power(rng, 6, 30), pick(rng, 0, 12))
    elif style == "units":
        small, _ = parts.in_mixed_units(rng, small, pick(rng, 10, 30, 60))
    else:
        a = small.data["a"]
        small = small.having(a=np.triu(a) + power(rng, 1, 4) * np.triu(a, 1))
    count = _size(rng, 0.06 if small.term_count else 0.4) // max(small.shape) + 1
    # Powers of two keep the products exact.
    u, one, data = rng.choice([-2, -1, 0.5, 1, 4], (count, 1)), np.eye(count), {}
    for name, m in small.data.items():
        if isinstance(m, Factors):
            data[name] = Factors(*(np.kron(u if name == "c" else one, factor) for factor in m))
        else:
            data[name] = np.kron(one, m)
    w = u @ u.T
    if not isinstance(small.data["c"], Factors):
        w = pick(rng, w, tridiagonal(count, 1, 4, 1))
        data["c"] = np.kron(w, small.data["c"])

    def truth():
        x, *figures = precise(small)
        return Truth(None if x is None else np.kron(w, x), *figures)

    return posed(rng, small.having(**data), f"{count} copies, {style}", truth)


def _exact(problem, x, condition):
    assert not residual(problem, x).any()
    return Truth(x, condition * EPS, 0.0)


@family(0.7)
def integers(rng):
    """The solution is chosen, and so short in binary that the right-hand side is exact."""
    equation = pick(rng, *LINEAR, "generalized_lyapunov", "continuous_are")
    n = pick(rng, 601, 700, 1023, 1025, 1100) if rng.random() < 0.2 else _size(rng, 0.8)
    is_plain = equation in CONTINUOUS
    shift, speed = pick(rng, 0, 1) if is_plain else 1, pick(rng, 0, 0, 0.25)
    a, one = tridiagonal(n, -1 - speed, 2 + shift, -1 + speed), np.eye(n)
    u = rng.integers(-3, 4, (n, 2)).astype(float)
    x, note = tridiagonal(n, 1, 4, 1) + u @ u.T, f"shift {shift}, speed {speed}"
    if equation in RICCATI:
        # X and Q are positive definite, so the closed loop is stable.
        x, b = tridiagonal(n, 1, 16, 1), u / 32
        q = a.T @ x + x @ a + x @ b @ (x @ b).T
        problem = Problem(equation, {"a": -a, "b": b, "q": q, "r": np.eye(2)})
    else:
        a = one - a / 4 if equation in DISCRETE else a
        if is_plain and rng.random() < 0.5:
            x[[0, -1]] = x[:, [0, -1]] = 0
            a[0, 0] = a[-1, -1] = penalty = power(rng, 6, 30)
            note = f"{note}, penalty {penalty:g}"
        data = {"a": a, "b": a} if equation.endswith("sylvester") else {"a": a}
        if equation.startswith("generalized"):
            thin = Factors(np.sign(u[:, :1]) / 2 ** n.bit_length(), np.sign(u[:, 1:]))
            m = pick(rng, thin, tridiagonal(n, 0.25, 0.5, 0))
            data |= {"m0": m, "n0": m} if "b" in data else {"m0": m}
        problem = Problem(equation, data | {"c": Problem(equation, data).image(x)})
    return posed(rng, problem, note, partial(_exact, problem, x, 100 if shift else n * n))
