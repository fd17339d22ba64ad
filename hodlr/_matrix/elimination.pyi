from collections.abc import Sequence

from hodlr._runtime.aliases import Array

def eliminate(arrays: Sequence[Array | None], shift: float) -> Array: ...
