"""pyMOR's equations and reductors on our solvers, against its own."""

import pickle
import subprocess
import sys

import control_models as models
import numpy as np
import pytest
import scipy.sparse
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LowRankOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors.bt import BRBTReductor, BTReductor, LQGBTReductor
from pymor.solvers.matrix_equations import equations
from references import relative_error

import hodlr
import hodlr.pymor

set_log_levels({"pymor": "ERROR"})
OURS = hodlr.pymor.solvers()
N = 12
both_masses = pytest.mark.parametrize("has_mass", [False, True])
both_ways = pytest.mark.parametrize("trans", [False, True])


def system(has_mass, n=N, seed=0):
    rng = np.random.default_rng(seed)
    a, e = rng.standard_normal((2, n, n)) / n
    b, c = rng.standard_normal((n, 2)) / 10, rng.standard_normal((3, n)) / 10
    return a - np.eye(n) / 2, np.eye(n) + e / 4 if has_mass else None, b, c


def assert_agree(equation, kind):
    exact = equation.solve()
    assert relative_error(equation.solve(getattr(OURS, kind)), exact) < 1e-10
    z = equation.solve_lr(getattr(OURS, f"{kind}_lr")).to_numpy()
    assert relative_error(z @ z.T, exact) < 1e-10


@both_masses
@both_ways
@pytest.mark.parametrize("cont_time", [False, True])
def test_lyapunov(has_mass, trans, cont_time):
    a, e, b, c = system(has_mass)
    make = equations.LyapunovEquation.from_matrices
    assert_agree(
        make(scipy.sparse.csc_array(a), e, c if trans else b, trans, cont_time), "lyapunov"
    )


@both_masses
@both_ways
@pytest.mark.parametrize("has_weights", [False, True])
@pytest.mark.parametrize("kind", ["riccati", "positive_riccati"])
def test_riccati(has_mass, trans, has_weights, kind):
    a, e, b, c = system(has_mass)
    count = 2 if trans else 3
    r, s = np.eye(count) + 0.2, (c[:2].T if trans else np.vstack([b.T, b.T[:1]])) / 10
    make = equations.RiccatiEquation if kind == "riccati" else equations.PositiveRiccatiEquation
    assert_agree(make.from_matrices(a, e, b, c, *[r, s] * has_weights, trans=trans), kind)


@both_masses
def test_sylvester(has_mass):
    (a, e, b, c), (ar, er, br, cr) = system(has_mass), system(has_mass, 4, seed=1)
    make = equations.SylvesterEquation.from_matrices
    theirs = make(a, ar, e, er, b, br, c, cr).solve()
    ours = make(a, ar, e, er, b, br, c, cr).solve(OURS.sylvester)
    alone = [
        make(a, ar, e, er, **own).solve(OURS.sylvester)
        for own in ({"B": b, "Br": br}, {"C": c, "Cr": cr})
    ]
    for x, exact in zip([*ours, *alone], 2 * theirs, strict=True):
        assert relative_error(x.to_numpy(), exact.to_numpy()) < 1e-10


@pytest.mark.parametrize(
    ("reductor", "n"),
    [(BTReductor, 1100), (LQGBTReductor, 1100), (BRBTReductor, 90), (BTReductor, 90)],
)
def test_reductors_give_the_same_transfer_functions(reductor, n):
    a, b, e = models.heat(n, 2)
    responses = []
    for solvers in (None, OURS):
        model = LTIModel.from_matrices(
            a.tocsc(), b, b.T, E=e.tocsc(), matrix_equation_solvers=solvers
        )
        responses.append(
            reductor(model).reduce(6).transfer_function.freq_resp(np.logspace(0, 4, 9))
        )
    assert relative_error(*responses) < 1e-7


@pytest.mark.parametrize("is_assembled", [False, True])
def test_a_feedback_term_stays_thin(is_assembled):
    a, b, _ = models.penzl(3006)
    space = NumpyMatrixOperator(a).source
    loop = NumpyMatrixOperator(a.tocsc()) - LowRankOperator(
        space.from_numpy(b), np.eye(1) / 1e4, space.from_numpy(b)
    )
    loop = loop.assemble() if is_assembled else loop
    assert hodlr.pymor._matrix(loop).nbytes < 1e6
    equation = equations.LyapunovEquation(loop, None, space.from_numpy(b))
    ours, theirs = (equation.solve_lr(own).to_numpy() for own in (OURS.lyapunov_lr, None))
    exact = hodlr.LowRank(theirs, theirs)
    assert (hodlr.LowRank(ours, ours) - exact).norm() < 1e-8 * exact.norm()


def test_an_operator_without_a_matrix_goes_to_pymor(monkeypatch):
    class Opaque(Operator):
        linear = True

        def __init__(self, inner):
            self.inner, self.source, self.range = inner, inner.source, inner.range

        def apply(self, U, mu=None):
            return self.inner.apply(U)

    operator = Opaque(NumpyMatrixOperator(-np.eye(200)))
    equation = equations.LyapunovEquation(operator, None, operator.source.ones())
    monkeypatch.setattr(OURS.lyapunov_lr._default, "_solve", lambda self, given: given)
    assert equation.solve_lr(OURS.lyapunov_lr) is equation


def test_an_unstable_system_has_no_factor():
    equation = equations.LyapunovEquation.from_matrices(np.eye(3), None, np.ones((3, 1)))
    with pytest.raises(hodlr.NotApplicableError, match="not positive semidefinite"):
        equation.solve_lr(OURS.lyapunov_lr)


def test_keywords_are_checked_and_pickled():
    with pytest.raises(ValueError, match="tol"):
        hodlr.pymor.solvers(tol=-1)
    assert pickle.loads(pickle.dumps(hodlr.pymor.solvers(tol=1e-6))).riccati.keywords["tol"] == 1e-6


def test_importing_hodlr_leaves_pymor_alone(tmp_path):
    program = "import hodlr, sys; sys.exit('pymor' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == 0
