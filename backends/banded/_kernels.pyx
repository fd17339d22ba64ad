"""Products that run along diagonals and skip the zero ones.

Diagonal ``d`` holds the entries with ``i − j = d``, each at position ``min(i, j)``.
"""

from libc.string cimport memset


cdef extern from "_loops.h" nogil:
    enum: BATCH
    void add_real_products(double*, const double**, const double**, int, Py_ssize_t)
    void add_complex_product(double*, const double*, double, const double*, double, Py_ssize_t)
    double dot(const double*, const double*, Py_ssize_t)

# This many positions of a few dozen diagonals stay in the cache.
cdef enum:
    TILE = 1024


cdef struct Strand:
    # A vector whose entry `shift + t` meets position t of the result.
    const double* values
    Py_ssize_t shift
    double imaginary_sign


cdef struct Sum:
    # Positions [start, stop) of a result, and real products that wait to share one sweep.
    double* out
    Py_ssize_t start, stop
    int parts, count
    const double* left[BATCH]
    const double* right[BATCH]


cdef inline void finish(Sum* total) noexcept nogil:
    if total.count:
        add_real_products(
            total.out + total.start, total.left, total.right, total.count, total.stop - total.start
        )
        total.count = 0


cdef inline void add(
    Sum* total, Strand a, Strand b, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    """Add the product of two strands, which exists at the positions [start, stop)."""
    start, stop = max(start, total.start), min(stop, total.stop)
    if start >= stop:
        return
    cdef const double* left = a.values + total.parts * (a.shift + start)
    cdef const double* right = b.values + total.parts * (b.shift + start)
    if total.parts == 2:
        add_complex_product(
            total.out + 2 * start, left, a.imaginary_sign, right, b.imaginary_sign, stop - start
        )
    elif stop - start < total.stop - total.start:
        add_real_products(total.out + start, &left, &right, 1, stop - start)
    else:
        total.left[total.count], total.right[total.count] = left, right
        total.count += 1
        if total.count == BATCH:
            finish(total)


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
    cdef Py_ssize_t tile, k, d, size, begin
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
                total.out = <double*> out.strand(d, 0).values
                begin, size = total.parts * total.start, total.parts * (total.stop - total.start)
                if has_partner:
                    memset(total.out + begin, 0, size * sizeof(double))
                product.add_diagonal(&total, d)
                if has_second:
                    second.add_diagonal(&total, d)
                finish(&total)
                if has_partner and partner.first <= d <= partner.last:
                    dots[k] += dot(total.out + begin, partner.strand(d, 0).values + begin, size)


def apply(
    Diagonals band not None,
    const Py_ssize_t[::1] offsets,
    const double[:, ::1] vectors,
    double[:, ::1] images,
):
    """Add `band` times each row of `vectors` to that row of `images`, both viewed as real."""
    cdef Py_ssize_t tile, v, k, d
    cdef Sum total
    cdef Strand vector
    if (vectors.shape[0], vectors.shape[1], images.shape[1]) != (
        images.shape[0], band.parts * band.columns, band.parts * band.rows
    ):
        raise ValueError("The vectors must match the band in shape and type.")
    if band.columns == 0:
        return
    total.parts, total.count, vector.imaginary_sign = band.parts, 0, 1
    with nogil:
        for tile in range((band.rows + TILE - 1) // TILE):
            total.start, total.stop = tile * TILE, min((tile + 1) * TILE, band.rows)
            for v in range(vectors.shape[0]):
                total.out, vector.values = &images[v, 0], &vectors[v, 0]
                for k in range(offsets.shape[0]):
                    d = offsets[k]
                    if band.first <= d <= band.last:
                        vector.shift = -d
                        add(&total, band.strand(d, -max(d, 0)), vector, d, d + band.columns)
                finish(&total)
