import numpy as np
import pytest
from references import random_array

import hodlr
from hodlr._files.atomic import replacing
from hodlr._files.read import read_matrix
from hodlr._files.write import check_output, write_matrix


@pytest.mark.parametrize("suffix", [".npz", ".npy", ".mat", ".mtx", ".csv", ".TXT"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(1, 1), (3, 1), (2, 3)])
def test_every_format_keeps_every_bit(tmp_path, suffix, dtype, shape):
    array = 1e-150 * random_array(np.random.default_rng(0), shape, dtype)
    path = tmp_path / f"x{suffix}"
    write_matrix(path, hodlr.DenseMatrix(array))
    np.testing.assert_array_equal(np.asarray(read_matrix(str(path))), array)
    assert list(tmp_path.iterdir()) == [path]


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "x.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_links_and_permissions_survive(tmp_path):
    path, link = tmp_path / "x.csv", tmp_path / "link.csv"
    path.write_text("old")
    path.chmod(0o600)
    link.symlink_to(path)
    with replacing(link) as stream:
        stream.write(b"new")
    assert link.is_symlink()
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_bad_outputs_are_found_beforehand(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        check_output(tmp_path / "absent" / "x.npz")
    with pytest.raises(IsADirectoryError):
        check_output(tmp_path)
    with pytest.raises(ValueError, match="must end in"):
        check_output(tmp_path / "x.xlsx")
    with pytest.raises(MemoryError, match=r"8 TB.*\.npz"):
        check_output(tmp_path / "x.npy", (10**6, 10**6))
    check_output(tmp_path / "x.npz", (10**6, 10**6))
    assert not list(tmp_path.iterdir())
