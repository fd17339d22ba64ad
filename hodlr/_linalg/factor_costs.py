"""What it takes to factor ``A + p E`` in the format of the pencil, and to solve with it."""

from typing import NamedTuple

from hodlr._formats.pencil import Pencil
from hodlr._formats.ranks import likely_rank
from hodlr._formats.sparse import SparseMatrix
from hodlr._formats.sparse_factors import GeneralFactors
from hodlr._runtime.costs import Work
from hodlr._runtime.errors import SingularError

# No eigenvalue, unless by chance.
_ODD_SHIFT = 0.7319j


class FactorCosts(NamedTuple):
    """The work of one factorization and of a solve with one vector, and the factors' size."""

    factor: Work
    solve: Work
    entries: float


def least_factor_costs(size: int, width: int = 1) -> FactorCosts:
    """Return the costs of a band, which no other pencil goes below."""
    entries = size * (2 * width + 1)
    factor = Work(band_call=1, band_factor=size * (width + 1) * (1 + width / 8))
    return FactorCosts(factor, Work(band_solve=entries), entries)


def factor_costs(pencil: Pencil) -> FactorCosts:
    """Return the costs. Those of a general sparse matrix come from factoring it."""
    size, a = pencil.size, (pencil.folded[0] if pencil.folded else pencil).a
    if not isinstance(a, SparseMatrix):
        operations = a.backend._operations(size, likely_rank(a) if a.backend._measure else 0)
        solve = Work(thin_flop=2 * operations.entries)
        return FactorCosts(1 / 3 * operations.inverse, solve, operations.entries)
    if a.is_narrow:
        return least_factor_costs(size, max(a.bandwidth))
    try:
        factors = pencil.a.factorize()
    except SingularError:
        factors = pencil.factorize(_ODD_SHIFT * a.norm() / size)
    entries = factors.entries if isinstance(factors, GeneralFactors) else size * sum(a.bandwidth)
    factor = Work(band_call=4, sparse_entry=entries, sparse_flop=entries**2 / size)
    return FactorCosts(factor, Work(sparse_solve=entries), entries)
