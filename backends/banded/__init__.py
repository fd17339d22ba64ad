"""Band storage: for well-conditioned problems, whose solutions decay away from the diagonal."""

from hodlr.backends.banded._matrix import BandedBackend, BandedMatrix

__all__ = ["BandedBackend", "BandedMatrix"]
