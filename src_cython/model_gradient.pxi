# The chain rule from the kernels' derivatives in a region's cells to the parameters, and the constraints.


cdef inline double known_slope(const Work* work, const RegionRow* region, Py_ssize_t b) noexcept nogil:
    return work.cell_slope[region.first_cell + region.samples * region.bins + b] if region.has_known else 0.0


cdef struct CellSlopes:
    double by_yield     # ∂ log L / ∂(factor · bin factors · morphed yield)
    double by_factors   # ∂ log L / ∂(factor · bin factors)


cdef inline CellSlopes cell_slopes(
    const Work* work, const RegionRow* region, const SampleRow* sample, Py_ssize_t cell, Py_ssize_t b
) noexcept nogil:
    cdef CellSlopes found
    found.by_yield, found.by_factors = 0.0, work.cell_slope[cell]
    if not sample.morphed:
        return found
    cdef double inverse = work.tables.nominal[sample.first_nominal + b].inverse
    if inverse > 0:
        found.by_yield, found.by_factors = work.cell_slope[cell] * inverse, 0.0
    else:
        found.by_yield = known_slope(work, region, b)
    found.by_factors += found.by_yield * work.morphed[cell]
    return found


cdef inline double morph_slope(const Work* work, const SampleRow* sample, Py_ssize_t cell) noexcept nogil:
    """The derivative of a cell's clipped yield, before any renormalisation, in the sum of its shifts."""
    cdef double passed = openness(work, cell, work.by_level[cell] < 0)
    return passed * (work.level[cell] + sample.floor) if sample.logarithmic else passed


cdef void unclip_totals(Work* work, const RegionRow* region, const Arrays* arrays) noexcept nogil:
    """Take out of the cells' derivatives what `clip_totals` cuts off, and put in its penalty."""
    cdef double penalty = total_penalty(region) if work.lenient else 0.0
    cdef Py_ssize_t b, d, clip
    for b in range(region.bins):
        clip = work.tables.cells + region.first_bin + b
        work.by_level[clip], work.lift[b] = known_slope(work, region, b), 0.0
        if not work.kept[region.first_bin + b] or (work.level[clip] == 0 and work.share[clip] == 0):
            continue
        work.lift[b] = penalty - work.by_level[clip]
        work.lift[b] *= 1.0 - openness(work, clip, work.lift[b] > 0)
        for d in range(arrays.datasets if work.lift[b] != 0 else 0):
            arrays.cell_slope[d * region.bins + b] += work.lift[b] * cell_mean(arrays, d * region.bins + b)


cdef inline void add_shape_gradient(
    Work* work, Py_ssize_t s, Py_ssize_t first_cell, Py_ssize_t bins
) noexcept nogil:
    """Go on from the derivatives in the morphed yields, which `by_level` holds at first."""
    cdef const SampleRow* sample = &work.tables.samples[s]
    cdef const double* shifts = work.tables.shifts + sample.first_shift
    cdef const int32_t* bases = work.tables.bases + sample.first_basis
    cdef double* by_level = work.by_level + first_cell
    cdef double* by_basis = work.by_basis
    cdef double* gathered = work.gathered
    cdef double* slopes = gathered + sample.bases
    cdef double average
    cdef Py_ssize_t i, size = sample.bases
    if sample.normalised and work.morph_sum[s] > 0:
        average = dot(by_level, work.morphed + first_cell, bins) / sample.total
        for i in range(bins):
            by_level[i] = (by_level[i] - average) * sample.total / work.morph_sum[s]
    for i in range(bins):
        slopes[i] = by_level[i] * morph_slope(work, sample, first_cell + i)
    sum_rows(gathered, slopes, shifts, bins, size)
    for i in range(size):
        by_basis[bases[i]] += gathered[i]


cdef inline double add_cell_gradient(
    Work* work, const RegionRow* region, Py_ssize_t d, const double* x
) noexcept nogil:
    """Add what a sample's shapes and bin factors give, and return the derivative in its factor."""
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t s = region.first_sample + d, first_cell = region.first_cell + d * region.bins, b, layer
    cdef const SampleRow* sample = &tables.samples[s]
    cdef double by_factor = 0.0, product
    cdef CellSlopes slopes
    cdef int64_t parameter
    for b in range(region.bins):
        slopes = cell_slopes(work, region, sample, first_cell + b, b)
        product = work.bin_product[first_cell + b]
        by_factor += slopes.by_factors * product
        work.by_level[first_cell + b] = slopes.by_yield * work.factor[s] * product
        for layer in range(sample.layers):
            parameter = tables.bin_factors[sample.first_bin_factor + layer * region.bins + b].parameter
            if parameter >= 0:
                product = bin_factors(tables, sample, region.bins, b, x, layer, -1)
                work.gradient[parameter] += slopes.by_factors * work.factor[s] * product
    if sample.bases:
        add_shape_gradient(work, s, first_cell, region.bins)
    return by_factor


cdef void add_reweighting_gradient(
    Work* work, const RegionRow* region, const Arrays* arrays, Py_ssize_t d
) noexcept nogil:
    """d log L = shape_slope·da + (slope − shape_slope)·a·dθ/θ, for each term of mean a and scale θ."""
    cdef Py_ssize_t s = region.first_sample + d, q, b, cell, i
    cdef const SampleRow* sample = &work.tables.samples[s]
    cdef Py_ssize_t terms = first_term(arrays, arrays.datasets * arrays.bins)
    cdef double* mean_change = work.mean + terms
    cdef double* scale_change = work.scale + terms
    cdef double total, part, lift, excess
    for q in range(sample.reweightings):
        follow_jet(
            work, region, arrays, s, q, mean_change + sample.first_term, scale_change + sample.first_term
        )
        total = 0.0
        for b in range(region.bins):
            if not work.kept[region.first_bin + b]:
                continue
            part, lift = 0.0, work.lift[b] if region.clips_total else 0.0
            cell = d * region.bins + b
            for i in range(first_term(arrays, cell), first_term(arrays, cell + 1)):
                part += (work.slope[i] + lift) * mean_change[i]
                if arrays.shape_slope != NULL and arrays.scale[i] > 0:
                    excess = scale_change[i] * arrays.mean[i] / arrays.scale[i] - mean_change[i]
                    part += (work.slope[i] - work.shape_slope[i]) * excess
            total += whole_factor(arrays, d, b) * part
        work.gradient[work.tables.reweightings[sample.first_reweighting + q]] += total


cdef void add_gradient(
    Work* work, const RegionRow* region, const Arrays* arrays, const double* x
) noexcept nogil:
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t d, s, i, j
    if region.clips_total:
        unclip_totals(work, region, arrays)
    for d in range(region.samples):
        s = region.first_sample + d
        if region.by_cell:
            work.by_factor[s] = add_cell_gradient(work, region, d, x)
        else:
            work.by_factor[s] = sum_lanes(work.norm_slope[d])
        if tables.samples[s].reweighted:
            add_reweighting_gradient(work, region, arrays, d)

    cdef const AdditiveRow* additive
    cdef const ErrorRow* error
    cdef double size, slope
    for i in range(region.first_additive, region.first_additive + region.additives):
        additive = &tables.additives[i]
        size, slope = additive_size(work, additive), known_slope(work, region, additive.bin)
        work.gradient[additive.parameter] += slope * size
        for j in range(additive.first_error, additive.first_error + additive.errors):
            error = &tables.errors[j]
            work.by_factor[error.sample] += slope * x[additive.parameter] * additive_share(work, error, size)

    cdef const SampleRow* sample
    cdef const DerivativeRow* derivative
    for s in range(region.first_sample, region.first_sample + region.samples):
        sample, slope = &tables.samples[s], work.by_factor[s] * work.rate[s]
        for i in range(sample.first_derivative, sample.first_derivative + sample.derivatives):
            derivative = &tables.derivatives[i]
            work.gradient[derivative.parameter] += slope * finite_derivative(work.registers[derivative.place])
        slope = work.by_factor[s] * work.factor[s]
        for i in range(sample.first_rate, sample.first_rate + sample.rates):
            work.gradient[tables.rates[i].parameter] += slope * work.rate_first[i]


cdef double constraints_constant(const Tables* tables, const double* auxiliary) noexcept nogil:
    """What the constraints add where every parameter equals its measurement, if they are independent."""
    cdef const ConstraintRow* row
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(tables.constraint_count):
        row = &tables.constraints[i]
        if row.scale > 0:
            total += lane(poisson_peak(splat(auxiliary[i])), 0)
        else:
            total -= math.log(0.5 * (row.below + row.above) * math.sqrt(2.0 * math.M_PI))
    return total


cdef double add_constraints(Work* work, const double* x, Order order) noexcept nogil:
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t size = tables.parameters, i, place
    cdef const ConstraintRow* row
    cdef double total = 0.0, value, count, excess, precision, first, second, expected
    for i in range(tables.constraint_count):
        row = &tables.constraints[i]
        value, count = x[row.parameter], work.auxiliary[i]
        if row.scale > 0:
            if value < 0 or (value == 0 and count > 0):
                return -INFINITY
            excess = row.scale * value - count
            if excess < -0.5 * count:
                total += count * math.log(row.scale * value / count) - excess
            else:
                total += (count * math.log1p(excess / count) if count > 0 else 0.0) - excess
            value = max(value, 1e-100)
            first, second = count / value - row.scale, count / (value * value)
            # As in a bin, a mean of 0 without a count would seem infinitely informative.
            expected = row.scale / value if row.scale * value > 1e-3 else max(1e3 * row.scale**2, second)
        else:
            precision = 1.0 / (row.below if value < count else row.above)
            work.pulls[i] = (value - count) * precision
            total -= 0.5 * work.pulls[i] * work.pulls[i]
            first, second, expected = -work.pulls[i] * precision, precision * precision, precision * precision
        if order != LOGL:
            work.gradient[row.parameter] += first
        if order == SECOND_ORDER:
            work.hessian[row.parameter * (size + 1)] -= second
            work.information[row.parameter * (size + 1)] += expected

    cdef const CorrelationRow* pair
    cdef const ConstraintRow* other
    for i in range(tables.correlation_count):
        pair = &tables.correlations[i]
        row, other = &tables.constraints[pair.first], &tables.constraints[pair.second]
        total -= pair.weight * work.pulls[pair.first] * work.pulls[pair.second]
        if order != LOGL:
            work.gradient[row.parameter] -= pair.weight * work.pulls[pair.second] / row.above
            work.gradient[other.parameter] -= pair.weight * work.pulls[pair.first] / other.above
        if order == SECOND_ORDER:
            second = pair.weight / (row.above * other.above) * (2.0 if row == other else 1.0)
            place = lower_index(row.parameter, other.parameter, size)
            work.hessian[place] -= second
            work.information[place] += second
    return total + work.constant
