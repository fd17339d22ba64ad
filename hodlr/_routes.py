"""The choice of backend and method."""

from typing import NamedTuple

from hodlr._backend import Backend, get_backend
from hodlr._lowrank import LowRank, LowRankBackend
from hodlr._matrix import StructuredMatrix
from hodlr._options import Options
from hodlr.backends.dense import DenseMatrix
from hodlr.solvers._base import Method
from hodlr.solvers._pair import Pair
from hodlr.solvers.adi import FactoredADI
from hodlr.solvers.direct import Direct
from hodlr.solvers.krylov import ExtendedKrylov
from hodlr.solvers.sign import Sign

_DIRECT_FALLBACK_SIZE = 4096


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


def routes(pair: Pair, c: StructuredMatrix, options: Options) -> list[Route]:
    """Return the routes that the options allow, the most promising first."""
    if isinstance(c, LowRank) and (factored := low_rank_routes(pair, options)):
        return factored
    backend = options.backend or get_backend("dense" if max(c.shape) <= 512 else "hodlr")
    return [Route(backend, options.method or Sign())]
