# A matrix of a fit as Python holds it, and its inverse.
#
# Needs: simd/, objective.pxd. Offers: Matrix, matrix_of.


cdef object inverse_of_factor(Bordered* m, Py_ssize_t size):
    """Give L⁻ᵀL⁻¹ by parameters, overwriting L. Each column of L⁻¹ has a block and a dense part."""
    if not m.local:
        with nogil:
            invert_factorised(m.corner, m.dense)
        return expanded(m, size)
    array, parts = np.zeros((size, size)), np.zeros((size, m.dense))
    cdef double* full = <double*>address(array, FLOAT)
    cdef double* dense = <double*>address(parts, FLOAT)
    cdef double* row
    cdef double total
    cdef Py_ssize_t i, j, k
    for i in range(m.dense):
        dense[m.order[m.local + i] * m.dense + i] = 1.0
    for i in range(m.local):  # each block becomes its inverse
        row = block_row(m, i)
        for j in range(m.first[i], i + 1):
            total = j == i
            for k in range(j, i):
                total -= row[k] * block_row(m, k)[j]
            row[j] = total / row[i]
            add_multiple(dense + m.order[j] * m.dense, -row[j], dense_row(m, i), m.dense)
            for k in range(m.first[i], j + 1):
                full[lower_index(m.order[j], m.order[k], size)] += row[j] * row[k]
    with nogil:
        solve_rows(m.corner, m.dense, m.stride, dense, size, m.dense)
        add_inner_products(full, size, dense, m.dense)
        mirror(full, size)
    return array


cdef class Matrix:
    """A symmetric matrix by parameters. See ``mcllh_root/kernels/_minimiser.pyi``."""

    cdef Bordered m
    cdef Memory memory
    cdef Py_ssize_t size
    cdef readonly object diagonal

    @property
    def whole(self):
        return self.m.whole

    def dense(self):
        if not self.m.whole:
            raise ValueError("only the diagonal was worked out")
        return expanded(&self.m, self.size)

    def inverse(self, used, added, rows):
        cdef const double* extra = <double*>address(added, FLOAT, self.size)
        cdef const double* squared = <double*>address(rows, FLOAT, len(rows) * self.size)
        cdef Memory memory = Memory()
        cdef Bordered m
        allocate_like(&m, &self.m, memory)
        cdef Py_ssize_t size = select(&m, &self.m, <uint8_t*>address(used, FLAG, self.size)), i, n
        cdef double* row = memory.doubles(size)
        cdef bint failed
        blend(&m, 1.0, &self.m, 0.0, &self.m)
        for i in range(size):
            element(&m, i, i)[0] += extra[m.order[i]]
        for n in range(len(rows)):
            for i in range(size):
                row[i] = squared[n * self.size + m.order[i]]
            add_square(&m, 1.0, row)
        with nogil:
            failed = factorise_bordered(&m)
        for i in range(size):
            failed |= not math.isfinite(element(&m, i, i)[0])
        return None if failed else inverse_of_factor(&m, self.size)


cdef Matrix matrix_of(const Bordered* source, double sign):
    cdef Matrix matrix = Matrix.__new__(Matrix)
    cdef Py_ssize_t size = source.local + source.dense, i
    matrix.memory, matrix.size, matrix.diagonal = Memory(), size, np.empty(size)
    cdef double* values = <double*>address(matrix.diagonal, FLOAT)
    cdef uint8_t* chosen = <uint8_t*>matrix.memory.take(size, 1)
    matrix.m.whole, matrix.m.row = source.whole, <int64_t*>matrix.memory.take(size, sizeof(int64_t))
    for i in range(size):
        values[i], matrix.m.row[i], chosen[i] = sign * diagonal(source, i), source.row[i], True
    if source.whole:
        allocate_like(&matrix.m, source, matrix.memory)
        select(&matrix.m, source, chosen)
        blend(&matrix.m, sign, source, 0.0, source)
    return matrix
