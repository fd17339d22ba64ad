"""Writing a solution in the format that the file's name asks for."""

from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io

from hodlr._files.atomic import check_writable, replacing
from hodlr._files.native import save
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import Array
from hodlr._runtime.memory import require_memory

# A version 5 variable holds less than 2 GiB.
_MATLAB_BYTES = 2**31 - 256


def _table(delimiter: str) -> Callable[[BinaryIO, Array], None]:
    def write(stream: BinaryIO, array: Array) -> None:
        entry = "%.17g%+.17gi" if array.dtype.kind == "c" else "%.17g"
        np.savetxt(stream, array, delimiter.join([entry] * array.shape[1]))

    return write


_DENSE_WRITERS: dict[str, Callable[[BinaryIO, Array], None]] = {
    ".npy": lambda stream, array: np.save(stream, array, allow_pickle=False),
    ".mat": lambda stream, array: scipy.io.savemat(stream, {"X": array}),
    ".mtx": lambda stream, array: scipy.io.mmwrite(stream, array, symmetry="general"),
    ".csv": _table(","),
    ".txt": _table(" "),
}


def check_output(path: Path, shape: tuple[int, int] = (0, 0), itemsize: int = 8) -> None:
    """Raise the error that writing a matrix of `shape` to `path` would."""
    check_writable(path)
    suffix = path.suffix.lower()
    if suffix == ".npz":
        return
    if suffix not in _DENSE_WRITERS:
        raise ValueError(f"{path}: The name must end in .npz, {', '.join(_DENSE_WRITERS)}.")
    nbytes = shape[0] * shape[1] * itemsize
    advice = "Write an .npz file, which keeps the solution compressed."
    require_memory(nbytes, f"A dense {shape[0]} × {shape[1]} array for {path}", advice)
    if suffix == ".mat" and nbytes > _MATLAB_BYTES:
        raise ValueError(f"{path}: A variable in a .mat file must be under 2 GiB. {advice}")


def write_matrix(path: Path, matrix: StructuredMatrix) -> None:
    """Write `matrix` atomically: as it is to ``.npz``, and entry by entry to the others."""
    check_output(path, matrix.shape, matrix.dtype.itemsize)
    if path.suffix.lower() == ".npz":
        save(path, matrix)
        return
    with replacing(path) as stream:
        _DENSE_WRITERS[path.suffix.lower()](stream, matrix.toarray())
