# A few rows of X, without X, for a HODLR right-hand side.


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
    cdef int count = units.m.cols, batch = batch_size(count), first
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
        powers.push_back(left_powers(&solve, level, k * batch, factors, x))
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
        add_right_half(&solve, level, first, factors, _gathered(y, column_order), x)
    return strip(adjoint(x), region.start)
