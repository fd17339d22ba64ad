# Divide and conquer from the top down, for banded A and B.
#
# The halves of a block of X are coupled only through the few rows and columns of X next to
# the split. ADI gives those first, without X. The four quarters are then independent
# equations: two with a right-hand side of low rank, and two that recur. Their low-rank
# changes to C are carried down unapplied, and no block of X is ever truncated twice.

# About the work on one row of one level.
cdef double ROW_FLOPS = 1e5


cdef Range _proved_range(Operator* op, Mat real_part, Span indices, int level) noexcept nogil:
    """Return `indices` with the highest bound that a Cholesky factorization confirms."""
    cdef double shifts[GROUP]
    cdef int last = op.levels.size() - 1
    cdef Range result
    for g in range(GROUP):
        shifts[g] = -op.levels[min(level + 1 + g, last)].bound
    if level < last:
        level += count_definite(band_part(real_part, indices), shifts)
    result.indices, result.level = indices, min(level, last)
    return result


cdef inline Range _half(
    Operator* op, Mat real_part, Range whole, Layout layout, int which
) noexcept nogil:
    return _proved_range(op, real_part, layout.span(which).moved(whole.indices.start), whole.level)


cdef Span _filled(Operator* op, Level* level, Strip x, int size) noexcept nogil:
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
    return spread(sizes, x.start, level.radius, op.negligible).meet(whole)


cdef Span _filled_by_product(
    Operator* op, Level* level, Tree c, Terms& carried, Mat z, int start
) noexcept nogil:
    """Likewise for the rows z (c + carried), judged from a random combination of them."""
    cdef int size = c.cols().size
    if level.radius >= size or z.cols == c.rows().size:
        return span(0, size)
    cdef Strip x = strip(adjoint(mul(random_block(2, z.rows, z.is_complex, start), z)), start)
    x = apply_with_terms(c.adjoint(), adjoint_terms(carried), x)
    return x.span() if x.m.empty() else _filled(op, level, x, size)


cdef Outer _coupling(Mat band, int offset, Span rows, Span others, Strip x_rows) noexcept nogil:
    """Return −A[rows, others] X[others, :], given the adjoint of those rows of X."""
    cdef int w = band.rows // 2
    cdef Mat corner = zeros(rows.size(), others.size(), x_rows.m.is_complex)
    for j in range(others.start, others.stop):
        for i in range(max(rows.start, j - w), min(rows.stop, j + w + 1)):
            _set(corner, i - rows.start, j - others.start, -_at(band, w + i - j, offset + j))
    return outer(strip(corner, rows.start), x_rows)


cdef Terms _row_couplings(
    Operator* op, Mat a, Mat b, Tree c, Terms carried, Range rows, Range cols
) noexcept nogil:
    """Return −A₁₂ X₂ and −A₂₁ X₁, where X₁ and X₂ are the upper and the lower rows of X.

    If A is torn, return |a| z zᴴ X instead.
    """
    cdef Level* level = &op.levels[min(rows.level, cols.level)]
    cdef int middle = c.rows().span(1).start, w = a.rows // 2
    cdef Span near = span(middle - w, middle + w).meet(span(0, c.rows().size))
    cdef int boundary = rows.indices.start + middle
    cdef Mat units = tear_vector(a, boundary) if op.tears else identity(near.size(), c.is_complex())
    cdef Span down = _filled(op, level, strip(units, near.start), c.rows().size)
    cdef Mat x = zeros(units.cols, down.size(), c.is_complex())
    assign_adjoint(band_part(x, near.moved(-down.start)), units)
    cdef vector[Mat] powers = left_powers(band_part(a, down.moved(rows.indices.start)), level, x)

    cdef Terms terms
    cdef Span region = _filled_by_product(op, level, c, carried, powers[0], down.start)
    if region.empty():
        return terms
    b = band_part(b, region.moved(cols.indices.start))
    x = zeros(units.cols, region.size(), c.is_complex())
    cdef Mat y = new_stack(b, x.rows), work = new_work(b)
    cdef int g
    # Horner's rule over the groups.
    for g in range(powers.size() - 1, -1, -1):
        memset(y.data, 0, sizeof(double) * y.width() * y.rows * y.cols)
        add_left_product(y, region, powers[g], down, c, carried)
        powers[g] = nothing()
        solve_group(b, level.groups[g].shifts, level.groups[g].residues, x, y, work, True)
    x = adjoint(x)

    cdef Span above = span(near.start, middle), below = span(middle, near.stop)
    cdef Strip images = strip(x, region.start)
    if op.tears:
        terms.push_back(outer(strip(times(tear_weight(a, boundary), units), near.start), images))
    else:
        images.m = x.col_range(above.size(), x.cols)
        terms.push_back(_coupling(a, rows.indices.start, above, below, images))
        images.m = x.col_range(0, above.size())
        terms.push_back(_coupling(a, rows.indices.start, below, above, images))
    for i in range(terms.size()):
        terms[i] = trimmed(terms[i], op.negligible * block_size(terms[i]))
    return terms


cdef Mat _stacked_adjoints(Terms& terms, Span region, bint left) noexcept nogil:
    cdef Mat m = zeros(total_rank(terms), region.size(), terms[0].u.m.is_complex)
    cdef Strip factor
    cdef int done = 0
    for i in range(terms.size()):
        factor = terms[i].u if left else terms[i].v
        factor = factor.moved(-region.start)
        assign_adjoint(m.block(done, factor.start, factor.m.cols, factor.m.rows), factor.m)
        done += factor.m.cols
    return m


cdef Outer _solve_block(
    Operator* op, Terms terms, Range rows, Range cols, int likely_rank
) noexcept nogil:
    cdef Level* level = &op.levels[min(rows.level, cols.level)]
    cdef Span down, across
    cdef Accuracy accuracy
    if terms.empty():
        return no_block()
    for i in range(terms.size()):
        down = down.hull(_filled(op, level, terms[i].u, rows.indices.size()))
        across = across.hull(_filled(op, level, terms[i].v, cols.indices.size()))
    # The rounding errors of the solves have high rank. A block is cut at a small part of them,
    # within a limit that keeps the residual small.
    cdef double condition = op.levels[op.levels.size() - 1].bound / level.bound
    cdef double noise = DBL_EPSILON * condition / sqrt(down.size() + across.size())
    accuracy.tol = max(op.tol, min(0.02 * noise, 100 * op.tol))
    cdef Outer block = low_rank_adi(
        band_part(op.a.adjoint, down.moved(rows.indices.start)),
        band_part(op.b.band, across.moved(cols.indices.start)),
        level, _stacked_adjoints(terms, down, True),
        _stacked_adjoints(terms, across, False),
        likely_rank if likely_rank else total_rank(terms) + level.leaf_shifts.rows // 2,
        op.tol, accuracy.tol,
    )
    return finished(block.moved(down.start, across.start), accuracy)


cdef Terms _quarter(Tree c, Terms& carried, int down, int right) noexcept nogil:
    cdef Terms terms = restricted(carried, c.rows().span(down), c.cols().span(right))
    if down != right:
        include_term(terms, c.beside(down))
    return terms


cdef Tree _solve_leaf(
    Operator* op, Tree c, Terms& carried, Range rows, Range cols, bint hermitian
) noexcept nogil:
    cdef Leaf leaf
    leaf.a_adjoint = band_part(op.a.adjoint, rows.indices)
    leaf.b = band_part(op.b.band, cols.indices)
    leaf.shifts = op.levels[min(rows.level, cols.level)].leaf_shifts
    leaf.c = dense_plus(c, carried)
    leaf.c_adjoint = leaf.c if hermitian else adjoint(leaf.c)
    leaf.x_adjoint = uninitialized(leaf.c.cols, leaf.c.rows, leaf.c.is_complex)
    solve_leaf(leaf)
    cdef Mat x = leaf.x_adjoint if hermitian else adjoint(leaf.x_adjoint)
    if hermitian:
        make_hermitian(x)
    advance(x.rows)
    return leaf_tree(c.rows(), c.cols(), x, hermitian)


cdef Terms _coupled(
    Operator* op, Tree c, Terms carried, Range rows, Range cols, bint hermitian
) noexcept nogil:
    """Return `carried` with the terms that make the quarters of a block independent."""
    cdef Task[Terms] column_task
    if c.is_leaf():
        return carried
    if not hermitian:
        # The columns of X are the rows of Xᴴ, which solves the adjoint equation.
        column_task.start(
            ROW_FLOPS * c.rows().size, _row_couplings, op, op.b.adjoint, op.a.adjoint, c.adjoint(),
            adjoint_terms(carried), cols, rows,
        )
    cdef Terms couplings = _row_couplings(op, op.a.band, op.b.band, c, carried, rows, cols)
    extend(carried, couplings)
    if not hermitian:
        couplings = column_task.get()
    extend(carried, adjoint_terms(couplings))
    return carried


cdef Tree _solve_quarters(
    Operator* op, Tree c, Terms carried, Range rows, Range cols, bint hermitian, int likely_rank
) noexcept nogil:
    """Solve the equation of a diagonal block, whose right-hand side is `c` plus `carried`."""
    if c.is_leaf():
        return _solve_leaf(op, c, carried, rows, cols, hermitian)
    cdef double flops = ROW_FLOPS * c.rows().size
    cdef Task[Outer] lower_task, upper_task
    cdef Task[Terms] first_terms
    cdef Task[Tree] first
    cdef Outer upper
    if op.tears:
        tear(op.a.band, rows.indices.start + c.rows().span(1).start)
    if op.tears and op.b.band.data != op.a.band.data:
        tear(op.b.band, cols.indices.start + c.cols().span(1).start)
    cdef Range top = _half(op, op.a.real_part, rows, c.rows(), 0), left = top
    cdef Range bottom = _half(op, op.a.real_part, rows, c.rows(), 1), right = bottom
    if not hermitian:
        left = _half(op, op.b.real_part, cols, c.cols(), 0)
        right = _half(op, op.b.real_part, cols, c.cols(), 1)
        upper_task.start(
            flops, _solve_block, op, _quarter(c, carried, 0, 1), top, right, likely_rank
        )
    lower_task.start(flops, _solve_block, op, _quarter(c, carried, 1, 0), bottom, left, likely_rank)
    first_terms.start(
        flops, _coupled, op, c.diagonal(0), _quarter(c, carried, 0, 0), top, left, hermitian
    )
    carried = _coupled(op, c.diagonal(1), _quarter(c, carried, 1, 1), bottom, right, hermitian)
    cdef Terms terms = first_terms.get()
    cdef Outer lower = lower_task.get()
    if not hermitian:
        upper = upper_task.get()

    # The ranks found here size the sketches of the next level.
    likely_rank = max(lower.rank(), upper.rank())
    first.start(flops, _solve_quarters, op, c.diagonal(0), terms, top, left, hermitian, likely_rank)
    cdef Tree second = _solve_quarters(
        op, c.diagonal(1), carried, bottom, right, hermitian, likely_rank
    )
    return block_tree(first.get(), upper, lower, second, hermitian)


cdef Tree divide(Operator* op, Tree c, bint hermitian) noexcept nogil:
    """Solve A X + X B = C."""
    cdef Range rows, cols
    cdef Terms carried
    rows.indices, rows.level = span(0, c.rows().size), 0
    cols.indices, cols.level = span(0, c.cols().size), 0
    carried = _coupled(op, c, carried, rows, cols, hermitian)
    return _solve_quarters(op, c, carried, rows, cols, hermitian, 0)
