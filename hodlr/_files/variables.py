"""Picking one matrix from a file that holds several variables."""

from collections.abc import Mapping


def describe_shape(shape: tuple[int, ...]) -> str:
    """Return a shape as ``'3 × 4'``."""
    return " × ".join(map(str, shape)) or "scalar"


def choose_variable(shapes: Mapping[str, tuple[int, ...]], name: str | None) -> str:
    """Return `name`, or that of the only matrix in a file."""
    if name is None and len(shapes) == 1:
        return next(iter(shapes))
    if name is not None and name in shapes:
        return name
    if not shapes:
        raise ValueError(
            "It holds no numeric matrix; structs, cell arrays and objects are not searched. "
            "Save each matrix as a variable of its own."
        )
    listing = ", ".join(f"{key} ({describe_shape(shape)})" for key, shape in shapes.items())
    fault = "It holds several matrices" if name is None else f"It has no matrix {name!r}, only"
    raise ValueError(f"{fault}: {listing}. Pick one as FILE:{next(iter(shapes))}.")
