"""The public function for discrete-time Lyapunov equations."""

import time
from typing import Any

from hodlr._equation.equation import Equation
from hodlr._equation.method import Method
from hodlr._matrix.inputs import as_coefficient, as_right_hand_side
from hodlr._matrix.interface import Backend
from hodlr._matrix.low_rank import LowRank
from hodlr._matrix.norms import estimate_norm
from hodlr._matrix.parts import shifted
from hodlr._pipeline.options import Options
from hodlr._pipeline.reduction import Pencil, solve_pencil
from hodlr._reduced import closed_backend
from hodlr._runtime.aliases import DEFAULT_TOL, MatrixLike

_SINGULAR = (
    "The discrete-time equation is singular to working precision: an eigenvalue of A lies on "
    "the unit circle, or two mirror in it (λ·conj(μ) = 1), so there is no unique solution. "
    "Check that the system is stable."
)


def solve_discrete_lyapunov(
    a: MatrixLike,
    c: MatrixLike,
    *,
    backend: str | Backend = "auto",
    method: str | Method = "auto",
    tol: float = DEFAULT_TOL,
    workers: int | None = None,
    progress: bool = False,
    full_output: bool = False,
) -> Any:
    """Solve ``A X Aᴴ − X + C = 0``, where no two eigenvalues of ``A`` mirror in the unit circle.

    The Cayley transform makes it a continuous equation, which `method` solves.

    Parameters
    ----------
    a, c : matrix, shape (n, n)
        Arrays, nested lists, SciPy sparse matrices or structured matrices, in any mix.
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
    >>> hodlr.solve_discrete_lyapunov([[0.5]], [[3.0]]).toarray().round(10)
    array([[4.]])
    """
    started = time.perf_counter()
    options = Options.check(backend, method, tol, workers, progress)
    left = as_coefficient(a, "a")
    rhs = as_right_hand_side(c, left, left)
    with options.threads(options.backend):
        # A and −A give one equation. The sum I + A is inverted, so keep it far from singular.
        sign = 1.0 if left.trace().real >= 0 else -1.0
        store = closed_backend([left]) if isinstance(left, LowRank) else None
        # (I − A) X (I + A)ᴴ + (I + A) X (I − A)ᴴ = 2 (X − A X Aᴴ)
        difference, total = shifted(left, -sign / 2, 0.5, store), shifted(left, sign, 1.0, store)
        norm = estimate_norm(left)
    pencil = Pencil(difference, total, _SINGULAR, _SINGULAR, "the unit circle", commutes=True)
    equation = Equation([(1, None, None), (-1, left, left.H)], rhs, 1 + norm * norm)
    return solve_pencil(pencil, equation, options, full_output, started)
