"""Reading a matrix from a file of any known format, which its content decides."""

import os
import re
from pathlib import Path
from typing import IO, Any

import scipy.sparse

from hodlr._files import native, numpy_formats
from hodlr._files.decoding import plain_lines, read_text
from hodlr._files.guards import reading
from hodlr._files.market import is_market, parse_market
from hodlr._files.matlab import is_matlab, read_matlab
from hodlr._files.octave import is_octave, parse_octave
from hodlr._files.packing import peek, unpacked
from hodlr._files.text import parse_table
from hodlr._matrix.checks import as_array, as_csr
from hodlr._matrix.interface import StructuredMatrix
from hodlr._runtime.aliases import MatrixLike

# The signatures of formats that are not read, and what to do about each.
_REFUSED = {
    rb"Octave-1-|\x89HDF": "Octave's binary format and plain HDF5 are not read. Save the matrix "
    "with -v7 in Octave, or as an .npy file.",
    rb"(?s).{257}ustar(\0|  \0)|7z\xbc\xaf|\x28\xb5\x2f\xfd": "Archives of tar, 7-Zip and zstd "
    "are not read. Unpack it first.",
}


def split_source(source: str) -> tuple[Path, str | None]:
    """Return the file and the variable of ``FILE`` or ``FILE:NAME``."""
    file, colon, name = source.rpartition(":")
    if colon and not os.path.exists(source) and (os.path.exists(file) or name.isidentifier()):
        return Path(file), name
    return Path(source), None


def _from_archive(arrays: numpy_formats.Archive, name: str | None) -> Any:
    if name is None and native.is_native(arrays):
        return native.from_archive(arrays)
    if name is None and numpy_formats.is_sparse_archive(arrays):
        return numpy_formats.sparse_from_archive(arrays)
    return arrays.matrix(name)


def _from_text(text: str, path: Path, name: str | None, decimal: str | None) -> Any:
    # After a banner, the comments may say anything.
    if not is_market([text[:4096]]) and is_octave(text):
        return parse_octave(text, name)
    lines = plain_lines(text)
    if name is not None:
        raise ValueError(
            f"Only NumPy, MATLAB and Octave files have variables; leave out ':{name}'."
        )
    if is_market(lines):
        return parse_market(lines)
    if re.search(r"\.mtx(\.(gz|bz2|xz))?$", path.name, re.I):
        raise ValueError("The first line must be a banner that begins with %%MatrixMarket.")
    return parse_table(lines, decimal)


def _read(stream: IO[bytes], path: Path, name: str | None, decimal: str | None) -> Any:
    start = peek(stream, 512)
    if start.startswith(numpy_formats.ZIP_SIGNATURES):
        return _from_archive(numpy_formats.Archive(stream), name)
    if start.startswith(numpy_formats.NPY_SIGNATURE):
        return numpy_formats.read_npy(stream, name)
    if is_matlab(start):
        return read_matlab(stream, name)
    for signature, advice in _REFUSED.items():
        if re.match(signature, start):
            raise ValueError(advice)
    return _from_text(read_text(stream), path, name, decimal)


def read_matrix(source: str, decimal: str | None = None) -> MatrixLike:
    """Return the checked matrix in ``FILE`` or ``FILE:NAME``. A vector becomes a column."""
    path, name = split_source(source)
    with reading(path):
        if path.exists() and not path.is_file():
            raise ValueError("This is not a regular file.")
        with unpacked(path) as stream:
            value = _read(stream, path, name, decimal)
        if isinstance(value, StructuredMatrix):
            return value
        try:
            if scipy.sparse.issparse(value):
                return as_csr(value, "The matrix")
            array = as_array(value, "The matrix", (0, 1, 2))
        except TypeError as error:
            raise ValueError(str(error)) from None
        return array if array.ndim == 2 else array.reshape(-1, 1)
