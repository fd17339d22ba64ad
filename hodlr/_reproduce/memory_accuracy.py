"""Error against memory, when one solution is truncated to a band or to HODLR."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import hodlr
from hodlr._reproduce.counting import KB, SPARSE_ENTRY_BYTES, hodlr_kb
from hodlr._reproduce.experiment import Experiment, Step
from hodlr._reproduce.figures import draw_series, finish, new_figure
from hodlr._reproduce.tables import Column, Row, Table

_DIAGONALS = {"well conditioned": 2.2, "ill conditioned": 2.0}
_LEAF_SIZE = 50


def _measure(case: str, n: int) -> list[Row]:
    a = scipy.sparse.diags_array([-1, _DIAGONALS[case], -1.0], offsets=[-1, 0, 1], shape=(n, n))
    c = np.diag(np.random.default_rng(0).random(n))
    solution = hodlr.solve_lyapunov(a, c, backend="dense", method="direct")
    x, norm = solution.toarray(), solution.norm(2)
    distances = abs(np.arange(n)[:, None] - np.arange(n))
    rows = []
    # Beyond 1e-12 the blocks would keep the rounding errors of the dense solution.
    for k in range(1, 13):
        outside = distances > 5 * k
        compressed = hodlr.HODLRMatrix.from_dense(x, tol=10.0**-k, leaf_size=_LEAF_SIZE)
        rows.append(
            {
                "case": case,
                "n": n,
                "bandwidth": 5 * k,
                "sparse_kb": SPARSE_ENTRY_BYTES * int(n * n - outside.sum()) / KB,
                "sparse_error": hodlr.DenseMatrix(x * outside).norm(2) / norm,
                "tol": 10.0**-k,
                "rank": compressed.rank,
                "hodlr_kb": hodlr_kb(compressed),
                "hodlr_error": hodlr.DenseMatrix(compressed.toarray() - x).norm(2) / norm,
            }
        )
    return rows


_COLUMNS = [
    Column("case", "case"),
    Column("n", "n", "d"),
    Column("bandwidth", "sparse\nbandwidth", "d"),
    Column("sparse_kb", "sparse\nKB", ".0f"),
    Column("sparse_error", "sparse\nerror", ".1e"),
    Column("tol", "HODLR\ntol", ".0e"),
    Column("rank", "HODLR\nrank", "d"),
    Column("hodlr_kb", "HODLR\nKB", ".0f"),
    Column("hodlr_error", "HODLR\nerror", ".1e"),
]


def _draw(rows: list[Row]) -> Any:
    figure = new_figure(10, 4.2)
    for ax, case in zip(figure.subplots(1, 2, sharey=True), _DIAGONALS, strict=True):
        chosen = [row for row in rows if row["case"] == case]
        draw_series(ax, chosen, "sparse_kb", "sparse_error", "sparse band", color="C1")
        draw_series(ax, chosen, "hodlr_kb", "hodlr_error", "HODLR", color="C0")
        title = f"{case}: A = tridiag(−1, {_DIAGONALS[case]:g}, −1), n = {rows[0]['n']}"
        finish(ax, "memory (KB)", "relative error in the 2-norm", title, log="y")
    return figure


MEMORY_ACCURACY = Experiment(
    name="memory-accuracy",
    title="error against memory, for band and HODLR truncation",
    description=(
        "A dense solution for a random diagonal C keeps 5k diagonals on each side, or its "
        "off-diagonal blocks are truncated at 10⁻ᵏ with leaf size 50, for k = 1 to 12. "
        "Memory is counted the "
        "paper's way. The paper does not name its well-conditioned A, and prints no numbers; it "
        "finds the formats comparable there, and the band useless for the ill-conditioned A."
    ),
    sizes=[2048],
    default_size=2048,
    steps=lambda n: [Step(case, partial(_measure, case, n)) for case in _DIAGONALS],
    tables=lambda rows: [Table(_COLUMNS, rows)],
    draw=_draw,
)
