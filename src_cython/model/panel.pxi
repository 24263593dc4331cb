# Where the second derivatives are gathered.
#
# Regions that share most of their parameters form a panel, and rows here run over its columns alone. The
# parameters of single bins are not among those: each has a row of its own while its bin is at hand.
#
# Needs: tables, work, simd/, objective.pxd. Offers: push, open_panel, crossed_row, add_row, close_panel,
# note_kink, add_factor_gradient.

cdef enum:
    SMALLEST_SPLIT = 48     # of a triangle; below it, working out both halves is the quicker


cdef void add_triangle(
    Products* products, Py_ssize_t stride, Py_ssize_t start, Py_ssize_t size
) noexcept nogil:
    """Add the products in a diagonal block, as two smaller ones and the rectangle below them."""
    cdef Py_ssize_t half = (size // 2 + 7) // 8 * 8 if size > SMALLEST_SPLIT else 0
    add_outer_products(
        products.target + (start + half) * stride + start, stride, size - half, half if half else size,
        products.left + start + half, products.right + start, products.count,
    )
    if half:
        add_triangle(products, stride, start, half)
        add_triangle(products, stride, start + half, size - half)


cdef void flush(Products* products, Py_ssize_t size) noexcept nogil:
    if products.count and size and products.matrix == NULL:
        add_outer_products(products.target, size, size, size, products.left, products.right, products.count)
    elif products.count and size:
        add_triangle(products, size, 0, size)
    products.count = 0


cdef void flush_squares(Products* products, Py_ssize_t size) noexcept nogil:
    add_squares(products.target, size, size, products.sign, products.roots, products.root_count)
    products.root_count = 0


cdef inline void push(
    Products* products, Py_ssize_t size, const double* left, double weight, const double* right
) noexcept nogil:
    """Add weight·left·rightᵀ. In a symmetric matrix, other such terms must make up for its asymmetry."""
    cdef Py_ssize_t i
    if products.matrix != NULL and not products.matrix.whole:
        for i in range(size):
            products.left[i] += weight * left[i] * right[i]
    elif left == right and weight * products.sign > 0 and size > SMALLEST_SPLIT:
        if products.root_count == products.capacity:
            flush_squares(products, size)
        copy_scaled(products.roots + products.root_count * size, left, size, math.sqrt(math.fabs(weight)))
        products.root_count += 1
    else:
        if products.count == products.capacity:
            flush(products, size)
        copy(products.left + products.count * size, left, size)
        copy_scaled(products.right + products.count * size, right, size, weight)
        products.count += 1


cdef void open_products(Products* products, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    products.count = products.root_count = 0
    if not products.matrix.whole:
        clear(products.left, size)
    elif size == products.matrix.dense:
        products.target = products.matrix.corner
    else:
        products.target = products.square
        for i in range(size):
            clear(products.square + i * size, i + 1)


cdef void close_products(Products* products, const Panel* panel) noexcept nogil:
    cdef const Bordered* m = products.matrix
    cdef Py_ssize_t size = panel.size, i, j
    cdef double* row
    flush(products, size)
    flush_squares(products, size)
    for i in range(0 if m.whole and size == m.dense else size):
        row = m.corner + panel.dense[i] * m.stride
        if not m.whole:
            row[panel.dense[i]] += products.left[i]
        for j in range(i + 1 if m.whole else 0):
            row[panel.dense[j]] += products.square[i * size + j]


cdef void open_panel(Work* work, const RegionRow* region) noexcept nogil:
    cdef Panel* panel = &work.panel
    cdef Py_ssize_t i
    panel.size, panel.columns = region.columns, work.tables.columns + region.first_column  # rising
    for i in range(panel.size):
        panel.column[panel.columns[i]], panel.is_crossed[i] = i, False
        panel.dense[i] = work.out.hessian.row[panel.columns[i]] - work.out.hessian.local
    panel.second.matrix, panel.expected.matrix = &work.out.hessian, &work.out.information
    open_products(&panel.second, panel.size)
    open_products(&panel.expected, panel.size)
    panel.even.count, panel.even.target = 0, panel.even.square
    if work.request.screening:
        clear(panel.even.square, panel.size * panel.size)


cdef inline double* crossed_row(Panel* panel, Py_ssize_t i) noexcept nogil:
    """Give a row of the matrix M that adds M + Mᵀ to the Hessian, so that uvᵀ + vuᵀ is written once."""
    if not panel.is_crossed[i]:
        panel.is_crossed[i] = True
        clear(panel.crossed + i * panel.size, panel.size)
    return panel.crossed + i * panel.size


cdef void add_row(
    const Panel* panel, Bordered* m, Py_ssize_t parameter, double weight, const double* row
) noexcept nogil:
    """Add a row over the panel to one parameter's row and to its column."""
    cdef Py_ssize_t i = m.row[parameter], place = i - m.local, j = 0
    cdef double* target = dense_row(m, i)
    while j < panel.size and (place < 0 or panel.dense[j] < place):
        target[panel.dense[j]] += weight * row[j]
        j += 1
    if j < panel.size and panel.dense[j] == place:
        target[place] += weight * row[j]
    for j in range(j, panel.size):
        m.corner[panel.dense[j] * m.stride + place] += weight * row[j]


cdef void close_panel(Work* work) noexcept nogil:
    cdef Panel* panel = &work.panel
    cdef Py_ssize_t size = panel.size, i, j
    cdef double* cross
    close_products(&panel.second, panel)
    close_products(&panel.expected, panel)
    flush(&panel.even, size)
    for i in range(size):
        if panel.is_crossed[i]:
            add_row(panel, &work.out.hessian, panel.columns[i], 1.0, panel.crossed + i * size)
        cross = work.out.even.cross + panel.dense[i] * work.tables.parameters
        for j in range(size if work.request.screening else 0):
            cross[panel.columns[j]] += panel.even.square[i * size + j]


cdef void note_kink(
    Work* work, Py_ssize_t bin, Py_ssize_t clip, double lowest, const double* row, Py_ssize_t owns,
    double gain,
) noexcept nogil:
    """Keep a clip that a step may reach. Its gradient is `row`, and for a total has `owns` more parts."""
    cdef const Panel* panel = &work.panel
    cdef Derivatives* out = work.out
    cdef double length = math.sqrt(
        dot(row, row, panel.size) + dot(work.bin.own_total, work.bin.own_total, owns)
    )
    cdef double highest = -work.cells.by_level[clip]
    cdef double reach = length * (2.0 if work.request.screening and highest < lowest else 1.0)
    cdef Kink kink
    kink.clip, kink.level, kink.lowest, kink.highest = clip, out.level[clip], lowest, highest
    kink.bin, kink.gain = bin, gain
    kink.slope = lowest + (highest - lowest) * openness(work, clip, lowest < highest)
    if work.request.share[clip] > 0 and lowest < highest:
        kink.distance = -1.0  # the gradient is only right together with this kink
    elif math.fabs(highest - lowest) * length > 1e-7 and (lowest < 0 or math.fabs(kink.level) < reach):
        kink.distance = math.fabs(kink.level) / length
    else:
        return
    cdef Py_ssize_t place = out.kink_count, size = work.tables.parameters, i
    if place < panel.kink_capacity:
        out.kink_count += 1
    elif kink.distance >= work.farthest_kink:
        return
    else:
        place = 0
        for i in range(out.kink_count):
            if out.kinks[i].distance > out.kinks[place].distance:
                place = i
        work.farthest_kink = out.kinks[place].distance
        if work.farthest_kink <= kink.distance:
            return
    out.kinks[place] = kink
    clear(out.kink_rows + place * size, size)
    for i in range(panel.size):
        out.kink_rows[place * size + panel.columns[i]] = row[i]
    for i in range(owns):
        out.kink_rows[place * size + work.bin.own_parameters[i]] += work.bin.own_total[i]


cdef inline void add_factor_gradient(
    const Work* work, double* target, double weight, Py_ssize_t d
) noexcept nogil:
    cdef const Py_ssize_t* places = work.panel.places
    cdef const double* entries = work.panel.entries
    cdef Py_ssize_t i
    for i in range(work.panel.starts[2 * d], work.panel.starts[2 * d + 1]):
        target[places[i]] += weight * entries[i]
