# The random matrices of a sketch. Long vectors are first folded, by a sparse matrix, to a length
# that is still many times the rank. That takes a few operations an entry, whatever the rank.

cdef enum:
    FOLDED_PER_PROBE = 8
    # Folding takes as long as so many dense probes.
    FOLDING_COST = 14
    # Neighbours move together, and so never meet.
    FOLDED_RUN = 16


cdef Probes new_probes(int count, int length, bint is_complex, double seed) noexcept nogil:
    cdef Probes probes
    cdef int folded = FOLDED_PER_PROBE * count, first
    cdef int64_t at
    cdef double weight = 1 / sqrt(COPIES)
    if FOLDING_COST + <double>count * folded / length >= count:
        probes.dense = random_block(count, length, is_complex, seed)
        return probes
    probes.dense = random_block(count, folded, is_complex, seed)
    probes.weights = uninitialized(COPIES, length, False)
    probes.places.assign(<int64_t>COPIES * length, 0)
    cdef uint64_t state
    memcpy(&state, &seed, sizeof(state))
    for run in range((length + FOLDED_RUN - 1) // FOLDED_RUN):
        for k in range(COPIES):
            state = scrambled(state + 1)
            first = (state >> FOLDED_RUN) % (folded - FOLDED_RUN + 1)
            for j in range(min(FOLDED_RUN, length - run * FOLDED_RUN)):
                at = <int64_t>COPIES * (run * FOLDED_RUN + j) + k
                probes.places[at] = first + j
                probes.weights.data[at] = weight if state >> j & 1 else -weight
    return probes


cdef Mat new_sum(Probes& probes, const Mat& vectors) noexcept nogil:
    """Return room for `add_probed`."""
    if probes.places.empty():
        return zeros(probes.dense.rows, vectors.rows, vectors.is_complex)
    return zeros(vectors.rows, probes.dense.cols, vectors.is_complex)


cdef void add_probed(Probes& probes, const Mat& sum, const Mat& vectors, Span tile) noexcept nogil:
    if probes.places.empty():
        gemm(1, columns_of(probes.dense, tile), c'N', columns_of(vectors, tile), c'C', 1, sum)
    else:
        probes.fold(sum, columns_of(vectors, tile), tile.start)


cdef Mat probed(Probes& probes, const Mat& sum) noexcept nogil:
    """Return probes · vectorsᴴ, once all tiles are in `sum`."""
    return sum if probes.places.empty() else product(probes.dense, c'N', sum, c'C')
