"""Products that run along diagonals and skip the zero ones.

Diagonal ``d`` holds the entries with ``i − j = d``, each at position ``min(i, j)``.
"""

include "_sums.pxi"

# The positions that stay in the cache: of a few dozen diagonals, and of a whole band.
cdef enum:
    TILE = 4096
    SHARED_TILE = 512


cdef class Diagonals:
    """A `Band` as the kernels see it."""

    cdef const double[:, :] data
    cdef Py_ssize_t rows, columns, first, last, stored_upper
    cdef int parts
    cdef bint hermitian, writable

    def __cinit__(self, band):
        self.parts = band.data.itemsize // sizeof(double)
        self.data = band.data.view("float64")
        self.writable = band.data.flags.writeable
        self.rows, self.columns = band.shape
        self.hermitian, self.stored_upper = band.hermitian, band.stored_upper
        self.last = self.data.shape[0] - 1 - self.stored_upper
        self.first = -self.last if self.hermitian else -self.stored_upper
        if self.data.shape[1] != self.parts * min(self.rows, self.columns) or (
            self.data.shape[1] > 1 and self.data.strides[1] != sizeof(double)
        ):
            raise ValueError("The diagonals must be contiguous and fit the shape.")

    cdef inline Py_ssize_t length(self, Py_ssize_t d) noexcept nogil:
        return min(self.rows - max(d, 0), self.columns + min(d, 0))

    cdef inline Strand strand(self, Py_ssize_t d, Py_ssize_t shift) noexcept nogil:
        cdef Strand result
        cdef bint mirrored = self.hermitian and d < 0
        result.values = &self.data[-d if mirrored else self.stored_upper + d, 0]
        result.shift = shift
        result.imaginary_sign = -1 if mirrored else 1
        return result


cdef class Product:
    """``left @ right``, where only the `offsets` of one factor are nonzero diagonals."""

    cdef Diagonals left, right
    cdef const Py_ssize_t[::1] offsets
    cdef bint of_left

    def __cinit__(self, left, right, const Py_ssize_t[::1] offsets, bint of_left):
        self.left, self.right = Diagonals(left), Diagonals(right)
        self.offsets, self.of_left = offsets, of_left
        if self.left.columns != self.right.rows or self.left.parts != self.right.parts:
            raise ValueError("The factors must match in shape and type.")

    cdef int check(self, Diagonals out) except -1:
        if (out.rows, out.columns, out.parts) != (
            self.left.rows, self.right.columns, self.left.parts
        ):
            raise ValueError("The result must match the product in shape and type.")
        return 0

    cdef void add_diagonal(self, Sum* total, Py_ssize_t d) noexcept nogil:
        cdef Py_ssize_t k, s, e, row = max(d, 0), column = max(-d, 0)
        for k in range(self.offsets.shape[0]):
            s = self.offsets[k] if self.of_left else d - self.offsets[k]
            e = d - s
            if self.left.first <= s <= self.left.last and self.right.first <= e <= self.right.last:
                add(
                    total,
                    self.left.strand(s, row - max(s, 0)),
                    self.right.strand(e, column + min(e, 0)),
                    s - row,
                    s - row + self.left.columns,
                )


def multiply(
    Diagonals out not None,
    Product product not None,
    Py_ssize_t first,
    Py_ssize_t stop,
    Product second=None,
    Diagonals partner=None,
    double[::1] dots=None,
):
    """Add `product` and `second` to the stored diagonals [first, stop) of `out`.

    With `partner`, replace these diagonals instead, and set ``dots[k]`` to the real inner
    product of stored diagonal k with the same diagonal of `partner`.
    """
    cdef bint has_second = second is not None, has_partner = partner is not None
    cdef Py_ssize_t tile, k, d
    cdef Sum total
    product.check(out)
    if has_second:
        second.check(out)
    if has_partner:
        product.check(partner)
    if not (out.writable and 0 <= first <= stop <= out.data.shape[0]) or (
        has_partner and (dots is None or dots.shape[0] < stop)
    ):
        raise ValueError("The result has no room for these diagonals.")
    total.parts, total.count = out.parts, 0
    with nogil:
        if has_partner:
            for k in range(first, stop):
                dots[k] = 0
        for tile in range((min(out.rows, out.columns) + TILE - 1) // TILE):
            for k in range(first, stop):
                d = k - out.stored_upper
                total.start, total.stop = tile * TILE, min((tile + 1) * TILE, out.length(d))
                if total.start >= total.stop:
                    continue
                total.out, total.replace = <double*> out.strand(d, 0).values, has_partner
                product.add_diagonal(&total, d)
                if has_second:
                    second.add_diagonal(&total, d)
                if has_partner and partner.first <= d <= partner.last:
                    dots[k] += sweep(&total, partner.strand(d, 0).values)
                else:
                    sweep(&total, NULL)


def apply(
    Diagonals band not None,
    const Py_ssize_t[::1] offsets,
    const double[:, ::1] vectors,
    double[:, ::1] images,
    Py_ssize_t start,
    Py_ssize_t stop,
):
    """Add the entries [start, stop) of `band` times each row of `vectors` to that of `images`.

    Both arrays are viewed as real.
    """
    cdef Py_ssize_t tile, v, k, d
    cdef Sum total
    cdef Strand vector
    if (vectors.shape[0], vectors.shape[1], images.shape[1]) != (
        images.shape[0], band.parts * band.columns, band.parts * band.rows
    ):
        raise ValueError("The vectors must match the band in shape and type.")
    if not 0 <= start <= stop <= band.rows:
        raise ValueError("The rows must lie inside the band.")
    if band.columns == 0:
        return
    total.parts, total.count, total.replace = band.parts, 0, False
    vector.imaginary_sign = 1
    with nogil:
        for tile in range((stop - start + SHARED_TILE - 1) // SHARED_TILE):
            total.start = start + tile * SHARED_TILE
            total.stop = min(total.start + SHARED_TILE, stop)
            for v in range(vectors.shape[0]):
                total.out, vector.values = &images[v, 0], &vectors[v, 0]
                for k in range(offsets.shape[0]):
                    d = offsets[k]
                    if band.first <= d <= band.last:
                        vector.shift = -d
                        add(&total, band.strand(d, -max(d, 0)), vector, d, d + band.columns)
                sweep(&total, NULL)
