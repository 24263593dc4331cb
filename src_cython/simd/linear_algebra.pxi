# SciPy's BLAS and LAPACK, found at run time: nothing is linked, and SciPy is imported only for a Hessian.
# Our matrices are in C order with their lower triangle filled, which to Fortran is the upper one.
#
# Needs: vectors. Offers: find_library, clear, copy, copy_scaled, add_multiple, dot, sum_rows, lower_index,
# add_outer_products, add_squares, add_inner_products, multiply_symmetric, combine_rows, solve_factor,
# factorise, solve_rows, invert_factorised.

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc cimport math
from libc.string cimport memmove, memset


cdef struct Library:
    void (*dgemm)(
        char*, char*, int*, int*, int*, double*, double*, int*, double*, int*, double*, double*, int*
    ) noexcept nogil
    void (*dsyrk)(char*, char*, int*, int*, double*, double*, int*, double*, double*, int*) noexcept nogil
    void (*dsymv)(char*, int*, double*, double*, int*, double*, int*, double*, double*, int*) noexcept nogil
    void (*dtrsm)(
        char*, char*, char*, char*, int*, int*, double*, double*, int*, double*, int*
    ) noexcept nogil
    void (*dtrsv)(char*, char*, char*, int*, double*, int*, double*, int*) noexcept nogil
    void (*dpotrf)(char*, int*, double*, int*, int*) noexcept nogil
    void (*dpotri)(char*, int*, double*, int*, int*) noexcept nogil


cdef Library library

cdef enum:
    TINY = 8  # rows, for which a call of LAPACK takes longer than the work


cdef void* routine(module, str name) except NULL:
    capsule = module.__pyx_capi__[name]
    if b"int64" in <bytes>PyCapsule_GetName(capsule):
        raise ImportError("mcllh-root needs a SciPy whose BLAS takes 32-bit integers")
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef void find_library() except *:
    if library.dpotri != NULL:
        return
    from mcllh_root.kernels.lapack import routines
    cython_blas, cython_lapack = routines()
    (<void**>&library.dgemm)[0] = routine(cython_blas, "dgemm")
    (<void**>&library.dsyrk)[0] = routine(cython_blas, "dsyrk")
    (<void**>&library.dsymv)[0] = routine(cython_blas, "dsymv")
    (<void**>&library.dtrsm)[0] = routine(cython_blas, "dtrsm")
    (<void**>&library.dtrsv)[0] = routine(cython_blas, "dtrsv")
    (<void**>&library.dpotrf)[0] = routine(cython_lapack, "dpotrf")
    (<void**>&library.dpotri)[0] = routine(cython_lapack, "dpotri")


cdef inline void clear(double* target, Py_ssize_t size) noexcept nogil:
    memset(target, 0, size * sizeof(double))


cdef inline void copy(double* target, const double* source, Py_ssize_t size) noexcept nogil:
    memmove(target, source, size * sizeof(double))


cdef inline void copy_scaled(
    double* target, const double* source, Py_ssize_t size, double factor
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        target[i] = factor * source[i]


cdef inline void add_multiple(double* target, double factor, const double* x, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size // LANES):
        store(target + i * LANES, load(target + i * LANES) + factor * load(x + i * LANES))
    for i in range(size - size % LANES, size):
        target[i] += factor * x[i]


cdef inline double dot(const double* a, const double* b, Py_ssize_t size) noexcept nogil:
    cdef vec first = splat(0.0), second = splat(0.0)
    cdef Py_ssize_t i, pairs = size // (2 * LANES)
    for i in range(pairs):
        first += load(a + 2 * i * LANES) * load(b + 2 * i * LANES)
        second += load(a + (2 * i + 1) * LANES) * load(b + (2 * i + 1) * LANES)
    cdef double total = sum_lanes(first + second)
    for i in range(2 * pairs * LANES, size):
        total += a[i] * b[i]
    return total


cdef inline void sum_rows(
    double* target, const double* weights, const double* rows, Py_ssize_t count, Py_ssize_t size
) noexcept nogil:
    """target = Σ weights[n]·rows[n], from eight rows at a time so that long ones stream through the cache."""
    cdef vec first, second
    cdef Py_ssize_t i, n, block, start, stop, pairs = size // (2 * LANES)
    clear(target, size)
    for block in range((count + 7) // 8):
        start, stop = 8 * block, min(8 * block + 8, count)
        for i in range(pairs):
            first, second = load(target + 2 * i * LANES), load(target + (2 * i + 1) * LANES)
            for n in range(start, stop):
                first += weights[n] * load(rows + n * size + 2 * i * LANES)
                second += weights[n] * load(rows + n * size + (2 * i + 1) * LANES)
            store(target + 2 * i * LANES, first)
            store(target + (2 * i + 1) * LANES, second)
        for i in range(2 * pairs * LANES, size):
            for n in range(start, stop):
                target[i] += weights[n] * rows[n * size + i]


cdef inline Py_ssize_t lower_index(Py_ssize_t i, Py_ssize_t j, Py_ssize_t size) noexcept nogil:
    return max(i, j) * size + min(i, j)


cdef void add_outer_products(
    double* target, int stride, int height, int width, double* left, double* right, int count
) noexcept nogil:
    """target[i, j] += Σ left[n, i]·right[n, j]. All three have rows of `stride` numbers."""
    cdef double one = 1.0
    library.dgemm(
        "N", "T", &width, &height, &count, &one, right, &stride, left, &stride, &one, target, &stride
    )


cdef void add_squares(
    double* target, int stride, int size, double sign, double* rows, int count
) noexcept nogil:
    """target[i, j] += sign·Σ rows[n, i]·rows[n, j]. Both have rows of `stride` numbers."""
    cdef double one = 1.0
    if size and count:
        library.dsyrk("U", "N", &size, &count, &sign, rows, &stride, &one, target, &stride)


cdef void add_inner_products(double* target, int size, double* rows, int length) noexcept nogil:
    """target[i, j] += rows[i]·rows[j]."""
    cdef double one = 1.0
    if size and length:
        library.dsyrk("U", "T", &size, &length, &one, rows, &length, &one, target, &size)


cdef void multiply_symmetric(double* target, double* matrix, double* x, int size) noexcept nogil:
    cdef double one = 1.0, zero = 0.0
    cdef int step = 1
    library.dsymv("U", &size, &one, matrix, &size, x, &step, &zero, target, &step)


cdef void combine_rows(
    double* target, double* weights, int count, double* rows, int length, int size
) noexcept nogil:
    """target = weights · rows, which are `count` × `length` and `length` × `size`."""
    cdef double one = 1.0, zero = 0.0
    library.dgemm("N", "N", &size, &count, &length, &one, rows, &size, weights, &length, &zero, target, &size)


cdef void solve_factor(double* factor, int size, int stride, double* x, bint transposed) noexcept nogil:
    """Write L⁻¹x, or L⁻ᵀx, over x."""
    cdef int step = 1, i, j
    if size > TINY and transposed:
        library.dtrsv("U", "N", "N", &size, factor, &stride, x, &step)
    elif size > TINY:
        library.dtrsv("U", "T", "N", &size, factor, &stride, x, &step)
    elif transposed:
        for i in range(size - 1, -1, -1):
            x[i] /= factor[i * stride + i]
            for j in range(i):
                x[j] -= factor[i * stride + j] * x[i]
    else:
        for i in range(size):
            for j in range(i):
                x[i] -= factor[i * stride + j] * x[j]
            x[i] /= factor[i * stride + i]


cdef int factorise(double* matrix, int size, int stride) noexcept nogil:
    """Write L of LLᵀ over the matrix. Return 0, or the size of the first block that is not positive."""
    cdef int failed = 0
    cdef Py_ssize_t i
    cdef double* row
    if size > TINY:
        library.dpotrf("U", &size, matrix, &stride, &failed)
        return failed
    for i in range(size):
        row = matrix + i * stride
        solve_factor(matrix, i, stride, row, False)
        row[i] -= dot(row, row, i)
        if not row[i] > 0:
            return i + 1
        row[i] = math.sqrt(row[i])
    return 0


cdef void solve_rows(double* factor, int size, int stride, double* rows, int count, int apart) noexcept nogil:
    """Write L⁻¹x over each of `count` vectors."""
    cdef double one = 1.0
    cdef Py_ssize_t n
    if size <= TINY:
        for n in range(count):
            solve_factor(factor, size, stride, rows + n * apart, False)
    elif count:
        library.dtrsm("L", "U", "T", "N", &size, &count, &one, factor, &stride, rows, &apart)


cdef void invert_factorised(double* factor, int size) noexcept nogil:
    cdef int failed = 0
    if size:
        library.dpotri("U", &size, factor, &size, &failed)
