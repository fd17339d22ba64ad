# Factorizations as Python objects.


@cython.auto_pickle(False)
cdef class Triangle:
    """A lower triangular tree, whose leaves may carry row swaps."""

    cdef Tree tree

    def __init__(self):
        raise TypeError("Triangles come from factorizations.")

    def solve(self, b, bint adjoint):
        x = np.array(b, np.complex128 if self.tree.is_complex() else np.float64, order="F")
        _require(len(x) == self.tree.rows().size)
        with blas_threads(1):
            run(limits(), backward if adjoint else forward, self.tree, borrowed(x))
        return x

    def solve_node(self, Node b not None, bint adjoint, double tol):
        cdef Terms no_terms
        cdef bint flush = has_moderate_scale(self.tree) and has_moderate_scale(b.tree)
        _require(b.tree.rows().same(self.tree.rows()) and b.is_complex == self.tree.is_complex())
        with blas_threads(1):
            return wrap(run_tree(
                limits(flush), solve_tree, self.tree, adjoint, b.tree, no_terms, accuracy(tol)
            ))

    def inverse(self):
        with blas_threads(1):
            return wrap(run_tree(limits(has_moderate_scale(self.tree)), invert_lower, self.tree))

    def node(self, bint swapped):
        """Return the matrix with its row swaps, or the bare triangle."""
        return wrap(run_tree(limits(), without_pivots, self.tree) if swapped else self.tree)

    def swaps(self):
        return run(limits(), swap_count, self.tree)


cdef Triangle wrap_triangle(Tree tree):
    cdef Triangle triangle = Triangle.__new__(Triangle)
    triangle.tree = tree
    return triangle


def triangular_factors(Node node not None, bint cholesky, double tol):
    """Return L and R with node = L Rᴴ."""
    cdef Terms no_terms
    cdef Triangles factors
    _require(node.tree.rows().same(node.tree.cols()) and node.shape[0] > 0)
    with blas_threads(1):
        factors = run_triangles(
            limits(has_moderate_scale(node.tree)), factor, node.tree, no_terms, cholesky,
            accuracy(tol),
        )
    return wrap_triangle(factors.left), wrap_triangle(factors.right)


def householder_factors(Node node not None, double tol):
    """Return Y, T and Rᴴ with node = (I − Y T Yᴴ) R."""
    cdef Reflections factors
    _require(node.tree.rows().same(node.tree.cols()) and node.shape[0] > 0)
    no_rows = new_array(node.shape[0], 0, node.is_complex)
    with blas_threads(1):
        factors = run_reflections(limits(), reflect, node.tree, borrowed(no_rows), accuracy(tol))
    return wrap(factors.y), wrap(factors.t), wrap_triangle(factors.r_adjoint)
