"""``.npy`` and ``.npz`` files, read without pickle and without trust in their headers."""

import math
import os
import warnings
import zipfile
from collections.abc import Mapping
from typing import IO

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from hodlr._files.atomic import PathLike
from hodlr._files.guards import claim, claim_sparse, compressed
from hodlr._runtime.aliases import Array, Sparse


def read_npy(stream: IO[bytes], size: int) -> Array:
    """Return the array in a seekable `stream` of `size` bytes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Headers of Python 2, and damaged ones, warn.
        is_first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            raise ValueError(
                "It holds pickled Python objects, which are never loaded. Save a numeric "
                "array with numpy.save, or a sparse matrix with scipy.sparse.save_npz."
            )
        claimed, held = math.prod(shape) * dtype.itemsize, size - stream.tell()
        if claimed != held:
            raise ValueError(
                f"The file is truncated or damaged: an array of shape {shape} takes "
                f"{claimed} bytes, but {held} are there."
            )
        claim(claimed, f"An array of shape {shape}")
        stream.seek(0)
        return np.asarray(npy.read_array(stream, allow_pickle=False))


def read_npz(path: PathLike) -> dict[str, Array]:
    """Return the arrays in an archive, whose checksums are verified."""
    with zipfile.ZipFile(os.fspath(path)) as archive:
        members = archive.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise ValueError(
                "This ZIP archive is not an .npz file. If it is a workbook, save it as CSV."
            )
        claim(sum(member.file_size for member in members), "The content of the archive")
        arrays = {}
        for member in members:
            with archive.open(member) as stream:
                arrays[member.filename.removesuffix(".npy")] = read_npy(stream, member.file_size)
        return arrays


def is_sparse_archive(arrays: Mapping[str, Array]) -> bool:
    """Return whether `scipy.sparse.save_npz` wrote `arrays`."""
    return {"format", "shape", "data"} <= arrays.keys()


def sparse_from_archive(arrays: Mapping[str, Array]) -> Sparse:
    """Return the checked matrix; `scipy.sparse.load_npz` checks neither sizes nor indices."""
    kind = arrays["format"].astype(str).item()
    shape, data = tuple(int(size) for size in arrays["shape"]), arrays["data"]
    claim_sparse(shape, data.size)
    if kind in ("csr", "csc", "bsr"):
        return compressed(data, arrays["indices"], arrays["indptr"], shape, kind)
    if kind == "dia":
        return scipy.sparse.dia_array((data, arrays["offsets"]), shape)
    if kind == "coo":
        rows, columns = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
        return scipy.sparse.coo_array((data, (rows, columns)), shape)
    raise ValueError(f"The sparse format {kind!r} is unknown.")
