"""MATLAB files: versions 4 to 7 through SciPy, and version 7.3 through h5py."""

import math
import struct
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from hodlr._files.guards import claim, claim_sparse, compressed
from hodlr._runtime.aliases import Array

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC_CLASSES = {"double", "single", "logical", "sparse", *_INTEGERS}
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_COMPRESSED_TYPE = 15
_HEADER_BYTES = 128


def choose_variable(described: Mapping[str, str], name: str | None) -> str:
    """Return `name`, or the only matrix in a file; `described` maps names to shapes."""
    if name is None and len(described) == 1:
        return next(iter(described))
    if name is not None and name in described:
        return name
    if not described:
        raise ValueError("It holds no numeric matrix; structs and cell arrays are not searched.")
    listing = ", ".join(f"{key} ({shape})" for key, shape in described.items())
    fault = "It holds several matrices" if name is None else f"It has no matrix {name!r}, only"
    raise ValueError(f"{fault}: {listing}. Pick one as FILE:{next(iter(described))}.")


def describe_shape(shape: tuple[int, ...]) -> str:
    """Return a shape as ``'3 × 4'``."""
    return " × ".join(map(str, shape)) or "scalar"


def _check_elements(path: Path, position: int) -> None:
    """Check the tags of a variable, by whose type codes SciPy indexes a table unchecked."""
    with path.open("rb") as stream:
        order = "<" if stream.read(_HEADER_BYTES).endswith(b"IM") else ">"
        for _ in range(position):
            stream.seek(struct.unpack(order + "II", stream.read(8))[1], 1)
        kind, size = struct.unpack(order + "II", stream.read(8))
        content = stream.read(min(size, path.stat().st_size))
    if kind == _COMPRESSED_TYPE:
        inflater = zlib.decompressobj()
        size = struct.unpack(order + "II", inflater.decompress(content, 8))[1]
        claim(2 * size, "The variable")
        content = inflater.decompress(inflater.unconsumed_tail, max(size, 1))
    flags = struct.unpack_from(order + "I", content, 8)[0]
    is_sparse, is_complex = flags & 0xFF == 5, bool(flags & 0x800)
    if not 5 <= flags & 0xFF <= 15:
        raise ValueError("The file is damaged: the variable has no numeric class.")
    offset = 16
    # After the flags come the shape, the name, any indices, and the values.
    for element in range(3 + 2 * is_sparse + is_complex):
        kind, size = struct.unpack_from(order + "II", content, offset)
        is_short = kind >> 16 != 0
        end = offset + 8 + (0 if is_short else size)
        if end > len(content) or (element >= 2 and kind & 0xFFFF not in _NUMERIC_TYPES):
            raise ValueError("The file is truncated or damaged inside the variable.")
        offset = end + -end % 8


def _read_classic(path: Path, name: str | None, version: int) -> Any:
    variables = scipy.io.whosmat(path, appendmat=False)
    shapes = {key: shape for key, shape, kind in variables if kind in _NUMERIC_CLASSES}
    shapes.pop("__function_workspace__", None)
    name = choose_variable({key: describe_shape(shape) for key, shape in shapes.items()}, name)
    position = [key for key, _, _ in variables].index(name)
    _, shape, kind = variables[position]
    if kind in ("sparse", "logical"):
        claim_sparse(shape, 0)
    else:
        claim(8 * math.prod(shape), f"A {describe_shape(shape)} array")
    if version == 1:
        _check_elements(path, position)
    options = {"spmatrix": False} if _takes_spmatrix() else {}
    value = scipy.io.loadmat(path, appendmat=False, variable_names=[name], **options)[name]
    if scipy.sparse.issparse(value) and value.format == "csc":
        return compressed(value.data, value.indices, value.indptr, value.shape, "csc")
    return value


def _takes_spmatrix() -> bool:
    return tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 15)


def _dataset(node: Any) -> Array:
    if node.is_virtual or node.external:
        raise ValueError("The variable points to other files, which MATLAB's never do.")
    claim(2 * math.prod(node.shape) * node.dtype.itemsize, f"A {describe_shape(node.shape)} array")
    values = np.asarray(node[()])
    return np.asarray(values["real"] + 1j * values["imag"]) if values.dtype.names else values


def _hdf5_shape(node: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
    if node.attrs.get("MATLAB_empty", 0):
        return tuple(int(size) for size in _dataset(node).ravel())
    return tuple(node.shape[::-1])


def _read_hdf5(path: Path, name: str | None) -> Any:
    try:
        import h5py
    except ImportError:
        raise ImportError(
            f"{path} is a MATLAB v7.3 file, which needs h5py: run `pip install h5py`, "
            "or save it in MATLAB with -v7."
        ) from None
    with h5py.File(path, "r") as file:
        nodes = {
            key: file[key]
            for key in file
            if isinstance(file.get(key, getlink=True), h5py.HardLink)
            and np.asarray(file[key].attrs.get("MATLAB_class", "")).astype(str).item()
            in _NUMERIC_CLASSES
        }
        described = {key: describe_shape(_hdf5_shape(node)) for key, node in nodes.items()}
        node = nodes[choose_variable(described, name)]
        shape = _hdf5_shape(node)
        if "MATLAB_sparse" in node.attrs:
            # A matrix of zeros has neither values nor rows.
            data = _dataset(node["data"]) if "data" in node else np.zeros(0)
            rows = _dataset(node["ir"]) if "ir" in node else np.zeros(0, int)
            return compressed(data, rows, _dataset(node["jc"]), shape, "csc")
        if node.attrs.get("MATLAB_empty", 0):
            return np.zeros(0).reshape(shape)
        return _dataset(node).T


def read_matlab(path: Path, name: str | None) -> Any:
    """Return the variable `name`, or the only matrix in the file."""
    with path.open("rb") as stream:
        version = scipy.io.matlab.matfile_version(stream)[0]
    if version == 2:
        return _read_hdf5(path, name)
    with warnings.catch_warnings():
        # SciPy only warns of an unreadable variable, and returns a string for it.
        warnings.simplefilter("error")
        return _read_classic(path, name, version)
