# ADI on banded coefficients. With rⱼ(z) = 1/(z + pⱼ) · Πᵢ₌₁ʲ⁻¹ (z − pᵢ)/(z + pᵢ),
#
#     X ≈ Σⱼ 2pⱼ rⱼ(A) C rⱼ(B).
#
# Vectors are kept as the rows of a wide matrix, and solves act on it from the right.

from libc.math cimport frexp, log2


cdef extern from "kernels/sweeps.h" namespace "hodlr" nogil:
    enum:
        SHIFT_GROUP

    cdef cppclass Coefficient:
        Mat band, adjoint, real_part

    cdef cppclass Operator:
        Coefficient a, b
        vector[double] bounds, radii
        vector[Mat] shifts
        double tol, negligible

    cdef cppclass Range:
        Span indices
        int level

    cdef cppclass Side:
        Mat band, stack, last, probes, images

    int factor_shifted(Mat band, const double* shifts, Mat factors)
    void sweep(Mat factors, Mat rhs, Mat work, double gain, Mat base, double keep, Mat out)


cdef inline Mat band_part(Mat band, Span indices) noexcept nogil:
    return band.col_range(indices.start, indices.stop)


cdef Mat _group_factors(Mat band, Mat shifts, int first) noexcept nogil:
    """Factor `band` with the SHIFT_GROUP shifts from `first` on."""
    cdef double group[SHIFT_GROUP]
    cdef Mat factors = uninitialized(band.rows, <int64_t>SHIFT_GROUP * band.cols, band.is_complex)
    checkpoint()
    for g in range(SHIFT_GROUP):
        group[g] = shifts.data[min(first + g, shifts.rows - 1)]
    if factor_shifted(band, group, factors) < SHIFT_GROUP:
        fail(SINGULAR, "", 0)
    return factors


cdef inline Mat _member(Mat factors, int j) noexcept nogil:
    cdef int size = factors.cols // SHIFT_GROUP
    return factors.col_range(j % SHIFT_GROUP * size, (j % SHIFT_GROUP + 1) * size)


cdef void _next_power(Mat factors, Mat shifts, int j, Mat previous, Mat out) noexcept nogil:
    """out ← w rⱼ(M), from w rⱼ₋₁(M), or from w itself for the first shift."""
    if j == 0:
        sweep(_member(factors, j), previous, out, 1, previous, 0, out)
    else:
        gain = -shifts.data[j - 1] - shifts.data[j]
        sweep(_member(factors, j), previous, out, gain, previous, 1, out)


cdef void stacked_powers(Mat band, Mat shifts, int first, Mat previous, Mat stack) noexcept nogil:
    """Fill `stack` with w rⱼ(M) for a group of shifts."""
    cdef Mat factors = _group_factors(band, shifts, first), out
    cdef int count = previous.rows
    for g in range(stack.rows // count):
        out = stack.row_range(g * count, (g + 1) * count)
        _next_power(factors, shifts, first + g, previous, out)
        previous = out


cdef Mat all_powers(Mat band, Mat shifts, Mat start) noexcept nogil:
    """Return the columns (w rⱼ(M))ᴴ for all shifts, side by side."""
    cdef int count = start.rows
    cdef Mat columns = uninitialized(start.cols, <int64_t>count * shifts.rows, start.is_complex)
    cdef Mat factors, out = uninitialized(count, start.cols, start.is_complex)
    for j in range(shifts.rows):
        if j % SHIFT_GROUP == 0:
            factors = _group_factors(band, shifts, j)
        _next_power(factors, shifts, j, start, out)
        assign_adjoint(columns.col_range(j * count, (j + 1) * count), out)
        start, out = out, start
    return columns


cdef Mat sum_of_powers(Mat band, Mat shifts, Strip columns) noexcept nogil:
    """Return Σⱼ 2pⱼ Yⱼᴴ rⱼ(M) by Horner's rule, for the Yⱼ side by side in `columns`."""
    cdef int count = columns.m.cols // shifts.rows
    cdef Mat factors, total = zeros(count, band.cols, columns.m.is_complex)
    cdef Mat rhs = uninitialized(count, band.cols, total.is_complex)
    cdef Span given = columns.span()
    for j in range(shifts.rows - 1, -1, -1):
        if j == shifts.rows - 1 or j % SHIFT_GROUP == SHIFT_GROUP - 1:
            factors = _group_factors(band, shifts, j - j % SHIFT_GROUP)
        if given.size() < rhs.cols:
            memset(rhs.data, 0, rhs.buffer_size())
        assign_adjoint(band_part(rhs, given), columns.m.col_range(j * count, (j + 1) * count))
        add_to(rhs, -1, total)
        sweep(_member(factors, j), rhs, rhs, 2 * shifts.data[j], total, 1, total)
    return total


cdef Mat _padded(int rows, int cols, bint is_complex) noexcept nogil:
    """Return a matrix whose columns are aligned, and do not share their cache sets."""
    return uninitialized((rows + 7) // 16 * 16 + 8, cols, is_complex).row_range(0, rows)


cdef void _adjoint_plus(Mat target, Mat m, Mat addend) noexcept nogil:
    if m.is_complex:
        assign_adjoint(target, m)
        add_to(target, 1, addend)
    else:
        transpose_real(target, m, addend)


cdef Mat dense_adi(Mat a_adjoint, Mat b, Mat shifts, Mat c) noexcept nogil:
    """Solve a leaf by Peaceman and Rachford's steps, with no product by A or B.

    If the last solve was X (B + p) = F, the next is (A + q) X' = C − F + (p + q) X.
    """
    cdef Mat a_factors, b_factors, x
    cdef Mat c_adjoint = _padded(c.cols, c.rows, c.is_complex)
    cdef Mat f_adjoint = _padded(c.cols, c.rows, c.is_complex)
    cdef Mat g_adjoint = _padded(c.cols, c.rows, c.is_complex)
    cdef Mat f = _padded(c.rows, c.cols, c.is_complex), g = _padded(c.rows, c.cols, c.is_complex)
    cdef double* p = shifts.data
    assign_adjoint(c_adjoint, c)
    assign(f_adjoint, c_adjoint)
    for j in range(shifts.rows):
        if j % SHIFT_GROUP == 0:
            a_factors = b_factors = _group_factors(a_adjoint, shifts, j)
            if b.data != a_adjoint.data or b.cols != a_adjoint.cols:
                b_factors = _group_factors(b, shifts, j)
        sweep(_member(a_factors, j), f_adjoint, g_adjoint, 2 * p[j], f_adjoint, -1, g_adjoint)
        _adjoint_plus(f, g_adjoint, c)
        if j + 1 < shifts.rows:
            sweep(_member(b_factors, j), f, g, p[j] + p[j + 1], f, -1, g)
            _adjoint_plus(f_adjoint, g, c_adjoint)
    x = uninitialized(c.rows, c.cols, c.is_complex)
    sweep(_member(b_factors, shifts.rows - 1), f, x, 1, f, 0, x)
    return x


cdef Mat _weighted(Mat m, Mat shifts, int first, int count) noexcept nogil:
    """Scale the rows of each shift by 2p, in place."""
    cdef int width = m.width()
    for k in range(m.cols):
        for i in range(m.rows * width):
            m.at(0, k)[i] *= 2 * shifts.data[first + i // (count * width)]
    return m


cdef Mat _advance_side(Side side, Mat shifts, int first, int count) noexcept nogil:
    """Take one side through a group of shifts, and return its weighted sketch."""
    cdef Mat stack = side.stack.row_range(0, count * min(SHIFT_GROUP, shifts.rows - first))
    stacked_powers(side.band, shifts, first, side.last, stack)
    return _weighted(mul(stack, side.probes), shifts, first, count)


cdef int _add_image(Side side, Mat sketch) noexcept nogil:
    gemm(1, side.stack.row_range(0, sketch.rows), c'C', sketch, c'N', 1, side.images)
    return 0


cdef Side _new_side(Mat band, Mat start, int columns, double seed) noexcept nogil:
    cdef Side side
    side.band, side.last = band, start
    side.stack = uninitialized(<int64_t>SHIFT_GROUP * start.rows, start.cols, start.is_complex)
    side.probes = random_block(start.cols, columns, start.is_complex, seed)
    side.images = zeros(start.cols, columns, start.is_complex)
    return side


cdef Outer low_rank_adi(
    Mat a_adjoint, Mat b, Mat shifts, Mat u_adjoint, Mat v_adjoint, int likely_rank,
    Accuracy accuracy,
) noexcept nogil:
    """Solve A X + X B = U Vᴴ.

    The sum is never stored. One pass sketches it from both sides, a group of shifts at a
    time, and the sketches give X (the generalized Nyström approximation).
    """
    cdef int count = u_adjoint.rows, columns = likely_rank + SPARE_COLUMNS, first
    cdef int bound = min(<int64_t>count * shifts.rows, min(u_adjoint.cols, v_adjoint.cols))
    cdef double flops, seed = norm(u_adjoint) * norm(v_adjoint)
    cdef Side left, right
    cdef Task[Mat] other_sketch
    cdef Task[int] other_image
    cdef Mat sketch, basis, right_sketch
    while True:
        columns = (min(columns, bound + SPARE_COLUMNS) + 3) // 4 * 4
        flops = 0.5 * SHIFT_GROUP * count * columns * b.cols
        left = _new_side(a_adjoint, u_adjoint, columns, seed)
        right = _new_side(b, v_adjoint, columns, -seed)
        for group in range((shifts.rows + SHIFT_GROUP - 1) // SHIFT_GROUP):
            first = group * SHIFT_GROUP
            other_sketch.start(flops, _advance_side, right, shifts, first, count)
            sketch = _advance_side(left, shifts, first, count)
            right_sketch = other_sketch.get()
            left.last = left.stack.row_range(sketch.rows - count, sketch.rows)
            right.last = right.stack.row_range(sketch.rows - count, sketch.rows)
            other_image.start(flops, _add_image, right, sketch)
            _add_image(left, right_sketch)
            other_image.get()
        left.stack = left.last = right.stack = right.last = right.probes = nothing()
        basis = range_basis(left.images, accuracy.tol, 0, True)
        if min(basis.cols, bound) + SPARE_COLUMNS - 1 <= columns:
            break
        columns += max(8, columns // 3)
    if basis.cols == 0:
        return no_block()
    # X ≈ Q Wᴴ and Xᴴ Ψ is known, so W (Qᴴ Ψ) ≈ Xᴴ Ψ.
    sketch = gels(inner(left.probes, basis), identity(columns, basis.is_complex))
    return outer(strip(basis, 0), strip(product(right.images, c'N', sketch, c'C'), 0))


cdef Span spread(Strip x, double radius, double negligible) noexcept nogil:
    """Return the rows that a solve can fill from `x`, if it decays to `negligible` in `radius`."""
    cdef Mat sizes = zeros(x.m.rows, 1, False)
    cdef double size, rows_for_a_halving = -radius / log2(negligible)
    cdef int exponent, reach, width = x.m.width()
    cdef double* column
    cdef Span hull
    for k in range(x.m.cols):
        size, column = column_norm(x.m, k), x.m.at(0, k)
        size = 1 / size if size > 0 else 0
        for part in range(width):
            for i in range(x.m.rows):
                sizes.data[i] = max(sizes.data[i], fabs(column[i * width + part]) * size)
    for i in range(x.m.rows):
        frexp(sizes.data[i], &exponent)
        reach = max(0, <int>(radius + rows_for_a_halving * min(exponent, 0)))
        hull = hull.hull(span(i - reach, i + 1 + reach) if sizes.data[i] > 0 else span(i, i + 1))
    return hull.moved(x.start)
