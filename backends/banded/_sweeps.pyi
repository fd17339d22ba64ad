from hodlr._typing import Array

def norms(data: Array, out: Array) -> None: ...
def flush(data: Array, tiny: float) -> None: ...
def descend(r: Array, q: Array, alpha: float, squares: Array) -> None: ...
def turn(
    x: Array,
    p: Array,
    r: Array,
    alpha: float,
    beta: float,
    tiny: float,
    x_squares: Array,
    p_squares: Array,
) -> None: ...
