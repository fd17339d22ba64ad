"""Reading a matrix from a file of any known format, which its content decides."""

import os
from pathlib import Path
from typing import Any

import scipy.sparse

from hodlr._files import native, numpy_formats
from hodlr._files.decoding import plain_lines, read_text
from hodlr._files.guards import reading
from hodlr._files.market import is_market, parse_market
from hodlr._files.matlab import read_matlab
from hodlr._files.octave import is_octave, parse_octave
from hodlr._files.text import parse_table
from hodlr._files.variables import choose_variable
from hodlr._matrix.checks import as_array, as_csr
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import MatrixLike


def split_source(source: str) -> tuple[Path, str | None]:
    """Return the file and the variable of ``FILE`` or ``FILE:NAME``."""
    file, colon, name = source.rpartition(":")
    if colon and not os.path.exists(source) and (os.path.exists(file) or name.isidentifier()):
        return Path(file), name
    return Path(source), None


def _from_archive(path: Path, name: str | None) -> Any:
    arrays = numpy_formats.read_npz(path)
    if name is None and native.is_native(arrays):
        return native.from_archive(arrays)
    if name is None and numpy_formats.is_sparse_archive(arrays):
        return numpy_formats.sparse_from_archive(arrays)
    return arrays[choose_variable({key: array.shape for key, array in arrays.items()}, name)]


def _read(path: Path, name: str | None, decimal: str | None) -> Any:
    if path.exists() and not path.is_file():
        raise ValueError("This is not a regular file.")
    with path.open("rb") as stream:
        start = stream.read(128)
    if start.startswith(b"PK\x03\x04"):
        return _from_archive(path, name)
    # Version 4 has no signature, only a small integer first.
    is_version_4 = path.suffix.lower() == ".mat" and b"\0\0" in start[:4]
    if start[124:] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or is_version_4:
        return read_matlab(path, name)
    if start.startswith((b"Octave-1-", b"\x89HDF")):
        raise ValueError(
            "Octave's binary format and plain HDF5 are not read. Save the matrix with -v7 in "
            "Octave, or as an .npy file."
        )
    is_npy = start.startswith(b"\x93NUMPY")
    text = "" if is_npy else read_text(path)
    if is_octave(text):
        return parse_octave(text, name)
    if name is not None:
        raise ValueError(f"Only .mat, .npz and Octave files have variables; leave out ':{name}'.")
    if is_npy:
        with path.open("rb") as stream:
            return numpy_formats.read_npy(stream, path.stat().st_size)
    lines = plain_lines(text)
    if is_market(lines):
        return parse_market(lines)
    if path.name.lower().endswith((".mtx", ".mtx.gz")):
        raise ValueError("The first line must be a banner that begins with %%MatrixMarket.")
    return parse_table(lines, decimal)


def read_matrix(source: str, decimal: str | None = None) -> MatrixLike:
    """Return the checked matrix in ``FILE`` or ``FILE:NAME``. A vector becomes a column."""
    path, name = split_source(source)
    with reading(path):
        value = _read(path, name, decimal)
        if isinstance(value, StructuredMatrix):
            return value
        try:
            if scipy.sparse.issparse(value):
                return as_csr(value, "The matrix")
            array = as_array(value, "The matrix", (0, 1, 2))
        except TypeError as error:
            raise ValueError(str(error)) from None
        return array if array.ndim == 2 else array.reshape(-1, 1)
