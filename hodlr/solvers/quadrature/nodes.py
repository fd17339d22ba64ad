"""The terms of the rule, in groups of nodes whose exponentials share their inverses."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hodlr._linalg.exponential import Approximation, chebyshev, pade, partial_fractions
from hodlr._linalg.rational_exponential import Approximant, shared_approximants
from hodlr._matrix.interface import StructuredMatrix, Term
from hodlr._runtime.aliases import ROUNDING_TOL, Array

# The times of a group span at most this factor. Beyond it the poles grow as fast as the nodes.
_SPAN = 24
_LARGEST_GROUP = 16
# This many terms join a sum with one truncation.
BATCH = 4


class Nodes(NamedTuple):
    """Nodes with decreasing times, their weights, and the error that each exponential may have."""

    times: Array
    weights: Array
    tols: Array
    #: With common poles, for the times over the first.
    fits: list[Approximant] | None = None

    def part(self, start: int, stop: int | None = None) -> "Nodes":
        return Nodes(self.times[start:stop], self.weights[start:stop], self.tols[start:stop])


def _fitted(nodes: Nodes, norm: float) -> Iterator[Nodes]:
    if nodes.times.size == 1:
        yield nodes
    elif fits := shared_approximants(
        nodes.times / nodes.times[0], nodes.times[0] * norm, nodes.tols
    ):
        yield nodes._replace(fits=fits)
    else:
        yield from _fitted(nodes.part(0, nodes.times.size // 2), norm)
        yield from _fitted(nodes.part(nodes.times.size // 2), norm)


def grouped(nodes: Nodes, norm: float, shares: bool) -> Iterator[Nodes]:
    """Yield the groups; single nodes unless they can share, for Hermitian matrices of this norm."""
    while nodes.times.size:
        # Exponentials that have hardly begun to decay are all alike.
        reaches = np.maximum(nodes.times[:_LARGEST_GROUP] * norm, 1)
        count = int(np.count_nonzero(_SPAN * reaches >= reaches[0])) if shares else 1
        yield from _fitted(nodes.part(0, count), norm)
        nodes = nodes.part(count)


@dataclass(frozen=True)
class Decay:
    """``t ↦ exp(t·(matrix − top·I))``, of norm at most one."""

    matrix: StructuredMatrix
    top: float
    norm: float
    expm: Approximation

    def __call__(self, nodes: Nodes) -> Iterator[StructuredMatrix]:
        time, tols = float(nodes.times[0]), nodes.tols.tolist()
        if nodes.fits:
            return partial_fractions(self.matrix, time, self.top, self.norm, nodes.fits, tols)
        function = chebyshev if self.matrix.hermitian and self.expm != "pade" else pade
        return iter([function(self.matrix, time, self.top, self.norm, tols[0])])


def group_sum(
    left: Decay, c: StructuredMatrix, right: Decay | None, hermitian: bool, nodes: Nodes
) -> StructuredMatrix:
    """Return ``Σ weight · left(time) C right(time)``; None stands for the adjoint of `left`."""
    afters, terms = None if right is None else right(nodes), list[Term]()
    sum_tol = max(float(nodes.tols.min()), ROUNDING_TOL)
    for weight, tol, before in zip(
        nodes.weights.tolist(), nodes.tols.tolist(), left(nodes), strict=True
    ):
        if len(terms) > BATCH:
            terms = [(1, c.backend.combine(terms, sum_tol, hermitian=hermitian))]
        after = before.H if afters is None else next(afters)
        terms.append((1, c.backend.combine([(weight, before, c, after)], tol, hermitian=hermitian)))
    last: StructuredMatrix = terms[0][1]
    return last if len(terms) == 1 else c.backend.combine(terms, sum_tol, hermitian=hermitian)
