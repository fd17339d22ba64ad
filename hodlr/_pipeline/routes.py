"""The choice of backend and method."""

from collections.abc import Iterator
from typing import NamedTuple

from hodlr._equation.method import Method
from hodlr._equation.pair import Pair
from hodlr._matrix.bands import as_band
from hodlr._matrix.interface import Backend, StructuredMatrix
from hodlr._matrix.low_rank import LowRank, LowRankBackend
from hodlr._pipeline.options import Options
from hodlr._pipeline.reordering import likely_rank
from hodlr._runtime.memory import fits_in_memory
from hodlr.backends.banded import BandedBackend
from hodlr.backends.dense import DenseBackend, DenseMatrix
from hodlr.backends.hierarchical import HODLRBackend, HODLRMatrix
from hodlr.solvers.adi import FactoredADI
from hodlr.solvers.cg import ConjugateGradient
from hodlr.solvers.direct.method import Direct
from hodlr.solvers.divide_and_conquer.method import DivideAndConquer, TopDown
from hodlr.solvers.krylov import ExtendedKrylov
from hodlr.solvers.sign import Sign

# Measured sizes. Up to the first, dense arithmetic wins with any method, and above it divide and
# conquer on bands does. Above the second the sign method on HODLR wins, at the usual rank.
ALWAYS_DENSE = 200
_SIGN_SIZE = 560
_USUAL_RANK = 20
_DENSE_SIGN_SIZE = 160
_DENSE_SIGN_CONDITION = 100
# A format that the user chose gets a dense solve only at a size where that is quick.
_DIRECT_FALLBACK_SIZE = 4096
_DENSE_COPIES = 12


class Route(NamedTuple):
    """A backend and a method to try."""

    backend: Backend
    method: Method


def low_rank_routes(pair: Pair, options: Options) -> list[Route]:
    """Return the routes for a `LowRank` right-hand side; none if the method has no use for it."""
    backend = options.backend or LowRankBackend()
    if options.method is not None:
        is_factored = isinstance(options.method, FactoredADI | ExtendedKrylov | Direct)
        return [Route(backend, options.method)] if is_factored else []
    methods: list[Method] = [ExtendedKrylov()]
    if pair.separation is not None:
        # ADI takes far fewer steps, but factors A some twenty times, which is dear if it is dense.
        is_dense = isinstance(pair.a, DenseMatrix) and pair.a.shape[0] > 256
        methods.insert(int(is_dense and pair.separation.condition < 1e6), FactoredADI())
    if max(pair.a.shape[0], pair.b.shape[0]) <= _DIRECT_FALLBACK_SIZE:
        methods.append(Direct())
    return [Route(backend, method) for method in methods]


def _prefers_hodlr(pair: Pair, c: StructuredMatrix, method: Method | None) -> bool:
    """Return whether HODLR arithmetic is likely to beat dense arithmetic."""
    size = max(c.shape)
    if size <= ALWAYS_DENSE:
        return False
    if method or _is_top_down(pair):
        crossover = ALWAYS_DENSE
    else:
        # A Schur form costs several times what an eigendecomposition does.
        crossover = _SIGN_SIZE // (1 if pair.hermitian else 2)
    if size <= crossover:
        return False
    rank = max(map(likely_rank, (pair.a, c) if pair.lyapunov else (pair.a, pair.b, c)))
    # Dense work grows with the cube of the size, and HODLR work with the square of the rank.
    return size > crossover * max(1, rank / _USUAL_RANK)


def _is_top_down(pair: Pair) -> bool:
    return pair.banded is not None and pair.separation is not None


def _methods(pair: Pair, c: StructuredMatrix, backend: Backend) -> Iterator[Method]:
    """Yield the methods to try on `backend`, from the fastest to the most general."""
    if isinstance(backend, DenseBackend):
        # A few Newton steps are all matrix products, which a Schur form is not.
        if not pair.hermitian and min(c.shape) >= _DENSE_SIGN_SIZE:
            box = pair.separation
            if box is not None and box.condition < _DENSE_SIGN_CONDITION:
                yield Sign()
        yield Direct()
        return
    if isinstance(backend, BandedBackend) and pair.hermitian and pair.separation is not None:
        yield ConjugateGradient()
    can_divide = backend.fused(DivideAndConquer.name) is not None
    if can_divide and _is_top_down(pair):
        yield TopDown()
    yield Sign()
    if can_divide and pair.separation is not None and not (pair.banded and pair.hermitian):
        yield DivideAndConquer()


def _backend_for(pair: Pair, c: StructuredMatrix, method: Method | None) -> Backend:
    if isinstance(method, Direct):
        return DenseBackend()
    if isinstance(method, ConjugateGradient) and pair.banded and as_band(c) is not None:
        return BandedBackend()
    if isinstance(method, DivideAndConquer) or _prefers_hodlr(pair, c, method):
        # The solution is laid out like a HODLR right-hand side.
        return c.backend if isinstance(c, HODLRMatrix) else HODLRBackend()
    return DenseBackend()


def routes(pair: Pair, c: StructuredMatrix, options: Options) -> Iterator[Route]:
    """Yield the routes that the options allow, the most promising first."""
    if isinstance(c, LowRank) and (factored := low_rank_routes(pair, options)):
        yield from factored
        # On a format that the user chose, the general methods are still to be tried.
        if options.method or not options.backend or isinstance(options.backend, LowRankBackend):
            return
    backend = options.backend or _backend_for(pair, c, options.method)
    is_dense = isinstance(backend, DenseBackend)
    for method in [options.method] if options.method else _methods(pair, c, backend):
        yield Route(backend, method)
    if is_dense:
        if not options.backend and not options.method and not _fits_densely(c):
            yield from (Route(HODLRBackend(), m) for m in _methods(pair, c, HODLRBackend()))
    elif not options.backend:
        if _fits_densely(c) and not isinstance(options.method, DivideAndConquer):
            yield Route(DenseBackend(), options.method or Direct())
    elif not options.method and max(c.shape) <= _DIRECT_FALLBACK_SIZE:
        yield Route(backend, Direct())


def _fits_densely(c: StructuredMatrix) -> bool:
    return fits_in_memory(_DENSE_COPIES * max(c.shape) ** 2 * c.dtype.itemsize)
