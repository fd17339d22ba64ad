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
from hodlr._pipeline.singularity import check_zero_eigenvalues
from hodlr._pipeline.structure import lost_structure
from hodlr._runtime.memory import fits_in_memory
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
# A format that the user chose gets a dense solve only at a size where that is quick.
_DIRECT_FALLBACK_SIZE = 4096
# Above this size the Schur forms of an equation without structure take minutes.
_SCHUR_FALLBACK_SIZE = 2560
# From this size on, samples of the solution add little to the time of a solve.
_COSTLY_SIZE = 100_000
_DENSE_COPIES = 12
# GMRES beats the direct method if there are so many rows to each eigenvalue on the wrong side.
_SIZE_PER_OFFENDER = 1000
_UNSTABLE_STEPS = 100
# With more unknowns than this in the SMW system, an iteration is cheaper.
_SMW_UNKNOWNS = 400


class Route(NamedTuple):
    """A backend and a method to try. A method with inner solves may leave the backend to them."""

    backend: Backend | None
    method: Method | GeneralizedMethod

    def __str__(self) -> str:
        return self.method.name + (f" on {self.backend.name}" if self.backend else "")


def low_rank_routes(pair: Pair, options: Options) -> list[Route]:
    """Return the routes for a `LowRank` right-hand side; none if the method has no use for it."""
    backend = options.backend or LowRankBackend()
    if options.method is not None:
        is_factored = options.method.takes_factors or isinstance(options.method, Direct)
        return [Route(backend, options.method)] if is_factored else []
    methods: list[Method] = [ExtendedKrylov()]
    # Hermitian bands show at little cost whether they are stable.
    if not (pair.hermitian and pair.is_standard and pair.banded) or pair.separation:
        # What is left for Krylov is an unstable system, and a large one must end promptly.
        is_large = pair.lyapunov and pair.a.shape[0] > _DIRECT_FALLBACK_SIZE
        methods = [FactoredADI(), ExtendedKrylov(_UNSTABLE_STEPS) if is_large else methods[0]]
    if has_small_side(pair):
        methods.insert(len(methods) - 1, Direct())
    elif max(pair.a.shape[0], pair.b.shape[0]) <= _DIRECT_FALLBACK_SIZE:
        methods.append(Direct())
    return [Route(backend, method) for method in methods]


def _multi_term_routes(equation: Equation, options: Options) -> list[Route]:
    operator, backend = equation.operator, options.backend
    is_open = backend is None and not isinstance(equation.c, LowRank)
    if is_open and any(factor.tosparse() is None for term in operator.terms for factor in term):
        # A and C alone may suggest a band, which these terms would fill.
        backend = closed_backend([*operator.matrices, equation.c])
    methods: list[GeneralizedMethod] = [options.outer or GMRES()]
    if options.outer is None and operator.term_rank is not None:
        methods = [SMW()] if operator.term_rank <= _SMW_UNKNOWNS else [GMRES(100), SMW()]
    elif options.outer is None and math.prod(equation.c.shape) <= MOST_UNKNOWNS:
        methods = [GMRES(100), Kronecker()]
    return [Route(backend, method) for method in methods]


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


def _dense_routes(pair: Pair, c: StructuredMatrix, backend: Backend) -> Iterator[Route]:
    # A few Newton steps are all matrix products, which a Schur form is not.
    if min(c.shape) >= _DENSE_SIGN_SIZE and pair.is_standard and not pair.hermitian:
        box = pair.separation
        if box is not None and box.condition < _DENSE_SIGN_CONDITION:
            yield Route(backend, Sign())
    yield Route(backend, Direct())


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
    if has_small_side(pair) and pair.separation is None:
        return
    check_zero_eigenvalues(pair)
    may_be_dense = _has_direct_fallback(equation, options)
    offenders = size / _SIZE_PER_OFFENDER if may_be_dense else math.inf
    if not options.is_inner and indefinite_shift(pair, offenders):
        yield Route(backend, GMRES())
    error = lost()
    if error is not None:
        if not (may_be_dense and (pair.hermitian or size <= _SCHUR_FALLBACK_SIZE)):
            raise error
        options.progress.note(f"{str(error).split(':')[0]}. Changing to the direct method.")
        return
    yield Route(backend, Sign())
    if can_divide and pair.separation is not None and not (pair.banded and pair.hermitian):
        yield Route(backend, DivideAndConquer())


def routes(equation: Equation, options: Options) -> Iterator[Route]:
    """Yield the routes that the options allow, the most promising first."""
    pair, c = equation.operator.pair, equation.c
    if equation.operator.terms or options.outer:
        yield from _multi_term_routes(equation, options)
        return
    if isinstance(c, LowRank) and (factored := low_rank_routes(pair, options)):
        yield from factored
        # On a format that the user chose, the general methods are still to be tried.
        if options.method or not options.backend or isinstance(options.backend, LowRankBackend):
            return
    backend = options.backend or _backend_for(pair, c, options.method)
    is_dense = isinstance(backend, DenseBackend)
    if options.method:
        yield Route(backend, options.method)
        is_open = not (options.backend or is_dense or isinstance(options.method, DivideAndConquer))
        if is_open and fits_densely(equation):
            yield Route(DenseBackend(), options.method)
    elif is_dense:
        yield from _dense_routes(pair, c, backend)
        if not options.backend and not fits_densely(equation):
            yield from _structured_routes(equation, HODLRBackend(), options)
    else:
        yield from _structured_routes(equation, backend, options)
        if _has_direct_fallback(equation, options):
            yield Route(options.backend or DenseBackend(), Direct())


def _has_direct_fallback(equation: Equation, options: Options) -> bool:
    is_quick = not options.backend or max(equation.c.shape) <= _DIRECT_FALLBACK_SIZE
    return (is_quick or has_small_side(equation.operator.pair)) and fits_densely(equation)


def fits_densely(equation: Equation) -> bool:
    """Return whether there is memory for the direct method."""
    small, large = sorted(equation.c.shape)
    entries = large * (small if has_small_side(equation.operator.pair) else large)
    return fits_in_memory(_DENSE_COPIES * entries * equation.dtype.itemsize)
