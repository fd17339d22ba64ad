# ADI on banded coefficients. With rⱼ(z) = 1/(z + pⱼ) · Πᵢ₌₁ʲ⁻¹ (z − pᵢ)/(z + pᵢ),
#
#     X ≈ Σⱼ 2pⱼ rⱼ(A) C rⱼ(B).
#
# The shifts come in groups whose members lie far apart. Partial fractions are then stable, and
# make the solves of a group independent. Vectors are rows, and solves act from the right.

from libc.math cimport frexp, log2


cdef extern from "kernels/equation.h" namespace "hodlr" nogil:
    enum:
        GROUP

    cdef cppclass Coefficient:
        Mat band, adjoint, real_part

    cdef cppclass ShiftGroup:
        double* shifts
        double* residues
        Mat powers, scaled

    cdef cppclass Level:
        double bound, radius
        Mat leaf_shifts
        vector[ShiftGroup] groups

    cdef cppclass Operator:
        Coefficient a, b
        vector[Level] levels
        double tol, negligible
        flag tears

    cdef cppclass Range:
        Span indices
        int level

    cdef cppclass Side:
        Mat band, residual, stack, work, probes, images

    cdef cppclass Leaf:
        Mat a_adjoint, b, shifts, c, c_adjoint, x_adjoint

    Mat new_stack(Mat band, int count)
    Mat new_work(Mat band)
    void solve_group(
        Mat band, const double* shifts, const double* residues, Mat vectors, Mat stack, Mat work,
        bint adds_stack,
    )
    int count_definite(Mat band, const double* shifts)
    void solve_leaf(Leaf leaf)


cdef inline Mat band_part(Mat band, Span indices) noexcept nogil:
    return band.col_range(indices.start, indices.stop)


cdef ShiftGroup shift_group(const double* p, bint is_complex) noexcept nogil:
    cdef ShiftGroup group
    cdef double term
    group.powers, group.scaled = zeros(GROUP, GROUP, is_complex), zeros(GROUP, GROUP, is_complex)
    for i in range(GROUP):
        term = 1
        for k in range(i):
            term *= (p[i] + p[k]) / (p[i] - p[k])
        for j in range(i, GROUP):
            group.powers.at(i, j)[0] = term * sqrt(2 * p[j])
            term *= -(p[i] + p[j]) / (p[j + 1] - p[i] if j + 1 < GROUP else 1)
        group.shifts[i], group.residues[i] = p[i], term
        for j in range(i, GROUP):
            group.scaled.at(i, j)[0] = group.powers.at(i, j)[0] / term
    return group


cdef void _mix(Mat stack, Mat first, Mat second) noexcept nogil:
    """Apply second · firstᴴ to the shifts of each vector; one product would lose digits."""
    cdef Mat flat = stack
    flat.rows, flat.ld, flat.cols = GROUP, GROUP, stack.rows // GROUP * stack.cols
    cdef Mat part, between = uninitialized(GROUP, min(flat.cols, 256), stack.is_complex)
    first = adjoint(first)
    for start in range(0, flat.cols, 256):
        part = flat.col_range(start, min(start + 256, flat.cols))
        gemm(1, first, c'N', part, c'N', 0, between.col_range(0, part.cols))
        gemm(1, second, c'N', between.col_range(0, part.cols), c'N', 0, part)


cdef vector[Mat] left_powers(Mat band, Level* level, Mat vectors) noexcept nogil:
    """Return, for each group, the left half of the sum for w X, ready to be multiplied by C."""
    cdef vector[Mat] stacks
    cdef ShiftGroup* group
    cdef Mat work = new_work(band)
    for g in range(level.groups.size()):
        group = &level.groups[g]
        stacks.push_back(new_stack(band, vectors.rows))
        solve_group(band, group.shifts, group.residues, vectors, stacks[g], work, False)
        _mix(stacks[g], group.scaled, group.powers)
    return stacks


cdef Mat _advance_side(Side side, ShiftGroup* group) noexcept nogil:
    """Take one side through a group of shifts, and return what the other side needs of it."""
    solve_group(
        side.band, group.shifts, group.residues, side.residual, side.stack, side.work, False
    )
    cdef Mat sketch = product(side.stack, c'N', side.probes, c'C')
    _mix(sketch, group.scaled, group.scaled)
    return adjoint(sketch)


cdef int _add_image(Side side, Mat sketch) noexcept nogil:
    gemm(1, sketch, c'N', side.stack, c'N', 1, side.images)
    return 0


cdef Side _new_side(Mat band, Mat start, int columns, double seed) noexcept nogil:
    cdef Side side
    side.band, side.residual = band, copied(start)
    side.stack, side.work = new_stack(band, start.rows), new_work(band)
    side.probes = random_block(columns, start.cols, start.is_complex, seed)
    side.images = zeros(columns, start.cols, start.is_complex)
    return side


cdef Mat _row_squares(Mat m) noexcept nogil:
    cdef Mat squares = zeros(m.rows, 1, m.is_complex)
    cdef double* column
    for j in range(m.cols):
        column = m.at(0, j)
        for i in range(m.rows * m.width()):
            squares.data[i] += column[i] * column[i]
    return squares


cdef void _keep_rows(Side* side, vector[int]& kept) noexcept nogil:
    """Move the `kept` rows of the residual, which are in order, to the top."""
    cdef int count = kept.size(), width = side.residual.width(), first = 0
    cdef double* column
    while first < count and kept[first] == first:
        first += 1
    for j in range(side.residual.cols if first < count else 0):
        column = side.residual.at(0, j)
        for i in range(first, count):
            column[i * width] = column[kept[i] * width]
            column[(i + 1) * width - 1] = column[(kept[i] + 1) * width - 1]
    side.residual = side.residual.row_range(0, count)
    side.stack.rows = side.stack.ld = GROUP * count


cdef void _drop_converged(Side* left, Side* right, double negligible) noexcept nogil:
    """Drop the rank-one parts of the residual whose norm is `negligible`."""
    cdef Mat first = _row_squares(left.residual), second = _row_squares(right.residual)
    cdef Scalar u, v
    cdef vector[int] kept
    for k in range(first.rows):
        u, v = _at(first, k, 0), _at(second, k, 0)
        if not sqrt(u.real + u.imag) * sqrt(v.real + v.imag) <= negligible:
            kept.push_back(k)
    _keep_rows(left, kept)
    _keep_rows(right, kept)


cdef void _sketch_sum(Side* left, Side* right, Level* level, double tol) noexcept nogil:
    cdef Task[Mat] other_sketch
    cdef Task[int] other_image
    cdef Mat sketch, right_sketch
    cdef double flops, negligible = 0
    cdef int count = left.residual.rows, columns = left.probes.rows
    for g in range(level.groups.size()):
        flops = 1.0 * right.stack.rows * columns * right.stack.cols
        other_sketch.start(flops, _advance_side, right[0], &level.groups[g])
        sketch = _advance_side(left[0], &level.groups[g])
        right_sketch = other_sketch.get()
        other_image.start(flops, _add_image, right[0], sketch)
        _add_image(left[0], right_sketch)
        other_image.get()
        if g == 0:
            # A residual R leaves an error of at most ‖R‖ / (2 · bound).
            negligible = tol * level.bound * norm(left.images) / sqrt(columns) / sqrt(count)
        if g + 1 < level.groups.size():
            _drop_converged(left, right, negligible)
        if left.residual.rows == 0:
            break


cdef Outer low_rank_adi(
    Mat a_adjoint, Mat b, Level* level, Mat u_adjoint, Mat v_adjoint, int likely_rank, double tol,
    double truncation_tol,
) noexcept nogil:
    """Solve A X + X B = U Vᴴ.

    The sum is never stored. One pass sketches it from both sides, a group of shifts at a
    time, and the sketches give X (the generalized Nyström approximation).
    """
    cdef int64_t terms = <int64_t>u_adjoint.rows * GROUP * level.groups.size()
    cdef int bound = min(terms, <int64_t>min(u_adjoint.cols, v_adjoint.cols))
    cdef int columns = likely_rank + SPARE_COLUMNS - 1
    cdef double seed = norm(u_adjoint) * norm(v_adjoint)
    cdef Side left, right
    cdef Mat basis
    while True:
        columns = (min(columns, bound + SPARE_COLUMNS) + 3) // 4 * 4
        left = _new_side(a_adjoint, u_adjoint, columns, seed)
        right = _new_side(b, v_adjoint, columns, -seed)
        _sketch_sum(&left, &right, level, tol)
        left.stack = right.stack = left.work = right.work = right.probes = nothing()
        basis = range_basis(adjoint(left.images), truncation_tol, 0, True)
        if min(basis.cols, bound) + SPARE_COLUMNS - 1 <= columns:
            break
        columns += max(8, columns // 3)
    if basis.cols == 0:
        return no_block()
    # X ≈ Q Wᴴ and Ψ X is known, so (Ψ Q) Wᴴ ≈ Ψ X.
    cdef Mat inverse = gels(mul(left.probes, basis), identity(columns, basis.is_complex))
    return outer(strip(basis, 0), strip(adjoint(mul(inverse, right.images)), 0))


cdef Span spread(Mat sizes, int start, double radius, double negligible) noexcept nogil:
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
