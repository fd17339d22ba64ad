"""SciPy's calls run unchanged, and a user's type checker knows what they return."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from references import relative_error

import hodlr

A, B, Q = np.random.default_rng(0).standard_normal((3, 4, 4)) / 4


def test_keywords():
    for name, data in [
        ("solve_sylvester", {"a": A, "b": B, "q": Q}),
        ("solve_continuous_lyapunov", {"a": A, "q": Q}),
        ("solve_discrete_lyapunov", {"a": A, "q": Q}),
    ]:
        exact = getattr(scipy.linalg, name)(**data)
        assert relative_error(getattr(hodlr, name)(**data), exact) < 1e-12
    with pytest.raises(TypeError, match="give one"):
        hodlr.solve_lyapunov(A, Q, q=Q)
    with pytest.raises(TypeError, match="missing"):
        hodlr.solve_lyapunov(A)


@pytest.mark.parametrize("method", [None, "direct", "bilinear", "Bilinear"])
def test_discrete_method_by_position(method):
    exact = scipy.linalg.solve_discrete_lyapunov(A, Q, method)
    assert relative_error(hodlr.solve_discrete_lyapunov(A, Q, method), exact) < 1e-12


def test_stacks_broadcast_and_give_an_array():
    rng = np.random.default_rng(1)
    a, b = rng.standard_normal((2, 1, 4, 4)), 1j * rng.standard_normal((3, 2, 2))
    c = rng.standard_normal((4, 2))
    x, info = hodlr.solve_sylvester(a, b.tolist(), c, full_output=True)
    assert isinstance(x, np.ndarray)
    assert (x.shape, info.nbytes) == ((2, 3, 4, 2), x.nbytes)
    assert np.allclose(a @ x + x @ b, c, rtol=0, atol=1e-11)
    for name in ("solve_continuous_lyapunov", "solve_discrete_lyapunov"):
        exact = [getattr(scipy.linalg, name)(A, q) for q in (B, Q)]
        assert relative_error(getattr(hodlr, name)(A, np.stack([B, Q])), exact) < 1e-12


def test_bad_stacks():
    with pytest.raises(ValueError, match="do not broadcast"):
        hodlr.solve_lyapunov(np.ones((2, 1, 1)), np.ones((3, 1, 1)))
    with pytest.raises(ValueError, match="a must be square"):
        hodlr.solve_lyapunov(np.ones((2, 1, 3)), np.ones((2, 1, 1)))
    with pytest.raises(hodlr.SingularError, match=r"index \(1,\)"):
        hodlr.solve_lyapunov([[[1.0]], [[0.0]]], [[1.0]])


@pytest.mark.parametrize("solve", [hodlr.solve_lyapunov, hodlr.solve_discrete_lyapunov])
def test_small_solve_in_a_loop_sets_up_nothing_dear(solve, monkeypatch):
    first = solve(A, Q)
    for name in ("numpy.linalg.svd", "numpy.random.default_rng", "scipy.sparse.csr_array"):
        monkeypatch.setattr(name, None)
    assert np.array_equal(solve(A, Q), first)


CALLS = [
    "solve_sylvester(1, 1, 1",
    "solve_lyapunov(1, 1",
    "solve_continuous_lyapunov(1, q=1",
    "solve_discrete_lyapunov(1, 1, None",
    "solve_discrete_sylvester(1, 1, 1",
    "solve_generalized_lyapunov(1, 1, []",
    "solve_generalized_sylvester(1, 1, 1, []",
]


def test_mypy_sees_the_overloads(tmp_path):
    pytest.importorskip("mypy")
    lines = ["from typing import assert_type", "from hodlr import *"]
    for call in CALLS:
        lines.append(f"assert_type({call}, tol=1e-6), StructuredMatrix)")
        lines.append(f"assert_type({call}, full_output=True), tuple[StructuredMatrix, SolveInfo])")
    lines.append("solve_lyapunov(1, 1, tolerance=1)  # type: ignore[call-overload]")
    (tmp_path / "user.py").write_text("\n".join(lines))
    # An editable install hides the package from mypy.
    (tmp_path / "hodlr").symlink_to(Path(hodlr.__file__).parent)
    flags = ["--warn-unused-ignores", "--follow-imports=silent", "--no-site-packages"]
    command = [sys.executable, "-m", "mypy", *flags, f"--cache-dir={os.devnull}", "user.py"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
