import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
from mutations import mutants
from references import random_array

import hodlr
from hodlr._files.read import read_matrix
from hodlr._runtime import memory

VERSION_1 = Path(__file__).parent / "version-1"

BUILDERS = {
    "dense": hodlr.DenseMatrix,
    "banded": lambda m: hodlr.BandedMatrix.from_dense(np.triu(np.tril(m, 2), -2), tol=1e-9),
    "hodlr": lambda m: hodlr.HODLRMatrix.from_dense(m, tol=1e-9, leaf_size=3),
}
KINDS = [*BUILDERS, "low-rank"]


def example(kind, shape=(7, 7), dtype=float, hermitian=False):
    m = random_array(np.random.default_rng(0), shape, dtype)
    if kind == "low-rank":
        return hodlr.LowRank(m, m if hermitian else np.ones((shape[1], shape[1])))
    return BUILDERS[kind](m + m.conj().T if hermitian else m)


def members(path):
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def exercise(matrix):
    """Run compiled code over all of a matrix that a damaged file gave."""
    with np.errstate(all="ignore"):
        assert (matrix @ np.ones(matrix.shape[1])).shape == matrix.shape[:1]
        assert matrix.toarray().shape == matrix.shape


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("shape", "hermitian"),
    [((0, 0), False), ((1, 1), False), ((13, 13), True), ((13, 13), False), ((5, 11), False)],
)
def test_a_saved_matrix_loads_bit_for_bit(tmp_path, kind, dtype, shape, hermitian):
    matrix, path = example(kind, shape, dtype, hermitian), tmp_path / "x"
    hodlr.save(path, matrix)
    for loaded in (hodlr.load(path), read_matrix(str(path))):
        assert (repr(loaded), loaded.tol) == (repr(matrix), matrix.tol)
        assert loaded.backend == matrix.backend
        assert loaded.toarray().tobytes() == matrix.toarray().tobytes()


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_still_loads(kind):
    i, j = np.indices((7, 7))
    expected = (i + 1) * (j + 2j) * (abs(i - j) <= 2 if kind == "banded" else 1)
    np.testing.assert_allclose(hodlr.load(VERSION_1 / f"{kind}.npz"), expected, 1e-13)


@pytest.mark.parametrize("kind", KINDS)
def test_the_other_byte_order(tmp_path, kind):
    original = VERSION_1 / f"{kind}.npz"
    swapped = {key: m.astype(m.dtype.newbyteorder()) for key, m in members(original).items()}
    np.savez(tmp_path / "x.npz", **swapped)
    np.testing.assert_array_equal(hodlr.load(tmp_path / "x.npz"), hodlr.load(original))


@pytest.mark.parametrize("kind", KINDS)
def test_a_truncated_file(tmp_path, kind):
    content = (VERSION_1 / f"{kind}.npz").read_bytes()
    for size in (0, 3, len(content) // 2, len(content) - 1):
        (tmp_path / "x.npz").write_bytes(content[:size])
        with pytest.raises(ValueError, match=r"x\.npz: The file is truncated"):
            hodlr.load(tmp_path / "x.npz")


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("dense", {"hodlr_version": 2}, "version 2.*Upgrade"),
        ("dense", {"hodlr_kind": "round"}, "no kind 'round'"),
        ("dense", {"hermitian": True}, "marked as Hermitian"),
        ("dense", {"array": np.ones(3)}, "'array' has type float64 and shape"),
        ("dense", {"array": [[np.nan]]}, "NaN"),
        ("dense", {"array": np.array([[None]])}, "never loaded"),
        ("banded", {"shape": [9, 9]}, "do not form a 9 × 9 band"),
        ("low-rank", {"v": np.ones((7, 3))}, "same number of columns"),
    ],
)
def test_an_inconsistent_or_newer_file(tmp_path, kind, change, message):
    np.savez(tmp_path / "x.npz", **members(VERSION_1 / f"{kind}.npz") | change)
    with pytest.raises(ValueError, match=message):
        hodlr.load(tmp_path / "x.npz")


def test_other_things_are_refused(tmp_path):
    with pytest.raises(TypeError, match="not ndarray"):
        hodlr.save(tmp_path / "x.npz", np.eye(2))
    assert not list(tmp_path.iterdir())
    np.savez(tmp_path / "x.npz", x=np.eye(2))
    with pytest.raises(ValueError, match="did not write"):
        hodlr.load(tmp_path / "x.npz")


def damaged_archives(path):
    """Yield damaged bytes, and archives with sound checksums around damaged members."""
    yield from mutants(path.read_bytes(), 100)
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    rng = np.random.default_rng(0)
    for name, array in members(path).items():
        variants = list(mutants(contents[f"{name}.npy"], 10))
        changed = [array.ravel()[:-1], array[None], np.zeros_like(array)]
        for _ in range(40 * (array.dtype.kind in "iub" and array.size > 0)):
            copy = array.astype(np.int64)
            copy.flat[rng.integers(copy.size)] += rng.choice([-9, -2, -1, 1, 2, 2**31, 2**62])
            changed.append(copy.astype(array.dtype))
        for value in changed:
            np.save(stream := io.BytesIO(), value)
            variants.append(stream.getvalue())
        for variant in variants:
            with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
                for key, content in (contents | {f"{name}.npy": variant}).items():
                    archive.writestr(key, content)
            yield stream.getvalue()


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_files_give_a_sound_matrix_or_a_named_error(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 0)
    path, refused = tmp_path / "x.npz", 0
    for content in damaged_archives(VERSION_1 / f"{kind}.npz"):
        path.write_bytes(content)
        try:
            matrix = hodlr.load(path)
        except (ValueError, MemoryError) as error:
            assert str(error).startswith(f"{path}: ")
            refused += 1
        else:
            if max(matrix.shape) < 1000:
                exercise(matrix)
    assert refused > 100


def test_a_reordered_matrix_of_version_1(tmp_path):
    stored, order = members(VERSION_1 / "hodlr.npz"), np.array([3, 0, 6, 1, 5, 2, 4])
    kinds = {"hodlr_kind": "reordered", "stored_kind": "hodlr"}
    np.savez(tmp_path / "x.npz", **stored | kinds, row_order=order, column_order=order)
    loaded = hodlr.load(tmp_path / "x.npz").toarray()
    np.testing.assert_allclose(loaded[order][:, order], hodlr.load(VERSION_1 / "hodlr.npz"), 1e-13)
    np.savez(tmp_path / "x.npz", **stored | kinds, row_order=order // 2, column_order=order // 2)
    with pytest.raises(ValueError, match="orders do not fit"):
        hodlr.load(tmp_path / "x.npz")
