"""The factors of a banded pencil, computed in twofold precision."""

import numpy as np

from cpython.buffer cimport PyBUF_F_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer


cdef extern from "elimination.h" nogil:
    cdef cppclass Bands "hodlr::Bands":
        const double* a
        const double* e
        const double* a_tail
        const double* e_tail
        int width, size
        bint is_complex

    void accurate_factors "hodlr::scalar::accurate_factors"(Bands, double, double*, double*)


cdef double* _data(array) except? NULL:
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_F_CONTIGUOUS)
    cdef double* data = <double*>view.buf
    PyBuffer_Release(&view)
    return data


def eliminate(arrays, double shift):
    """Return U, the pivots and L of A + shift·E = L · diag(pivots) · U, in band storage."""
    a = arrays[0]
    is_band = a.ndim == 2 and len(a) % 2 and len(a) > 1 and a.dtype in (np.float64, np.complex128)
    if not is_band or len({(x.shape, x.dtype) for x in arrays if x is not None}) > 1:
        raise ValueError("The bands differ in shape or dtype.")
    cdef Bands bands
    bands.a, bands.e = _data(a), _data(arrays[1])
    bands.a_tail, bands.e_tail = _data(arrays[2]), _data(arrays[3])
    bands.width, bands.size, bands.is_complex = len(a) // 2, a.shape[1], a.dtype == np.complex128
    factors, zeros = np.empty_like(a), np.zeros(4 * (bands.width + 2) ** 2)
    cdef double* target = _data(factors)
    cdef double* work = _data(zeros)
    with nogil:
        accurate_factors(bands, shift, target, work)
    return factors
