# The terms that make the quarters of a block independent.
#
# The entries across a split are P above the diagonal and Q below it. They act on the 2w rows of X
# next to the split. Tearing takes a term of rank w out of A instead,
#
#     [−α I,  P     ]
#     [ Q,   −Q P / α],     α = √(‖P‖ ‖Q‖),
#
# which needs only w combinations of those rows. It leaves a Hermitian A no less definite, and
# raises its spectrum by at most α.

# About the work on one row of one level.
cdef double ROW_FLOPS = 1e5


cdef double _largest_column_sum(Mat m) noexcept nogil:
    cdef double largest = 0, total
    cdef Scalar entry
    for j in range(m.cols):
        total = 0
        for i in range(m.rows):
            entry = entry_at(m, i, j)
            total += hypot(entry.real, entry.imag)
        largest = max(largest, total)
    return largest


cdef inline double _norm_bound(const Mat& m) noexcept nogil:
    return sqrt(_largest_column_sum(m)) * sqrt(_largest_column_sum(adjoint(m)))


cdef bint is_torn(Operator* op, Coefficient* side, Layout layout) noexcept nogil:
    """The tears at the two ends of a block must not overlap."""
    return op.tears and min(layout.half(0).size, layout.half(1).size) >= 2 * side.plain.width()


cdef Outer _torn_term(const Mat& band, int middle) noexcept nogil:
    """Return minus the term above, on the 2w indices around `middle`."""
    cdef int w = band.rows // 2
    cdef Span above = span(middle - w, middle), below = span(middle, middle + w)
    cdef Mat p = band_block(band, above, below), q = band_block(band, below, above)
    cdef double weight = sqrt(_norm_bound(p)) * sqrt(_norm_bound(q))
    if weight == 0:
        return no_block()
    cdef Mat u = zeros(2 * w, w, band.is_complex), v = zeros(2 * w, w, band.is_complex)
    for k in range(w):
        u.at(k, k)[0], v.at(k, k)[0] = weight, 1
    assign(u.row_range(w, 2 * w), times(-1, q))
    assign(v.row_range(w, 2 * w), times(-1 / weight, adjoint(p)))
    return outer(strip(u, 0), strip(v, 0))


cdef void _add_diagonal_blocks(const Mat& band, const Mat& m, int start) noexcept nogil:
    cdef int w = band.rows // 2
    for j in range(2 * w):
        for i in range(j // w * w, j // w * w + w):
            set_entry(
                band, w + i - j, start + j, entry_at(band, w + i - j, start + j) + entry_at(m, i, j)
            )


cdef void tear(Coefficient* side, int middle) noexcept nogil:
    """Take the term out of the two halves. Nothing reads across the split afterwards.

    The rounding errors only change the values on the boundary of a half by eps.
    """
    cdef Outer term = _torn_term(side.plain.a, middle)
    if term.empty():
        return
    cdef Mat m = product(term.u.m, c'N', term.v.m, c'C')
    _add_diagonal_blocks(side.plain.a, m, middle - side.plain.width())
    if side.adjoint.a.data != side.plain.a.data:
        _add_diagonal_blocks(side.adjoint.a, adjoint(m), middle - side.plain.width())


cdef Mat _times_shared_band(const Mat& x, Mat band, int middle) noexcept nogil:
    """Return x · band, with half of the entries across `middle`: the columns' terms take half."""
    cdef int w = band.rows // 2
    cdef Mat result = zeros(x.rows, x.cols, x.is_complex)
    band = copied(band)
    for j in range(max(0, middle - w), min(band.cols, middle + w)):
        for i in range(j - w, j + w + 1):
            if (i < middle) != (j < middle):
                set_entry(band, w + i - j, j, 0.5 * entry_at(band, w + i - j, j))
    add_band_product(result, x, band)
    return result


cdef Outer _cut_term(
    const Band& a, const Band& b, Span near, int middle, int column_middle, Strip images
) noexcept nogil:
    """Return −δA X D − δE X B for the entries δ across `middle`, from the rows `near` of X."""
    cdef Mat rows = zeros(near.size(), images.m.rows, images.m.is_complex)
    cdef Mat x = adjoint(images.m), of_a = x, of_e
    cdef Band part = b.part(images.span())
    cdef Span own, other
    if not a.e.empty():
        of_a = _times_shared_band(x, part.e, column_middle - images.start)
        of_e = _times_shared_band(x, part.a, column_middle - images.start)
    for which in range(2):
        own, other = span(near.start, middle), span(middle, near.stop)
        if which:
            own, other = other, own
        for of_mass in range(1 if a.e.empty() else 2):
            x = of_e if of_mass else of_a
            gemm(
                -1, band_block(a.e if of_mass else a.a, own, other), c'N',
                x.row_range(other.start - near.start, other.stop - near.start), c'N', 1,
                rows.row_range(own.start - near.start, own.stop - near.start),
            )
    images.m = adjoint(rows)
    return outer(strip(identity(near.size(), rows.is_complex), near.start), images)


cdef Terms _row_couplings(
    Operator* op, Level* level, Coefficient* side, Coefficient* other, Tree c, Terms carried,
    Span rows, Span cols,
) noexcept nogil:
    """Return what the entries across the split of the rows add to the right-hand side."""
    cdef Band a = side.plain.part(rows), b = other.adjoint.part(cols)
    cdef int middle = c.rows().span(1).start, w = a.width(), first, stop
    cdef Span near = span(middle - w, middle + w).meet(span(0, rows.size()))
    cdef bint tears = is_torn(op, side, c.rows())
    cdef Terms terms
    cdef Outer term, half
    if tears:
        term = _torn_term(a.a, middle).moved(near.start, near.start)
        if term.empty():
            return terms
    else:
        term.v = strip(identity(near.size(), c.is_complex()), near.start)
    term.v = solution_rows(op, level, a, b, c, carried, term.v, NULL, NULL)
    if term.v.m.empty():
        return terms
    if tears:
        include_term(terms, trimmed(term, op.negligible * block_size(term)))
        return terms
    term = _cut_term(a, b, near, middle, c.cols().span(1).start, term.v)
    for which in range(2):
        first, stop = which * (middle - near.start), (near.stop if which else middle) - near.start
        half.u = strip(identity(stop - first, c.is_complex()), near.start + first)
        half.v = strip(term.v.m.col_range(first, stop), term.v.start)
        include_term(terms, trimmed(half, op.negligible * block_size(half)))
    return terms


cdef Terms coupled(
    Operator* op, Level* level, Tree c, Terms carried, Span rows, Span cols, bint hermitian
) noexcept nogil:
    """Return `carried` with the terms that make the quarters of a block independent."""
    cdef Task[Terms] column_task
    if is_solved_densely(op, c):
        return carried
    if not hermitian:
        # The columns of X are the rows of Xᴴ, which solves the adjoint equation.
        column_task.start(
            ROW_FLOPS * c.rows().size, _row_couplings, op, level, &op.right, &op.left, c.adjoint(),
            adjoint_terms(carried), cols, rows,
        )
    cdef Terms couplings = _row_couplings(op, level, &op.left, &op.right, c, carried, rows, cols)
    extend(carried, couplings)
    if not hermitian:
        couplings = column_task.get()
    extend(carried, adjoint_terms(couplings))
    return carried
