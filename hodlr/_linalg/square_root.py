"""The principal square root, by the scaled iteration of Denman and Beavers."""

import math

from hodlr._matrix.arrays import frobenius, random_probes
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._matrix.norms import estimate_norm, operator_norm
from hodlr._matrix.sparse import sparse_identity
from hodlr._runtime.aliases import DEFAULT_TOL, EPS, ROUNDING_TOL
from hodlr._runtime.errors import ConvergenceError, NotApplicableError, SingularError

_MAXITER = 60
_PROBES = 4
# Errors of the size of tol add up over levels and steps.
_SLACK = 100


def no_principal_root() -> NotApplicableError:
    """Return the error for a spectrum that meets the branch cut."""
    return NotApplicableError(
        "The matrix has no principal square root: to working precision, it has a zero or "
        "negative real eigenvalue. If it is semidefinite, add a small multiple of the identity."
    )


def _product_norm(left: StructuredMatrix, right: StructuredMatrix, shift: float = 0.0) -> float:
    """Estimate ``‖left · right − shift·I‖₂``."""
    left_h, right_h = left.H, right.H
    return operator_norm(
        lambda x: left.apply(right.apply(x)) - shift * x,
        lambda x: right_h.apply(left_h.apply(x)) - shift * x,
        left.shape[0],
        left.dtype,
    )


def _invert(matrix: StructuredMatrix, tol: float) -> StructuredMatrix:
    try:
        return matrix.invert(tol)
    except SingularError:
        raise no_principal_root() from None


def denman_beavers(matrix: StructuredMatrix, tol: float) -> StructuredMatrix:
    """Run ``Y ← (μY + (μZ)⁻¹)/2``, ``Z ← (μZ + (μY)⁻¹)/2`` from ``(M, I)`` to ``M^±½``."""
    backend, hermitian = matrix.backend, matrix.hermitian
    y, z = matrix, backend.identity(matrix.shape[0])
    # The first steps amplify errors by the condition number, which is not yet known.
    step_tol = max(min(tol, DEFAULT_TOL) / 10, ROUNDING_TOL)
    for count in range(_MAXITER):
        z_inverse = _invert(z, step_tol) if count else z
        # With YZ = I + E, the error of the next Y is ‖E‖²/8.
        distance = _product_norm(y, z, 1.0)
        if distance * distance <= max(tol, EPS):
            return backend.combine([(0.5, y), (0.5, z_inverse)], tol, hermitian=hermitian)
        y_inverse = _invert(y, step_tol)
        high, inverse_high = _product_norm(y, z), _product_norm(z_inverse, y_inverse)
        if not (count or EPS * high * inverse_high < 1):
            raise no_principal_root()
        mu = (inverse_high / high) ** 0.25 if distance > 1e-2 else 1.0
        y, z = (
            backend.combine([(mu / 2, old), (0.5 / mu, inverse)], step_tol, hermitian=hermitian)
            for old, inverse in ((y, z_inverse), (z, y_inverse))
        )
        del y_inverse, z_inverse
    raise ConvergenceError(
        f"The square root did not converge in {_MAXITER} steps. The matrix has an eigenvalue on "
        "or very near the negative real axis, where there is no principal root; shift it."
    )


def root_residual(root: StructuredMatrix, matrix: StructuredMatrix) -> float:
    """Estimate ``‖root² − matrix‖_F / (‖root‖₂ ‖root‖_F)``."""
    probes = random_probes(matrix.shape[0], _PROBES, seed=2)
    image = root.apply(probes)
    residual = frobenius(root.apply(image) - matrix.apply(probes))
    return residual / (estimate_norm(root) * frobenius(image))


def square_root(matrix: StructuredMatrix, tol: float) -> StructuredMatrix:
    """Return the verified principal root of a nonzero matrix."""
    if matrix.hermitian:
        try:
            matrix.factorize(definite=True)
        except NotApplicableError:
            raise no_principal_root() from None
    scale = 2.0 ** (math.frexp(matrix.norm())[1] // 2)
    unit = matrix.scaled(1 / scale / scale)
    root = denman_beavers(unit, tol)
    residual = root_residual(root, unit)
    if not residual <= min(0.1, _SLACK * max(tol, 1e3 * EPS)):
        raise ConvergenceError(
            f"The square root lost accuracy: its relative residual is {residual:.1e} for "
            f"tol={tol:.1e}. The matrix is nearly singular or far from normal. Try a larger tol."
        )
    return root.scaled(scale)


def inverse_root(
    e: StructuredMatrix, low: float, high: float, backend: Backend
) -> StructuredMatrix:
    """Return ``S = E^(−1/2)``, for a spectrum in ``[low, high]``: ``M = S E S`` is taken to I."""
    identity = sparse_identity(e.shape[0])
    m = backend.convert(e, ROUNDING_TOL)
    root: StructuredMatrix = identity
    while True:
        scale = 1 / (math.sqrt(low) * math.sqrt(high))
        inverse, half = m.invert(ROUNDING_TOL), math.sqrt(scale) / 2
        terms = [(half, root), (half / scale, root, inverse)]
        root = backend.combine(terms, ROUNDING_TOL, hermitian=True)
        # The spectrum of the next M lies in [1, high], and high − 1 falls quadratically.
        low, high = 1.0, (scale * high + 2 + 1 / (scale * high)) / 4
        if high - 1 <= 4 * EPS:
            return root
        terms = [(scale / 4, m), (0.5, identity), (0.25 / scale, inverse)]
        m = backend.combine(terms, ROUNDING_TOL, hermitian=True)
