# Moving terms between their flat arrays and a Pack.
#
# Needs: pack, simd/. Offers: Arrays, put, load_bins, store_bins, store_hessian, load_events, store_events.

cdef extern from *:
    # A bin whose mean is 0 is evaluated at this fraction of its nominal weights. With no data that is the
    # limit, gradient included, to every digit.
    const double VANISHING "1e-40"
    # The gradient for data against a mean of 0: infinite for every purpose, but it can be multiplied by 0.
    const double STEEP "1e200"


cdef struct Arrays:
    # Cell (d, b) has the index d·bins + b. Without `offsets` each cell is one term. Unused arrays are NULL.
    Py_ssize_t datasets
    Py_ssize_t bins
    const int64_t* offsets
    const double* mean
    const double* scale
    const double* extra
    const double* norms
    const double* cell_scale
    double* logl
    vec* norm_gradient      # the gradient in each dataset's norm, lane by lane
    double* cell_gradient   # in each cell's whole factor
    double* term_gradient   # in each term's mean, as Pack's `gradient`
    double* shape_gradient  # and as its `shape_gradient`
    double* cell_hessian    # [bin][dataset][dataset]


cdef inline vec take(const double* source, const int64_t* at, bint in_a_row) noexcept nogil:
    if in_a_row:
        return load(source + at[0])
    return gather(source, at)


cdef inline void put(double* target, const int64_t* at, Py_ssize_t size, vec values) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        target[at[i]] = lane(values, i)


cdef inline vec load_bins(
    Pack* pack, const Arrays* arrays, const int64_t* at, bint in_a_row, mask faded, bint fading
) noexcept nogil:
    """Fill one row from each dataset, with a bin in each lane, and return the bins' means."""
    cdef Py_ssize_t d, start
    cdef vec factor, nominal, total = splat(0.0)
    for d in range(arrays.datasets):
        start = d * arrays.bins
        factor = splat(arrays.norms[d])
        if arrays.cell_scale != NULL:
            factor *= take(arrays.cell_scale + start, at, in_a_row)
        if fading:
            factor = where(faded, VANISHING, factor)
        nominal = take(arrays.mean + start, at, in_a_row)
        pack.nominal_mean[d] = nominal
        nominal = rounded(factor * nominal)
        pack.mean[d] = nominal
        total += nominal
        if pack.family != POISSON:
            nominal = take(arrays.scale + start, at, in_a_row)
            if pack.family == PROFILE:  # a subtracted cell is a known mean
                nominal = where(less(factor, 0.0), 0.0, nominal)
            pack.nominal_scale[d], pack.scale[d] = nominal, factor * nominal
        pack.extra[d] = splat(0.0) if arrays.extra == NULL else take(arrays.extra + start, at, in_a_row)
    return total


cdef inline void store_bins(
    const Pack* pack, const Arrays* arrays, const int64_t* at, Py_ssize_t size
) noexcept nogil:
    cdef mask used = less(lane_numbers(), <double>size)
    cdef Py_ssize_t d, start
    cdef vec by_factor
    for d in range(arrays.datasets):
        start = d * arrays.bins
        by_factor = pack.nominal_mean[d] * pack.gradient[d]
        by_factor = where(used & less(0.0, pack.nominal_mean[d]), by_factor, 0.0)
        if arrays.cell_gradient != NULL:
            put(arrays.cell_gradient + start, at, size, by_factor)
        if arrays.cell_scale != NULL:
            by_factor *= gather(arrays.cell_scale + start, at)
        arrays.norm_gradient[d] += by_factor
        if arrays.term_gradient != NULL:
            put(arrays.term_gradient + start, at, size, pack.gradient[d])
        if arrays.shape_gradient != NULL and pack.wanted == BOTH_GRADIENTS:
            put(arrays.shape_gradient + start, at, size, pack.shape_gradient[d])


cdef void store_hessian(
    const Pack* pack, const Arrays* arrays, const int64_t* at, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t datasets = arrays.datasets, i, j, position
    cdef const double* entry
    cdef double* matrix
    for position in range(size):
        matrix = arrays.cell_hessian + at[position] * datasets * datasets
        entry = <const double*>pack.hessian + position
        for i in range(datasets):
            for j in range(i + 1):
                matrix[i * datasets + j] = matrix[j * datasets + i] = entry[0]
                entry += LANES


cdef void load_events(Pack* pack, const Arrays* arrays, Py_ssize_t at, bint fading) noexcept nogil:
    """Fill the lanes of as many rows as it takes with the terms of one bin, and the rest with nothing."""
    cdef Py_ssize_t d, cell, start, size, filled = 0
    cdef double factor
    for d in range(arrays.datasets):
        filled += arrays.offsets[d * arrays.bins + at + 1] - arrays.offsets[d * arrays.bins + at]
    pack.rows = max((filled + LANES - 1) // LANES, 1)
    pack.mean[pack.rows - 1] = pack.scale[pack.rows - 1] = pack.extra[pack.rows - 1] = splat(0.0)
    pack.nominal_mean[pack.rows - 1] = pack.nominal_scale[pack.rows - 1] = splat(0.0)
    filled = 0
    for d in range(arrays.datasets):
        cell = d * arrays.bins + at
        start, size = arrays.offsets[cell], arrays.offsets[cell + 1] - arrays.offsets[cell]
        factor = arrays.norms[d] * (1.0 if arrays.cell_scale == NULL else arrays.cell_scale[cell])
        if fading:
            factor = VANISHING
        copy_scaled(<double*>pack.mean + filled, arrays.mean + start, size, factor)
        copy_scaled(<double*>pack.scale + filled, arrays.scale + start, size, factor)
        if arrays.extra != NULL:
            copy_scaled(<double*>pack.extra + filled, arrays.extra + start, size, 1.0)
        if pack.wanted == HESSIAN:
            copy_scaled(<double*>pack.nominal_mean + filled, arrays.mean + start, size, 1.0)
            copy_scaled(<double*>pack.nominal_scale + filled, arrays.scale + start, size, 1.0)
            pack.cell_ends[d + 1] = filled + size
        filled += size


cdef void store_events(const Pack* pack, const Arrays* arrays, Py_ssize_t at) noexcept nogil:
    cdef const double* by_mean = <const double*>pack.gradient
    cdef Py_ssize_t d, cell, start, size, i
    cdef vec partial
    cdef double by_factor
    for d in range(arrays.datasets):
        cell = d * arrays.bins + at
        start, size = arrays.offsets[cell], arrays.offsets[cell + 1] - arrays.offsets[cell]
        partial = splat(0.0)
        for i in range(size // LANES):
            partial += load(arrays.mean + start + i * LANES) * load(by_mean + i * LANES)
        by_factor = sum_lanes(partial)
        for i in range(size - size % LANES, size):
            by_factor += arrays.mean[start + i] * by_mean[i]
        if arrays.cell_gradient != NULL:
            arrays.cell_gradient[cell] = by_factor
        if arrays.cell_scale != NULL:
            by_factor *= arrays.cell_scale[cell]
        (<double*>&arrays.norm_gradient[d])[0] += by_factor
        if arrays.term_gradient != NULL:
            copy_scaled(arrays.term_gradient + start, by_mean, size, 1.0)
        by_mean += size
