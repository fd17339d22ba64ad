"""What a file is taken for, and which of its variables counts."""

import bz2
import gzip
import io
import lzma
import struct
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from matrix_files import COMPLEX, MATLAB_WRITERS, REAL, dense, save_version_73, written

import hodlr

OCTAVE = "# name: A\n# type: matrix\n# rows: 2\n# columns: 3\n 1.5 0 3\n 0 5 -6\n\n\n"
WRITERS = {
    **{f"{version}.mat": write for version, write in MATLAB_WRITERS.items()},
    "m.npy": lambda path, A: np.save(path, A),
    "m.npz": np.savez,
    "own.npz": lambda path, A: hodlr.save(path, hodlr.DenseMatrix(A)),
    "sparse.npz": lambda path, A: scipy.sparse.save_npz(path, scipy.sparse.csr_array(A)),
    "m.mtx": lambda path, A: scipy.io.mmwrite(path, A),
    "m.csv": lambda path, A: np.savetxt(path, A, delimiter=","),
    "octave.txt": lambda path, A: path.write_text(OCTAVE),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("name", WRITERS)
def test_any_format_in_any_packing_under_any_name(tmp_path, name, pack):
    WRITERS[name](tmp_path / name, A=REAL)
    content = pack((tmp_path / name).read_bytes())
    (tmp_path / "data").write_bytes(content)
    np.testing.assert_array_equal(dense(tmp_path / "data"), REAL)
    if pack is not bytes:
        (tmp_path / "data").write_bytes(content[:-9])
        with pytest.raises(ValueError, match="truncated"):
            dense(tmp_path / "data")


@pytest.mark.parametrize("order", "<>")
def test_version_4_in_either_byte_order(tmp_path, order):
    header = struct.pack(order + "5i", 1000 * (order == ">") + 10, 2, 3, 0, 2)
    (tmp_path / "m.dat").write_bytes(header + b"A\0" + REAL.astype(order + "f4").tobytes("F"))
    np.testing.assert_array_equal(dense(tmp_path / "m.dat"), REAL)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_wide_text_is_not_version_4(tmp_path, encoding):
    (tmp_path / "m.mat").write_text("2 2 2 2\n2 2 2 2\n", encoding)
    assert dense(tmp_path / "m.mat").tolist() == [[2] * 4] * 2


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
@pytest.mark.parametrize("first", [np.eye(2), scipy.sparse.csc_array(np.eye(4)), "text"])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_array])
def test_the_last_variable_of_a_name_counts(tmp_path, options, first, form):
    def append(**variables):
        scipy.io.savemat(stream, variables, **options)
        path.write_bytes(stream.getvalue())

    path, stream = tmp_path / "m.mat", io.BytesIO()
    for value in first, REAL, form(COMPLEX):
        append(A=value)
    np.testing.assert_array_equal(dense(path), COMPLEX)
    append(B=REAL, A="withdrawn")
    np.testing.assert_array_equal(dense(path), REAL)
    with pytest.raises(ValueError, match="no matrix 'A'"):
        dense(f"{path}:A")


def test_the_last_variable_of_a_name_counts_in_octaves_text(tmp_path):
    path = tmp_path / "m.txt"
    path.write_text("# name: A\n# type: scalar\n1\n\n\n" + OCTAVE)
    np.testing.assert_array_equal(dense(path), REAL)
    path.write_text(OCTAVE + "# name: A\n# type: string\n# elements: 1\n# length: 1\nx\n")
    with pytest.raises(ValueError, match="no numeric matrix"):
        dense(path)


@pytest.mark.parametrize("sign", "#%")
@pytest.mark.parametrize(
    "kind", ["stiffness", "mass matrix", "matrix", "sparse matrix", "scalar", "range", "cell"]
)
def test_comments_do_not_make_a_file_octaves(tmp_path, sign, kind):
    path, comments = tmp_path / "m", f"{sign} name: K\n{sign} type: {kind}\n"
    banner = "%%MatrixMarket matrix array real general\n"
    sizes = f"{sign} rows: 2\n{sign} columns: 1\n"
    for more in "", *(f"{sign} {key}: 2\n" for key in ("rows", "size", "nnz")), banner + "2 1\n":
        path.write_text(comments + more + "1\n2\n")
        assert dense(path).tolist() == [[1], [2]]
    path.write_text(banner + comments + sizes + "2 1\n1\n2\n")
    assert dense(path).tolist() == [[1], [2]]
    path.write_text(comments + "1,2\n")
    assert dense(path).tolist() == [[1, 2]]


def test_what_is_not_numeric_in_an_archive_is_passed_over(tmp_path):
    path = tmp_path / "m.npz"
    others = {"options": {"a": 1}, "title": "K", "names": [b"x"], "day": np.datetime64("2020")}
    np.savez(path, **others, A=REAL)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.json", "{}")
    np.testing.assert_array_equal(dense(path), REAL)
    np.testing.assert_array_equal(dense(f"{path}:A"), REAL)
    faults = {"options": "never loaded", "title": "must hold numbers", "B": r"only: A \(2 × 3\)\."}
    for name, message in faults.items():
        with pytest.raises(ValueError, match=message):
            dense(f"{path}:{name}")
    for members in others, {}:
        np.savez(path, **members)
        with pytest.raises(ValueError, match="no numeric matrix"):
            dense(path)


def test_arrays_saved_one_after_another(tmp_path):
    path = tmp_path / "m.npy"
    with path.open("wb") as stream:
        for value in {"a": 1}, "title", REAL:
            np.save(stream, value)
    np.testing.assert_array_equal(dense(path), REAL)
    with path.open("ab") as stream:
        np.save(stream, COMPLEX.T)
    with pytest.raises(ValueError, match=r"several matrices: arr_2 \(2 × 3\), arr_3 \(3 × 2\)"):
        dense(path)
    np.testing.assert_array_equal(dense(f"{path}:arr_2"), REAL)
    np.testing.assert_array_equal(dense(f"{path}:arr_3"), COMPLEX.T)
    path.write_bytes(written(lambda stream: np.save(stream, REAL)) + bytes(8))
    with pytest.raises(ValueError, match="takes 48 bytes, but 56"):
        dense(path)


@pytest.mark.parametrize(
    "members",
    [
        {"format": b"csr", "indices": [0, 2], "indptr": [0, 2]},
        {"format": b"coo", "coords": [[0, 2]]},
        {"format": b"coo", "row": [0, 0], "col": [0, 2]},
    ],
)
def test_a_sparse_vector_is_a_column(tmp_path, members):
    np.savez(tmp_path / "v.npz", shape=[4], data=[1.5, 3], **members)
    assert dense(tmp_path / "v.npz").tolist() == [[1.5], [0], [3], [0]]


@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_version_73_that_another_program_has_open(tmp_path, libver):
    save_version_73(tmp_path / "m.mat", libver, A=REAL)
    hold = "import h5py; file = h5py.File('m.mat', 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], cwd=tmp_path, **pipes) as holder:
        assert holder.stdout.readline() == b"\n"
        np.testing.assert_array_equal(dense(tmp_path / "m.mat"), REAL)
        holder.communicate(b"\n")


@pytest.mark.parametrize("name", ["m.npy", "m.npz", "m.mtx", "m.csv", "4.mat", "7.mat"])
def test_load_names_a_file_that_save_did_not_write(tmp_path, name):
    WRITERS[name](tmp_path / name, A=REAL)
    with pytest.raises(ValueError, match=r"hodlr\.save did not write"):
        hodlr.load(tmp_path / name)


def test_load_unpacks(tmp_path):
    hodlr.save(tmp_path / "x.npz", hodlr.DenseMatrix(REAL))
    (tmp_path / "x.npz.gz").write_bytes(gzip.compress((tmp_path / "x.npz").read_bytes()))
    np.testing.assert_array_equal(hodlr.load(tmp_path / "x.npz.gz"), REAL)


def test_archives_of_files_are_named(tmp_path):
    with tarfile.open(tmp_path / "m.tar.gz", "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("m.mtx"), io.BytesIO())
    with zipfile.ZipFile(tmp_path / "m.zip", "w") as archive:
        archive.writestr("m.csv", "1")
    for name in "m.tar.gz", "m.zip":
        with pytest.raises(ValueError, match="Unpack it"):
            dense(tmp_path / name)
