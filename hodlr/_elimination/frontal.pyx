"""Gaussian elimination in a sparse matrix, by dense fronts and without pivoting."""

import numpy as np

from scipy.linalg.cython_blas cimport dgemm, zgemm

ctypedef Py_ssize_t Index


cdef extern from "front_solves.h" namespace "hodlr::scalar" nogil:
    ctypedef void* Gemm

    cdef cppclass Tree:
        Index count, size
        const Index* first
        const Index* row_starts
        const Index* rows
        const Index* children

    cdef cppclass Entries:
        const Index* starts
        const Index* rows
        const double* a
        const double* e
        bint is_complex

    cdef cppclass Space:
        double* lower
        double* upper
        double* front
        double* stack
        Index* places
        Index* waiting

    cdef cppclass System:
        Tree tree
        const double* lower
        const double* upper
        const Index* order
        bint adjoint
        double* work

    bint factor_fronts(Tree, Entries, double, double, bint, bint, Gemm, Space)
    void solve_fronts(System, bint, const double*, double*, Index)


include "buffers.pxi"
include "front_tree.pxi"


cdef tuple _indices(compressed):
    return compressed.indptr.astype(np.intp), compressed.indices.astype(np.intp)


cdef class Fronts:
    """The plan for all matrices within a symmetric CSR `pattern` with a full diagonal.

    It eliminates in `order`, or in one with the same fill.
    """

    cdef Tree _tree
    cdef Entries _entries
    cdef tuple _arrays
    cdef object __weakref__
    cdef Index _stack_size
    cdef readonly object order, rows, columns
    cdef readonly Index entries, scratch
    cdef readonly double flops

    def __cinit__(self, pattern, order):
        starts, columns = _indices(pattern[order][:, order])
        parents, heights = _parents_and_heights(starts, columns)
        places = _postorder(parents, heights)
        moved = np.empty_like(places)
        moved[places] = np.arange(len(places))
        self.order = np.asarray(order, np.intp)[moved]
        parents, heights = np.append(places, -1)[parents[moved]], heights[moved]
        starts, columns = _indices(pattern[self.order][:, self.order])
        first = _first_columns(parents, heights)
        own, lasts = np.diff(first), first[1:] - 1
        front_of = np.repeat(np.arange(len(own)), own)
        parents, passed = np.append(front_of, -1)[parents[lasts]], heights[lasts] - 1
        row_starts = np.append(0, np.cumsum(own + passed))
        rows = _front_rows(starts, columns, front_of, parents, row_starts)
        children = np.bincount(parents + 1, minlength=len(own) + 1)[1:].copy()
        taken = np.bincount(parents + 1, passed**2, len(own) + 1)[1:]
        self._stack_size = int(np.cumsum(passed**2 - taken).max())
        self.entries, self.flops = (own * (own + passed)).sum(), 2 * (heights**2.0).sum()
        self.scratch = self._stack_size + (own + passed).max() ** 2
        # By symmetry, the upper triangle by rows is the lower one by columns.
        owners = np.repeat(np.arange(len(places)), np.diff(starts))
        lower, owners = columns[columns >= owners], owners[columns >= owners]
        starts = np.append(0, np.cumsum(np.bincount(owners)))
        self.rows, self.columns = self.order[lower], self.order[owners]
        self._arrays = first, row_starts, rows, children, starts, lower
        self._tree.count, self._tree.size = len(own), len(places)
        self._tree.first, self._tree.children = <Index*>_data(first), <Index*>_data(children)
        self._tree.row_starts, self._tree.rows = <Index*>_data(row_starts), <Index*>_data(rows)
        self._entries.starts, self._entries.rows = <Index*>_data(starts), <Index*>_data(lower)

    def factor(self, a, e, shift, bint definite):
        """Return the factors of A + shift·E, or None if they need pivoting or are not `definite`.

        `a` and `e` have the entries at `rows` and `columns` above those of the transpose.
        """
        layouts = {(x.shape, x.dtype) for x in (a, e) if x is not None}
        if not any(layouts == {((2, len(self.rows)), np.dtype(t))} for t in (float, complex)):
            raise ValueError("The entries have the wrong shape or dtype.")
        dtype = np.result_type(a, shift)
        factors, scratch = np.empty((2, self.entries), dtype), np.empty(self.scratch, dtype)
        indices = np.empty((2, self._tree.size), np.intp)
        cdef Entries given = self._entries
        given.a, given.e, given.is_complex = _data(a), _data(e), a.dtype.kind == "c"
        cdef Space space
        space.lower, space.upper = _data(factors[0]), _data(factors[1])
        space.stack, space.front = _data(scratch), _data(scratch[self._stack_size:])
        space.places, space.waiting = <Index*>_data(indices[0]), <Index*>_data(indices[1])
        cdef bint is_complex = dtype.kind == "c", is_stable
        cdef Gemm gemm = <Gemm><void*>zgemm if is_complex else <Gemm><void*>dgemm
        cdef double re = shift.real, im = shift.imag
        with nogil:
            is_stable = factor_fronts(self._tree, given, re, im, is_complex, definite, gemm, space)
        return factors if is_stable else None

    def solve(self, factors, b, bint adjoint):
        """Return the inverse, or that of the adjoint, times the block `b`."""
        b = np.asfortranarray(b, factors.dtype)
        if b.ndim != 2 or len(b) != self._tree.size or factors.shape != (2, self.entries):
            raise ValueError("The factors or the right-hand side have the wrong shape.")
        x, work = np.empty_like(b), np.empty(8 * len(b) + 1)
        cdef System system
        system.tree, system.order, system.adjoint = self._tree, <Index*>_data(self.order), adjoint
        system.lower, system.upper = _data(factors[0]), _data(factors[1])
        system.work = _data(work) + (<size_t>_data(work) % 16 != 0)
        cdef const double* source = _data(b)
        cdef double* target = _data(x)
        cdef Index count = b.shape[1]
        cdef bint is_complex = factors.dtype.kind == "c"
        with nogil:
            solve_fronts(system, is_complex, source, target, count)
        return x
