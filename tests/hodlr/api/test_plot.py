import sys

import numpy as np
import pytest

import hodlr


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_a_small_matrix_is_drawn_whole(ax):
    array = np.arange(6.0).reshape(2, 3) - 2
    assert hodlr.plot(array, ax) is ax
    np.testing.assert_array_equal(ax.images[0].get_array(), array)


def test_a_huge_matrix_is_sampled_where_the_axes_say(ax):
    n = 10**6
    hodlr.plot(hodlr.LowRank(1j * np.arange(n), np.ones(n // 2)), ax, samples=10)
    image = ax.images[0]
    np.testing.assert_array_equal(image.get_array()[:, 3], np.arange(50_000, n, 100_000))
    assert list(image.get_extent()) == [-0.5, n // 2 - 0.5, n - 0.5, -0.5]


@pytest.mark.parametrize("array", [np.zeros((2, 2)), -1e150 * np.eye(3), [[1e-150]]])
def test_the_logarithmic_scale_takes_zeros_and_signs(ax, array, tmp_path):
    hodlr.plot(array, ax, log=True).figure.savefig(tmp_path / "x.png")
    assert ax.images[0].get_array().min() > 0


def test_errors(monkeypatch):
    with pytest.raises(ValueError, match="no entries"):
        hodlr.plot(np.zeros((0, 3)))
    monkeypatch.setitem(sys.modules, "matplotlib.colors", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        hodlr.plot([[1.0]])
