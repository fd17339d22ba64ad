import pytest
from thinned_backend import ThinnedBackend

import hodlr
from hodlr.testing import backend_checks

BACKENDS = [
    hodlr.DenseBackend(),
    hodlr.BandedBackend(),
    hodlr.HODLRBackend(leaf_size=8),
    ThinnedBackend(),
]


@pytest.mark.parametrize(
    "check",
    [
        pytest.param(check, id=f"{backend.name}-{name}")
        for backend in BACKENDS
        for name, check in backend_checks(backend).items()
    ],
)
def test_conformance(check):
    check()
