from cpython.buffer cimport PyBUF_F_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer


cdef double* _data(array) except? NULL:
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_F_CONTIGUOUS)
    cdef double* data = <double*>view.buf
    PyBuffer_Release(&view)
    return data
