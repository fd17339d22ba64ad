# Where the solves with a well-conditioned band are not negligible.

from libc.math cimport frexp, log2


cdef Span _spread(Mat sizes, int start, double radius, double negligible) noexcept nogil:
    """Return the indices that a solve can fill, if it decays to `negligible` within `radius`.

    `sizes` holds the squared size of the right-hand side at the indices from `start` on.
    """
    cdef double largest = 0, rows_for_a_halving = -0.5 * radius / log2(negligible)
    cdef int exponent, reach
    cdef Span hull
    for i in range(sizes.rows):
        largest = max(largest, sizes.data[i])
    for i in range(sizes.rows):
        if sizes.data[i] > 0:
            frexp(sizes.data[i] / largest, &exponent)
            reach = max(0, <int>(radius + rows_for_a_halving * min(exponent, 0)))
            hull = hull.hull(span(i - reach, i + 1 + reach))
    return hull.hull(span(0, sizes.rows)).moved(start)


cdef Span filled(Operator* op, Level* level, Strip x, int size) noexcept nogil:
    """Return the rows, out of `size`, on which a solve with the columns `x` matters."""
    cdef Span whole = span(0, size)
    if level.radius >= size or x.m.rows == size:
        return whole
    cdef Mat sizes = zeros(x.m.rows, 1, False)
    cdef double scale, entry
    for k in range(x.m.cols):
        scale = column_norm(x.m, k)
        scale = 1 / scale if scale > 0 else 0
        for i in range(x.m.rows):
            for part in range(x.m.width()):
                entry = scale * x.m.at(i, k)[part]
                sizes.data[i] += entry * entry
    return _spread(sizes, x.start, level.radius, op.negligible).meet(whole)


cdef Span filled_by_product(
    Operator* op, Level* level, Tree c, Terms& carried, Mat z, int start
) noexcept nogil:
    """Likewise for the rows z (c + carried), judged from a random combination of them."""
    cdef int size = c.cols().size
    if level.radius >= size or z.cols == c.rows().size:
        return span(0, size)
    cdef Strip x = strip(adjoint(mul(random_block(2, z.rows, z.is_complex, start), z)), start)
    x = apply_with_terms(c.adjoint(), adjoint_terms(carried), x)
    return x.span() if x.m.empty() else filled(op, level, x, size)
