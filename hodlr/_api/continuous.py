"""The public functions for Sylvester and continuous Lyapunov equations."""

import time
from typing import Any

from hodlr._equation.method import Method
from hodlr._equation.pair import Pair
from hodlr._matrix.inputs import as_coefficient, as_right_hand_side
from hodlr._matrix.interface import Backend
from hodlr._pipeline.course import solve_standard
from hodlr._pipeline.options import Options
from hodlr._pipeline.reduction import solve_with_mass
from hodlr._runtime.aliases import DEFAULT_TOL, MatrixLike


def solve_sylvester(
    a: MatrixLike,
    b: MatrixLike,
    c: MatrixLike,
    *,
    backend: str | Backend = "auto",
    method: str | Method = "auto",
    tol: float = DEFAULT_TOL,
    workers: int | None = None,
    progress: bool = False,
    full_output: bool = False,
) -> Any:
    """Solve ``A X + X B = C``, where no eigenvalue of ``A`` is minus one of ``B``.

    Parameters
    ----------
    a, b, c : matrix, shapes (m, m), (n, n) and (m, n)
        Arrays, nested lists, SciPy sparse matrices or structured matrices, in any mix.
    backend : str or Backend
        ``"auto"``, ``"dense"``, ``"banded"``, ``"hodlr"``, a registered name, or an object
        such as ``HODLRBackend(leaf_size=256)``.
    method : str or method object
        ``"auto"``, ``"sign"``, ``"quadrature"``, ``"cg"``, ``"divide-and-conquer"``,
        ``"direct"``, or an object such as ``Sign(maxiter=20)``.
    tol : float
        The relative tolerance for truncation and stopping.
    workers : int, optional
        The number of threads; by default the cores that the process may use.
    progress : bool
        Show a bar on standard error.
    full_output : bool
        Also return a `SolveInfo`.

    Returns
    -------
    x : StructuredMatrix
        The solution, in the backend's format.
    info : SolveInfo
        Only with `full_output`.

    Raises
    ------
    ValueError, TypeError
        For wrong shapes, types or keywords, NaN or infinity.
    SingularError, NotApplicableError, ConvergenceError, StructureLostError
        For numerical failures.
    MemoryError
        For work that cannot fit.

    Examples
    --------
    >>> import hodlr
    >>> hodlr.solve_sylvester([[1, 0], [0, 3]], [[1]], [[2], [2]]).toarray()
    array([[1. ],
           [0.5]])
    """
    started = time.perf_counter()
    options = Options.check(backend, method, tol, workers, progress)
    left = as_coefficient(a, "a")
    right = left if b is a else as_coefficient(b, "b")
    pair = Pair(left, right, lyapunov=right is left and left.hermitian)
    rhs = as_right_hand_side(c, left, right)
    return solve_standard(pair, rhs, options, full_output, started)


def solve_lyapunov(
    a: MatrixLike,
    c: MatrixLike,
    *,
    e: MatrixLike | None = None,
    backend: str | Backend = "auto",
    method: str | Method = "auto",
    tol: float = DEFAULT_TOL,
    workers: int | None = None,
    progress: bool = False,
    full_output: bool = False,
) -> Any:
    """Solve ``A X + X Aᴴ = C``, where no two eigenvalues of ``A`` mirror in the imaginary axis.

    The signs are SciPy's: a Gramian of a stable system needs ``c = −B Bᴴ``.

    Parameters
    ----------
    a, c : matrix, shape (n, n)
        Arrays, nested lists, SciPy sparse matrices or structured matrices, in any mix.
    e : matrix, shape (n, n), optional
        A nonsingular mass matrix. The equation is then ``A X Eᴴ + E X Aᴴ = C``.
    backend, method, tol, workers, progress, full_output
        As in `solve_sylvester`.

    Returns
    -------
    x : StructuredMatrix
        The solution, stored as Hermitian if `c` is.
    info : SolveInfo
        Only with `full_output`.

    Examples
    --------
    >>> import hodlr
    >>> hodlr.solve_lyapunov([[1, 0], [0, 3]], [[2, 4], [4, 3]]).toarray()
    array([[1. , 1. ],
           [1. , 0.5]])
    """
    started = time.perf_counter()
    options = Options.check(backend, method, tol, workers, progress)
    left = as_coefficient(a, "a")
    rhs = as_right_hand_side(c, left, left)
    if e is not None:
        return solve_with_mass(left, as_coefficient(e, "e"), rhs, options, full_output, started)
    return solve_standard(Pair.of_lyapunov(left), rhs, options, full_output, started)


solve_continuous_lyapunov = solve_lyapunov
