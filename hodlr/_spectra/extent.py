"""Where spectra seem to lie whose fields of values tell nothing. Whoever uses this must measure."""

from hodlr._formats.pencil import Pencil
from hodlr._matrix.factorization import Factorization
from hodlr._matrix.norms import operator_norm
from hodlr._runtime.aliases import EPS
from hodlr._runtime.errors import SingularError
from hodlr._spectra.bounds import Separation, evening_shift, norm_bound, orientation

_STEPS = 4
# A few Lanczos steps estimate a norm from below.
_MARGIN = 1.25


def _quotient_norm(pencil: Pencil, factors: Factorization) -> float:
    """Estimate ``‖F⁻¹ E‖₂``."""
    return _MARGIN * operator_norm(
        lambda x: factors.solve(pencil.mass(x)),
        lambda x: pencil.H.mass(factors.solve(x, adjoint=True)),
        pencil.size,
        pencil.dtype,
        steps=_STEPS,
    )


def magnitudes(pencil: Pencil) -> tuple[float, float]:
    """Estimate the least and the largest singular value of ``E⁻¹A``; E must be nonsingular."""
    if pencil.e is None:
        high = norm_bound(pencil.a)
    else:
        high = _quotient_norm(Pencil(pencil.e, pencil.a), pencil.e.factorize())
    try:
        return 1 / _quotient_norm(pencil, pencil.factorize()), high
    except SingularError:
        return 0.0, high


def likely_separation(*sides: Pencil) -> Separation | None:
    """Return the interval that would hold the spectra if they were real and of one sign."""
    try:
        (first, first_top), (second, second_top) = (2 * list(map(magnitudes, sides)))[:2]
    except SingularError:
        return None
    if first + second <= 2 * EPS * max(first_top, second_top):
        return None
    shift = 0.0 if min(first, second) > 1e-3 * max(first, second) else evening_shift(first, second)
    lower, upper = min(first - shift, second + shift), max(first_top - shift, second_top + shift)
    return Separation(orientation(sides), shift, lower, upper, 0.0)
