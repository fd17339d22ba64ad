"""Band storage: for well-conditioned problems, whose solutions decay away from the diagonal."""

from hodlr.backends.banded._backend import BandedBackend
from hodlr.backends.banded._matrix import BandedMatrix

__all__ = ["BandedBackend", "BandedMatrix"]
