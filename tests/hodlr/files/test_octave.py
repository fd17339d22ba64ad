"""Octave's text format. `octave-text/write.m` made the sample."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from mutations import mutants

from hodlr._files.read import read_matrix

SAMPLE = (Path(__file__).parent / "octave-text" / "variables.txt").read_bytes()
A = np.array([[1.5, 0, 3], [0, 5, -6]])
Z = A + 1j * A[::-1]
EXPECTED = {
    "A": A,
    "Z": Z,
    "number": [[np.pi]],
    "z": [[1 - 2j]],
    "flag": [[1]],
    "mask": A > 0,
    "integers": [[1, -2, 3], [4, 5, 6]],
    "byte": [[200]],
    "singles": (Z / 7).astype(np.complex64),
    "shared": [[1, 2]],
    "odd": [[7, 5, 3, 1]],
    "tenths": [[0, 0.1, 0.2, 0.3]],
    "short": [[0, 0.1, 0.2]],
    "found": [[1, 3]],
    "D": np.eye(2, 3),
    "DZ": np.diag([1j, 2]),
    "P": np.eye(3)[:, [1, 2, 0]],
    "S": A,
    "SZ": Z,
    "SB": A > 0,
    "S0": 0 * A,
}


@pytest.fixture
def read(tmp_path):
    def read(content, name=""):
        (tmp_path / "m.mat").write_bytes(content)
        matrix = read_matrix(f"{tmp_path / 'm.mat'}{name and ':'}{name}")
        return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix

    return read


@pytest.mark.parametrize("name", EXPECTED)
def test_every_numeric_type(read, name):
    alone = SAMPLE[SAMPLE.rindex(f"# name: {name}\n".encode()) :].split(b"\n\n\n")[0] + b"\n"
    for content in SAMPLE, SAMPLE.replace(b"\n", b"\r\n"), gzip.compress(SAMPLE), alone:
        np.testing.assert_array_equal(read(content, name), EXPECTED[name])


def test_only_top_level_matrices_are_listed(read):
    with pytest.raises(ValueError, match="several matrices") as caught:
        read(SAMPLE)
    listing = [f"{name} ({len(m)} × {len(m[0])})" for name, m in EXPECTED.items()]
    assert f"matrices: {', '.join(listing)}. Pick" in str(caught.value)


def test_the_only_matrix_needs_no_name(read):
    np.testing.assert_array_equal(read(SAMPLE[: SAMPLE.index(b"# name: Z\n")]), A)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("matrix\n# rows: 99999999\n# columns: 2\n 1 2\n", "have 199999998 numbers, but has 2"),
        ("sparse matrix\n# nnz: 1\n# rows: 2\n# columns: 2\n3 1 1\n", "no entry of a 2 × 2"),
        ("scalar\nNA\n", "NaN"),
        ("string\n# elements: 0\n", "no numeric matrix"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(f"# name: A\n# type: {content}".encode())


def test_the_binary_format_is_named(read):
    with pytest.raises(ValueError, match="-v7"):
        read(b"Octave-1-L\0\1\0\0\0A")


@pytest.mark.parametrize("name", ["A", "odd", "P", "SZ"])
def test_damage_gives_a_matrix_or_a_named_error(read, tmp_path, name):
    start = SAMPLE.rindex(f"# name: {name}\n".encode())
    for content in mutants(SAMPLE[start : SAMPLE.index(b"\n\n", start)], 100):
        try:
            assert np.isfinite(read(content, name)).all()
        except (ValueError, MemoryError) as error:
            assert str(error).startswith(str(tmp_path))
