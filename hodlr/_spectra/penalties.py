"""Rows whose diagonal entry dwarfs all else, as where a penalty fixes a boundary value."""

import numpy as np

from hodlr._formats.pencil import Pencil
from hodlr._matrix.arrays import random_probes
from hodlr._runtime.aliases import Indices

# A penalty is at least this many times the other diagonal entries.
_GAP = 1e4
# Sums over the rest of its row or column, and over other rows, are at most this much of it.
_SHARE = 1e-2
_NONE = np.zeros(0, np.intp)


def penalized_rows(pencil: Pencil) -> Indices:
    """Return the rows above the highest gap in the diagonal of ``A / E``, if they are penalties."""
    diagonal = pencil.a.diagonal()
    masses = None if pencil.e is None else abs(pencil.e.diagonal())
    if masses is not None and not masses.all():
        return _NONE
    sizes = abs(diagonal) if masses is None else abs(diagonal) / masses
    ordered = sizes.copy()
    ordered.sort()
    if not ordered.item(-1) > _GAP * ordered.item(0):
        return _NONE
    gaps = np.flatnonzero(ordered[1:] > _GAP * ordered[:-1])
    if gaps.size == 0:
        return _NONE
    is_high, probe = sizes > ordered[gaps[-1]], random_probes(pencil.size, 1)[:, 0]
    rest = abs(pencil.a @ (probe * ~is_high) / (1 if masses is None else masses))[~is_high]
    # The entries of a stiff material are large too, but so are those that couple them.
    beside = (
        abs((matrix @ probe)[is_high] / own[is_high] - probe[is_high]).max()
        for matrix, own in ((pencil.a, diagonal), (pencil.a.H, diagonal.conj()))
    )
    is_penalty = 0 < rest.max() < _SHARE * ordered[gaps[-1] + 1] and min(beside) < _SHARE
    return np.flatnonzero(is_high) if is_penalty else _NONE
