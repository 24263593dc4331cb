# Memory of our own, and the way to and from NumPy's.
#
# Needs: linear_algebra, vectors. Offers: Memory, address, new_array.

cimport cython
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport uintptr_t
from libc.stdlib cimport calloc, free

import numpy as np

cdef object FLOAT = np.dtype(np.float64), FLAG = np.dtype(np.bool_)


@cython.no_gc_clear
cdef class Memory:
    """Zeroed blocks that are freed together."""

    cdef list blocks

    def __cinit__(self):
        self.blocks = []

    def __dealloc__(self):
        for block in self.blocks or ():
            free(<void*><uintptr_t>block)

    cdef void* take(self, Py_ssize_t count, Py_ssize_t size) except NULL:
        cdef void* block = calloc(count + 1, size)
        if block == NULL:
            raise MemoryError
        self.blocks.append(<uintptr_t>block)
        return block

    cdef double* doubles(self, Py_ssize_t count) except NULL:
        return <double*>self.take(count, sizeof(double))

    cdef double* ones(self, Py_ssize_t count) except NULL:
        cdef double* block = self.doubles(count)
        cdef Py_ssize_t i
        for i in range(count):
            block[i] = 1.0
        return block

    cdef Py_ssize_t* indices(self, Py_ssize_t count) except NULL:
        return <Py_ssize_t*>self.take(count, sizeof(Py_ssize_t))

    cdef vec* vectors(self, Py_ssize_t count) except NULL:
        return <vec*>((<uintptr_t>self.take(count, sizeof(vec)) // sizeof(vec) + 1) * sizeof(vec))


cdef void* address(array, dtype, Py_ssize_t size=-1) except? NULL:
    """Point at a contiguous array of a known type and, if given, size. The caller keeps it alive."""
    cdef Py_buffer view
    if (array.dtype is not dtype and array.dtype != dtype) or (size >= 0 and array.size != size):
        raise ValueError(f"expected {size} of {dtype}, not {array.size} of {array.dtype}")
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    cdef void* start = view.buf
    PyBuffer_Release(&view)
    return start


cdef object new_array(const double* values, Py_ssize_t size):
    array = np.empty(size)
    copy(<double*>address(array, FLOAT), values, size)
    return array
