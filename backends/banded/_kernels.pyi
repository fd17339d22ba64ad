from hodlr._runtime.aliases import Array, Indices
from hodlr.backends.banded._band import Band

class Diagonals:
    def __init__(self, band: Band) -> None: ...

class Product:
    def __init__(self, left: Band, right: Band, offsets: Indices, of_left: bool) -> None: ...

def multiply(
    out: Diagonals,
    product: Product,
    first: int,
    stop: int,
    second: Product | None = None,
    partner: Diagonals | None = None,
    dots: Array | None = None,
) -> None: ...
def apply(
    band: Diagonals, offsets: Indices, vectors: Array, images: Array, start: int, stop: int
) -> None: ...
