import pytest
from thinned_backend import ThinnedBackend, ThinnedMatrix

import hodlr
from hodlr._matrix import registry


@pytest.fixture(autouse=True)
def private_registry(monkeypatch):
    monkeypatch.setattr(registry, "_registry", dict(registry._registry))


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """An installed distribution with good and bad entry points."""
    folder = tmp_path / "thinned-1.0.dist-info"
    folder.mkdir()
    (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: thinned\nVersion: 1.0\n")
    (folder / "entry_points.txt").write_text(
        "[hodlr.backends]\n"
        "plugged = thinned_backend:ThinnedBackend\n"
        "wrong = thinned_backend:ThinnedMatrix\n"
        "dense = thinned_backend:ThinnedBackend\n"
    )
    monkeypatch.syspath_prepend(tmp_path)


def solve(backend):
    return hodlr.solve_lyapunov([[2.0]], [[8.0]], backend=backend, method="sign")


@pytest.mark.parametrize("backend", [ThinnedBackend, ThinnedBackend()])
def test_a_registered_name_selects_the_backend(backend):
    hodlr.register_backend("mine", backend)
    hodlr.register_backend("mine", backend)  # As when a module is imported again.
    x = solve("mine")
    assert isinstance(x, ThinnedMatrix)
    assert x[0, 0] == pytest.approx(2, rel=1e-12)


@pytest.mark.parametrize("name", ["auto", "dense"])
def test_a_taken_name_is_refused(name):
    with pytest.raises(ValueError, match="taken"):
        hodlr.register_backend(name, ThinnedBackend)
    assert isinstance(solve("dense"), hodlr.DenseMatrix)


def test_wrong_types_are_refused():
    with pytest.raises(TypeError, match="name must be a string"):
        hodlr.register_backend(ThinnedBackend, "mine")
    with pytest.raises(TypeError, match=r"must be a hodlr\.Backend"):
        hodlr.register_backend("mine", ThinnedMatrix)


def test_an_entry_point_selects_the_backend(plugin):
    assert isinstance(solve("plugged"), ThinnedMatrix)


def test_an_entry_point_cannot_replace_a_registered_backend(plugin):
    assert isinstance(solve("dense"), hodlr.DenseMatrix)


def test_a_wrong_entry_point_is_named(plugin):
    with pytest.raises(TypeError, match="thinned_backend:ThinnedMatrix"):
        solve("wrong")


def test_an_unknown_name_lists_the_entry_points_too(plugin):
    with pytest.raises(ValueError, match=r"'nonesuch'.*'dense'.*'plugged'"):
        solve("nonesuch")
