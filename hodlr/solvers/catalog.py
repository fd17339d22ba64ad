"""Every method. The first of a list is the one for equations that are too small to plan for."""

from hodlr._equation.method import AnyMethod, GeneralizedMethod, Method, RiccatiMethod, Setting
from hodlr._equation.pair import Pair
from hodlr._matrix.interface import StructuredMatrix
from hodlr._matrix.registry import get_backend
from hodlr.solvers.adi import FactoredADI
from hodlr.solvers.cg import ConjugateGradient
from hodlr.solvers.direct import Direct, Kronecker
from hodlr.solvers.divide_and_conquer import BottomUp, DivideAndConquer, TopDown
from hodlr.solvers.gmres import GMRES
from hodlr.solvers.krylov import ExtendedKrylov
from hodlr.solvers.neumann import Neumann
from hodlr.solvers.quadrature.method import Quadrature
from hodlr.solvers.riccati.doubling import Doubling
from hodlr.solvers.riccati.precise import PreciseDoubling
from hodlr.solvers.riccati.qz import OrderedQZ
from hodlr.solvers.riccati.radi import RADI
from hodlr.solvers.sign import Sign
from hodlr.solvers.smw import SMW

#: What the default weighs.
STANDARD: list[AnyMethod] = [
    Direct(),
    TopDown(),
    FactoredADI(),
    ExtendedKrylov(),
    Sign(),
    ConjugateGradient(),
    Quadrature(),
    BottomUp(),
]
WITH_TERMS: list[AnyMethod] = [Kronecker(), SMW(), GMRES(), Neumann()]
RICCATI: list[AnyMethod] = [OrderedQZ(), RADI(), Doubling(), PreciseDoubling()]

#: What a user may name.
METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Sign,
        ConjugateGradient,
        Quadrature,
        DivideAndConquer,
        Direct,
        FactoredADI,
        ExtendedKrylov,
    )
}
GENERALIZED_METHODS: dict[str, type[GeneralizedMethod]] = {
    method.name: method for method in (Neumann, SMW, GMRES)
}
RICCATI_METHODS: dict[str, type[RiccatiMethod]] = {
    method.name: method for method in (Doubling, RADI, OrderedQZ)
}


def solve_directly(pair: Pair, c: StructuredMatrix) -> StructuredMatrix:
    """Solve a small or thin equation, unchecked, such as a sample of a large one."""
    return Direct().prepare(pair, Setting(get_backend("dense")))(c).x


def for_riccati(method: object) -> object:
    """Return the method that the object of a linear one selects for a Riccati equation."""
    if isinstance(method, FactoredADI):
        return RADI(method.maxiter)
    return OrderedQZ() if isinstance(method, Direct) else method
