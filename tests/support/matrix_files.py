"""Writers of sample files, and a reader that gives an array."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from hodlr._files.read import read_matrix

REAL = np.array([[1.5, 0, 3], [0, 5, -6]])
COMPLEX = REAL + 1j * REAL[::-1]


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def dense(source):
    matrix = read_matrix(str(source))
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def save_version_73(path, libver=None, **variables):
    """Write HDF5 as MATLAB does: transposed, after a header of 512 bytes."""
    h5py = pytest.importorskip("h5py")

    def stored(array):
        is_complex = array.dtype.kind == "c"
        return (
            np.rec.fromarrays([array.real, array.imag], names="real,imag") if is_complex else array
        )

    with h5py.File(path, "w", libver=libver, userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                node = file.create_group(name)
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                node["jc"] = value.indptr.astype(np.uint64)
                if value.nnz:
                    node["data"], node["ir"] = stored(value.data), value.indices.astype(np.uint64)
            else:
                node = file.create_dataset(name, data=stored(value.T))
            node.attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


MATLAB_WRITERS = {
    "4": lambda path, **variables: scipy.io.savemat(path, variables, format="4"),
    "6": lambda path, **variables: scipy.io.savemat(path, variables),
    "7": lambda path, **variables: scipy.io.savemat(path, variables, do_compression=True),
    "7.3": save_version_73,
}
