# Sums of products of trees, with one truncation of each block of the result.
#
# With each factor split as F = D + O, into its diagonal and off-diagonal blocks,
#
#     F₁ ⋯ Fₚ = D₁ ⋯ Dₚ + Σᵢ D₁ ⋯ Dᵢ₋₁ Oᵢ Fᵢ₊₁ ⋯ Fₚ.
#
# The sum has low rank. It is carried down the tree unapplied, while the first term recurs.

ctypedef vector[Product] Sum


cdef Product _diagonal_product(Product whole, int which) noexcept nogil:
    for i in range(whole.factors.size()):
        whole.factors[i] = whole.factors[i].diagonal(which)
    return whole


cdef Terms _low_rank_part(Product whole, int which, bint hermitian) noexcept nogil:
    """Return the terms of the sum above that lie in block row `which`."""
    cdef Terms terms
    cdef Outer block
    cdef Tree factor
    cdef Span wanted
    cdef int i, j, last = whole.factors.size() - 1
    # The upper block of a Hermitian result is not computed.
    cdef bint left_only = hermitian and which == 0
    for i in range(last + 1 - left_only):
        factor = whole.factors[i]
        block = factor.beside(which).moved(0, factor.cols().span(1 - which).start)
        if block.empty():
            continue
        for j in range(i + 1, last + 1):
            factor = whole.factors[j].adjoint()
            wanted = span(0, factor.rows().size)
            if left_only and j == last:
                wanted = factor.rows().span(0)
            block.v = apply_within(factor, block.v, wanted)
        if block.empty():
            continue
        for j in range(i - 1, -1, -1):
            block.u = apply(whole.factors[j].diagonal(which), block.u)
        block = block.moved(whole.factors[0].rows().span(which).start, 0)
        include_term(terms, scaled_block(whole.alpha, block))
    return terms


cdef Mat _applied(Product whole, int start, int stop) noexcept nogil:
    """Return the dense product of the factors start ≤ i < stop, of which the last is narrow."""
    cdef Mat m = dense(whole.factors[stop - 1])
    for i in range(stop - 2, start - 1, -1):
        m = apply_dense(whole.factors[i], m)
    return m


cdef Product _adjoint_product(Product whole) noexcept nogil:
    cdef Product flipped = whole
    cdef int count = whole.factors.size()
    for i in range(count):
        flipped.factors[i] = whole.factors[count - 1 - i].adjoint()
    return flipped


cdef Outer _through_narrow_factor(Product whole, int narrow) noexcept nogil:
    """Return a product as a low-rank block, given a factor with few columns."""
    cdef int count = whole.factors.size()
    cdef Mat u = _applied(whole, 0, narrow + 1)
    cdef Mat v = _applied(_adjoint_product(whole), 0, count - narrow - 1)
    return scaled_block(whole.alpha, outer(strip(u, 0), strip(v, 0)))


cdef Tree _combine_leaf(
    Sum& products, Terms& carried, Layout rows, Layout cols, bint is_complex, bint hermitian
) noexcept nogil:
    cdef Mat m = zeros(rows.size, cols.size, is_complex), rest
    cdef Product whole
    cdef Tree first
    cdef int count
    for i in range(products.size()):
        whole = products[i]
        count, first = whole.factors.size(), whole.factors[0]
        if count == 1:
            add_to(m, whole.alpha, dense(first))
        elif cols.is_split():
            add_to(m, whole.alpha, adjoint(_applied(_adjoint_product(whole), 0, count)))
        elif first.is_leaf():
            rest = _applied(whole, 1, count)
            gemm(whole.alpha, whole_leaf(first), leaf_op(first), rest, c'N', 1, m)
        else:
            add_to(m, whole.alpha, _applied(whole, 0, count))
    add_terms(m, carried)
    if not isfinite(norm(m)):
        fail(NOT_FINITE, "", 0)
    if hermitian:
        make_hermitian(m)
    return leaf_tree(rows, cols, m, hermitian)


cdef double _flops(Sum& products, Terms& carried, int size) noexcept nogil:
    cdef double flops = 256.0 * size * (2 + total_rank(carried))
    cdef Tree factor
    for i in range(products.size()):
        for j in range(products[i].factors.size()):
            factor = products[i].factors[j]
            flops += apply_flops(factor, size, factor.rank() + 64 * j)
    return flops


cdef void extend(Terms& terms, Terms more) noexcept nogil:
    for i in range(more.size()):
        terms.push_back(more[i])


cdef Tree combine(
    Sum products, Terms carried, Layout rows, Layout cols, bint is_complex, bint hermitian,
    Accuracy accuracy,
) noexcept nogil:
    """Return the sum of `products` and `carried`. Neighbouring factors share their layouts."""
    cdef Sum first_products, second_products
    cdef Product whole
    cdef Task[Terms] upper_row
    cdef Task[Outer] upper, lower
    cdef Task[Tree] first
    cdef Terms terms
    cdef size_t narrow
    checkpoint()
    if not (rows.is_split() and cols.is_split()):
        return _combine_leaf(products, carried, rows, cols, is_complex, hermitian)
    for i in range(products.size()):
        whole, narrow = products[i], 0
        while narrow < whole.factors.size() and not whole.factors[narrow].is_leaf():
            narrow += 1
        if narrow < whole.factors.size():
            include_term(carried, _through_narrow_factor(whole, narrow))
            continue
        upper_row.start(
            apply_flops(whole.factors[0], rows.size, (narrow - 1) * whole.factors[0].rank()),
            _low_rank_part, whole, 0, hermitian,
        )
        extend(carried, _low_rank_part(whole, 1, hermitian))
        extend(carried, upper_row.get())
        first_products.push_back(_diagonal_product(whole, 0))
        second_products.push_back(_diagonal_product(whole, 1))

    terms = restricted(carried, rows.span(0), cols.span(0))
    first.start(
        _flops(first_products, terms, rows.size // 2), combine, first_products, terms,
        rows.half(0), cols.half(0), is_complex, hermitian, accuracy,
    )
    terms = restricted(carried, rows.span(1), cols.span(0))
    lower.start(truncation_flops(terms), truncate, terms, accuracy)
    terms.clear()
    if not hermitian:
        terms = restricted(carried, rows.span(0), cols.span(1))
    upper.start(truncation_flops(terms), truncate, terms, accuracy)
    terms = restricted(carried, rows.span(1), cols.span(1))
    cdef Outer below = lower.get(), above = upper.get()
    cdef Tree second = combine(
        second_products, terms, rows.half(1), cols.half(1), is_complex, hermitian, accuracy
    )
    return block_tree(first.get(), above, below, second, hermitian)


cdef Tree updated(Tree tree, Terms terms, Accuracy accuracy) noexcept nogil:
    """Return `tree` plus low-rank terms."""
    cdef Sum products
    cdef Product alone
    if terms.empty():
        return tree
    alone.alpha = 1
    alone.factors.assign(1, tree)
    products.assign(1, alone)
    return combine(products, terms, tree.rows(), tree.cols(), tree.is_complex(), False, accuracy)
