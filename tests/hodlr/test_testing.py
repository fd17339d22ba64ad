"""The conformance checks must find the faults that they are there for."""

import subprocess
import sys

import numpy as np
import pytest
from thinned_backend import ThinnedBackend, ThinnedFactors, ThinnedMatrix

from hodlr.testing import backend_checks, check_backend

combine, convert = ThinnedBackend.combine, ThinnedBackend.convert

FAULTS = {
    "transposes": (ThinnedMatrix, "H", property(lambda m: ThinnedMatrix(m._csr.T, m.hermitian))),
    "norms": (ThinnedMatrix, "inner", lambda m, other: complex(m._csr.multiply(other._csr).sum())),
    "indexing": (ThinnedMatrix, "entries", lambda m, i, j: m.toarray()[np.sort(i), j]),
    "immutability": (ThinnedMatrix, "tosparse", lambda m: m._csr),
    "copies": (ThinnedMatrix, "nbytes", 8),
    "products": (ThinnedMatrix, "apply", lambda m, x: m._csr @ x.real),
    "factorizations": (ThinnedFactors, "solve_block", lambda f, b, adjoint: f.inverse @ b),
    "conversion": (
        ThinnedBackend,
        "convert",
        lambda backend, m, tol=0: ThinnedMatrix(m.toarray(), False),
    ),
    "combinations": (
        ThinnedBackend,
        "combine",
        lambda backend, terms, tol=0, hermitian=False: combine(backend, terms[:3], tol),
    ),
    "truncation": (
        ThinnedMatrix,
        "invert",
        lambda m, tol: ThinnedMatrix(m.factorize().inverse, m.hermitian, tol**0.5),
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_found(name, monkeypatch):
    monkeypatch.setattr(*FAULTS[name])
    with pytest.raises(AssertionError, match="Expected that"):
        backend_checks(ThinnedBackend())[f"{name}-complex128"]()


def test_check_backend_names_every_failure(monkeypatch):
    monkeypatch.setattr("hodlr.testing._methods.CHECKS", ())
    monkeypatch.setattr(*FAULTS["copies"])
    with pytest.raises(ExceptionGroup, match=r"fails copies-float64, copies-complex128$"):
        check_backend(ThinnedBackend(), size=5)


def test_bad_arguments():
    with pytest.raises(ValueError, match="Unknown backend"):
        check_backend("nonesuch")
    with pytest.raises(ValueError, match="size must be at least 5"):
        check_backend("dense", size=2)


def test_no_test_framework_is_imported(tmp_path):
    code = "import sys, hodlr.testing; sys.exit('pytest' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
