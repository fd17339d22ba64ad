# A Hermitian tridiagonal A is D − |a| z zᴴ, where a is the entry across a split, z has two
# entries of size 1, and D is block diagonal. The halves of X are then coupled through the one
# row zᴴ X, not through two. D is no less definite than A, and has the same Gershgorin bound.


cdef Mat tear_vector(Mat band, int middle) noexcept nogil:
    """Return the entries `middle` − 1 and `middle` of z."""
    cdef Mat z = zeros(2, 1, band.is_complex)
    cdef Scalar below = _at(band, 2, middle - 1)
    cdef double weight = tear_weight(band, middle)
    z.data[0] = 1
    if weight > 0:
        _set(z, 1, 0, -(below.real / weight) - 1j * (below.imag / weight))
    return z


cdef inline double tear_weight(Mat band, int middle) noexcept nogil:
    cdef Scalar below = _at(band, 2, middle - 1)
    return hypot(below.real, below.imag)


cdef void tear(Mat band, int middle) noexcept nogil:
    """Turn the diagonal of A into that of D. Nothing reads across the split afterwards."""
    cdef double weight = tear_weight(band, middle)
    band.at(1, middle - 1)[0] += weight
    band.at(1, middle)[0] += weight
