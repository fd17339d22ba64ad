"""One of everything that pickles.

Run with an installed release, this writes the samples that later releases must load:
``python pickle_samples.py samples.zip``.
"""

import pickle
import sys
import zipfile
from importlib import import_module

import numpy as np
import scipy.sparse

import hodlr

PROTOCOLS = range(6)
METHODS = ["Direct", "Sign", "Quadrature", "DivideAndConquer", "ConjugateGradient"]
METHODS += ["ExtendedKrylov", "FactoredADI", "Neumann", "SMW"]
ERRORS = ["ConvergenceError", "NotApplicableError", "SingularError", "StructureLostError"]
ARRAY = 4 * np.eye(6) + np.eye(6, k=1) + np.eye(6, k=-1)


def _private_matrices(tree):
    """Return the formats without a public constructor, by the names that 0.1.0 gave them."""
    sparse, reordered = (import_module(f"hodlr.{name}") for name in ("_sparse", "_reordered"))
    ordering = reordered.Ordering([3, 0, 4, 1, 5, 2])
    return {
        "sparse": sparse.SparseMatrix(scipy.sparse.csr_array(ARRAY), True),
        "reordered": reordered.ReorderedMatrix(tree, ordering, ordering),
    }


def samples():
    tree = hodlr.HODLRMatrix.from_dense(ARRAY, partition=[1, 2, 3])
    exchange = hodlr.HODLRMatrix.from_dense(np.eye(6)[::-1], leaf_size=2)
    matrices = {
        "dense": hodlr.DenseMatrix(ARRAY),
        "banded": hodlr.BandedMatrix.from_dense(ARRAY * 1j),
        "hodlr": tree,
        "low-rank": hodlr.LowRank(ARRAY[:, :2], ARRAY[:, 2:4]),
        **_private_matrices(tree),
    }
    return {
        "matrices": matrices,
        "backends": {name: matrix.backend for name, matrix in matrices.items()},
        "factors": {
            "lu": tree.lu(),
            "cholesky": tree.cholesky(),
            "qr": tree.qr(),
            "negated": (-tree).factorize(),
            "dense": exchange.factorize(),
            "reordered": matrices["reordered"].factorize(),
        },
        "values": {
            "block": next(tree.blocks()),
            "prediction": hodlr.theory.Prediction(*range(len(hodlr.theory.Prediction._fields))),
            "constructor": hodlr.HODLRMatrix.from_dense,
            "configured": hodlr.Sign(maxiter=7),
            **{name: getattr(hodlr, name)() for name in METHODS},
        },
        "names": {name: value for name in hodlr.__all__ if callable(value := getattr(hodlr, name))},
        "errors": {name: getattr(hodlr, name)("why") for name in ERRORS},
        "info": hodlr.solve_lyapunov([[1.0]], [[4.0]], full_output=True)[1],
        "problem": hodlr.gallery.laplace(4),
    }


if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as archive:
        for protocol in PROTOCOLS:
            archive.writestr(f"{protocol}.pickle", pickle.dumps(samples(), protocol))
