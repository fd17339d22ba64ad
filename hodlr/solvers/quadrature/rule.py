"""The Gauss–Legendre rule for ``1/s = ∫ exp(−t s) dt``, fitted to a region of ``s``.

The region is scaled so that its smallest real part is one.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.special

from hodlr._runtime.aliases import Array

MAX_NODES = 1024

# A function of an operator is at most this many times its maximum on the field of values.
_CROUZEIX_PALENCIA = 1 + math.sqrt(2)
# The distance between samples over their real part. The error has a period of 0.28 or more.
_SPACING = 0.05


@dataclass(frozen=True)
class Region:
    """The set ``1 ≤ Re s ≤ upper``, ``|Im s| ≤ min(imaginary, slope · Re s)``."""

    upper: float
    imaginary: float = 0.0
    slope: float = 0.0

    @cached_property
    def boundary(self) -> Array:
        """Points on the upper half of the boundary, where an analytic error is largest."""
        points = [1.0]
        while points[-1] < self.upper:
            steepness = self.slope if self.slope * points[-1] < self.imaginary else 0.0
            points.append(points[-1] * (1 + _SPACING / math.hypot(1, steepness)))
        x = np.minimum(points, self.upper)
        if self.imaginary == 0:
            return x
        y = np.minimum(self.imaginary, self.slope * x)
        left, right = (x[i] + 1j * np.arange(0, y[i], _SPACING * x[i]) for i in (0, -1))
        return np.concatenate([left, x + 1j * y, right])


class Rule(NamedTuple):
    """``1/s ≈ Σ weight · exp(−time · s)``, without the negligible ones of `nodes` terms."""

    nodes: int
    length: float
    times: Array
    weights: Array
    #: The predicted relative error of the solution.
    error: float


def _legendre(degree: int, gap: Array) -> tuple[Array, Array]:
    """Return ``P(x)`` and ``(1 − x²) P′(x)`` at ``x = 1 − gap``, accurately for a small gap."""
    value, rise = np.ones_like(gap), np.zeros_like(gap)
    for k in range(degree):
        rise = (k * rise - (2 * k + 1) * gap * value) / (k + 1)
        value = value + rise
    return value, degree * (gap * value - rise)


@lru_cache(maxsize=128)
def _unit_rule(nodes: int) -> tuple[Array, Array]:
    """Return the times, decreasing, and the weights for ``t = cot²(θ/2)`` on ``0 < θ < π``."""
    # SciPy's nodes and weights lose digits near the ends, which the substitution stretches.
    gap = 1 - scipy.special.roots_legendre(nodes)[0][nodes // 2 :][::-1]
    value, derivative = _legendre(nodes, gap)
    gap += value * gap * (2 - gap) / derivative
    weights = 2 * gap * (2 - gap) / _legendre(nodes, gap)[1] ** 2
    near, far = np.sin(np.pi / 4 * gap), np.cos(np.pi / 4 * gap)

    def mirrored(first: Array, second: Array) -> Array:
        return np.concatenate([first, second[: nodes // 2][::-1]])

    sine, cosine = mirrored(near, far), mirrored(far, near)
    return (cosine / sine) ** 2, np.pi / 2 * mirrored(weights, weights) * cosine / sine**3


@dataclass(frozen=True)
class RuleFinder:
    """Chooses rules for a region, given ``‖X‖ ≥ gain · ‖C‖`` and the error wanted.

    With L the operator and f the rule's error, ``δX = (f/g)(L) (X + gain·C)`` for
    ``g(s) = 1/s + gain``. So ``|f/g|`` on the region predicts the relative error.
    """

    region: Region
    gain: float
    tol: float

    def rule(self, nodes: int, length: float) -> Rule:
        """Return the rule with these parameters, and its error."""
        times, weights = (length * part for part in _unit_rule(nodes))
        # The far nodes have huge weights, which would only magnify errors in the exponentials.
        is_kept = np.cumsum(weights * np.exp(-times)) > self.tol * self.gain / 8
        times, weights = times[is_kept], weights[is_kept]
        s = self.region.boundary
        sums = np.einsum("ij,j->i", np.exp(-s[:, None] * times), weights)
        error = float(np.abs((1 - s * sums) / (1 + self.gain * s)).max())
        error *= _CROUZEIX_PALENCIA if self.region.imaginary else 1
        return Rule(nodes, length, times, weights, error)

    def with_nodes(self, nodes: int, length: float | None = None) -> Rule:
        """Return the rule with `nodes`, for the best length unless one is given."""
        if length is not None:
            return self.rule(nodes, length)
        shortest = 0.1 / math.sqrt(min(self.region.upper, 1 / (self.gain * self.tol)))
        lengths = np.geomspace(shortest, 30, 12)
        ratio = float(lengths[1] / lengths[0])
        best = min((self.rule(nodes, float(each)) for each in lengths), key=_error)
        while ratio > 1.1:
            ratio = math.sqrt(ratio)
            nearby = (self.rule(nodes, best.length * factor) for factor in (1 / ratio, ratio))
            best = min(best, *nearby, key=_error)
        return best

    def smallest(self, length: float | None = None) -> Rule:
        """Return a rule that meets `tol` with about the fewest nodes, or else the largest."""
        too_few, best = 0, self.with_nodes(8, length)
        while best.error > self.tol:
            if best.nodes >= MAX_NODES:
                return best
            too_few, best = best.nodes, self.with_nodes(2 * best.nodes, length)
        while best.nodes - too_few > max(1, best.nodes // 24):
            middle = self.with_nodes((too_few + best.nodes) // 2, length)
            if middle.error <= self.tol:
                best = middle
            else:
                too_few = middle.nodes
        return best


def _error(rule: Rule) -> float:
    return rule.error
