import numpy as np
import pytest

import hodlr
from hodlr._reproduce import paper
from hodlr._reproduce.catalog import EXPERIMENTS
from hodlr._reproduce.counting import hodlr_kb, sparse_kb
from hodlr._reproduce.solves import paper_residual


def rows(name, n):
    return [row for step in EXPERIMENTS[name].steps(n) for row in step.run()]


def test_counting():
    ones = hodlr.HODLRMatrix.from_dense(np.ones((32, 32)), leaf_size=8)
    assert 1024 * hodlr_kb(ones) == 8 * (4 * 64 + 2 * 2 * 32)
    band = hodlr.BandedMatrix.from_dense(np.eye(9) + np.eye(9, k=2) + np.eye(9, k=-2))
    assert 1024 * sparse_kb(band) == 16 * (9 + 2 * 7)


@pytest.mark.parametrize(
    "n", [768, *(pytest.param(n, marks=pytest.mark.large) for n in paper.HEAT_SIZES[1:])]
)
def test_memory_is_near_the_papers_at_equal_error(n):
    (row,) = rows("memory", n)
    assert row["hodlr_kb"] == pytest.approx(paper.HODLR_KB[n], rel=0.25)
    for key in ("hodlr_error", "stored_hodlr_error", "sparse_error"):
        assert 1e-12 < row[key] <= 1e-10


def test_only_hodlr_truncation_serves_the_ill_conditioned_case():
    last = {row["case"]: row for row in rows("memory-accuracy", 200)}
    assert last["well conditioned"]["sparse_error"] < 1e-10
    assert last["ill conditioned"]["sparse_error"] > 1e-2
    assert max(row["hodlr_error"] for row in last.values()) < 1e-12


def test_decay_agrees_with_the_paper():
    series = {}
    for row in rows("decay", 300):
        series.setdefault((row["figure"][:6], row["series"]), []).append(row["y"])
    rank = {key: sum(y > 1e-14 for y in values) for key, values in series.items()}
    assert rank["log ke", "C"] <= 20 and rank["log ke", "X"] <= 30
    assert rank["test 4", "singular values, diagonal C"] < 40
    assert rank["test 2", "singular values, diagonal C"] > 100
    assert (np.array(series["the bo", "X"]) <= np.array(series["the bo", "bound"]) + 1e-14).all()


def test_the_papers_residual():
    problem = hodlr.gallery.integro_differential(8)
    a, c, m = (matrix.toarray() for matrix in (problem.a, problem.c, *problem.terms))
    x, norm = np.random.default_rng(0).random((8, 8)), np.linalg.norm
    expected = norm(a @ x + x @ a + m @ x @ m.T - c) / ((4 * norm(a) - norm(m) ** 2) * norm(x))
    assert paper_residual(problem, hodlr.DenseMatrix(x)) == pytest.approx(expected)


def test_full_plans_reach_the_papers_sizes():
    assert EXPERIMENTS["memory"].plan(full=True)[-1].label == "n = 196608"
    assert EXPERIMENTS["laplace"].plan(full=True)[-1].label == "auto, n = 131072"
