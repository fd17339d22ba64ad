# The fronts of a symmetric pattern with a full diagonal, which is given by rows.

cdef tuple _parents_and_heights(const Index[::1] starts, const Index[::1] columns):
    """Return the elimination tree, with -1 above a root, and the entries of L's columns."""
    cdef Index size = len(starts) - 1, i, at, j
    cdef Index[::1] parents = np.full(size, -1, np.intp), heights = np.ones(size, np.intp)
    cdef Index[::1] seen = np.arange(size, dtype=np.intp)
    with nogil:
        # Row i of L is the union of the paths from its entries in A up to i.
        for i in range(size):
            for at in range(starts[i], starts[i + 1]):
                j = columns[at]
                while j < i and seen[j] != i:
                    seen[j] = i
                    heights[j] += 1
                    if parents[j] < 0:
                        parents[j] = i
                    j = parents[j]
    return np.asarray(parents), np.asarray(heights)


cdef object _postorder(const Index[::1] parents, heights):
    """Return the new place of each column: after all its descendants, the tallest child last."""
    cdef Index size = len(parents), j, at
    cdef Index[::1] sizes = np.ones(size + 1, np.intp), offsets = np.zeros(size + 1, np.intp)
    cdef Index[::1] used = np.zeros(size + 1, np.intp), places = np.zeros(size + 1, np.intp)
    cdef const Index[::1] by_height = np.argsort(heights, kind="stable")
    # Entry 0 stands for a parent of all roots.
    for j in range(size):
        sizes[parents[j] + 1] += sizes[j + 1]
    for at in range(size):
        j = by_height[at]
        offsets[j + 1] = used[parents[j] + 1]
        used[parents[j] + 1] += sizes[j + 1]
    for j in range(size - 1, -1, -1):
        offsets[j + 1] += offsets[parents[j] + 1]
        places[j + 1] = offsets[j + 1] + sizes[j + 1] - 1
    return np.asarray(places)[1:]


cdef object _first_columns(const Index[::1] parents, const Index[::1] heights):
    """Return where each front begins. A column joins its child's if that adds few zeros."""
    cdef Index size = len(parents), j, own = 0, nonzeros = 0, stored
    cdef unsigned char[::1] begins = np.ones(size + 1, np.uint8)
    for j in range(size):
        stored = (own + 1) * heights[j] + own * (own + 1) // 2
        if own and parents[j - 1] == j and 8 * (stored - nonzeros - heights[j]) <= stored:
            begins[j] = False
        else:
            own = nonzeros = 0
        own += 1
        nonzeros += heights[j]
    return np.flatnonzero(begins)


cdef object _front_rows(
    const Index[::1] starts, const Index[::1] columns, const Index[::1] front_of,
    const Index[::1] parents, row_starts,
):
    """Return the rows of all fronts, given each column's front and each front's parent."""
    cdef Index i, at, f
    cdef Index[::1] ends = row_starts.copy(), rows = np.empty(row_starts[len(parents)], np.intp)
    cdef Index[::1] seen = np.full(len(parents), -1, np.intp)
    with nogil:
        for i in range(front_of.shape[0]):
            for at in range(starts[i], starts[i + 1]):
                f = front_of[columns[at]]
                while 0 <= f <= front_of[i] and seen[f] != i and columns[at] <= i:
                    seen[f] = i
                    rows[ends[f]] = i
                    ends[f] += 1
                    f = parents[f]
    return np.asarray(rows)
