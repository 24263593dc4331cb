# The Hessian of one region, after its gradient:
#     Σ_bins Jᵀ H J + Σ_cells (∂ log L / ∂cell) ∇²cell,
# with H a kernel's Hessian in a bin's cells, and J their Jacobian. The same pass gives the expected
# information Σ ∇total ∇totalᵀ / variance, on which a fit steps while far away, and the kinks nearby.
#
# Needs: bins/packing, gradient, panel, shapes, tables, work, yields, simd/. Offers: add_hessian.


cdef void list_entries(Work* work, const RegionRow* region, Rows* rows) noexcept nogil:
    """List for each sample the gradient of its factor, and then that of each of its bases."""
    cdef const Tables* tables = work.tables
    cdef const SampleRow* sample
    cdef const FormulaRow* norm
    cdef Py_ssize_t d, s, i, basis, cell, count = 0
    cdef double share
    for d in range(region.samples):
        s = region.first_sample + d
        sample, work.panel.starts[2 * d] = &tables.samples[s], count
        norm = &tables.formulas[sample.norm]
        for i in range(norm.first_derivative, norm.first_derivative + norm.derivatives):
            work.panel.places[count] = work.panel.column[tables.derivatives[i].parameter]
            work.panel.entries[count] = derivative_of(work, &tables.derivatives[i]) * work.samples.rate[s]
            count += 1
        for i in range(sample.first_rate, sample.first_rate + sample.rates):
            work.panel.places[count] = work.panel.column[tables.rates[i].parameter]
            work.panel.entries[count] = work.samples.factor[s] * work.samples.rate_first[i]
            count += 1
        work.panel.starts[2 * d + 1] = count
        for i in range(sample.first_basis, sample.first_basis + sample.bases):
            basis = tables.bases[i]
            work.panel.places[count] = work.panel.column[tables.basis[basis].parameter]
            work.panel.entries[count] = work.bases.first[basis]
            count += 1
        clear(rows.mixed + d * rows.size, rows.size)
        if not sample.normalised:
            continue
        clear(rows.sums + d * rows.size, rows.size)
        clear(rows.weighted + d * rows.size, rows.size)
        for i in range(region.bins if work.samples.morph_sum[s] > 0 else 0):
            cell = region.first_cell + d * region.bins + i
            share = morph_derivative(work, sample, cell) / work.samples.morph_sum[s]
            level_gradient(work, sample, d, i, share, rows.sums + d * rows.size)


cdef inline void add_even_part(
    Work* work, const SampleRow* sample, Rows* rows, Py_ssize_t cell, Py_ssize_t b, double by_shift,
    double mean,
) noexcept nogil:
    """Add what a cell's mean gains from |α| of each parameter, whichever way that goes."""
    cdef const Tables* tables = work.tables
    cdef const double* shifts = tables.shifts + sample.first_shift + b * sample.bases
    cdef const BasisRow* basis
    cdef Py_ssize_t i
    for i in range(sample.bases):
        basis = &tables.basis[tables.bases[sample.first_basis + i]]
        if basis.blend > 0:
            rows.even[work.panel.column[basis.parameter]] += by_shift * shifts[i]
        elif work.out.level[cell] <= 0 < work.cells.by_level[cell]:
            work.out.even.closed_gradient[basis.parameter] += work.cells.by_level[cell] * math.fabs(shifts[i])
    for i in range(sample.first_rate, sample.first_rate + sample.rates):
        rows.even[work.panel.column[tables.rates[i].parameter]] += mean * tables.rates[i].even


cdef inline void add_cell(
    Work* work, const RegionRow* region, const Arrays* arrays, Rows* rows, Py_ssize_t d, Py_ssize_t b,
    const double* x,
) noexcept nogil:
    """Fill a cell's row of the Jacobian, and add its second derivatives or keep them for its sample."""
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t s = region.first_sample + d, cell = region.first_cell + d * region.bins + b
    cdef Py_ssize_t size = rows.size, layer, other, place, column
    cdef const SampleRow* sample = &tables.samples[s]
    cdef double* own = rows.jacobian + d * size
    cdef double* known = rows.jacobian + region.samples * size
    cdef double factor = work.samples.factor[s]
    cdef double product = work.cells.bin_product[cell] if region.by_cell else 1.0
    cdef double inverse = tables.nominal[sample.first_nominal + b].inverse if sample.morphed else 0.0
    # What the factors multiply, on the cell's own terms and on the known mean.
    cdef double on_own = work.cells.morphed[cell] * inverse if inverse > 0 else 1.0
    cdef double on_known = (
        work.cells.morphed[cell] if sample.morphed and inverse == 0 and region.has_known else 0.0
    )
    cdef CellGradient gradient = gradient_in_cell(work, region, sample, cell, b)
    cdef double by_shift = 0.0, part, mean

    if sample.bases:
        by_shift = yield_gradient(work, region, rows, d, b)
        copy_scaled(own, rows.change, size, factor * product * inverse)
        if inverse == 0 and region.has_known:
            add_multiple(known, factor * product, rows.change, size)
        add_multiple(rows.mixed + d * size, gradient.by_yield * product, rows.change, size)
        if sample.normalised:
            add_multiple(rows.weighted + d * size, gradient.by_yield * factor * product, rows.change, size)
    else:
        clear(own, size)
    add_sparse(work, own, product * on_own, work.panel.starts[2 * d], work.panel.starts[2 * d + 1])
    if on_known != 0:
        add_sparse(work, known, product * on_known, work.panel.starts[2 * d], work.panel.starts[2 * d + 1])
    if work.request.screening:
        mean = cell_mean(arrays, d * region.bins + b)
        by_shift *= factor * product * (mean * inverse if inverse > 0 else 1.0)
        add_even_part(work, sample, rows, cell, b, by_shift, factor * product * (mean * on_own + on_known))

    cdef const BinFactorRow* factors = tables.bin_factors + sample.first_bin_factor + b
    for layer in range(sample.layers):
        if factors[layer * region.bins].parameter < 0:
            continue
        place = work.panel.column[factors[layer * region.bins].parameter]
        part = bin_factors(tables, sample, region.bins, b, x, layer, -1)
        own[place] += factor * part * on_own
        known[place] += factor * part * on_known
        rows.mixed[d * size + place] += gradient.by_factors * part
        if sample.bases:
            add_multiple(
                work.panel.second.target + place * size, gradient.by_yield * factor * part, rows.change, size
            )
        for other in range(layer):
            if factors[other * region.bins].parameter >= 0:
                part = bin_factors(tables, sample, region.bins, b, x, layer, other)
                part *= gradient.by_factors * factor
                column = work.panel.column[factors[other * region.bins].parameter]
                work.panel.second.target[place * size + column] += part


cdef void add_additive(
    Work* work, const RegionRow* region, Rows* rows, const AdditiveRow* additive, const double* x
) noexcept nogil:
    """The term x·E of a known mean, where E² = Σ (factor·error)²."""
    cdef Py_ssize_t size = rows.size, place = work.panel.column[additive.parameter], i, d
    cdef double* known = rows.jacobian + region.samples * size
    cdef double error = additive_size(work, additive), gradient = known_gradient(work, region, additive.bin)
    # With one sample E is linear in the factor, and the two terms that have `bend` cancel.
    cdef double bend = gradient * x[additive.parameter] / error if error > 0 and additive.errors > 1 else 0.0
    cdef const ErrorRow* row
    clear(rows.change, size)
    for i in range(additive.first_error, additive.first_error + additive.errors):
        row = &work.tables.errors[i]
        d = row.sample - region.first_sample
        add_sparse(
            work, rows.change, additive_share(work, row, error), work.panel.starts[2 * d],
            work.panel.starts[2 * d + 1]
        )
        add_sparse(
            work, rows.mixed + d * size, 0.5 * bend * row.error * row.error, work.panel.starts[2 * d],
            work.panel.starts[2 * d + 1],
        )
    known[place] += error
    add_multiple(known, x[additive.parameter], rows.change, size)
    add_multiple(work.panel.second.target + place * size, gradient, rows.change, size)
    if bend != 0:
        push(&work.panel.second, size, rows.change, -bend, rows.change)


cdef void add_bin(
    Work* work, const RegionRow* region, const Arrays* arrays, Rows* rows, Py_ssize_t b, bint is_poisson
) noexcept nogil:
    """Add Jᵀ H J, and the bin's expected information."""
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t size = rows.size, datasets = arrays.datasets, d, i, q, cell
    cdef double total = 0.0, variance = 0.0, passed = 1.0, factor, mean
    cdef const SampleRow* sample
    cdef const double* change
    clear(rows.total, size)
    for d in range(datasets):
        cell, factor = d * region.bins + b, whole_factor(arrays, d, b)
        mean = cell_mean(arrays, cell)
        total += factor * mean
        add_multiple(rows.total, mean, rows.jacobian + d * size, size)
        for i in range(first_term(arrays, cell), first_term(arrays, cell + (not is_poisson))):
            variance += factor * max(factor, 0.0) * arrays.mean[i] * arrays.scale[i]
        sample = &tables.samples[region.first_sample + min(d, region.samples - 1)]
        for q in range(sample.reweightings if d < region.samples else 0):
            change = jet_part(work.samples.jets[region.first_sample + d].mean, sample, q, -1)
            for i in range(first_term(arrays, cell), first_term(arrays, cell + 1)):
                rows.total[work.panel.column[tables.reweightings[sample.first_reweighting + q]]] += (
                    factor * change[i - sample.first_term]
                )

    cdef double count = work.seen.counts[region.first_bin + b], lowest
    cdef Py_ssize_t clip = tables.cells + region.first_bin + b
    if region.clips_total:
        lowest = -total_penalty(region) if work.request.lenient else 0.0
        note_kink(work, region, b, clip, lowest, rows.total, 1.0)
        passed = 1.0 if work.out.level[clip] >= 0 else 0.0
    # Without data or a mean, a bin would seem infinitely informative. So would one of empty sources.
    variance += total
    if count == 0 or passed == 0 or not is_poisson:
        variance = max(variance, 1e-3 if passed else 1.0)
    variance = max(variance, 1e-100)
    push(&work.panel.expected, size, rows.total, 1.0 / variance, rows.total)
    if work.request.screening:
        work.out.even.bin_information[region.first_bin + b] = max(count / variance, 1.0) / variance
        push(&work.panel.even, size, rows.even, 1.0 / variance, rows.total)
        for i in range(size):
            work.out.even.square[tables.columns[region.first_column + i]] += rows.even[i] ** 2 / variance

    cdef double* matrix = work.local.cell_hessian + b * datasets * datasets
    if is_poisson:
        if count > 0 and passed > 0:
            push(&work.panel.second, size, rows.total, -count / (total * total), rows.total)
    elif size:
        combine_rows(rows.curved, matrix, datasets, rows.jacobian, size)
        for d in range(datasets):
            if dot(matrix + d * datasets, matrix + d * datasets, datasets) != 0:
                push(&work.panel.second, size, rows.jacobian + d * size, 1.0, rows.curved + d * size)


cdef void add_sample(Work* work, const RegionRow* region, Rows* rows, Py_ssize_t d) noexcept nogil:
    """Add the terms in a sample's factor, and in the sum that renormalises it."""
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t s = region.first_sample + d, size = rows.size, start = work.panel.starts[2 * d], i, j
    cdef const SampleRow* sample = &tables.samples[s]
    cdef double* target = work.panel.second.target
    cdef double* mixed = rows.mixed + d * size
    cdef double gradient = work.samples.by_factor[s], part
    cdef const FormulaRow* norm = &tables.formulas[sample.norm]
    cdef const DerivativeRow* derivative
    for i in range(norm.second_derivatives):
        derivative = &tables.derivatives[norm.first_second_derivative + i]
        part = gradient * work.samples.rate[s] * derivative_of(work, derivative)
        part *= 0.5 if derivative.parameter == derivative.other else 1.0
        target[work.panel.column[derivative.parameter] * size + work.panel.column[derivative.other]] += part
    # With ℓ = log rates, ∇²factor has factor·ℓ″, (∇factor + rates·∇norm) ∇ℓᵀ/2 and its transpose.
    cdef Py_ssize_t place
    for i in range(sample.rates):
        place = work.panel.places[start + norm.derivatives + i]
        part = 0.5 * gradient * work.samples.rate_first[sample.first_rate + i]
        mixed[place] += part
        target[place * (size + 1)] += (
            0.5 * gradient * work.samples.factor[s] * work.samples.rate_second[sample.first_rate + i]
        )
        for j in range(start, start + norm.derivatives):
            target[work.panel.places[j] * size + place] += part * work.panel.entries[j]
        if work.request.screening:
            part = gradient * work.samples.factor[s] * tables.rates[sample.first_rate + i].even
            work.out.even.gradient[tables.rates[sample.first_rate + i].parameter] += part
    for j in range(start, work.panel.starts[2 * d + 1]):
        add_multiple(target + work.panel.places[j] * size, work.panel.entries[j], mixed, size)
    for i in range(size if sample.normalised and sample.bases else 0):
        if math.fabs(rows.sums[d * size + i]) > 1e-14:  # shifts that keep the sum leave only rounding
            add_multiple(target + i * size, -rows.sums[d * size + i], rows.weighted + d * size, size)


cdef void add_hessian(
    Work* work, const RegionRow* region, const Arrays* arrays, const double* x, bint is_poisson
) noexcept nogil:
    cdef Py_ssize_t size = region.columns, block = (region.samples + 1) * size, b, d
    cdef Py_ssize_t additive = region.first_additive  # in the order of their bins
    cdef Py_ssize_t last_additive = additive + region.additives
    cdef Rows rows
    rows.size, rows.jacobian, rows.mixed = size, work.panel.rows, work.panel.rows + block
    rows.sums, rows.weighted = work.panel.rows + 2 * block, work.panel.rows + 3 * block
    rows.curved = work.panel.rows + 4 * block
    rows.change = work.panel.rows + 5 * block
    rows.total, rows.even = rows.change + size, rows.change + 2 * size
    list_entries(work, region, &rows)
    for b in range(region.bins):
        clear(rows.jacobian + region.samples * size, size)
        if work.request.screening:
            clear(rows.even, size)
        for d in range(region.samples):
            add_cell(work, region, arrays, &rows, d, b, x)
        while additive < last_additive and work.tables.additives[additive].bin == b:
            add_additive(work, region, &rows, &work.tables.additives[additive], x)
            additive += 1
        if work.seen.kept[region.first_bin + b]:
            add_bin(work, region, arrays, &rows, b, is_poisson)
    for d in range(region.samples):
        add_sample(work, region, &rows, d)
