# The two halves of a sum for a few rows of X. With rⱼ(z) = 1/(z + pⱼ) · Πᵢ₌₁ʲ⁻¹ (z − pᵢ)/(z + pᵢ),
# ADI unrolls to
#
#     X ≈ Σⱼ 2pⱼ rⱼ(E⁻¹A) E⁻¹ C D⁻¹ rⱼ(B D⁻¹).

cdef enum:
    # The rows that are multiplied by C at once.
    BATCH_ROWS = 96


cdef inline int batch_size(int vectors) noexcept nogil:
    return max(1, min(BATCH_ROWS // (GROUP * vectors), MOST_GROUPS))


cdef Mat left_powers(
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


cdef void add_right_half(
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
