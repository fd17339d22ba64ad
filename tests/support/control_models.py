"""Standard models ``E x' = A x + B u``, each as ``(a, b, e)``."""

import numpy as np
import scipy.sparse
import scipy.spatial


def _tridiagonal(n, below, on, above):
    return scipy.sparse.diags_array([below, on, above], offsets=[-1, 0, 1], shape=(n, n))


def penzl(n=20006):
    """Three lightly damped oscillators beside a long stretch of real eigenvalues."""
    blocks = [scipy.sparse.csr_array([[-1.0, w], [-w, -1.0]]) for w in (100, 200, 400)]
    a = scipy.sparse.block_diag([*blocks, scipy.sparse.diags_array(-np.arange(1.0, n - 5))])
    return scipy.sparse.csr_array(a), np.r_[np.full(6, 10.0), np.ones(n - 6)][:, None], None


def masses(count=10000, damping=0.1):
    """A chain of masses on springs, of which the first is pushed."""
    identity, stiffness = scipy.sparse.eye_array(count), _tridiagonal(count, -1.0, 2.5, -1.0)
    a = scipy.sparse.block_array([[None, identity], [-stiffness, -damping * identity]])
    return scipy.sparse.csr_array(a), np.eye(2 * count, 1, -count), None


def heat(n=5177, inputs=7):
    """Linear finite elements on an unstructured mesh of a square that cools at its edge."""
    rng, side = np.random.default_rng(0), int(np.ceil(np.sqrt(n)))
    grid = np.indices((side + 2, side + 2)).reshape(2, -1).T.astype(float)
    is_inner = ((grid > 0) & (grid <= side)).all(axis=1)
    inner = rng.permutation(grid[is_inner])[:n] + rng.uniform(-0.35, 0.35, (n, 2))
    points = np.vstack([inner, grid[~is_inner]]) / (side + 1)
    triangles = scipy.spatial.Delaunay(points).simplices
    edges = points[np.roll(triangles, 1, axis=1)] - points[np.roll(triangles, -1, axis=1)]
    areas = abs(np.linalg.det(edges[:, :2]))[:, None, None] / 2
    where = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    stiffness, e = (
        scipy.sparse.coo_array((local.ravel(), where)).tocsr()[:n, :n]
        for local in (edges @ edges.transpose(0, 2, 1) / (4 * areas), areas * (1 + np.eye(3)) / 12)
    )
    distances = scipy.spatial.distance.cdist(points[:n], rng.uniform(0.1, 0.9, (inputs, 2)))
    return -stiffness, e @ (distances < 0.15).astype(float), e


def convection(side=150, velocity=100.0):
    """Convection and diffusion on a square grid, with two inputs."""
    h = 1 / (side + 1)
    line = _tridiagonal(
        side, 1 / h**2 + velocity / (2 * h), -2 / h**2, 1 / h**2 - velocity / (2 * h)
    )
    b = np.random.default_rng(0).standard_normal((side**2, 2))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line)), b, None


def sampled(model, step):
    """The model in discrete time, ``E x⁺ = A x + B u``, by the trapezoidal rule."""
    a, b, e = model
    e = scipy.sparse.eye_array(a.shape[0], format="csr") if e is None else e
    return e + step / 2 * a, step * b, e - step / 2 * a
