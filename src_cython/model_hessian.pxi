# The Hessian of one region, after its gradient:
#     Σ_bins Jᵀ H J + Σ_cells (∂ log L / ∂cell) ∇²cell,
# with H a kernel's Hessian in a bin's cells, and J their Jacobian. The same pass gives the expected
# information Σ ∇total ∇totalᵀ / variance, on which a fit steps while far away, and the kinks nearby.
#
# Regions that share most of their parameters form a panel, and rows here run over its columns alone. The
# panel's matrices M stand for M + Mᵀ, so a term uvᵀ + vuᵀ is written once.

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
        work.column[work.tables.columns[region.first_column + i]] = i
    clear(work.second.target, size * size)
    clear(work.expected.target, size * size)
    if work.screening:
        clear(work.even.target, size * size)


cdef void close_panel(Work* work, const RegionRow* region) noexcept nogil:
    cdef const int64_t* columns = work.tables.columns + region.first_column  # rising
    cdef Py_ssize_t size = region.columns, i, j, start
    cdef const double* second = work.second.target
    cdef const double* expected = work.expected.target
    flush(&work.second, size)
    flush(&work.expected, size)
    flush(&work.even, size)
    for i in range(size):
        start = columns[i] * work.tables.parameters
        for j in range(i + 1):
            work.hessian[start + columns[j]] += second[i * size + j] + second[j * size + i]
            work.information[start + columns[j]] += expected[i * size + j] + expected[j * size + i]
        for j in range(size if work.screening else 0):
            work.even_cross[start + columns[j]] += work.even.target[i * size + j]


cdef void note_kink(
    Work* work, const RegionRow* region, Py_ssize_t b, Py_ssize_t clip, double lowest, const double* row,
    double gain,
) noexcept nogil:
    """Keep a clip that a step may reach, with the gradient of its level in `row`."""
    cdef double length = math.sqrt(dot(row, row, region.columns))
    cdef double highest = -work.by_level[clip]
    cdef double reach = length * (2.0 if work.screening and highest < lowest else 1.0)
    cdef Kink kink
    kink.clip, kink.level, kink.lowest, kink.highest = clip, work.level[clip], lowest, highest
    kink.bin, kink.gain = region.first_bin + b, gain
    kink.slope = lowest + (highest - lowest) * openness(work, clip, lowest < highest)
    if work.share[clip] > 0 and lowest < highest:
        kink.distance = -1.0  # the gradient is only right together with this kink
    elif math.fabs(highest - lowest) * length > 1e-7 and (lowest < 0 or math.fabs(kink.level) < reach):
        kink.distance = math.fabs(kink.level) / length
    else:
        return
    cdef Py_ssize_t place = work.kink_count, size = work.tables.parameters, i
    if place < work.kink_capacity:
        work.kink_count += 1
    else:
        place = 0
        for i in range(work.kink_count):
            if work.kinks[i].distance > work.kinks[place].distance:
                place = i
        if work.kinks[place].distance <= kink.distance:
            return
    work.kinks[place] = kink
    clear(work.kink_rows + place * size, size)
    for i in range(region.columns):
        work.kink_rows[place * size + work.tables.columns[region.first_column + i]] = row[i]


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
    cdef const Py_ssize_t* places = work.places
    cdef const double* entries = work.entries
    cdef Py_ssize_t i
    for i in range(start, stop):
        target[places[i]] += weight * entries[i]


cdef inline void level_gradient(
    const Work* work, const SampleRow* sample, Py_ssize_t d, Py_ssize_t b, double weight, double* target
) noexcept nogil:
    cdef const double* shifts = work.tables.shifts + sample.first_shift + b * sample.bases
    cdef const Py_ssize_t* places = work.places + work.starts[2 * d + 1]
    cdef const double* entries = work.entries + work.starts[2 * d + 1]
    cdef Py_ssize_t i
    for i in range(sample.bases):
        target[places[i]] += weight * shifts[i] * entries[i]


cdef void list_entries(Work* work, const RegionRow* region, Rows* rows) noexcept nogil:
    """List for each sample the gradient of its factor, and then that of each of its bases."""
    cdef const Tables* tables = work.tables
    cdef const SampleRow* sample
    cdef Py_ssize_t d, s, i, basis, cell, count = 0
    cdef double share
    for d in range(region.samples):
        s = region.first_sample + d
        sample, work.starts[2 * d] = &tables.samples[s], count
        for i in range(sample.first_derivative, sample.first_derivative + sample.derivatives):
            work.places[count] = work.column[tables.derivatives[i].parameter]
            work.entries[count] = finite_derivative(work.registers[tables.derivatives[i].place])
            work.entries[count] *= work.rate[s]
            count += 1
        for i in range(sample.first_rate, sample.first_rate + sample.rates):
            work.places[count] = work.column[tables.rates[i].parameter]
            work.entries[count] = work.factor[s] * work.rate_first[i]
            count += 1
        work.starts[2 * d + 1] = count
        for i in range(sample.first_basis, sample.first_basis + sample.bases):
            basis = tables.bases[i]
            work.places[count] = work.column[tables.basis[basis].parameter]
            work.entries[count] = work.basis_first[basis]
            count += 1
        clear(rows.mixed + d * rows.size, rows.size)
        if not sample.normalised:
            continue
        clear(rows.sums + d * rows.size, rows.size)
        clear(rows.weighted + d * rows.size, rows.size)
        for i in range(region.bins if work.morph_sum[s] > 0 else 0):
            cell = region.first_cell + d * region.bins + i
            share = morph_slope(work, sample, cell) / work.morph_sum[s]
            level_gradient(work, sample, d, i, share, rows.sums + d * rows.size)


cdef inline double yield_gradient(
    Work* work, const RegionRow* region, Rows* rows, Py_ssize_t d, Py_ssize_t b
) noexcept nogil:
    """Put the gradient of a cell's morphed yield in `rows.change`. Return its derivative in the shifts."""
    cdef Py_ssize_t s = region.first_sample + d, cell = region.first_cell + d * region.bins + b
    cdef const SampleRow* sample = &work.tables.samples[s]
    cdef double slope = morph_slope(work, sample, cell)
    clear(rows.change, rows.size)
    level_gradient(work, sample, d, b, 1.0, rows.change)
    if sample.logarithmic:
        push(&work.second, rows.size, rows.change, work.by_level[cell] * slope, rows.change)
    else:
        note_kink(work, region, b, cell, 0.0, rows.change, work.factor[s] * work.bin_product[cell])
    if sample.normalised and work.morph_sum[s] > 0:
        slope *= sample.total / work.morph_sum[s]
    if slope != 1:
        copy_scaled(rows.change, rows.change, rows.size, slope)
    if sample.normalised:
        add_multiple(rows.change, -work.morphed[cell], rows.sums + d * rows.size, rows.size)
    return slope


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
            rows.even[work.column[basis.parameter]] += by_shift * shifts[i]
        elif work.level[cell] <= 0 < work.by_level[cell]:
            work.closed_gradient[basis.parameter] += work.by_level[cell] * math.fabs(shifts[i])
    for i in range(sample.first_rate, sample.first_rate + sample.rates):
        rows.even[work.column[tables.rates[i].parameter]] += mean * tables.rates[i].even


cdef inline void add_cell(
    Work* work, const RegionRow* region, const Arrays* arrays, Rows* rows, Py_ssize_t d, Py_ssize_t b,
    const double* x,
) noexcept nogil:
    """Fill a cell's row of the Jacobian, and add its second derivatives or keep them for its sample."""
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t s = region.first_sample + d, cell = region.first_cell + d * region.bins + b
    cdef Py_ssize_t size = rows.size, layer, other, place
    cdef const SampleRow* sample = &tables.samples[s]
    cdef double* own = rows.jacobian + d * size
    cdef double* known = rows.jacobian + region.samples * size
    cdef double factor = work.factor[s], product = work.bin_product[cell] if region.by_cell else 1.0
    cdef double inverse = tables.nominal[sample.first_nominal + b].inverse if sample.morphed else 0.0
    # What the factors multiply, on the cell's own terms and on the known mean.
    cdef double on_own = work.morphed[cell] * inverse if inverse > 0 else 1.0
    cdef double on_known = work.morphed[cell] if sample.morphed and inverse == 0 and region.has_known else 0.0
    cdef CellSlopes slopes = cell_slopes(work, region, sample, cell, b)
    cdef double by_shift = 0.0, part, mean

    if sample.bases:
        by_shift = yield_gradient(work, region, rows, d, b)
        copy_scaled(own, rows.change, size, factor * product * inverse)
        if inverse == 0 and region.has_known:
            add_multiple(known, factor * product, rows.change, size)
        add_multiple(rows.mixed + d * size, slopes.by_yield * product, rows.change, size)
        if sample.normalised:
            add_multiple(rows.weighted + d * size, slopes.by_yield * factor * product, rows.change, size)
    else:
        clear(own, size)
    add_sparse(work, own, product * on_own, work.starts[2 * d], work.starts[2 * d + 1])
    if on_known != 0:
        add_sparse(work, known, product * on_known, work.starts[2 * d], work.starts[2 * d + 1])
    if work.screening:
        mean = cell_mean(arrays, d * region.bins + b)
        by_shift *= factor * product * (mean * inverse if inverse > 0 else 1.0)
        add_even_part(work, sample, rows, cell, b, by_shift, factor * product * (mean * on_own + on_known))

    cdef const BinFactorRow* factors = tables.bin_factors + sample.first_bin_factor + b
    for layer in range(sample.layers):
        if factors[layer * region.bins].parameter < 0:
            continue
        place = work.column[factors[layer * region.bins].parameter]
        part = bin_factors(tables, sample, region.bins, b, x, layer, -1)
        own[place] += factor * part * on_own
        known[place] += factor * part * on_known
        rows.mixed[d * size + place] += slopes.by_factors * part
        if sample.bases:
            add_multiple(
                work.second.target + place * size, slopes.by_yield * factor * part, rows.change, size
            )
        for other in range(layer):
            if factors[other * region.bins].parameter >= 0:
                part = bin_factors(tables, sample, region.bins, b, x, layer, other)
                part *= slopes.by_factors * factor
                work.second.target[place * size + work.column[factors[other * region.bins].parameter]] += part


cdef void add_additive(
    Work* work, const RegionRow* region, Rows* rows, const AdditiveRow* additive, const double* x
) noexcept nogil:
    """The term x·E of a known mean, where E² = Σ (factor·error)²."""
    cdef Py_ssize_t size = rows.size, place = work.column[additive.parameter], i, d
    cdef double* known = rows.jacobian + region.samples * size
    cdef double error = additive_size(work, additive), slope = known_slope(work, region, additive.bin)
    # With one sample E is linear in the factor, and the two terms that have `bend` cancel.
    cdef double bend = slope * x[additive.parameter] / error if error > 0 and additive.errors > 1 else 0.0
    cdef const ErrorRow* row
    clear(rows.change, size)
    for i in range(additive.first_error, additive.first_error + additive.errors):
        row = &work.tables.errors[i]
        d = row.sample - region.first_sample
        add_sparse(
            work, rows.change, additive_share(work, row, error), work.starts[2 * d], work.starts[2 * d + 1]
        )
        add_sparse(
            work, rows.mixed + d * size, 0.5 * bend * row.error * row.error, work.starts[2 * d],
            work.starts[2 * d + 1],
        )
    known[place] += error
    add_multiple(known, x[additive.parameter], rows.change, size)
    add_multiple(work.second.target + place * size, slope, rows.change, size)
    if bend != 0:
        push(&work.second, size, rows.change, -bend, rows.change)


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
            change = jet_part(work.jets[region.first_sample + d].mean, sample, q, -1)
            for i in range(first_term(arrays, cell), first_term(arrays, cell + 1)):
                rows.total[work.column[tables.reweightings[sample.first_reweighting + q]]] += (
                    factor * change[i - sample.first_term]
                )

    cdef double count = work.counts[region.first_bin + b], lowest
    cdef Py_ssize_t clip = tables.cells + region.first_bin + b
    if region.clips_total:
        lowest = -total_penalty(region) if work.lenient else 0.0
        note_kink(work, region, b, clip, lowest, rows.total, 1.0)
        passed = 1.0 if work.level[clip] >= 0 else 0.0
    # Without data or a mean, a bin would seem infinitely informative. So would one of empty sources.
    variance += total
    if count == 0 or passed == 0 or not is_poisson:
        variance = max(variance, 1e-3 if passed else 1.0)
    variance = max(variance, 1e-100)
    push(&work.expected, size, rows.total, 1.0 / variance, rows.total)
    if work.screening:
        work.bin_information[region.first_bin + b] = max(count / variance, 1.0) / variance
        push(&work.even, size, rows.even, 1.0 / variance, rows.total)
        for i in range(size):
            work.even_square[tables.columns[region.first_column + i]] += rows.even[i] ** 2 / variance

    cdef double* matrix = work.cell_hessian + b * datasets * datasets
    if is_poisson:
        if count > 0 and passed > 0:
            push(&work.second, size, rows.total, -count / (total * total), rows.total)
    elif size:
        combine_rows(rows.curved, matrix, datasets, rows.jacobian, size)
        for d in range(datasets):
            if dot(matrix + d * datasets, matrix + d * datasets, datasets) != 0:
                push(&work.second, size, rows.jacobian + d * size, 1.0, rows.curved + d * size)


cdef void add_sample(Work* work, const RegionRow* region, Rows* rows, Py_ssize_t d) noexcept nogil:
    """Add the terms in a sample's factor, and in the sum that renormalises it."""
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t s = region.first_sample + d, size = rows.size, start = work.starts[2 * d], i, j
    cdef const SampleRow* sample = &tables.samples[s]
    cdef double* target = work.second.target
    cdef double* mixed = rows.mixed + d * size
    cdef double slope = work.by_factor[s], part
    cdef const DerivativeRow* derivative
    for i in range(sample.second_derivatives):
        derivative = &tables.derivatives[sample.first_second_derivative + i]
        part = slope * work.rate[s] * finite_derivative(work.registers[derivative.place])
        part *= 0.5 if derivative.parameter == derivative.other else 1.0
        target[work.column[derivative.parameter] * size + work.column[derivative.other]] += part
    # With ℓ = log rates, ∇²factor has factor·ℓ″, (∇factor + rates·∇norm) ∇ℓᵀ/2 and its transpose.
    cdef Py_ssize_t place
    for i in range(sample.rates):
        place = work.places[start + sample.derivatives + i]
        part = 0.5 * slope * work.rate_first[sample.first_rate + i]
        mixed[place] += part
        target[place * (size + 1)] += 0.5 * slope * work.factor[s] * work.rate_second[sample.first_rate + i]
        for j in range(start, start + sample.derivatives):
            target[work.places[j] * size + place] += part * work.entries[j]
        if work.screening:
            part = slope * work.factor[s] * tables.rates[sample.first_rate + i].even
            work.even_gradient[tables.rates[sample.first_rate + i].parameter] += part
    for j in range(start, work.starts[2 * d + 1]):
        add_multiple(target + work.places[j] * size, work.entries[j], mixed, size)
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
    rows.size, rows.jacobian, rows.mixed = size, work.rows, work.rows + block
    rows.sums, rows.weighted = work.rows + 2 * block, work.rows + 3 * block
    rows.curved = work.rows + 4 * block
    rows.change = work.rows + 5 * block
    rows.total, rows.even = rows.change + size, rows.change + 2 * size
    list_entries(work, region, &rows)
    for b in range(region.bins):
        clear(rows.jacobian + region.samples * size, size)
        if work.screening:
            clear(rows.even, size)
        for d in range(region.samples):
            add_cell(work, region, arrays, &rows, d, b, x)
        while additive < last_additive and work.tables.additives[additive].bin == b:
            add_additive(work, region, &rows, &work.tables.additives[additive], x)
            additive += 1
        if work.kept[region.first_bin + b]:
            add_bin(work, region, arrays, &rows, b, is_poisson)
    for d in range(region.samples):
        add_sample(work, region, &rows, d)
