"""The public functions of a matrix."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hodlr._linalg import exponential
from hodlr._linalg.exponential import Approximation
from hodlr._linalg.square_root import square_root
from hodlr._matrix.inputs import as_coefficient
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._matrix.low_rank import LowRank
from hodlr._matrix.registry import get_backend
from hodlr._matrix.sparse import SparseMatrix
from hodlr._pipeline.options import Options
from hodlr._runtime.aliases import EPS, ROUNDING_TOL, MatrixLike
from hodlr._runtime.errors import ConvergenceError, NotApplicableError
from hodlr._spectra.bounds import norm_bound, smallest_eigenvalue

# Up to this size, a function of a sparse or low-rank matrix is dense.
_DENSE_SIZE = 512
# Rounding the entries of a matrix of this norm can change its exponential by a percent.
_LARGEST_NORM = 1e-2 / EPS
_LOG_LARGEST = math.log(sys.float_info.max)
_LOG_SMALLEST = math.log(math.ulp(0.0))


@contextmanager
def _working(
    m: MatrixLike, backend: Any, tol: float | None, workers: int | None
) -> Iterator[tuple[StructuredMatrix, StructuredMatrix, float]]:
    """Check the arguments, set the threads, and yield `m` as it came and on its backend."""
    given = as_coefficient(m, "m")
    options = Options.check(backend, "auto", given.tol if tol is None else tol, workers, False)
    chosen = options.backend or given.backend
    if options.backend is None and isinstance(given, SparseMatrix | LowRank):
        chosen = get_backend("dense" if given.shape[0] <= _DENSE_SIZE else "hodlr")
    with options.threads(chosen):
        yield given, chosen.convert(given, ROUNDING_TOL), options.tol


def expm(
    m: MatrixLike,
    *,
    backend: str | Backend = "auto",
    method: Approximation = "auto",
    tol: float | None = None,
    workers: int | None = None,
) -> StructuredMatrix:
    """Return the matrix exponential ``exp(M)``.

    Parameters
    ----------
    m : matrix, shape (n, n)
        An array, nested lists, a SciPy sparse matrix or a structured matrix.
    backend : str or Backend
        By default the format of `m`. Sparse and low-rank input becomes dense if it is
        small, and HODLR otherwise.
    method : {"auto", "pade", "chebyshev"}
        Padé with scaling and squaring takes any matrix. Rational Chebyshev takes a Hermitian
        one, at a cost that does not grow with the norm. ``"auto"`` chooses the cheaper.
    tol : float, optional
        The error relative to ``‖exp(M)‖``; by default the `tol` of `m`, or ``1e-12``.
        Rounding can add ``1e-16 · ‖M‖``, and more if `m` is far from normal.
    workers : int, optional
        The number of threads.

    Raises
    ------
    NotApplicableError
        For ``method="chebyshev"`` with a matrix that is not Hermitian.
    numpy.linalg.LinAlgError
        If the result overflows, or the norm is so large that rounding decides it.

    Examples
    --------
    >>> import hodlr
    >>> hodlr.expm([[0, 2], [0, 0]]).toarray().round(12)
    array([[1., 2.],
           [0., 1.]])
    """
    exponential.check_approximation(method, "method")
    with _working(m, backend, tol, workers) as (given, matrix, tol):
        if matrix.shape[0] == 0:
            return matrix
        if method == "chebyshev" and not matrix.hermitian:
            raise NotApplicableError(
                'The Chebyshev approximation needs a Hermitian matrix. Use method="pade".'
            )
        norm = norm_bound(given)
        if not math.isfinite(norm):
            raise exponential.overflow()
        if method == "auto" and matrix.hermitian and exponential.prefers_chebyshev(norm, tol):
            method = "chebyshev"
        if method == "chebyshev":
            result = _by_chebyshev(given, matrix, norm, tol)
        else:
            result = exponential.pade(matrix, 1.0, 0.0, norm, tol)
        if norm > _LARGEST_NORM and result.norm() > 0:
            raise _too_sensitive(norm)
        return result


def _by_chebyshev(
    given: StructuredMatrix, matrix: StructuredMatrix, norm: float, tol: float
) -> StructuredMatrix:
    # The error is relative to exp(top), so top must be near the largest eigenvalue.
    top, bottom = (-end for end in smallest_eigenvalue(-given, 0.25))
    if top < _LOG_SMALLEST:
        return matrix.scaled(0.0)
    if top > _LOG_LARGEST:
        raise exponential.overflow()
    if top - bottom > 1:
        raise _too_sensitive(norm)
    return exponential.chebyshev(matrix, 1.0, top, norm + top, tol / 2).scaled(math.exp(top))


def _too_sensitive(norm: float) -> ConvergenceError:
    return ConvergenceError(
        f"The matrix has a norm of {norm:.1e}, so rounding errors decide its exponential. "
        "Check its scale, or take a shorter time step."
    )


def sqrtm(
    m: MatrixLike,
    *,
    backend: str | Backend = "auto",
    tol: float | None = None,
    workers: int | None = None,
) -> StructuredMatrix:
    """Return the principal square root: ``X² = M``, with the spectrum of X on the right.

    ``M`` must have no eigenvalue that is zero or real and negative, unless it is all zero.
    The root of a real matrix is real, and that of a Hermitian one is Hermitian.

    Parameters
    ----------
    m : matrix, shape (n, n)
    backend, workers
        As in `expm`.
    tol : float, optional
        The relative tolerance; by default the `tol` of `m`, or ``1e-12``.

    Raises
    ------
    NotApplicableError, ConvergenceError
        If there is no principal root, or the computed one fails the test of its residual.

    Examples
    --------
    >>> import hodlr
    >>> hodlr.sqrtm([[5, 4], [4, 5]]).toarray().round(10)
    array([[2., 1.],
           [1., 2.]])
    """
    with _working(m, backend, tol, workers) as (_, matrix, tol):
        return matrix if matrix.norm() == 0 else square_root(matrix, tol)
