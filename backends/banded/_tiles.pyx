"""Moves between diagonals and dense tiles. A tile's first entry is ``(row, column)``."""

from libc.math cimport fabs

ctypedef fused scalar:
    double
    double complex


cdef struct Crossing:
    # Where a diagonal enters a tile, its position there, and how many entries it has inside.
    Py_ssize_t i, j, position, count


cdef inline Crossing cross(
    Py_ssize_t d, Py_ssize_t row, Py_ssize_t column, Py_ssize_t height, Py_ssize_t width
) noexcept nogil:
    cdef Crossing c
    c.i, c.j = max(d - row + column, 0), max(row - column - d, 0)
    c.position = min(row + c.i, column + c.j)
    c.count = min(height - c.i, width - c.j)
    return c


cdef int check(
    Py_ssize_t length, Py_ssize_t row, Py_ssize_t column, Py_ssize_t height, Py_ssize_t width
) except -1:
    if row < 0 or column < 0 or min(row + height, column + width) > length:
        raise ValueError("The tile must lie inside the matrix.")
    return 0


def gather(
    const scalar[:, :] data,
    Py_ssize_t stored_upper,
    bint hermitian,
    scalar[:, :] tile,
    Py_ssize_t row,
    Py_ssize_t column,
):
    """Copy the band's entries into `tile`, and leave the rest of it alone."""
    cdef Py_ssize_t d, t, k, height = tile.shape[0], width = tile.shape[1]
    cdef Py_ssize_t lower = data.shape[0] - 1 - stored_upper
    cdef Py_ssize_t upper = lower if hermitian else stored_upper
    cdef Crossing c
    check(data.shape[1], row, column, height, width)
    with nogil:
        for d in range(
            max(-upper, row - column - width + 1), min(lower + 1, row - column + height)
        ):
            c = cross(d, row, column, height, width)
            k = -d if hermitian and d < 0 else stored_upper + d
            if scalar is not double:
                if hermitian and d < 0:
                    for t in range(c.count):
                        tile[c.i + t, c.j + t] = data[k, c.position + t].conjugate()
                    continue
            for t in range(c.count):
                tile[c.i + t, c.j + t] = data[k, c.position + t]


def scatter_add(
    scalar[:, :] data,
    Py_ssize_t stored_upper,
    const scalar[:, :] tile,
    Py_ssize_t row,
    Py_ssize_t column,
):
    """Add to `data` the entries of `tile` that lie on its diagonals."""
    cdef Py_ssize_t d, t, k, height = tile.shape[0], width = tile.shape[1]
    cdef Crossing c
    check(data.shape[1], row, column, height, width)
    with nogil:
        for d in range(
            max(-stored_upper, row - column - width + 1),
            min(data.shape[0] - stored_upper, row - column + height),
        ):
            c = cross(d, row, column, height, width)
            k = stored_upper + d
            for t in range(c.count):
                data[k, c.position + t] = data[k, c.position + t] + tile[c.i + t, c.j + t]


cdef bint exceeds(const scalar[:, :] tile, Py_ssize_t d, double threshold) noexcept nogil:
    cdef Crossing c = cross(d, 0, 0, tile.shape[0], tile.shape[1])
    cdef Py_ssize_t t
    cdef double size
    for t in range(c.count):
        if scalar is double:
            size = fabs(tile[c.i + t, c.j + t])
        else:
            size = fabs(tile[c.i + t, c.j + t].real) + fabs(tile[c.i + t, c.j + t].imag)
        if not size <= threshold:
            return True
    return False


def extent(const scalar[:, :] tile, Py_ssize_t row, Py_ssize_t column, double threshold):
    """Return the bandwidth ``(lower, upper)`` that holds every entry above `threshold`."""
    cdef Py_ssize_t first = 1 - tile.shape[1], last = tile.shape[0] - 1
    with nogil:
        while first <= last and not exceeds(tile, first, threshold):
            first += 1
        while first <= last and not exceeds(tile, last, threshold):
            last -= 1
    if first > last:
        return 0, 0
    return max(last + row - column, 0), max(column - row - first, 0)
