"""Small equations, in hundreds of digits."""

import numpy as np
from flint import acb, acb_mat, arb, arb_mat, ctx, fmpq_mat

from auditing.cases import NoTruthError, Truth, relative
from auditing.problems import Factors, Problem, adjoint

EPS = np.finfo(float).eps
_PRECISIONS = 192, 384, 768, 1536, 3072


def _lifted(problem, rng=None):
    """Return the problem in ball arithmetic; with `rng`, each entry moves by a relative eps."""
    matrix = acb_mat if problem.is_complex else arb_mat

    def lift(m):
        if isinstance(m, Factors):
            u = lift(m.u)
            return u * adjoint(u if np.array_equal(*m) else lift(m.v))
        if rng is None:
            return matrix(m.tolist())
        return matrix(m.tolist()) + matrix((m * rng.uniform(-EPS, EPS, m.shape)).tolist())

    return Problem(problem.equation, {name: lift(m) for name, m in problem.data.items()})


def _objects(m):
    return np.array(m.entries(), object).reshape(m.nrows(), m.ncols())


def _rounded(m):
    x = _objects(m.mid()).astype(complex if isinstance(m, acb_mat) else float)
    if not np.isfinite(x).all():
        raise NoTruthError("The solution overflows.")
    return x


def _identity(like, n):
    return type(like)(np.eye(n).tolist())


def _kronecker(problem):
    c = problem.data["c"]
    total = np.zeros((c.nrows(), c.ncols()) * 2, object)
    for sign, left, right in problem.terms():
        left = np.eye(c.nrows(), dtype=object) if left is None else _objects(left)
        right = np.eye(c.ncols(), dtype=object) if right is None else _objects(right)
        total += (sign * left)[:, None, :, None] * right.T[None, :, None, :]
    return type(c)(total.reshape(c.nrows() * c.ncols(), -1).tolist())


def _is_singular(problem):
    with ctx.workprec(10_000):
        k = acb_mat(_kronecker(_lifted(problem)))
        real, imag = _objects(k.real), _objects(k.imag)
        k = np.block([[real, -imag], [imag, real]]) if problem.is_complex else real
        return fmpq_mat(*k.shape, [entry.fmpq() for entry in k.flat]).det() == 0


def _residual(problem, x):
    residual = problem.data["c"]
    for sign, left, right in problem.terms():
        product = x if left is None else left * x
        residual = residual - sign * (product if right is None else product * right)
    return residual


def _linear(problem):
    """Solve the Kronecker system in ball arithmetic, whose radii prove the digits."""
    rng = np.random.default_rng(0)
    for precision in _PRECISIONS:
        with ctx.workprec(precision):
            lifted = _lifted(problem)
            k, c = _kronecker(lifted), lifted.data["c"]
            matrix = type(k)
            try:
                x = k.solve(matrix(k.nrows(), 1, c.entries()), algorithm="lu")
            except ZeroDivisionError:
                if _is_singular(problem):
                    return Truth(None)
                continue
            x = matrix(*problem.shape, x.entries())
            if not max(float(v.rad()) for v in x.entries()) <= 1e-25 * abs(_rounded(x)).max():
                continue
            moved = [_residual(_lifted(problem, rng), x.mid()).entries() for _ in range(3)]
            changes = _rounded(k.solve(matrix(moved).transpose(), algorithm="approx"))
            return Truth(_rounded(x), max(relative(change, _rounded(x)) for change in changes.T))
    raise NoTruthError("No precision is enough.")


def _solve(a, b):
    return a.mid().solve(b.mid(), algorithm="approx")


def _norm(m):
    return sum((abs(entry).mid() for entry in m.entries()), arb(0)).mid()


def _blocks(rows):
    return type(rows[0][0])(np.block([[_objects(m) for m in row] for row in rows]).tolist())


def _sign(h):
    one, change = _identity(h, h.nrows()), 1
    for _ in range(ctx.prec // 2):
        inverse = _solve(h, one)
        scale = (_norm(inverse) / _norm(h)).sqrt().mid() if change > 0.01 else arb(1)
        last, h = h, ((h * scale + inverse * (1 / scale)) * 0.5).mid()
        change = (_norm(h - last) / _norm(h)).mid()
        if change < arb(2) ** (-ctx.prec // 2):
            return h
    raise ZeroDivisionError("Eigenvalues lie on the boundary.")


def _riccati_data(problem):
    a, b, q, r = (problem.data[name] for name in "abqr")
    e, s = problem.data.get("e", _identity(a, a.nrows())), problem.data.get("s", 0 * b)
    return a, b, (q + adjoint(q)) * 0.5, (r + adjoint(r)) * 0.5, e, s


def _stabilizing(problem):
    """Find the stable subspace of the Hamiltonian, or symplectic pencil, by its sign."""
    a, b, q, r, e, s = _riccati_data(problem)
    n, one = a.nrows(), _identity(a, a.nrows())
    a, q = _solve(e, a - b * _solve(r, adjoint(s))), q - s * _solve(r, adjoint(s))
    b = _solve(e, b)
    g = b * _solve(r, adjoint(b))
    if problem.is_discrete:
        m, k = _blocks([[a, 0 * a], [-q, one]]), _blocks([[one, g], [0 * a, adjoint(a)]])
        h = _solve(m + k, m - k)
    else:
        h = _blocks([[a, -g], [-q, -adjoint(a)]])
    w = _objects(_sign(h.mid()) + _identity(a, 2 * n))
    first, second = type(a)(w[:, :n].tolist()), type(a)(w[:, n:].tolist())
    y = _solve(adjoint(second) * second, -adjoint(second) * first)
    return _solve(adjoint(e), adjoint(_solve(adjoint(e), y)))


def _margin(problem, x):
    """Return the closed loop's distance from instability, or 0 if `x` is no solution."""
    a, b, q, r, e, s = _riccati_data(problem)
    if problem.is_discrete:
        parts = [adjoint(a) * x * a, -adjoint(e) * x * e, q]
        w, r = adjoint(a) * x * b + s, r + adjoint(b) * x * b
    else:
        parts = [adjoint(a) * x * e, adjoint(e) * x * a, q]
        w = adjoint(e) * x * b + s
    gain = _solve(r, adjoint(w))
    if _norm(sum(parts, -w * gain)) > 1e-30 * sum(map(_norm, parts)):
        return 0.0
    poles = acb_mat(_solve(e, a - b * gain)).eig(algorithm="approx")
    return min(float(1 - abs(p) if problem.is_discrete else -acb(p).real) for p in poles)


def _riccati(problem):
    """Raise the precision until the solution and its margin of stability both stay."""
    last, last_margin = None, 0.0
    for precision in _PRECISIONS:
        with ctx.workprec(precision):
            try:
                lifted = _lifted(problem)
                x = _stabilizing(lifted)
                x, margin = _rounded(x), _margin(lifted, x)
            except (ZeroDivisionError, NoTruthError):
                continue
        if abs(margin - last_margin) < 1e-3 * last_margin and relative(x - last, x) < EPS:
            return Truth(x, _riccati_sensitivity(problem, x, precision))
        last, last_margin = x, margin
    raise NoTruthError("No stabilizing solution was found.")


def _riccati_sensitivity(problem, x, precision):
    rng = np.random.default_rng(0)
    with ctx.workprec(precision):
        try:
            moved = [_rounded(_stabilizing(_lifted(problem, rng))) for _ in range(2)]
        except (ZeroDivisionError, NoTruthError):
            return np.inf
    return max(relative(y - x, x) for y in moved)


def precise(problem):
    return _riccati(problem) if problem.is_riccati else _linear(problem)
