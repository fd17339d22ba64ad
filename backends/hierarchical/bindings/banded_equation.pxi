# The divide and conquer kernel as a Python function.


cdef Coefficient _coefficient(bands, int size, bint is_complex) except *:
    cdef Coefficient result
    for band in bands:
        _require(band.shape == (len(bands[0]), size) and len(band) % 2 == 1 and len(band) > 1)
        _require(is_complex == np.iscomplexobj(band))
    result.band, result.adjoint = borrowed(bands[0]), borrowed(bands[1])
    result.real_part = borrowed(bands[2])
    return result


cdef Level _new_level(Mat leaf_shifts, Mat groups, bint is_complex) noexcept nogil:
    cdef Level level
    level.leaf_shifts = copied(leaf_shifts)
    for g in range(groups.cols):
        level.groups.push_back(shift_group(groups.at(0, g), is_complex))
    return level


cdef extern from "kernels/equation.h":
    Level run_level "hodlr::guarded"(Limits limits, ...) except +raise_failure


cdef Level _level(double bound, double radius, leaf_shifts, groups, bint is_complex) except *:
    leaf_shifts, groups = as_operand(leaf_shifts[:, None], False), as_operand(groups.T, False)
    _require(leaf_shifts.size > 0 and groups.size > 0 and len(groups) == GROUP)
    cdef Level level = run_level(
        limits(), _new_level, borrowed(leaf_shifts), borrowed(groups), is_complex
    )
    level.bound, level.radius = bound, radius
    return level


def solve_banded_equation(
    a, b, Node c not None, levels, bint hermitian, bint tears, double tol, double negligible,
    report,
):
    """Solve A X + X B = C.

    `a` and `b` hold the bands of a coefficient, its adjoint and its Hermitian part. Each of
    `levels` is a lower bound on the spectra, the distance in which solves then decay to
    `negligible`, the shifts for a leaf, and those for other blocks with a group in each row.
    The first bound holds for the whole of A and B. Only Hermitian tridiagonal ones can be torn.
    """
    cdef Operator op
    cdef Limits bounds = limits(_is_moderate(levels[0][0]) and _is_moderate(frobenius_norm(c)))
    _require(len(levels) > 0 and min(c.shape) > 0 and (c.hermitian or not hermitian))
    if tears:
        _require(len(a[0]) == len(b[0]) == 3)
        is_shared = a[0] is b[0] and c.rows.same(c.cols)
        a = [a[0].copy("F")] * 3
        b = a if is_shared else [b[0].copy("F")] * 3
    op.a = _coefficient(a, c.shape[0], c.is_complex)
    op.b = _coefficient(b, c.shape[1], c.is_complex)
    op.tol, op.negligible, op.tears = tol, negligible, tears
    for bound, radius, leaf_shifts, groups in levels:
        op.levels.push_back_with_gil(_level(bound, radius, leaf_shifts, groups, c.is_complex))
    bounds.report = <PyObject*>report
    with blas_threads(1):
        return wrap(run_tree(bounds, divide, &op, c.tree, hermitian))
