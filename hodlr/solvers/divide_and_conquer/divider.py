"""What divide and conquer needs of a backend."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from hodlr._formats.pencil import Bands
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import Array, Indices

#: ``(U, V, top, left)``: ``U Vᴴ`` with its corner at that row and column, and zero elsewhere.
Patch: TypeAlias = tuple[Array, Array, int, int]


class Level(NamedTuple):
    """What serves all blocks whose spectra have real parts of at least `bound`."""

    bound: float
    #: The rows in which solves decay to `BandedPlan.negligible`.
    radius: float
    #: Smaller shifts are added in twofold precision.
    accurate_below: float
    leaf_shifts: Array
    groups: Array


class BandedPlan(NamedTuple):
    """Banded pencils with spectra on the right, and all that a solve needs of them."""

    #: The bands of ``(A, E)`` and of their adjoints; those of ``(Bᴴ, Dᴴ)`` and of ``(B, D)``.
    left: tuple[Bands, Bands]
    right: tuple[Bands, Bands]
    #: The first holds for all of A and B.
    levels: Sequence[Level]
    tol: float
    negligible: float
    #: ``1 / (‖E⁻¹‖ ‖D⁻¹‖)``
    mass_floor: float
    #: Whether a split takes a term of low rank out of A and B, for which the shifts allow.
    tears: bool
    #: Whether the levels are unproved, so that each block must try its shifts.
    measures: bool


class Divider(Protocol):
    """What ``backend.fused("divide-and-conquer")`` returns. Its matrices are the backend's."""

    def split(
        self, matrix: StructuredMatrix
    ) -> tuple[StructuredMatrix, StructuredMatrix, list[Patch]] | None:
        """Return the diagonal blocks, and the upper and the lower one; or None for a leaf."""

    def join(
        self,
        first: StructuredMatrix,
        second: StructuredMatrix,
        upper: Patch | None = None,
        lower: Patch | None = None,
    ) -> StructuredMatrix:
        """Return the matrix of these blocks. A patch is placed within its block."""

    def solve_banded(
        self,
        plan: BandedPlan,
        c: StructuredMatrix,
        patches: Sequence[Patch],
        hermitian: bool,
        report: Callable[[int], object],
    ) -> StructuredMatrix:
        """Solve for `c` plus `patches` from the top down, and report the rows done."""

    def solve_low_rank(self, plan: BandedPlan, patches: Sequence[Patch]) -> Patch:
        """Solve for the sum of `patches`."""

    def solution_rows(
        self,
        plan: BandedPlan,
        c: StructuredMatrix,
        patches: Sequence[Patch],
        units: tuple[Array, int],
        orders: tuple[Indices, Indices] | None,
    ) -> Array:
        """Return ``Xᴴ · units``, given with their first row. All but C is in `orders`, if any."""
