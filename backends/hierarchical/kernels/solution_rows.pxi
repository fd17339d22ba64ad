# A few rows of X, without X. With rⱼ(z) = 1/(z + pⱼ) · Πᵢ₌₁ʲ⁻¹ (z − pᵢ)/(z + pᵢ), ADI unrolls to
#
#     X ≈ Σⱼ 2pⱼ rⱼ(E⁻¹A) E⁻¹ C D⁻¹ rⱼ(B D⁻¹).

cdef enum:
    # The rows that are multiplied by C at once.
    BATCH_ROWS = 96


cdef inline int _batch_size(int vectors) noexcept nogil:
    return max(1, min(BATCH_ROWS // (GROUP * vectors), MOST_GROUPS))


cdef Mat _left_powers(
    GroupSolve* solve, Level* level, int first, const Mat& factors, const Mat& vectors
) noexcept nogil:
    """Return the left half of the sum for a batch of groups, ready to be multiplied by C."""
    cdef int height = GROUP * vectors.rows, count = factors.cols // (vectors.cols + 1)
    cdef Mat powers = uninitialized(height * count, vectors.cols, vectors.is_complex), own, scaled
    cdef Mat work = uninitialized(height, tile_length(solve.stack), vectors.is_complex)
    cdef Span tile
    for g in range(count):
        choose_group(solve, &level.groups[first + g], factors, g)
        start_residual_step(solve, vectors)
        sweep_all(solve, False)
        own, scaled = powers.row_range(g * height, (g + 1) * height), adjoint(solve.group.scaled)
        for t in range(tile_count(solve.stack) - 1, -1, -1):
            tile = tile_span(solve.stack, t)
            solve.sweep(tile, True)
            mix(
                columns_of(own, tile), columns_of(solve.stack, tile), scaled, solve.group.powers,
                work,
            )
        end_residual_step(solve)
    return powers


cdef void _add_right_half(
    GroupSolve* solve, Level* level, int first, const Mat& factors, const Mat& y, const Mat& x
) noexcept nogil:
    """Take `x` through a batch of groups by Horner's rule; `y` is the left half times C."""
    cdef int height = GROUP * x.rows
    for g in range(y.rows // height - 1, -1, -1):
        choose_group(solve, &level.groups[first + g], factors, g)
        solve.input = solve.sums = x
        solve.addend = y.row_range(g * height, (g + 1) * height)
        if not solve.band.e.empty():
            solve.input = zeros(x.rows, x.cols, x.is_complex)
            add_band_product(solve.input, x, solve.band.e)
        sweep_all(solve, False)
        sweep_all(solve, True)
    solve.addend = solve.factors = nothing()


cdef Mat _gathered(const Mat& m, int64_t* columns) noexcept nogil:
    if columns == NULL:
        return m
    cdef Mat moved = uninitialized(m.rows, m.cols, m.is_complex)
    for j in range(m.cols):
        memcpy(moved.at(0, j), m.at(0, columns[j]), sizeof(double) * m.rows * m.width())
    return moved


cdef Strip solution_rows(
    Operator* op, Level* level, Band a, Band b, Tree c, Terms carried, Strip units,
    int64_t* row_positions, int64_t* column_order,
) noexcept nogil:
    """Return Xᴴ · units, for the right-hand side c + carried.

    With the two permutations, all but the right-hand side is in another order.
    """
    cdef Span down = span(0, a.size()), region = span(0, b.size())
    cdef int count = units.m.cols, batch = _batch_size(count), first
    cdef vector[Mat] powers, kept
    cdef GroupSolve solve
    cdef Mat factors, y
    if row_positions == NULL:
        down = filled(op, level, units, a.size())
    cdef Mat x = zeros(count, down.size(), c.is_complex())
    assign_adjoint(columns_of(x, units.span().moved(-down.start)), units.m)
    solve.band = a.part(down)
    solve.stack = new_stack(solve.band, count)
    # The factors serve the other side too, if they are small.
    cdef bint keeps = a.a.data == b.a.data and down.size() == a.size() == b.size()
    keeps = keeps and (a.width() == 1 or a.width() * a.size() <= 1 << 17)
    for k in range((level.groups.size() + batch - 1) // batch):
        factors = factor_groups(solve.band, level, k * batch, batch)
        powers.push_back(_left_powers(&solve, level, k * batch, factors, x))
        kept.push_back(factors if keeps else nothing())

    if row_positions == NULL:
        region = filled_by_product(op, level, c, carried, powers[0], down.start)
    if region.empty():
        return strip(zeros(0, count, c.is_complex()), 0)
    solve.band = b.part(region)
    solve.stack = new_stack(solve.band, count)
    x = zeros(count, region.size(), c.is_complex())
    for k in range(<int>powers.size() - 1, -1, -1):
        first, factors = k * batch, kept[k]
        y = zeros(powers[k].rows, region.size(), c.is_complex())
        add_left_product(y, region, _gathered(powers[k], row_positions), down, c, carried)
        powers[k] = kept[k] = nothing()
        if not keeps or region.size() != down.size():
            factors = factor_groups(solve.band, level, first, batch)
        _add_right_half(&solve, level, first, factors, _gathered(y, column_order), x)
    return strip(adjoint(x), region.start)
