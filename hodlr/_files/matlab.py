"""MATLAB files: versions 4 to 7 through SciPy, and version 7.3 through h5py."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from hodlr._files.guards import claim, claim_sparse, compressed
from hodlr._files.variables import choose_variable, describe_shape
from hodlr._runtime.aliases import Array

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC_CLASSES = {"double", "single", "logical", "sparse", *_INTEGERS}
_SPARSE_CODE, _NUMERIC_CODES, _COMPLEX_FLAG = 5, range(5, 16), 0x800
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_MATRIX_TYPE, _COMPRESSED_TYPE = 14, 15
_HEADER_BYTES = 128
# Enough for a variable's flags, shape and name, whether compressed or not.
_PREVIEW_BYTES = 8192
_DAMAGED = "The file is truncated or damaged inside a variable."


class _Variable(NamedTuple):
    flags: int
    shape: tuple[int, ...]
    start: int
    size: int


def _unpacked(stored: bytes, order: str, most: int) -> bytes:
    """Return at most `most` bytes of a stored variable, from its tag on."""
    if struct.unpack_from(order + "I", stored)[0] == _COMPRESSED_TYPE:
        return zlib.decompressobj().decompress(memoryview(stored)[8:], most)
    return stored[:most]


def _elements(content: bytes, order: str) -> Generator[tuple[int, memoryview]]:
    """Yield the type and data of a variable's shape, name, any indices, and values."""
    offset = 24  # The tag and the flags.
    while True:
        kind, size = struct.unpack_from(order + "II", content, offset)
        start, size = (offset + 4, kind >> 16) if kind >> 16 else (offset + 8, size)
        if start + size > len(content) or kind >> 16 > 4:
            raise ValueError(_DAMAGED)
        yield kind & 0xFFFF, memoryview(content)[start : start + size]
        offset = start + size + -(start + size) % 8


def _matrices(stream: BinaryIO, order: str) -> Iterator[tuple[str, _Variable]]:
    """Yield the numeric variables; `scipy.io.whosmat` fails on a file that holds an object."""
    start = stream.seek(_HEADER_BYTES)
    while stored := stream.read(_PREVIEW_BYTES):
        size = 8 + struct.unpack_from(order + "II", stored)[1]
        preview = _unpacked(stored[:size], order, _PREVIEW_BYTES)
        kind, *_, flags = struct.unpack_from(order + "5I", preview)
        if kind != _MATRIX_TYPE:
            raise ValueError(_DAMAGED)
        if flags & 0xFF in _NUMERIC_CODES:
            elements = _elements(preview, order)
            shape = tuple(np.frombuffer(next(elements)[1], order + "i4").tolist())
            # The data of all objects lie in one array without a name.
            if name := bytes(next(elements)[1]).decode("latin-1"):
                yield name, _Variable(flags, shape, start, size)
        start = stream.seek(start + size)


def _claim_matrix(shape: tuple[int, ...], is_sparse: bool) -> None:
    if is_sparse:
        claim_sparse(shape, 0)
    else:
        claim(8 * math.prod(shape), f"A {describe_shape(shape)} array")


def _load(file: Path | BinaryIO, name: str) -> Any:
    options = {"spmatrix": False} if _takes_spmatrix() else {}
    value = scipy.io.loadmat(file, appendmat=False, variable_names=[name], **options)[name]
    if scipy.sparse.issparse(value) and value.format == "csc":
        return compressed(value.data, value.indices, value.indptr, value.shape, "csc")
    return value


def _read_version_4(path: Path, name: str | None) -> Any:
    variables = scipy.io.whosmat(path, appendmat=False)
    shapes = {key: shape for key, shape, kind in variables if kind in _NUMERIC_CLASSES}
    name = choose_variable(shapes, name)
    _claim_matrix(shapes[name], (name, shapes[name], "sparse") in variables)
    return _load(path, name)


def _read_version_5(path: Path, name: str | None) -> Any:
    with path.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
        order = "<" if header.endswith(b"IM") else ">"
        matrices = dict(_matrices(stream, order))
        name = choose_variable({key: matrix.shape for key, matrix in matrices.items()}, name)
        flags, shape, start, size = matrices[name]
        is_sparse = flags & 0xFF == _SPARSE_CODE
        _claim_matrix(shape, is_sparse)
        stream.seek(start)
        stored = stream.read(min(size, path.stat().st_size))
    unpacked_size = 8 + struct.unpack(order + "II", _unpacked(stored, order, 8))[1]
    claim(2 * unpacked_size, "The variable")
    # SciPy indexes a table by the type codes without checking them.
    elements = _elements(_unpacked(stored, order, unpacked_size), order)
    kinds = [next(elements)[0] for _ in range(3 + 2 * is_sparse + bool(flags & _COMPLEX_FLAG))]
    elements.close()
    if not _NUMERIC_TYPES.issuperset(kinds[2:]):
        raise ValueError(_DAMAGED)
    # SciPy is shown this variable alone, so no other can get in its way.
    stored = header + stored
    return _load(io.BytesIO(stored), name)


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
        node = nodes[choose_variable({key: _hdf5_shape(n) for key, n in nodes.items()}, name)]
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
        return (_read_version_5 if version else _read_version_4)(path, name)
