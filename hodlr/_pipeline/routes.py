"""The choice of backend and method."""

import math
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

from hodlr._equation.equation import Equation
from hodlr._equation.method import GeneralizedMethod, Method
from hodlr._equation.pair import Pair
from hodlr._matrix.bands import as_band
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._matrix.low_rank import LowRank, LowRankBackend
from hodlr._matrix.parts import closed_backend
from hodlr._matrix.ranks import likely_rank
from hodlr._pipeline.options import Options
from hodlr._pipeline.singularity import check_mass_matrix, check_zero_eigenvalues
from hodlr._pipeline.structure import lost_structure
from hodlr._runtime.memory import fits_in_memory
from hodlr._runtime.outcomes import warn
from hodlr.backends.banded import BandedBackend
from hodlr.backends.dense import DenseBackend
from hodlr.backends.hierarchical import HODLRBackend, HODLRMatrix
from hodlr.solvers.adi import FactoredADI
from hodlr.solvers.cg import ConjugateGradient
from hodlr.solvers.direct import MOST_UNKNOWNS, Direct, Kronecker, has_small_side
from hodlr.solvers.divide_and_conquer import DivideAndConquer, TopDown, suits_top_down
from hodlr.solvers.gmres import GMRES, indefinite_shift
from hodlr.solvers.krylov import ExtendedKrylov
from hodlr.solvers.sign import Sign
from hodlr.solvers.smw import SMW

# Measured sizes. Up to the first, dense arithmetic wins with any method, and above it divide and
# conquer on bands does. Above the second the sign method on HODLR wins, at the usual rank.
ALWAYS_DENSE = 200
_SIGN_SIZE = 560
_USUAL_RANK = 20
_SMALL_LEAF = 64
_DENSE_SIGN_SIZE = 160
_DENSE_SIGN_CONDITION = 100
# Above this size, work that cannot succeed must end promptly.
_LARGE_SIZE = 4096
# From this size on, samples of the solution add little to the time of a solve.
_COSTLY_SIZE = 100_000
_DENSE_COPIES = 12
# GMRES beats the direct method if there are so many rows to each eigenvalue on the wrong side.
_SIZE_PER_OFFENDER = 1000
_UNSTABLE_STEPS = 100
# With more unknowns than this in the SMW system, an iteration is cheaper.
_SMW_UNKNOWNS = 400
# Dense work of more seconds than this is announced.
_PATIENCE = 600
_FASTER = (
    "Faster are banded or sparse coefficients whose spectra lie on one side of the imaginary axis, "
    "with a C of low rank or of low off-diagonal rank."
)


class Route(NamedTuple):
    """A backend and a method to try. A method with inner solves may leave the backend to them."""

    backend: Backend | None
    method: Method | GeneralizedMethod

    def __str__(self) -> str:
        return self.method.name + (f" on {self.backend.name}" if self.backend else "")


def _direct(equation: Equation, backend: Backend, why: str = "") -> Iterator[Route]:
    """Yield the route that takes any equation, with a warning if it will take long."""
    pair = equation.operator.pair
    if max(equation.c.shape) > ALWAYS_DENSE and (seconds := Direct.seconds(pair)) > _PATIENCE:
        check_zero_eigenvalues(pair)
        why = why or "The data have too little structure for the fast methods, or those failed."
        warn(
            f"A dense solve follows, of roughly {seconds / 60:.0f} minutes. {why} {_FASTER}",
            RuntimeWarning,
        )
    yield Route(backend, Direct())


def _low_rank_routes(equation: Equation, options: Options) -> Iterator[Route]:
    """Yield the routes for a `LowRank` right-hand side that keep it in factored form."""
    pair, backend = equation.operator.pair, options.backend or LowRankBackend()
    size, krylov = max(equation.c.shape), ExtendedKrylov()
    # Hermitian bands show at little cost whether they are stable.
    if not (pair.hermitian and pair.is_standard and pair.banded) or pair.separation:
        yield Route(backend, FactoredADI())
        # What is left for Krylov is an unstable system.
        krylov = ExtendedKrylov(_UNSTABLE_STEPS) if pair.lyapunov and size > _LARGE_SIZE else krylov
    check_zero_eigenvalues(pair)
    if has_small_side(pair):
        yield Route(backend, Direct())
    yield Route(backend, krylov)
    if not has_small_side(pair) and fits_densely(equation):
        yield from _direct(equation, backend)


def _multi_term_routes(equation: Equation, options: Options) -> list[Route]:
    operator, backend = equation.operator, options.backend
    is_open = backend is None and not isinstance(equation.c, LowRank)
    if is_open and any(factor.tosparse() is None for term in operator.terms for factor in term):
        # A and C alone may suggest a band, which these terms would fill.
        backend = closed_backend([*operator.matrices, equation.c])
    if options.outer is not None:
        return [Route(backend, options.outer)]
    methods: list[GeneralizedMethod] = [GMRES(100) if _is_tiny(equation) else GMRES()]
    if operator.term_rank is not None:
        methods = [SMW(), *methods] if operator.term_rank <= _SMW_UNKNOWNS else [GMRES(100), SMW()]
    return [Route(backend, method) for method in methods]


def _is_tiny(equation: Equation) -> bool:
    return math.prod(equation.c.shape) <= MOST_UNKNOWNS


def _data_rank(pair: Pair, c: StructuredMatrix) -> int:
    return max(map(likely_rank, [c, *(m for side in pair.sides for m in side.matrices)]))


def _prefers_hodlr(pair: Pair, c: StructuredMatrix, method: Method | None) -> bool:
    """Return whether HODLR arithmetic is likely to beat dense arithmetic."""
    size = max(c.shape)
    if size <= ALWAYS_DENSE:
        return False
    # A Schur form costs several times what an eigendecomposition does.
    crossover = _SIGN_SIZE // (1 if pair.hermitian else 2)
    if method or suits_top_down(pair):
        crossover = ALWAYS_DENSE
    if size <= crossover:
        return False
    # Dense work grows with the cube of the size, and HODLR work with the square of the rank.
    return size > crossover * max(1, _data_rank(pair, c) / _USUAL_RANK)


def _backend_for(pair: Pair, c: StructuredMatrix, method: Method | None) -> Backend:
    if isinstance(method, Direct):
        return DenseBackend()
    if isinstance(method, ConjugateGradient) and pair.is_standard and pair.banded and as_band(c):
        return BandedBackend()
    if isinstance(method, DivideAndConquer) or _prefers_hodlr(pair, c, method):
        # The solution is laid out like a HODLR right-hand side.
        if isinstance(c, HODLRMatrix):
            return c.backend
        # Memory is least where a leaf has a few times as many rows as a block has rank.
        is_top_down = isinstance(method, DivideAndConquer | None) and suits_top_down(pair)
        is_thin = is_top_down and _data_rank(pair, c) <= _SMALL_LEAF // 4
        return HODLRBackend(_SMALL_LEAF) if is_thin else HODLRBackend()
    return DenseBackend()


def _dense_routes(equation: Equation, backend: Backend) -> Iterator[Route]:
    pair, c = equation.operator.pair, equation.c
    # A few Newton steps are all matrix products, which a Schur form is not.
    if min(c.shape) >= _DENSE_SIGN_SIZE and pair.is_standard and not pair.hermitian:
        box = pair.separation
        if box is not None and box.condition < _DENSE_SIGN_CONDITION:
            yield Route(backend, Sign())
    yield from _direct(equation, backend) if fits_densely(equation) else [Route(backend, Direct())]


def _samples_first(equation: Equation) -> bool:
    """Return whether shifts that fail are likely to waste more time than a look at samples."""
    pair, box = equation.operator.pair, equation.operator.pair.likely_separation
    if pair.hermitian or box is None:
        return False
    is_risky = box.imaginary > box.upper or max(equation.c.shape) >= _COSTLY_SIZE
    # Data of higher rank would fill the samples, whatever the spectra.
    return is_risky and _data_rank(pair, equation.c) <= 2 * _USUAL_RANK


def _structured_routes(equation: Equation, backend: Backend, options: Options) -> Iterator[Route]:
    """Yield the routes on `backend`, from the fastest to the most general."""
    pair, size = equation.operator.pair, max(equation.c.shape)
    can_divide = backend.fused(DivideAndConquer.name) is not None
    if isinstance(backend, BandedBackend) and pair.hermitian and pair.separation is not None:
        yield Route(backend, ConjugateGradient())
    lost = cache(partial(lost_structure, equation, options.tol))
    if can_divide and suits_top_down(pair) and not (_samples_first(equation) and lost()):
        yield Route(backend, TopDown())
    error = None
    if not has_small_side(pair) or pair.separation is not None:
        check_zero_eigenvalues(pair)
        offenders = size / _SIZE_PER_OFFENDER if fits_densely(equation) else math.inf
        if not options.is_inner and indefinite_shift(pair, offenders):
            yield Route(backend, GMRES())
        if (error := lost()) is None:
            yield Route(backend, Sign())
            if can_divide and pair.separation is not None and not (pair.banded and pair.hermitian):
                yield Route(backend, DivideAndConquer())
    if fits_densely(equation):
        why = str(error or "").partition(" For a dense solve")[0]
        if why:
            options.progress.note(f"{why.split(':')[0]}. Changing to the direct method.")
        yield from _direct(equation, options.backend or DenseBackend(), why)
    elif error is not None:
        raise error


def routes(equation: Equation, options: Options) -> Iterator[Route]:
    """Yield the routes that the options allow, the most promising first."""
    check_mass_matrix(equation)
    yield from _scalable_routes(equation, options)
    if _is_tiny(equation) and not (
        options.outer or (options.method and not equation.operator.terms)
    ):
        usual = equation.c.backend if isinstance(equation.c, LowRank) else DenseBackend()
        yield Route(options.backend or usual, Kronecker(options.backend or usual))


def _scalable_routes(equation: Equation, options: Options) -> Iterator[Route]:
    pair, c, method = equation.operator.pair, equation.c, options.method
    if equation.operator.terms or options.outer:
        yield from _multi_term_routes(equation, options)
        return
    if isinstance(c, LowRank) and method and (method.takes_factors or isinstance(method, Direct)):
        yield Route(options.backend or c.backend, method)
        return
    if isinstance(c, LowRank) and method is None:
        yield from _low_rank_routes(equation, options)
        # On a format that the user chose, the general methods are still to be tried.
        if not options.backend or isinstance(options.backend, LowRankBackend):
            return
    backend = options.backend or _backend_for(pair, c, method)
    is_dense = isinstance(backend, DenseBackend)
    if method:
        yield Route(backend, method)
        is_open = not (options.backend or is_dense or isinstance(method, DivideAndConquer))
        if is_open and fits_densely(equation):
            yield Route(DenseBackend(), method)
        return
    if is_dense:
        yield from _dense_routes(equation, backend)
    if not is_dense or not (options.backend or fits_densely(equation)):
        yield from _structured_routes(equation, HODLRBackend() if is_dense else backend, options)


def fits_densely(equation: Equation) -> bool:
    """Return whether there is memory for the direct method."""
    small, large = sorted(equation.c.shape)
    entries = large * (small if has_small_side(equation.operator.pair) else large)
    return fits_in_memory(_DENSE_COPIES * entries * equation.dtype.itemsize)
