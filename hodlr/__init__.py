"""Sylvester and Lyapunov equations at sizes where the solution cannot be stored densely."""

from importlib.util import find_spec

if find_spec("hodlr.backends") is None:
    raise ImportError(
        "This is hodlr's unbuilt source folder: run `pip install .` and start Python elsewhere."
    )

from hodlr import gallery, theory
from hodlr._backend import Backend, register_backend
from hodlr._discrete import solve_discrete_lyapunov
from hodlr._errors import ConvergenceError, NotApplicableError, SingularError, StructureLostError
from hodlr._factorization import Factorization
from hodlr._files.native import load, save
from hodlr._functions import expm, sqrtm
from hodlr._generalized import solve_generalized_lyapunov, solve_generalized_sylvester
from hodlr._info import SolveInfo
from hodlr._lowrank import LowRank
from hodlr._matrix import StructuredMatrix
from hodlr._plot import plot
from hodlr._solve import solve_continuous_lyapunov, solve_lyapunov, solve_sylvester
from hodlr.backends.banded import BandedBackend, BandedMatrix
from hodlr.backends.dense import DenseBackend, DenseMatrix
from hodlr.backends.hierarchical import HODLRBackend, HODLRMatrix
from hodlr.solvers.adi import FactoredADI
from hodlr.solvers.cg import ConjugateGradient
from hodlr.solvers.direct import Direct
from hodlr.solvers.divide_and_conquer import DivideAndConquer
from hodlr.solvers.krylov import ExtendedKrylov
from hodlr.solvers.neumann import Neumann
from hodlr.solvers.quadrature import Quadrature
from hodlr.solvers.sign import Sign
from hodlr.solvers.smw import SMW

__version__ = "0.1.0"

__all__ = [
    "SMW",
    "Backend",
    "BandedBackend",
    "BandedMatrix",
    "ConjugateGradient",
    "ConvergenceError",
    "DenseBackend",
    "DenseMatrix",
    "Direct",
    "DivideAndConquer",
    "ExtendedKrylov",
    "FactoredADI",
    "Factorization",
    "HODLRBackend",
    "HODLRMatrix",
    "LowRank",
    "Neumann",
    "NotApplicableError",
    "Quadrature",
    "Sign",
    "SingularError",
    "SolveInfo",
    "StructureLostError",
    "StructuredMatrix",
    "expm",
    "gallery",
    "load",
    "plot",
    "register_backend",
    "save",
    "solve_continuous_lyapunov",
    "solve_discrete_lyapunov",
    "solve_generalized_lyapunov",
    "solve_generalized_sylvester",
    "solve_lyapunov",
    "solve_sylvester",
    "sqrtm",
    "theory",
]

register_backend("dense", DenseBackend)
register_backend("banded", BandedBackend)
register_backend("hodlr", HODLRBackend)
