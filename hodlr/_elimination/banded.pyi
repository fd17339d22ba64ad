from collections.abc import Sequence

from hodlr._runtime.aliases import Array

def eliminate(arrays: Sequence[Array | None], shift: float) -> Array: ...

class PivotedLU:
    is_singular: bool
    def __init__(self, band: Array, lower: int, upper: int) -> None: ...
    def solve(self, b: Array, adjoint: bool) -> Array: ...
