# The chain rule from the kernels' derivatives in a region's cells to the parameters.
#
# Needs: bins/packing, shapes, sparse, tables, work, yields, simd/. Offers: known_gradient, CellGradient,
# gradient_in_cell, add_gradient.


cdef inline double known_gradient(const Work* work, const RegionRow* region, Py_ssize_t b) noexcept nogil:
    cdef Py_ssize_t cell = region.first_cell + region.samples * region.bins + b
    return work.cells.gradient[cell] if region.has_known else 0.0


cdef struct CellGradient:
    double by_yield     # ∂ log L / ∂(factor · bin factors · morphed yield)
    double by_factors   # ∂ log L / ∂(factor · bin factors)


cdef inline CellGradient gradient_in_cell(
    const Work* work, const RegionRow* region, const SampleRow* sample, Py_ssize_t cell, Py_ssize_t b,
    double inverse,
) noexcept nogil:
    cdef CellGradient found
    found.by_yield, found.by_factors = 0.0, work.cells.gradient[cell]
    if not sample.morphed:
        return found
    if inverse > 0:
        found.by_yield, found.by_factors = work.cells.gradient[cell] * inverse, 0.0
    else:
        found.by_yield = known_gradient(work, region, b)
    found.by_factors += found.by_yield * work.cells.morphed[cell]
    return found


cdef void unclip_totals(Work* work, const RegionRow* region, const Arrays* arrays) noexcept nogil:
    """Take out of the cells' derivatives what `clip_totals` cuts off, and put in its penalty."""
    cdef double penalty = total_penalty(region) if work.request.lenient else 0.0
    cdef Py_ssize_t b, d, clip
    for b in range(region.bins):
        clip = work.tables.cells + region.first_bin + b
        work.cells.by_level[clip], work.local.lift[b] = known_gradient(work, region, b), 0.0
        if not work.seen.kept[region.first_bin + b] or work.out.level[clip] == work.request.share[clip] == 0:
            continue
        work.local.lift[b] = penalty - work.cells.by_level[clip]
        work.local.lift[b] *= 1.0 - openness(work, clip, work.local.lift[b] > 0)
        for d in range(arrays.datasets if work.local.lift[b] != 0 else 0):
            arrays.cell_gradient[d * region.bins + b] += (
                work.local.lift[b] * cell_mean(arrays, d * region.bins + b)
            )


cdef inline double add_cell_gradient(
    Work* work, const RegionRow* region, Py_ssize_t d, const double* x
) noexcept nogil:
    """Add what a sample's shapes and bin factors give, and return the derivative in its factor."""
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t s = region.first_sample + d, first_cell = region.first_cell + d * region.bins, b, layer
    cdef const SampleRow* sample = &tables.samples[s]
    cdef double product, by_factor = 0.0
    cdef CellGradient gradient
    cdef int64_t parameter
    cdef Py_ssize_t i
    cdef bint has_all = sample.listed == region.bins and not region.sparse
    if region.sparse:
        by_factor = work.samples.by_factor[s]
    elif not has_all:
        by_factor = dot(work.cells.gradient + first_cell, work.cells.scale + first_cell, region.bins)
    for i in range(sample.first_listed, sample.first_listed + sample.listed):
        b = tables.listed[i].bin
        gradient = gradient_in_cell(work, region, sample, first_cell + b, b, tables.listed[i].inverse)
        product = work.cells.bin_product[first_cell + b]
        if has_all:
            by_factor += gradient.by_factors * product
        elif tables.listed[i].inverse == 0:
            by_factor += gradient.by_yield * work.cells.morphed[first_cell + b] * product
        work.cells.by_level[first_cell + b] = gradient.by_yield * work.samples.factor[s] * product
        for layer in range(sample.layers):
            parameter = tables.bin_factors[sample.first_bin_factor + layer * region.bins + b].parameter
            if parameter >= 0:
                product = bin_factors(tables, sample, region.bins, b, x, layer, -1)
                work.out.gradient[parameter] += gradient.by_factors * work.samples.factor[s] * product
    if sample.bases:
        add_shape_gradient(work, s, first_cell)
    return by_factor


cdef void add_reweighting_gradient(
    Work* work, const RegionRow* region, const Arrays* arrays, Py_ssize_t d
) noexcept nogil:
    """d log L = g·da + (G − g)·a·dθ/θ, with G and g a term's gradient at a fixed shape and scale θ."""
    cdef Py_ssize_t s = region.first_sample + d, q, b, cell, i
    cdef const SampleRow* sample = &work.tables.samples[s]
    cdef Py_ssize_t terms = first_term(arrays, arrays.datasets * arrays.bins)
    cdef double* mean_change = work.local.mean + terms
    cdef double* scale_change = work.local.scale + terms
    cdef double total, part, lift, excess
    for q in range(sample.reweightings):
        follow_jet(
            work, region, arrays, s, q, mean_change + sample.first_term, scale_change + sample.first_term
        )
        total = 0.0
        for b in range(region.bins):
            if not work.seen.kept[region.first_bin + b]:
                continue
            part, lift = 0.0, work.local.lift[b] if region.clips_total else 0.0
            cell = d * region.bins + b
            for i in range(first_term(arrays, cell), first_term(arrays, cell + 1)):
                part += (work.local.term_gradient[i] + lift) * mean_change[i]
                if arrays.shape_gradient != NULL and arrays.scale[i] > 0:
                    excess = scale_change[i] * arrays.mean[i] / arrays.scale[i] - mean_change[i]
                    part += (work.local.term_gradient[i] - work.local.shape_gradient[i]) * excess
            total += whole_factor(arrays, d, b) * part
        work.out.gradient[work.tables.reweightings[sample.first_reweighting + q]] += total


cdef void add_gradient(
    Work* work, const RegionRow* region, const Arrays* arrays, const double* x
) noexcept nogil:
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t d, s, i, j
    if region.clips_total:
        unclip_totals(work, region, arrays)
    if region.sparse:
        sum_gathered(work, region)
    for d in range(region.samples):
        s = region.first_sample + d
        if region.by_cell:
            work.samples.by_factor[s] = add_cell_gradient(work, region, d, x)
        else:
            work.samples.by_factor[s] = sum_lanes(work.local.norm_gradient[d])
        if tables.samples[s].reweighted:
            add_reweighting_gradient(work, region, arrays, d)

    cdef const AdditiveRow* additive
    cdef const ErrorRow* error
    cdef double size, gradient
    for i in range(region.first_additive, region.first_additive + region.additives):
        additive = &tables.additives[i]
        size, gradient = additive_size(work, additive), known_gradient(work, region, additive.bin)
        work.out.gradient[additive.parameter] += gradient * size
        for j in range(additive.first_error, additive.first_error + additive.errors):
            error = &tables.errors[j]
            work.samples.by_factor[error.sample] += (
                gradient * x[additive.parameter] * additive_share(work, error, size)
            )

    cdef const SampleRow* sample
    for s in range(region.first_sample, region.first_sample + region.samples):
        sample, gradient = &tables.samples[s], work.samples.by_factor[s] * work.samples.rate[s]
        add_formula_gradient(work, &tables.formulas[sample.norm], gradient)
        gradient = work.samples.by_factor[s] * work.samples.factor[s]
        for i in range(sample.first_rate, sample.first_rate + sample.rates):
            work.out.gradient[tables.rates[i].parameter] += gradient * work.samples.rate_first[i]
