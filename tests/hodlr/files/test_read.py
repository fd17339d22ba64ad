import gzip
import pickle
import struct
import sys
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from matrix_files import COMPLEX, MATLAB_WRITERS, REAL, dense, save_version_73, written
from mutations import mutants
from numpy.lib import format as npy
from references import random_array

from hodlr._files.read import read_matrix
from hodlr._runtime import memory

BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize("version", MATLAB_WRITERS)
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_array])
@pytest.mark.parametrize("array", [REAL, COMPLEX, 0 * REAL])
def test_matlab(tmp_path, version, form, array):
    path = tmp_path / "m.mat"
    MATLAB_WRITERS[version](path, A=form(array))
    np.testing.assert_array_equal(dense(path), array)
    MATLAB_WRITERS[version](path, A=np.eye(2), Cost=form(array))
    np.testing.assert_array_equal(dense(f"{path}:Cost"), array)
    with pytest.raises(ValueError, match=r"several matrices: A \(2 × 2\), Cost \(2 × 3\)"):
        dense(path)
    with pytest.raises(ValueError, match=r"no matrix 'B', only: A"):
        dense(f"{path}:B")


def test_matlab_notes_are_not_matrices(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"note": "text", "s": {"x": 1}, "A": np.uint8([[200]])})
    assert (-dense(tmp_path / "m.mat")).tolist() == [[-200]]


def element(kind, data):
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


@pytest.mark.parametrize("is_compressed", [False, True])
@pytest.mark.parametrize("name", ["A", "None"])  # SciPy calls every object "None".
def test_matlab_objects_are_passed_over(tmp_path, is_compressed, name):
    def stored(code, *elements):
        variable = element(14, element(6, struct.pack("=II", code, 0)) + b"".join(elements))
        packed = zlib.compress(variable)
        return struct.pack("=II", 15, len(packed)) + packed if is_compressed else variable

    # An object has no shape, and points into a last array of bytes that has no name.
    nameless = element(5, struct.pack("=ii", 1, 8)), element(1, b""), element(2, bytes(8))
    pointer = element(14, element(6, struct.pack("=II", 9, 0)) + b"".join(nameless))
    model = stored(17, element(1, b"sys"), element(1, b"MCOS"), element(1, b"ss"), pointer)
    others = {"c": np.array([REAL, "x"], object), "s": {"A": COMPLEX}}
    content = written(lambda stream: scipy.io.savemat(stream, {**others, name: REAL}))
    path = tmp_path / "m.mat"
    path.write_bytes(content[:128] + model + content[128:] + model + stored(9, *nameless))
    np.testing.assert_array_equal(dense(path), REAL)
    with pytest.raises(ValueError, match=rf"no matrix 'sys', only: {name} \(2 × 3\)\."):
        dense(f"{path}:sys")


def test_version_73_objects_are_passed_over(tmp_path):
    save_version_73(tmp_path / "m.mat", A=REAL)
    with pytest.importorskip("h5py").File(tmp_path / "m.mat", "r+") as file:
        file["#refs#/a"] = file["#subsystem#/MCOS"] = file["s/A"] = REAL
        file["c"] = [file["#refs#/a"].ref]
        file["t"], file["note"] = np.uint32([[0xDD000000, 2, 1, 1, 1, 1]]), np.uint16([[104]])
        classes = {"s": "struct", "s/A": "double", "c": "cell", "t": "table", "note": "char"}
        for name, kind in classes.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    np.testing.assert_array_equal(dense(tmp_path / "m.mat"), REAL)


def test_version_73_without_h5py(tmp_path, monkeypatch):
    save_version_73(tmp_path / "m.mat", A=REAL)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        dense(tmp_path / "m.mat")


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize("dtype", [float, complex])
def test_matrix_market(tmp_path, symmetry, form, dtype):
    m = random_array(np.random.default_rng(0), (4, 4), dtype)
    array = {"symmetric": m + m.T, "skew-symmetric": m - m.T, "hermitian": m + m.conj().T}.get(
        symmetry, m[:3]
    )
    path = tmp_path / "m.mtx"
    scipy.io.mmwrite(path, form(array), symmetry=symmetry)
    (tmp_path / "m.mtx.gz").write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_array_equal(dense(path), array)
    np.testing.assert_array_equal(dense(tmp_path / "m.mtx.gz"), array)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize("dtype", ["i4", "i8", "u4", "u8", "f4", "c8"])
def test_matrix_market_fields(tmp_path, form, dtype):
    scipy.io.mmwrite(tmp_path / "m.mtx", form(np.array([[1, 0, 200]], dtype)))
    assert (-dense(tmp_path / "m.mtx")).tolist() == [[-1, 0, -200]]


def test_matrix_market_from_fortran_and_windows(tmp_path):
    path = tmp_path / "m.mtx"
    path.write_text(BANNER + "% c\r\n\r\n1 2 2\r\n1 1 1.0D+02\r\n1 2 -2\r\n", "utf-16")
    assert dense(path).tolist() == [[100, -2]]
    path.write_text(BANNER.replace("real", "pattern") + "1 2 1\n1 2\n")
    assert dense(path).tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BANNER + "2 2 1\n1 1 1,5\n", "Line 3 should hold 3 numbers"),
        (BANNER + "2 2 1\n0 1 1\n", "count from 1"),
        (BANNER + "2 2 2\n1 1 1\n", "promises 2 entries, but 1 follow"),
        (BANNER + "2 2 999999999999999\n1 1 1\n", "promises 999999999999999 entries"),
        (BANNER.replace("coordinate", "array") + "9999999 9999999\n1\n", "promises"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "entries in both"),
        (BANNER.replace("real", "quaternion"), "banner"),
        ("2 2 1\n1 1 1\n", "banner"),
    ],
)
def test_matrix_market_faults(tmp_path, content, message):
    (tmp_path / "m.mtx").write_text(content)
    with pytest.raises(ValueError, match=message):
        dense(tmp_path / "m.mtx")


@pytest.mark.parametrize(
    ("form", "entries", "message"),
    [
        ("coordinate real skew-symmetric", "2 2 2\n2 1 1\n2 2 3", "zero, but line 4 is '2 2 3'"),
        ("coordinate pattern skew-symmetric", "2 2 1\n1 1", "zero, but line 3"),
        ("coordinate complex skew-symmetric", "2 2 1\n1 1 0 1", "zero, but line 3"),
        ("coordinate complex hermitian", "2 2 2\n1 1 1e30 0\n2 2 1 1", "real, but line 4"),
        ("array complex hermitian", "2 2\n1 0\n2 3\n4 1e-6", "real, but line 5"),
    ],
)
def test_a_diagonal_that_contradicts_the_banner(tmp_path, form, entries, message):
    (tmp_path / "m.mtx").write_text(f"%%MatrixMarket matrix {form}\n{entries}\n")
    with pytest.raises(ValueError, match=message):
        dense(tmp_path / "m.mtx")


@pytest.mark.parametrize("noise", [0, 1e-16])
def test_rounding_errors_on_the_diagonal_pass(tmp_path, noise):
    banner = BANNER.replace("general", "skew-symmetric")
    (tmp_path / "m.mtx").write_text(f"{banner}2 2 2\n1 1 {noise}\n2 1 3\n")
    assert dense(tmp_path / "m.mtx").tolist() == [[noise, -3], [3, 0]]


@pytest.mark.parametrize("array", [REAL, COMPLEX, np.asfortranarray(REAL), REAL.astype(">f4")])
def test_numpy(tmp_path, array):
    np.save(tmp_path / "m.npy", array)
    np.savez_compressed(tmp_path / "m.npz", A=array, B=np.arange(3))
    np.testing.assert_array_equal(dense(tmp_path / "m.npy"), array)
    np.testing.assert_array_equal(dense(tmp_path / "m.npz:A"), array)
    assert dense(tmp_path / "m.npz:B").tolist() == [[0], [1], [2]]


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_sparse(tmp_path, kind):
    scipy.sparse.save_npz(tmp_path / "m.npz", scipy.sparse.csr_array(COMPLEX).asformat(kind))
    np.testing.assert_array_equal(dense(tmp_path / "m.npz"), COMPLEX)


@pytest.mark.parametrize(("indices", "indptr"), [([7], [0, 1, 1]), ([0], [0, 10**9, 0])])
def test_sparse_indices_are_checked(tmp_path, indices, indptr):
    members = {"data": [1.0], "indices": indices, "indptr": indptr}
    np.savez(tmp_path / "m.npz", format=b"csc", shape=[2, 2], **members)
    with pytest.raises(ValueError, match=r"ind"):
        dense(tmp_path / "m.npz")


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    np.save(tmp_path / "m.npy", np.array([Marker()]))
    np.savez(tmp_path / "m.npz", A=np.array([Marker()]))
    (tmp_path / "m.pkl").write_bytes(pickle.dumps(Marker()))
    for name in ("m.npy", "m.npz", "m.pkl"):
        with pytest.raises(ValueError, match=r"never loaded|neither text"):
            dense(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


def test_huge_claims_are_refused_with_their_size(tmp_path):
    with open(tmp_path / "m.npy", "wb") as stream:
        npy.write_array_header_1_0(
            stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    with pytest.raises(ValueError, match="takes 8000000000000 bytes, but 0"):
        dense(tmp_path / "m.npy")

    (tmp_path / "m.mtx").write_text(f"{BANNER}{10**13} {10**13} 1\n1 1 1\n")
    np.savez(tmp_path / "m.npz", format=b"coo", shape=[10**13] * 2, data=[1.0], row=[0], col=[0])
    scipy.io.savemat(tmp_path / "m.mat", {"A": REAL})
    content = (tmp_path / "m.mat").read_bytes()
    (tmp_path / "m.mat").write_bytes(
        content.replace(struct.pack("=ii", 2, 3), struct.pack("=ii", 10**7, 2 * 10**6))
    )
    for name in ("m.mtx", "m.npz", "m.mat"):
        with pytest.raises(MemoryError, match=rf"{name}: .* needs 160 TB"):
            dense(tmp_path / name)


def test_packed_text_that_cannot_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10**8)
    (tmp_path / "m.gz").write_bytes(gzip.compress(b"0 " * 10**7, 1))
    with pytest.raises(MemoryError, match="this much text"):
        dense(tmp_path / "m.gz")


def test_names(tmp_path):
    (tmp_path / "a:b").write_text("3")
    assert dense(tmp_path / "a:b").tolist() == [[3]]
    with pytest.raises(ValueError, match="leave out ':c'"):
        dense(tmp_path / "a:b:c")
    with pytest.raises(ValueError, match="not a regular file"):
        dense(tmp_path)
    with pytest.raises(FileNotFoundError):
        dense(tmp_path / "absent.mat:A")


SPARSE = scipy.sparse.csc_array(COMPLEX)
SAMPLES = {
    "commas.csv": b'Title\n"","a","b"\n"r",1.5,-2e3\n"s",3+4i,5\n',
    "semicolons.csv": "1,5;2\r\n3;4,0D+00\r\n".encode("utf-16"),
    "blanks.txt": b"1.0 + 2.0i  3\n4\t5\n",
    "m.mtx": written(lambda stream: scipy.io.mmwrite(stream, SPARSE)),
    "m.npy": written(lambda stream: np.save(stream, REAL)),
    "m.npz": written(lambda stream: scipy.sparse.save_npz(stream, SPARSE)),
    "dense.mat": written(lambda stream: scipy.io.savemat(stream, {"A": COMPLEX})),
    "sparse.mat": written(lambda stream: scipy.io.savemat(stream, {"A": SPARSE})),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_files_give_a_matrix_or_a_named_error(tmp_path, name, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 0)
    path, refused = tmp_path / name, 0
    for content in mutants(SAMPLES[name], 250):
        path.write_bytes(content)
        try:
            matrix = read_matrix(str(path))
        except (ValueError, MemoryError) as error:
            assert str(error).startswith(f"{path}: ")
            refused += 1
        else:
            assert np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix).all()
    assert refused > 60
