"""The choice of backend and method."""

from typing import NamedTuple

from hodlr._backend import Backend, get_backend
from hodlr._matrix import StructuredMatrix
from hodlr._options import Options
from hodlr.solvers._base import Method
from hodlr.solvers._pair import Pair
from hodlr.solvers.sign import Sign


class Route(NamedTuple):
    """A backend and a method to try."""

    backend: Backend
    method: Method


def routes(pair: Pair, c: StructuredMatrix, options: Options) -> list[Route]:
    """Return the routes that the options allow, the most promising first."""
    backend = options.backend or get_backend("dense" if max(c.shape) <= 512 else "hodlr")
    return [Route(backend, options.method or Sign())]
