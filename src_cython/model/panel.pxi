# Where the second derivatives are gathered.
#
# Regions that share most of their parameters form a panel, and rows here run over its columns alone. The
# panel's matrices M stand for M + Mᵀ, so a term uvᵀ + vuᵀ is written once.
#
# Needs: tables, work, simd/, objective.pxd. Offers: push, open_panel, close_panel, note_kink, Rows,
# add_sparse.

cdef enum:
    PRODUCT_BLOCK = 48


cdef void flush(Products* products, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t block, start, height
    cdef double* target
    if products.count and size and not products.symmetric:
        add_outer_products(
            products.target, size, size, size, 1.0, products.left, products.right, products.count
        )
    elif products.count:
        for block in range((size + PRODUCT_BLOCK - 1) // PRODUCT_BLOCK):
            start = block * PRODUCT_BLOCK
            height, target = min(PRODUCT_BLOCK, size - start), products.target + start * size
            add_outer_products(
                target + start, size, height, height, 0.5, products.left + start, products.right + start,
                products.count,
            )
            if start:
                add_outer_products(
                    target, size, height, start, 1.0, products.left + start, products.right, products.count
                )
    products.count = 0


cdef inline void push(
    Products* products, Py_ssize_t size, const double* left, double weight, const double* right
) noexcept nogil:
    if products.count == products.capacity:
        flush(products, size)
    copy(products.left + products.count * size, left, size)
    copy_scaled(products.right + products.count * size, right, size, weight)
    products.count += 1


cdef void open_panel(Work* work, const RegionRow* region) noexcept nogil:
    cdef Py_ssize_t i, size = region.columns
    for i in range(size):
        work.panel.column[work.tables.columns[region.first_column + i]] = i
    clear(work.panel.second.target, size * size)
    clear(work.panel.expected.target, size * size)
    if work.request.screening:
        clear(work.panel.even.target, size * size)


cdef void close_panel(Work* work, const RegionRow* region) noexcept nogil:
    cdef const int64_t* columns = work.tables.columns + region.first_column  # rising
    cdef Py_ssize_t size = region.columns, i, j, start
    cdef const double* second = work.panel.second.target
    cdef const double* expected = work.panel.expected.target
    flush(&work.panel.second, size)
    flush(&work.panel.expected, size)
    flush(&work.panel.even, size)
    for i in range(size):
        start = columns[i] * work.tables.parameters
        for j in range(i + 1):
            work.out.hessian[start + columns[j]] += second[i * size + j] + second[j * size + i]
            work.out.information[start + columns[j]] += expected[i * size + j] + expected[j * size + i]
        for j in range(size if work.request.screening else 0):
            work.out.even.cross[start + columns[j]] += work.panel.even.target[i * size + j]


cdef void note_kink(
    Work* work, const RegionRow* region, Py_ssize_t b, Py_ssize_t clip, double lowest, const double* row,
    double gain,
) noexcept nogil:
    """Keep a clip that a step may reach, with the gradient of its level in `row`."""
    cdef double length = math.sqrt(dot(row, row, region.columns))
    cdef double highest = -work.cells.by_level[clip]
    cdef double reach = length * (2.0 if work.request.screening and highest < lowest else 1.0)
    cdef Kink kink
    kink.clip, kink.level, kink.lowest, kink.highest = clip, work.out.level[clip], lowest, highest
    kink.bin, kink.gain = region.first_bin + b, gain
    kink.slope = lowest + (highest - lowest) * openness(work, clip, lowest < highest)
    if work.request.share[clip] > 0 and lowest < highest:
        kink.distance = -1.0  # the gradient is only right together with this kink
    elif math.fabs(highest - lowest) * length > 1e-7 and (lowest < 0 or math.fabs(kink.level) < reach):
        kink.distance = math.fabs(kink.level) / length
    else:
        return
    cdef Py_ssize_t place = work.out.kink_count, size = work.tables.parameters, i
    if place < work.panel.kink_capacity:
        work.out.kink_count += 1
    else:
        place = 0
        for i in range(work.out.kink_count):
            if work.out.kinks[i].distance > work.out.kinks[place].distance:
                place = i
        if work.out.kinks[place].distance <= kink.distance:
            return
    work.out.kinks[place] = kink
    clear(work.out.kink_rows + place * size, size)
    for i in range(region.columns):
        work.out.kink_rows[place * size + work.tables.columns[region.first_column + i]] = row[i]


cdef struct Rows:
    # Dense rows over the panel. The first four have one for each sample.
    Py_ssize_t size
    double* jacobian    # of the bin's cells, and then of its known mean
    double* mixed       # the gradient of ∂ log L / ∂factor, at fixed derivatives in the cells
    double* sums        # ∇ log of the sum that renormalises the sample
    double* weighted    # Σ ∂ log L / ∂yield · ∇yield over its morphed yields
    double* curved      # H J
    double* change
    double* total
    double* even


cdef inline void add_sparse(
    const Work* work, double* target, double weight, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef const Py_ssize_t* places = work.panel.places
    cdef const double* entries = work.panel.entries
    cdef Py_ssize_t i
    for i in range(start, stop):
        target[places[i]] += weight * entries[i]
