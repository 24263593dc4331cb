# The algebra of objective.pxd's `Bordered` matrices. A Cholesky factor has the same shape as its matrix, so
# the time to eliminate the local rows grows only in proportion to their number.
#
# Needs: linear_algebra, memory. Offers: allocate, allocate_like, block_row, dense_row, element, entry,
# value_of, diagonal, clear_matrix, select, blend, add_square, quadratic_form, factorise_bordered, whiten,
# unwhiten, mirror, expanded.


cdef void allocate(Bordered* m, Memory memory) except *:
    m.stride, m.corner = m.dense, memory.doubles(m.dense * m.dense)
    m.border, m.blocks = memory.doubles(m.local * m.dense), memory.doubles(m.local * m.width)


cdef void allocate_like(Bordered* m, const Bordered* source, Memory memory) except *:
    """Make room for any selection of the rows of `source`."""
    m.local, m.dense, m.width = source.local, source.dense, source.width
    m.first = <int64_t*>memory.take(m.local, sizeof(int64_t))
    m.order = <int64_t*>memory.take(m.local + m.dense, sizeof(int64_t))
    allocate(m, memory)


cdef inline double* block_row(const Bordered* m, Py_ssize_t i) noexcept nogil:
    """A local row, to be indexed from `first[i]` to i."""
    return m.blocks + i * m.width - m.first[i]


cdef inline double* dense_row(const Bordered* m, Py_ssize_t i) noexcept nogil:
    """The part of any row that lies in the dense columns."""
    return m.border + i * m.stride if i < m.local else m.corner + (i - m.local) * m.stride


cdef inline double* element(const Bordered* m, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Point at what two rows share, or give NULL if they are of different blocks."""
    cdef Py_ssize_t high = max(i, j), low = min(i, j)
    if low >= m.local:
        return dense_row(m, high) + low - m.local
    if high >= m.local:
        return dense_row(m, low) + high - m.local
    return block_row(m, high) + low if low >= m.first[high] else NULL


cdef inline double* entry(const Bordered* m, Py_ssize_t parameter, Py_ssize_t other) noexcept nogil:
    return element(m, m.row[parameter], m.row[other])


cdef inline double value_of(const double* place) noexcept nogil:
    return 0.0 if place == NULL else place[0]


cdef inline double diagonal(const Bordered* m, Py_ssize_t parameter) noexcept nogil:
    return entry(m, parameter, parameter)[0]


cdef void clear_matrix(Bordered* m) noexcept nogil:
    """Leave the upper triangle alone, so that a large one takes no memory."""
    cdef Py_ssize_t i
    clear(m.border, m.local * m.dense)
    clear(m.blocks, m.local * m.width)
    if m.dense <= 64:
        clear(m.corner, m.dense * m.dense)
    for i in range(m.dense if m.dense > 64 else 0):
        if m.whole:
            clear(m.corner + i * m.dense, i)
        m.corner[i * (m.dense + 1)] = 0.0


cdef Py_ssize_t select(Bordered* m, const Bordered* source, const uint8_t* chosen) noexcept nogil:
    """Take the shape of the rows of the `chosen` parameters, and return their number."""
    cdef Py_ssize_t size = 0, block = -1, i
    m.local = 0
    for i in range(source.local + source.dense):
        if not chosen[source.order[i]]:
            continue
        if i < source.local:
            m.first[size] = m.first[size - 1] if source.first[i] == block else size
            block, m.local = source.first[i], size + 1
        m.order[size] = source.order[i]
        size += 1
    m.dense = m.stride = size - m.local
    return size


cdef void blend(Bordered* m, double wa, const Bordered* a, double wb, const Bordered* b) noexcept nogil:
    """Fill a selection with wa·a + wb·b. A matrix of weight 0 is not read."""
    cdef const int64_t* columns = m.order + m.local
    cdef const double* from_a
    cdef const double* from_b
    cdef double* target
    cdef Py_ssize_t i, j, k, row, size
    a, b = b if wa == 0 else a, a if wb == 0 else b
    for i in range(m.local + m.dense):
        row, size = a.row[m.order[i]], m.dense if i < m.local else i - m.local + 1
        target, from_a, from_b = dense_row(m, i), dense_row(a, row), dense_row(b, row)
        for j in range(size if m.dense == a.dense else 0):
            target[j] = wa * from_a[j] + wb * from_b[j]
        for j in range(0 if m.dense == a.dense else size):
            k = a.row[columns[j]] - a.local
            target[j] = wa * from_a[k] + wb * from_b[k]
        for j in range(m.first[i] if i < m.local else i + 1, i + 1):
            k = a.row[m.order[j]]
            block_row(m, i)[j] = wa * block_row(a, row)[k] + wb * block_row(b, row)[k]


cdef void add_square(Bordered* m, double weight, const double* x) noexcept nogil:
    """Add weight·xxᵀ, for a vector by rows whose local part lies in one block."""
    cdef Py_ssize_t i
    for i in range(m.local + m.dense):
        if x[i] == 0:
            continue
        add_multiple(dense_row(m, i), weight * x[i], x + m.local, m.dense if i < m.local else i - m.local + 1)
        if i < m.local:
            add_multiple(block_row(m, i) + m.first[i], weight * x[i], x + m.first[i], i - m.first[i] + 1)


cdef double quadratic_form(const Bordered* m, const double* x) noexcept nogil:
    """xᵀ M x, for a vector by rows."""
    cdef double total = 0.0, part
    cdef Py_ssize_t i
    for i in range(m.local + m.dense):
        if x[i] == 0:
            continue
        part = dot(dense_row(m, i), x + m.local, m.dense if i < m.local else i - m.local)
        if i < m.local:
            part += dot(block_row(m, i) + m.first[i], x + m.first[i], i - m.first[i])
        total += x[i] * (2.0 * part + element(m, i, i)[0] * x[i])
    return total


cdef int factorise_bordered(Bordered* m) noexcept nogil:
    """Write L of LLᵀ over the matrix. Return 0, or the size of the first block that is not positive."""
    cdef Py_ssize_t i, j, first
    cdef double* row
    for i in range(m.local):
        row, first = block_row(m, i), m.first[i]
        for j in range(first, i):
            row[j] = (row[j] - dot(row + first, block_row(m, j) + first, j - first)) / block_row(m, j)[j]
            add_multiple(dense_row(m, i), -row[j], dense_row(m, j), m.dense)
            row[i] -= row[j] * row[j]
        if not row[i] > 0:
            return i + 1
        row[i] = math.sqrt(row[i])
        copy_scaled(dense_row(m, i), dense_row(m, i), m.dense, 1.0 / row[i])
    add_squares(m.corner, m.stride, m.dense, -1.0, m.border, m.local)
    cdef int failed = factorise(m.corner, m.dense, m.stride)
    return failed + m.local if failed else 0


cdef void whiten(const Bordered* m, double* rows, Py_ssize_t count) noexcept nogil:
    """Write L⁻¹x over each of some vectors."""
    cdef Py_ssize_t size = m.local + m.dense, i, j, n
    cdef double* x
    for n in range(count if m.local else 0):
        x = rows + n * size
        for i in range(m.local):
            for j in range(m.first[i], i):
                x[i] -= block_row(m, i)[j] * x[j]
            if x[i] != 0:
                x[i] /= block_row(m, i)[i]
                add_multiple(x + m.local, -x[i], dense_row(m, i), m.dense)
    if count == 1:
        solve_factor(m.corner, m.dense, m.stride, rows + m.local, False)
    else:
        solve_rows(m.corner, m.dense, m.stride, rows + m.local, count, size)


cdef void unwhiten(const Bordered* m, double* x) noexcept nogil:
    """Write L⁻ᵀx over x."""
    cdef Py_ssize_t i, j
    solve_factor(m.corner, m.dense, m.stride, x + m.local, True)
    for i in range(m.local - 1, -1, -1):
        x[i] = (x[i] - dot(dense_row(m, i), x + m.local, m.dense)) / block_row(m, i)[i]
        for j in range(m.first[i], i):
            x[j] -= block_row(m, i)[j] * x[i]


cdef void mirror(double* matrix, Py_ssize_t size) noexcept nogil:
    """Copy the lower triangle to the upper one, in tiles that stay in the cache."""
    cdef Py_ssize_t tile, i, j
    for tile in range((size + 15) // 16):
        for j in range(min(16 * tile + 16, size)):
            for i in range(max(16 * tile, j + 1), min(16 * tile + 16, size)):
                matrix[j * size + i] = matrix[i * size + j]


cdef object expanded(const Bordered* m, Py_ssize_t size):
    """Give a NumPy array by parameters, with 0 for those that have no row."""
    array = np.zeros((size, size))
    cdef double* full = <double*>address(array, FLOAT)
    cdef const int64_t* columns = m.order + m.local  # rising
    cdef const double* row
    cdef Py_ssize_t i, j
    for i in range(m.local + m.dense):
        row = dense_row(m, i)
        for j in range(m.dense if i < m.local else i - m.local + 1):
            full[lower_index(m.order[i], columns[j], size)] = row[j]
        for j in range(m.first[i] if i < m.local else i + 1, i + 1):
            full[lower_index(m.order[i], m.order[j], size)] = block_row(m, i)[j]
    mirror(full, size)
    return array
