"""Passes over whole diagonals: the rows of real arrays, each row contiguous."""

from libc.math cimport INFINITY, fabs, hypot, sqrt


cdef extern from "_loops.h" nogil:
    double dot(const double*, const double*, Py_ssize_t)
    double descend_row(double*, const double*, double, Py_ssize_t)
    void turn_row(
        double*, double*, const double*, double, double, double, Py_ssize_t, double*, double*
    )
    void flush_below(double*, double, Py_ssize_t)


cdef int check(const double[:, :] data, Py_ssize_t count, Py_ssize_t size) except -1:
    if (data.shape[0], data.shape[1]) != (count, size) or (
        count > 0 and size > 1 and data.strides[1] != sizeof(double)
    ):
        raise ValueError("The diagonals must be contiguous and of one shape.")
    return 0


cdef double norm(const double* values, Py_ssize_t size) noexcept nogil:
    cdef double square = dot(values, values, size), largest = 0
    cdef Py_ssize_t i
    if 1e-280 < square < 1e280 or square != square:
        return sqrt(square)
    for i in range(size):
        largest = max(largest, fabs(values[i]))
    if largest == 0 or largest == INFINITY:
        return largest
    square = 0
    for i in range(size):
        square += (values[i] / largest) * (values[i] / largest)
    return largest * sqrt(square)


def norms(const double[:, :] data, double[::1] out):
    """Set `out` to the norms of the rows, without overflow or underflow."""
    cdef Py_ssize_t k
    check(data, out.shape[0], data.shape[1])
    with nogil:
        for k in range(data.shape[0]):
            out[k] = norm(&data[k, 0], data.shape[1]) if data.shape[1] else 0


def flush(double[:, :] data, double tiny):
    """Set the entries below `tiny` to zero."""
    cdef Py_ssize_t k
    check(data, data.shape[0], data.shape[1])
    with nogil:
        for k in range(data.shape[0] if data.shape[1] else 0):
            flush_below(&data[k, 0], tiny, data.shape[1])


def descend(double[:, :] r, const double[:, :] q, double alpha, double[::1] squares):
    """Do ``r −= alpha·q``, and set `squares` to the squared norms of the rows of `r`."""
    cdef Py_ssize_t k, length = r.shape[1]
    check(r, squares.shape[0], length)
    check(q, squares.shape[0], length)
    with nogil:
        for k in range(r.shape[0]):
            squares[k] = descend_row(&r[k, 0], &q[k, 0], alpha, length)


def turn(
    double[:, :] x,
    double[:, :] p,
    const double[:, :] r,
    double alpha,
    double beta,
    double tiny,
    double[::1] x_squares,
    double[::1] p_squares,
):
    """Do ``x += alpha·p`` and ``p = r + beta·p``, flush `p`, and give the rows' squared norms."""
    cdef Py_ssize_t k, count = x_squares.shape[0], length = x.shape[1]
    check(x, count, length)
    check(p, p_squares.shape[0], length)
    check(p, count, length)
    check(r, count, length)
    with nogil:
        for k in range(count):
            turn_row(
                &x[k, 0], &p[k, 0], &r[k, 0], alpha, beta, tiny, length,
                &x_squares[k], &p_squares[k],
            )


def kept_width(const double[::1] norms, Py_ssize_t stored_upper, double allowed):
    """Return the least width that leaves out diagonals of total norm at most `allowed`."""
    if not 0 <= stored_upper < norms.shape[0]:
        raise ValueError("The main diagonal must be among the norms.")
    cdef Py_ssize_t lower = norms.shape[0] - 1 - stored_upper, upper = stored_upper
    cdef double dropped = 0, below, above
    while allowed < INFINITY and (lower or upper):
        below = norms[stored_upper + lower] if lower else INFINITY
        above = norms[stored_upper - upper] if upper else INFINITY
        dropped = hypot(dropped, min(below, above))
        if not dropped <= allowed or below != below or above != above:
            break
        if below <= above:
            lower -= 1
        else:
            upper -= 1
    return lower, upper
