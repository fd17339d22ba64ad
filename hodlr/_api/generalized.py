"""The public functions for generalized Sylvester and Lyapunov equations."""

import time
from collections.abc import Iterable
from typing import Any

from hodlr._equation.method import Method
from hodlr._equation.pair import Pair
from hodlr._generalized_driver import solve_generalized
from hodlr._matrix.inputs import as_coefficient, as_matrix, as_right_hand_side
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._matrix.operators import is_structured
from hodlr._pipeline.options import Options, choose
from hodlr._runtime.aliases import DEFAULT_TOL, MatrixLike
from hodlr.solvers._generalized import GeneralizedMethod, GeneralizedOperator
from hodlr.solvers.neumann import Neumann
from hodlr.solvers.smw import SMW

_METHODS: dict[str, type[GeneralizedMethod]] = {"neumann": Neumann, "smw": SMW}


def solve_generalized_sylvester(
    a: MatrixLike,
    b: MatrixLike,
    c: MatrixLike,
    terms: Iterable[tuple[MatrixLike, MatrixLike]],
    *,
    backend: str | Backend = "auto",
    method: str | GeneralizedMethod = "auto",
    inner: str | Method = "auto",
    tol: float = DEFAULT_TOL,
    workers: int | None = None,
    progress: bool = False,
    full_output: bool = False,
) -> Any:
    """Solve ``A X + X B + Σ M X N = C``, where ``A X + X B = C`` has a unique solution.

    Parameters
    ----------
    a, b, c : matrix, shapes (m, m), (n, n) and (m, n)
        Arrays, nested lists, SciPy sparse matrices or structured matrices, in any mix.
    terms : list of (M, N)
        Pairs of matrices of the shapes of `a` and `b`.
    method : str, Neumann or SMW
        ``"smw"`` needs every factor as a `LowRank`. ``"neumann"`` takes any terms that are
        small beside ``A`` and ``B``. ``"auto"`` prefers the first.
    inner : str or method object
        The method for the standard solves: `method` of `solve_sylvester`.
    backend, tol, workers, progress, full_output
        As in `solve_sylvester`.

    Returns
    -------
    x : StructuredMatrix
        The solution, in the backend's format.
    info : SolveInfo
        Only with `full_output`.

    Raises
    ------
    ConvergenceError
        If the Neumann series diverges; the message gives its spectral radius.
    SingularError
        If the equation is singular, with its terms or without them.

    Examples
    --------
    >>> import hodlr
    >>> term = hodlr.LowRank([1, 0], [4, 0]), hodlr.LowRank([1], [1])
    >>> x = hodlr.solve_generalized_sylvester([[1, 0], [0, 3]], [[1]], [[3], [2]], [term])
    >>> x.toarray().round(10)
    array([[0.5],
           [0.5]])
    """
    started = time.perf_counter()
    options = Options.check(backend, inner, tol, workers, progress, "inner")
    chosen = choose(method, "method", _METHODS, GeneralizedMethod)
    left = as_coefficient(a, "a")
    right = left if b is a else as_coefficient(b, "b")
    pairs = []
    for index, term in enumerate(_as_list(terms, "[(M, N), ...]")):
        if not isinstance(term, tuple | list) or len(term) != 2:
            raise TypeError(f"terms[{index}] must be a pair (M, N) of matrices.")
        m, n = term
        pairs.append(
            (_as_factor(m, f"terms[{index}][0]", left), _as_factor(n, f"terms[{index}][1]", right))
        )
    operator = GeneralizedOperator(Pair(left, right, right is left and left.hermitian), pairs)
    rhs = as_right_hand_side(c, left, right)
    return solve_generalized(operator, rhs, chosen, options, full_output, started)


def solve_generalized_lyapunov(
    a: MatrixLike,
    c: MatrixLike,
    terms: Iterable[MatrixLike],
    *,
    backend: str | Backend = "auto",
    method: str | GeneralizedMethod = "auto",
    inner: str | Method = "auto",
    tol: float = DEFAULT_TOL,
    workers: int | None = None,
    progress: bool = False,
    full_output: bool = False,
) -> Any:
    """Solve ``A X + X Aᴴ + Σ M X Mᴴ = C``, where ``A X + X Aᴴ = C`` has a unique solution.

    Parameters
    ----------
    a, c : matrix, shape (n, n)
        Arrays, nested lists, SciPy sparse matrices or structured matrices, in any mix.
    terms : list of matrices, shape (n, n)
        The matrices ``M``.
    backend, method, inner, tol, workers, progress, full_output
        As in `solve_generalized_sylvester`.

    Returns
    -------
    x : StructuredMatrix
        The solution, stored as Hermitian if `c` is.
    info : SolveInfo
        Only with `full_output`.

    Examples
    --------
    >>> import hodlr
    >>> p = hodlr.gallery.integro_differential(64)
    >>> x, info = hodlr.solve_generalized_lyapunov(p.a, p.c, p.terms, full_output=True)
    >>> info.method, info.residual < 1e-12
    ('smw', True)
    """
    started = time.perf_counter()
    options = Options.check(backend, inner, tol, workers, progress, "inner")
    chosen = choose(method, "method", _METHODS, GeneralizedMethod)
    left = as_coefficient(a, "a")
    factors = [
        _as_factor(term, f"terms[{index}]", left)
        for index, term in enumerate(_as_list(terms, "[M, ...]"))
    ]
    operator = GeneralizedOperator(Pair.of_lyapunov(left), [(m, m.H) for m in factors], True)
    rhs = as_right_hand_side(c, left, left)
    return solve_generalized(operator, rhs, chosen, options, full_output, started)


def _as_list(terms: Any, form: str) -> list[Any]:
    is_matrix = is_structured(terms) or getattr(terms, "ndim", None) in (0, 2)
    if is_matrix or isinstance(terms, str) or not isinstance(terms, Iterable):
        raise TypeError(f"terms must be a list {form}, not {type(terms).__name__}.")
    return list(terms)


def _as_factor(value: MatrixLike, name: str, coefficient: StructuredMatrix) -> StructuredMatrix:
    matrix = as_matrix(value, name)
    if matrix.shape != coefficient.shape:
        raise ValueError(
            f"{name} must have shape {coefficient.shape} to match the coefficients, "
            f"but has {matrix.shape}."
        )
    return matrix
