# The divide and conquer kernel as a Python function.


cdef Coefficient _coefficient(bands, int size, bint is_complex) except *:
    cdef Coefficient result
    for band in bands:
        _require(band.shape == (len(bands[0]), size) and len(band) % 2 == 1 and len(band) > 1)
        _require(is_complex or not np.iscomplexobj(band))
    result.band, result.adjoint = borrowed(bands[0]), borrowed(bands[1])
    result.real_part = borrowed(bands[2])
    return result


def solve_banded_equation(
    a, b, Node c not None, levels, bint hermitian, double tol, double negligible, report
):
    """Solve A X + X B = C.

    `a` and `b` hold the bands of a coefficient, its adjoint and its Hermitian part. Each of
    `levels` is a lower bound on the spectra, the distance in which solves then decay to
    `negligible`, and the shifts. The first bound holds for the whole of A and B.
    """
    cdef Operator op
    cdef Range rows, cols
    cdef Terms no_terms
    cdef Limits bounds = limits(_is_moderate(levels[0][0]) and _is_moderate(frobenius_norm(c)))
    _require(len(levels) > 0 and min(c.shape) > 0 and (c.hermitian or not hermitian))
    op.a = _coefficient(a, c.shape[0], c.is_complex)
    op.b = _coefficient(b, c.shape[1], c.is_complex)
    op.tol, op.negligible = tol, negligible
    kept = [as_operand(shifts[:, None], False) for _, _, shifts in levels]
    for (bound, radius, _), shifts in zip(levels, kept):
        _require(len(shifts) > 0)
        op.bounds.push_back_with_gil(bound)
        op.radii.push_back_with_gil(radius)
        op.shifts.push_back_with_gil(borrowed(shifts))
    rows.indices, rows.level = span(0, c.shape[0]), 0
    cols.indices, cols.level = span(0, c.shape[1]), 0
    bounds.report = <PyObject*>report
    with blas_threads(1):
        return wrap(run_tree(bounds, divide, &op, c.tree, no_terms, rows, cols, hermitian, 0))
