# Block substitution: a triangular tree solves with a tree on the right-hand side.
# Blocks are truncated before they are solved for, so the errors are backward ones.


cdef Outer _solved_block(Tree lower, bint flipped, Terms terms, Accuracy accuracy) noexcept nogil:
    """Return lower⁻¹, or lower⁻ᴴ if `flipped`, times the sum of `terms`."""
    cdef Outer block = truncate(terms, accuracy)
    if block.empty():
        return block
    cdef Strip x = strip(zeros(lower.rows().size, block.rank(), lower.is_complex()), 0)
    assign(x.rows(block.u.span()), block.u.m)
    if flipped:
        backward(lower, x.m)
    else:
        forward(lower, x.m)
    return exact_for_storage(outer(x, block.v))


cdef Tree solve_tree(
    Tree lower, bint flipped, Tree b, Terms carried, Accuracy accuracy
) noexcept nogil:
    """Return lower⁻¹ (b + carried), or the same with lower⁻ᴴ if `flipped`."""
    cdef Layout rows = b.rows(), cols = b.cols()
    cdef Task[Outer] task
    cdef Mat m
    cdef Terms terms
    checkpoint()
    if b.is_leaf():
        m = dense_plus(b, carried)
        if flipped:
            backward(lower, m)
        else:
            forward(lower, m)
        if not isfinite(norm(m)):
            fail(SINGULAR, "", 0)
        return leaf_tree(rows, cols, m, False)

    # Block row i is solved first, and `coupling` takes it to block row j.
    cdef int i = flipped, j = 1 - flipped
    cdef Outer coupling = lower.beside(1).adjoint() if flipped else lower.beside(1)
    coupling = scaled_block(-1, coupling)
    terms = restricted(carried, rows.span(i), cols.span(j))
    include_term(terms, b.beside(i))
    task.start(truncation_flops(terms), _solved_block, lower.diagonal(i), flipped, terms, accuracy)
    terms = restricted(carried, rows.span(i), cols.span(i))
    cdef Tree early = solve_tree(lower.diagonal(i), flipped, b.diagonal(i), terms, accuracy)
    cdef Outer beside_early = task.get()

    terms = restricted(carried, rows.span(j), cols.span(i))
    include_term(terms, b.beside(j))
    if not coupling.empty():
        include_term(terms, outer(coupling.u, apply(early.adjoint(), coupling.v)))
    task.start(truncation_flops(terms), _solved_block, lower.diagonal(j), flipped, terms, accuracy)
    terms = restricted(carried, rows.span(j), cols.span(j))
    include_term(terms, block_product(coupling, beside_early))
    cdef Tree late = solve_tree(lower.diagonal(j), flipped, b.diagonal(j), terms, accuracy)
    cdef Outer beside_late = task.get()
    if flipped:
        return block_tree(late, beside_late, beside_early, early, False)
    return block_tree(early, beside_early, beside_late, late, False)
