# From the parameters to one region's factors on its terms.
#
# Needs: bins/packing, shapes, tables, work, simd/, objective.pxd. Offers: bin_factors, additive_size,
# additive_share, set_factors, first_term, cell_mean, whole_factor, total_penalty, clip_totals, jet_part,
# follow_jet, set_reweighted_terms.

cdef extern from *:
    const double LARGEST_CELL_SCALE "1e35"
    # What a fit pays for each event by which a bin's total is negative: more than it could gain.
    const double PENALTY "1e3"


cdef inline double multiply_rates(
    Work* work, const SampleRow* sample, const double* x, Order order
) noexcept nogil:
    """Return the product of a sample's rates, stopped at 0, and keep their logarithms' derivatives."""
    cdef double product = 1.0, power = 0.0, alpha, square, value, first, second, inverse
    cdef const RateRow* rate
    cdef const double* c
    cdef Py_ssize_t i
    for i in range(sample.first_rate, sample.first_rate + sample.rates):
        rate = &work.tables.rates[i]
        alpha = x[rate.parameter]
        if rate.blended or math.fabs(alpha) >= 1:
            power += rate.odd * alpha + rate.even * rounded_magnitude(alpha, 0.5, &first, &second)
            work.samples.rate_first[i] = rate.odd + rate.even * first
            work.samples.rate_second[i] = rate.even * second
            continue
        # HistFactory's code 4, with odd and even powers apart so that they run side by side.
        c, square = <const double*>&rate.polynomial, alpha * alpha
        value = 1.0 + alpha * (c[0] + square * (c[2] + square * c[4]))
        value += square * (c[1] + square * (c[3] + square * c[5]))
        product *= value
        if order == LOGL:
            continue
        inverse = 1.0 / value if value != 0 else 0.0
        first = c[0] + square * (3.0 * c[2] + square * 5.0 * c[4])
        first = inverse * (first + alpha * (2.0 * c[1] + square * (4.0 * c[3] + square * 6.0 * c[5])))
        work.samples.rate_first[i] = first
        if order == SECOND_ORDER:
            second = 2.0 * c[1] + square * (12.0 * c[3] + square * 30.0 * c[5])
            second += alpha * (6.0 * c[2] + square * 20.0 * c[4])
            work.samples.rate_second[i] = inverse * second - first * first
    return max(product, 0.0) * (math.exp(min(power, 700.0)) if power != 0 else 1.0)


cdef inline double bin_factors(
    const Tables* tables, const SampleRow* sample, Py_ssize_t bins, Py_ssize_t b, const double* x,
    Py_ssize_t left_out, Py_ssize_t also_left_out,
) noexcept nogil:
    """Return the product of a cell's bin factors, or its derivative in those of up to two layers."""
    cdef double product = 1.0
    cdef const BinFactorRow* row
    cdef Py_ssize_t layer
    for layer in range(sample.layers):
        row = &tables.bin_factors[sample.first_bin_factor + layer * bins + b]
        if row.parameter >= 0:
            product *= row.per_unit * (1.0 if layer in (left_out, also_left_out) else x[row.parameter])
    return product


cdef inline double additive_size(const Work* work, const AdditiveRow* row) noexcept nogil:
    """The error of a bin's samples, in quadrature, at their current factors."""
    cdef double total = 0.0, part
    cdef Py_ssize_t i
    for i in range(row.first_error, row.first_error + row.errors):
        part = work.samples.factor[work.tables.errors[i].sample] * work.tables.errors[i].error
        total += part * part
    return math.sqrt(total)


cdef inline double additive_share(const Work* work, const ErrorRow* row, double size) noexcept nogil:
    """The derivative of `additive_size` in one sample's factor."""
    return row.error * (work.samples.factor[row.sample] * row.error / size if size > 0 else 1.0)


cdef bint set_factors(Work* work, const RegionRow* region, const double* x, Order order) noexcept nogil:
    """Fill the samples' factors and the cells' scales. Return whether they are allowed."""
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t bins = region.bins, d, s, b, cell, i, j
    cdef double* known = work.cells.scale + region.first_cell + region.samples * bins
    cdef const SampleRow* sample
    cdef double factor, scale, inverse, size, added
    if work.bin_logl != NULL and region.additives:
        clear(work.cells.known + region.first_cell, region.samples * bins)
    if region.has_known:
        clear(known, bins)
        work.local.norms[region.samples] = 1.0
    for d in range(region.samples):
        s, cell = region.first_sample + d, region.first_cell + d * bins
        sample = &tables.samples[s]
        work.samples.rate[s] = multiply_rates(work, sample, x, order)
        factor = work.registers[tables.formulas[sample.norm].place] * work.samples.rate[s]
        work.local.norms[d] = work.samples.factor[s] = factor
        if not ((factor >= 0 or sample.signed_norm) and math.fabs(factor) <= sample.largest_norm):
            return refuse(work, BAD_NORM, s)
        if sample.morphed:
            morph(work, s, cell)
        for i in range(sample.first_listed, sample.first_listed + sample.listed):
            b, inverse, added = tables.listed[i].bin, tables.listed[i].inverse, 0.0
            work.cells.bin_product[cell + b] = scale = bin_factors(tables, sample, bins, b, x, -1, -1)
            if inverse > 0:
                scale *= work.cells.morphed[cell + b] * inverse
            elif sample.morphed and region.has_known:
                work.cells.known[cell + b] = added = factor * scale * work.cells.morphed[cell + b]
                known[b] += added
            if not (0 <= scale < LARGEST_CELL_SCALE and added < LARGEST_CELL_SCALE):
                return refuse(work, BAD_CELL, s)
            work.cells.scale[cell + b] = scale

    cdef const AdditiveRow* additive
    cdef const ErrorRow* error
    for i in range(region.first_additive, region.first_additive + region.additives):
        additive = &tables.additives[i]
        size = additive_size(work, additive)
        known[additive.bin] += x[additive.parameter] * size
        for j in range(additive.errors if work.bin_logl != NULL else 0):
            error = &tables.errors[additive.first_error + j]
            cell = region.first_cell + (error.sample - region.first_sample) * bins + additive.bin
            factor = work.samples.factor[error.sample] * additive_share(work, error, size)
            work.cells.known[cell] += x[additive.parameter] * factor
    return True


cdef inline Py_ssize_t first_term(const Arrays* arrays, Py_ssize_t cell) noexcept nogil:
    return cell if arrays.offsets == NULL else arrays.offsets[cell]


cdef inline double cell_mean(const Arrays* arrays, Py_ssize_t cell) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(first_term(arrays, cell), first_term(arrays, cell + 1)):
        total += arrays.mean[i]
    return total


cdef inline double whole_factor(const Arrays* arrays, Py_ssize_t d, Py_ssize_t b) noexcept nogil:
    return arrays.norms[d] * (1.0 if arrays.cell_scale == NULL else arrays.cell_scale[d * arrays.bins + b])


cdef inline double total_penalty(const RegionRow* region) noexcept nogil:
    return PENALTY if region.floor == 0 else 0.0


cdef double clip_totals(Work* work, const RegionRow* region, const Arrays* arrays) noexcept nogil:
    """Lift each total below the floor through the known mean, and return what a fit pays for that.

    Without a floor a negative total is forbidden. A fit sees a steep fall there in place of a wall, so that
    it can slide along the edge, and come back from a start beyond it.
    """
    cdef double* known = work.cells.scale + region.first_cell + region.samples * region.bins
    cdef double* totals = work.local.lift
    cdef double* sizes = totals + region.bins
    cdef double paid = 0.0, total, size, part
    cdef Py_ssize_t bins = region.bins, b, d, cell, clip
    clear(totals, 2 * bins)
    for d in range(arrays.datasets):
        for b in range(bins):
            cell = d * bins + b
            part = arrays.mean[cell] if arrays.offsets == NULL else cell_mean(arrays, cell)
            part *= arrays.norms[d] * arrays.cell_scale[cell]
            totals[b], sizes[b] = totals[b] + part, sizes[b] + math.fabs(part)
    for b in range(bins):
        total, size = totals[b], sizes[b]
        clip = work.tables.cells + region.first_bin + b
        work.out.level[clip] = total - region.floor
        if total >= region.floor or not work.seen.kept[region.first_bin + b]:
            continue
        work.out.near_clips = True
        known[b] += max(region.floor, 1e-12 * size) - total
        if work.request.lenient:
            paid -= total_penalty(region) * total
        elif region.floor == 0 and total < -1e-6 * max(size, 1.0):  # beyond what a fit on the edge leaves
            refuse(work, NEGATIVE_TOTAL, region.first_bin + b)
    return paid


cdef inline Py_ssize_t place_among(
    const Work* work, const SampleRow* sample, Py_ssize_t parameter
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(sample.reweightings):
        if work.tables.reweightings[sample.first_reweighting + i] == parameter:
            return i
    return -1


cdef inline const double* jet_part(
    const double* jet, const SampleRow* sample, Py_ssize_t first, Py_ssize_t second
) noexcept nogil:
    """The derivative of the terms in up to two of the sample's parameters, −1 standing for none."""
    cdef Py_ssize_t high = max(first, second), low = min(first, second)
    if low < 0:
        return jet + (1 + high) * sample.terms
    return jet + (1 + sample.reweightings + high * (high + 1) // 2 + low) * sample.terms


cdef inline void follow_jet(
    const Work* work, const RegionRow* region, const Arrays* arrays, Py_ssize_t s, Py_ssize_t derivative,
    double* mean, double* scale,
) noexcept nogil:
    """Give a reweighted sample's terms, or one derivative of them, moved on by `work.shift`."""
    cdef const SampleRow* sample = &work.tables.samples[s]
    cdef Py_ssize_t along = place_among(work, sample, work.shifted), i
    copy(mean, jet_part(work.samples.jets[s].mean, sample, derivative, -1), sample.terms)
    copy(scale, jet_part(work.samples.jets[s].scale, sample, derivative, -1), sample.terms)
    if along >= 0:
        add_multiple(
            mean, work.shift, jet_part(work.samples.jets[s].mean, sample, derivative, along), sample.terms
        )
        add_multiple(
            scale, work.shift, jet_part(work.samples.jets[s].scale, sample, derivative, along), sample.terms
        )
    for i in range(sample.terms if region.counts_events else 0):
        if arrays.extra[sample.first_term + i] > 0:  # a toy has other events than the jet was made for
            mean[i] = arrays.extra[sample.first_term + i] * scale[i]


cdef bint set_reweighted_terms(Work* work, const RegionRow* region, Arrays* arrays) noexcept nogil:
    cdef Py_ssize_t terms = first_term(arrays, arrays.datasets * arrays.bins), s, i
    cdef const SampleRow* sample
    copy(work.local.mean, arrays.mean, terms)
    copy(work.local.scale, arrays.scale, terms)
    for s in range(region.first_sample, region.first_sample + region.samples):
        sample = &work.tables.samples[s]
        if not sample.reweighted:
            continue
        follow_jet(
            work, region, arrays, s, -1, work.local.mean + sample.first_term,
            work.local.scale + sample.first_term,
        )
        for i in range(sample.first_term, sample.first_term + (sample.terms if work.shifted >= 0 else 0)):
            if work.local.mean[i] < 0 or work.local.scale[i] < 0:
                return refuse(work, BAD_CELL, s)
    arrays.mean, arrays.scale = work.local.mean, work.local.scale
    return True
