# Products of dense rows with a tree.


cdef void _add_left_block(Mat y, Span across, Mat x, Span down, Outer block) noexcept nogil:
    block = block.within(down, across)
    if not block.empty():
        x = mul(x.col_range(block.u.start, block.u.span().stop), block.u.m)
        gemm(1, x, c'N', block.v.m, c'C', 1, y.col_range(block.v.start, block.v.span().stop))


cdef Span _nonzero_rows(Mat m) noexcept nogil:
    cdef int first = m.rows * m.width(), stop = 0, i
    cdef double* column
    for j in range(m.cols):
        column, i = m.at(0, j), 0
        while i < first and column[i] == 0:
            i += 1
        first, i = i, m.rows * m.width()
        while i > max(stop, first) and column[i - 1] == 0:
            i -= 1
        stop = i if i > first else stop
    return span(first // m.width(), (stop + m.width() - 1) // m.width())


cdef void _add_left_leaf(Mat y, Mat x, Mat leaf) noexcept nogil:
    """y ← y + x · leaf, without the zeros of a banded leaf."""
    cdef int step = 16 if leaf.at(leaf.rows - 1, 0)[0] == 0 else leaf.cols
    cdef int start = 0, stop
    cdef Span rows
    while start < leaf.cols:
        stop = min(start + step, leaf.cols)
        rows = _nonzero_rows(leaf.col_range(start, stop))
        if not rows.empty():
            gemm(
                1, x.col_range(rows.start, rows.stop), c'N',
                leaf.block(rows.start, start, rows.size(), stop - start), c'N', 1,
                y.col_range(start, stop),
            )
        start = stop


cdef int _add_left_tree(Mat y, Span across, Mat x, Span down, Tree tree) noexcept nogil:
    cdef Span rows = down.meet(span(0, tree.rows().size))
    cdef Span cols = across.meet(span(0, tree.cols().size))
    cdef Task[int] first
    cdef Mat leaf
    if rows.empty() or cols.empty():
        return 0
    if tree.is_leaf():
        leaf = leaf_part(tree, rows, cols)
        _add_left_leaf(
            y.col_range(cols.start - across.start, cols.stop - across.start),
            x.col_range(rows.start - down.start, rows.stop - down.start),
            adjoint(leaf) if tree.is_flipped() else leaf,
        )
        return 0
    flops = apply_flops(tree, rows.size() // 2, x.rows)
    first.start(flops, _add_left_half, y, across, x, down, tree, 0)
    _add_left_half(y, across, x, down, tree, 1)
    return first.get()


cdef int _add_left_half(Mat y, Span across, Mat x, Span down, Tree tree, int which) noexcept nogil:
    _add_left_block(y, across, x, down, placed(tree, 1 - which))
    return _add_left_tree(
        y, across.moved(-tree.cols().span(which).start),
        x, down.moved(-tree.rows().span(which).start), tree.diagonal(which),
    )


cdef void add_left_product(
    Mat y, Span across, Mat x, Span down, Tree tree, Terms& terms
) noexcept nogil:
    """y ← y + x · (tree + terms), for the columns `across` of y and the columns `down` of x."""
    _add_left_tree(y, across, x, down, tree)
    for i in range(terms.size()):
        _add_left_block(y, across, x, down, terms[i])
