# The unit of work that every likelihood kernel takes.
#
# Needs: simd/. Offers: Family, Wanted, Pack, bin_sum, bin_max, bin_total, in_cell, cell_total, fill,
# look_back.


cpdef enum Family:
    # A term has a mean a, a scale θ (0 if it is exact) and one fixed number, `extra`, as its family says.
    # K is the log of its generating function.
    POISSON     # one Poisson count with the summed mean
    MATCHED     # one Poisson-gamma count of mean Σa and variance Σaθ + (Σ a·extra)²
    ASY         # the same, shifted by the two options
    BOHM_ZECH   # the profile over one source with that mean and variance
    PROFILE     # the profile over sources of weight θ and `extra` events; the option is the model error
    GAMMA       # K = −(a/θ) log(1 + θ(1 − z))
    PAIR        # a gamma term of scale θ over one of the same shape and scale θ(1 − extra)
    LOG_GAMMA   # K = −log(1 + extra·(a/θ) log(1 + θ(1 − z))) / extra
    COMPOUND    # K = (a/θ)(exp(θ(z − 1)) − 1)


cdef enum Wanted:
    VALUE
    GRADIENTS       # and `gradient`
    BOTH_GRADIENTS  # and `shape_gradient` too
    HESSIAN         # all that GRADIENTS gives, and the second derivatives in the cells' factors


cdef struct Pack:
    # Row j holds term j of LANES bins. With `one_bin`, all lanes of all rows are terms of the same bin,
    # and what belongs to the bin is repeated in every lane. Each bin has a mean above 0.
    Family family
    Wanted wanted
    bint one_bin
    Py_ssize_t rows
    Py_ssize_t cells
    Py_ssize_t* cell_ends   # 0 and where each cell's terms end, along the rows; only for the Hessian
    double first_option
    double second_option
    vec k
    vec log_excess      # scales above 0 stand for θ·exp(log_excess): see real_counts.pxi
    vec* nominal_mean   # before the cell's factor φ; for events, only where the Hessian is wanted
    vec* nominal_scale
    vec* mean
    vec* scale
    vec* extra
    vec* gradient       # out: ∂ log L / ∂a with θ moving in proportion, as under a norm
    vec* shape_gradient  # out: ∂ log L / ∂a at fixed θ
    vec* second         # out, from sums of gamma terms: see gamma_hessian
    vec* hessian        # out: ∂² log L / ∂φᵢ∂φⱼ for j ≤ i, row after row
    vec* work


cdef inline vec bin_sum(const Pack* pack, vec partial) noexcept nogil:
    """Finish a sum over rows, so that each lane has the sum over its bin's terms."""
    if pack.one_bin:
        return splat(sum_lanes(partial))
    return partial


cdef inline vec bin_max(const Pack* pack, vec partial) noexcept nogil:
    if pack.one_bin:
        return splat(largest_lane(partial))
    return partial


cdef inline vec bin_total(const Pack* pack, const vec* values) noexcept nogil:
    cdef vec partial = splat(0.0)
    cdef Py_ssize_t j
    for j in range(pack.rows):
        partial += values[j]
    return bin_sum(pack, partial)


cdef inline mask in_cell(Py_ssize_t row, const Py_ssize_t* ends) noexcept nogil:
    """The lanes of a row that hold the terms from ends[0] up to ends[1], counted along the rows."""
    cdef vec place = lane_numbers() + (<double>(row * LANES) + 0.5)
    return less(<double>ends[0], place) & less(place, <double>ends[1])


cdef vec cell_total(const Pack* pack, Py_ssize_t cell, const vec* values) noexcept nogil:
    """The sum over a cell's terms. Only where the Hessian is wanted."""
    cdef const Py_ssize_t* ends = pack.cell_ends + cell
    cdef vec partial = splat(0.0)
    cdef Py_ssize_t j
    for j in range(ends[0] // LANES, (ends[1] + LANES - 1) // LANES):
        partial += where(in_cell(j, ends), values[j], 0.0)
    return bin_sum(pack, partial)


cdef inline void fill(vec* target, Py_ssize_t size, vec value) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(size):
        target[j] = value


cdef inline void look_back(const vec* table, vec k, Py_ssize_t top, vec* back, double beyond) noexcept nogil:
    """Set back[m] = table[k − m] for m up to top + 1, each lane with its own k; `beyond` where m > k."""
    cdef Py_ssize_t i, m, count
    if not any_lane(less(k, <double>top)):
        for m in range(top + 1):
            back[m] = table[top - m]
        back[top + 1] = splat(beyond)
        return
    fill(back, top + 2, splat(beyond))
    for i in range(LANES):
        count = <Py_ssize_t>lane(k, i)
        for m in range(count + 1):
            (<double*>back)[m * LANES + i] = (<const double*>table)[(count - m) * LANES + i]
