# The Hessian of one region, after its gradient:
#     Σ_bins Jᵀ H J + Σ_cells (∂ log L / ∂cell) ∇²cell,
# with H a kernel's Hessian in a bin's cells, and J their Jacobian. The same pass gives the expected
# information Σ ∇total ∇totalᵀ / variance, on which a fit steps while far away, and the kinks nearby.
#
# Only a cell that shapes move is wide: it has a whole row in J. Any other is narrow. Its row is a multiple of
# the gradient of its sample's factor, which is multiplied in once for all bins. Both kinds may also depend on
# the bin's own parameters.
#
# Needs: bins/packing, gradient, panel, shapes, tables, work, yields, simd/. Offers: add_hessian.


cdef void list_entries(Work* work, const RegionRow* region) noexcept nogil:
    """List for each sample the gradient of its factor, and then that of each of its bases."""
    cdef const Tables* tables = work.tables
    cdef Panel* panel = &work.panel
    cdef const SampleRow* sample
    cdef const FormulaRow* norm
    cdef Py_ssize_t d, s, i, basis, count = 0
    for d in range(region.samples):
        s = region.first_sample + d
        sample, panel.starts[2 * d] = &tables.samples[s], count
        norm = &tables.formulas[sample.norm]
        for i in range(norm.first_derivative, norm.first_derivative + norm.derivatives):
            panel.places[count] = panel.column[tables.derivatives[i].parameter]
            panel.entries[count] = derivative_of(work, &tables.derivatives[i]) * work.samples.rate[s]
            count += 1
        for i in range(sample.first_rate, sample.first_rate + sample.rates):
            panel.places[count] = panel.column[tables.rates[i].parameter]
            panel.entries[count] = work.samples.factor[s] * work.samples.rate_first[i]
            count += 1
        panel.starts[2 * d + 1] = count
        for i in range(sample.first_basis, sample.first_basis + sample.bases):
            basis = tables.bases[i]
            panel.places[count] = panel.column[tables.basis[basis].parameter]
            panel.entries[count] = work.bases.first[basis]
            count += 1
        if sample.normalised:
            list_sum_gradient(work, region, d)
    clear(panel.mixed, region.samples * panel.size)
    clear(panel.pairs, region.samples * region.samples)


cdef inline double* wide_row(Work* work, Py_ssize_t d, bint zeroed) noexcept nogil:
    cdef Bin* bin = &work.bin
    if bin.wide_place[d] < 0:
        bin.wide_place[d], bin.wide[bin.wides], bin.wides = bin.wides, d, bin.wides + 1
        if zeroed:
            clear(bin.jacobian + bin.wide_place[d] * work.panel.size, work.panel.size)
    return bin.jacobian + bin.wide_place[d] * work.panel.size


cdef inline Py_ssize_t own_place(Work* work, Py_ssize_t parameter) noexcept nogil:
    """Number one of the bin's own parameters."""
    cdef Bin* bin = &work.bin
    cdef Py_ssize_t k
    for k in range(bin.owns):
        if bin.own_parameters[k] == parameter:
            return k
    k, bin.owns = bin.owns, bin.owns + 1
    bin.own_parameters[k] = parameter
    clear(bin.own_rows + k * work.panel.size, work.panel.size)
    return k


cdef inline void add_link(Bin* bin, Py_ssize_t d, Py_ssize_t own, double derivative) noexcept nogil:
    if derivative != 0:
        bin.links[bin.link_count] = Link(d, own, derivative)
        bin.link_count += 1


cdef inline void add_even_part(
    Work* work, const SampleRow* sample, Py_ssize_t cell, Py_ssize_t place, double by_shift, double mean
) noexcept nogil:
    """Add what a cell's mean gains from |α| of each parameter, whichever way that goes."""
    cdef const Tables* tables = work.tables
    cdef const double* shifts = tables.shifts + sample.first_shift + place * sample.bases
    cdef const BasisRow* basis
    cdef Py_ssize_t i
    for i in range(sample.bases if 0 <= place < sample.reached else 0):
        basis = &tables.basis[tables.bases[sample.first_basis + i]]
        if basis.blend > 0:
            work.bin.even[work.panel.column[basis.parameter]] += by_shift * shifts[i]
        elif work.out.level[cell] <= 0 < work.cells.by_level[cell]:
            work.out.even.closed_gradient[basis.parameter] += work.cells.by_level[cell] * math.fabs(shifts[i])
    for i in range(sample.first_rate, sample.first_rate + sample.rates):
        work.bin.even[work.panel.column[tables.rates[i].parameter]] += mean * tables.rates[i].even


cdef inline void add_cell(
    Work* work, const RegionRow* region, const Arrays* arrays, Py_ssize_t d, Py_ssize_t b, Py_ssize_t place,
    const double* x,
) noexcept nogil:
    """Give a cell its row of the Jacobian, and add its second derivatives or keep them for its sample."""
    cdef const Tables* tables = work.tables
    cdef Panel* panel = &work.panel
    cdef Bin* bin = &work.bin
    cdef Py_ssize_t s = region.first_sample + d, cell = region.first_cell + d * region.bins + b
    cdef Py_ssize_t size = panel.size, known = region.samples, layer, other, own
    cdef const SampleRow* sample = &tables.samples[s]
    cdef double factor = work.samples.factor[s]
    cdef double product = work.cells.bin_product[cell] if sample.layers else 1.0
    cdef double inverse = tables.listed[sample.first_listed + place].inverse if place >= 0 else 0.0
    # What the factors multiply, on the cell's own terms and on the known mean.
    cdef double on_own = work.cells.morphed[cell] * inverse if inverse > 0 else 1.0
    cdef double on_known = (
        work.cells.morphed[cell] if place >= 0 and inverse == 0 and region.has_known else 0.0
    )
    cdef bint is_moved = sample.bases and place >= 0 and (place < sample.reached or sample.normalised)
    cdef double by_shift = 0.0, part, mean
    cdef CellGradient gradient
    if is_moved or sample.layers:
        gradient = gradient_in_cell(work, region, sample, cell, b, inverse)

    bin.along[d] = product * on_own
    if is_moved:
        by_shift = yield_gradient(work, region, d, b, place)
        if inverse > 0:
            copy_scaled(wide_row(work, d, False), bin.change, size, factor * product * inverse)
            add_factor_gradient(work, wide_row(work, d, False), bin.along[d], d)
        elif region.has_known:
            add_multiple(wide_row(work, known, True), factor * product, bin.change, size)
        add_multiple(panel.mixed + d * size, gradient.by_yield * product, bin.change, size)
        if sample.normalised:
            add_multiple(panel.weighted + d * size, gradient.by_yield * factor * product, bin.change, size)
    if on_known != 0:
        add_factor_gradient(work, wide_row(work, known, True), product * on_known, d)
    if work.request.screening:
        mean = cell_mean(arrays, d * region.bins + b)
        by_shift *= factor * product * (mean * inverse if inverse > 0 else 1.0)
        add_even_part(work, sample, cell, place, by_shift, factor * product * (mean * on_own + on_known))

    cdef const BinFactorRow* factors = tables.bin_factors + sample.first_bin_factor + b
    cdef int64_t parameter, second
    for layer in range(sample.layers):
        parameter = factors[layer * region.bins].parameter
        if parameter < 0:
            continue
        own, part = own_place(work, parameter), bin_factors(tables, sample, region.bins, b, x, layer, -1)
        add_link(bin, d, own, factor * part * on_own)
        add_link(bin, known, own, factor * part * on_known)
        add_factor_gradient(work, bin.own_rows + own * size, gradient.by_factors * part, d)
        if is_moved:
            add_multiple(bin.own_rows + own * size, gradient.by_yield * factor * part, bin.change, size)
        for other in range(layer):
            second = factors[other * region.bins].parameter
            if second >= 0:
                part = bin_factors(tables, sample, region.bins, b, x, layer, other)
                part *= 2.0 if second == parameter else 1.0
                entry(&work.out.hessian, parameter, second)[0] += part * gradient.by_factors * factor


cdef void add_additive(
    Work* work, const RegionRow* region, const AdditiveRow* additive, const double* x
) noexcept nogil:
    """The term x·E of a known mean, where E² = Σ (factor·error)²."""
    cdef Py_ssize_t size = work.panel.size, own = own_place(work, additive.parameter), i, d
    cdef double error = additive_size(work, additive), gradient = known_gradient(work, region, additive.bin)
    # With one sample E is linear in the factor, and the two terms that have `bend` cancel.
    cdef double bend = gradient * x[additive.parameter] / error if error > 0 and additive.errors > 1 else 0.0
    cdef double* change = work.bin.change
    cdef const ErrorRow* row
    clear(change, size)
    for i in range(additive.first_error, additive.first_error + additive.errors):
        row = &work.tables.errors[i]
        d = row.sample - region.first_sample
        add_factor_gradient(work, change, additive_share(work, row, error), d)
        work.panel.pairs[d * (region.samples + 1)] += bend * row.error * row.error
    add_link(&work.bin, region.samples, own, error)
    add_multiple(wide_row(work, region.samples, True), x[additive.parameter], change, size)
    add_multiple(work.bin.own_rows + own * size, gradient, change, size)
    if bend != 0:
        push(&work.panel.second, size, change, -bend, change)


cdef inline void add_total_square(Work* work, Products* products, double weight) noexcept nogil:
    """Add weight·∇total ∇totalᵀ."""
    cdef const Bin* bin = &work.bin
    cdef Py_ssize_t k, other
    push(products, work.panel.size, bin.total, weight, bin.total)
    for k in range(bin.owns):
        add_row(&work.panel, products.matrix, bin.own_parameters[k], weight * bin.own_total[k], bin.total)
        for other in range(k + 1):
            entry(products.matrix, bin.own_parameters[k], bin.own_parameters[other])[0] += (
                weight * bin.own_total[k] * bin.own_total[other]
            )


cdef void add_total(
    Work* work, const RegionRow* region, const Arrays* arrays, Py_ssize_t b, bint is_poisson
) noexcept nogil:
    """Add what depends on the bin's total alone: its information, its kink, and Poisson's Hessian."""
    cdef const Tables* tables = work.tables
    cdef const Panel* panel = &work.panel
    cdef Bin* bin = &work.bin
    cdef Py_ssize_t size = panel.size, slot, d, i, q, cell
    cdef double total = 0.0, variance = 0.0, passed = 1.0, factor, mean
    cdef const SampleRow* sample
    cdef const double* change
    clear(bin.total, size)
    for slot in range(bin.cells):
        d = bin.owner[slot]
        cell, factor = d * region.bins + b, whole_factor(arrays, d, b)
        mean = cell_mean(arrays, cell)
        total += factor * mean
        if bin.wide_place[d] >= 0:
            add_multiple(bin.total, mean, bin.jacobian + bin.wide_place[d] * size, size)
        elif d < region.samples:
            add_factor_gradient(work, bin.total, mean * bin.along[d], d)
        for i in range(first_term(arrays, cell), first_term(arrays, cell + (not is_poisson))):
            variance += factor * max(factor, 0.0) * arrays.mean[i] * arrays.scale[i]
        sample = &tables.samples[region.first_sample + min(d, region.samples - 1)]
        for q in range(sample.reweightings if d < region.samples else 0):
            change = jet_part(work.samples.jets[region.first_sample + d].mean, sample, q, -1)
            for i in range(first_term(arrays, cell), first_term(arrays, cell + 1)):
                bin.total[panel.column[tables.reweightings[sample.first_reweighting + q]]] += (
                    factor * change[i - sample.first_term]
                )
    for i in range(bin.owns):
        bin.own_total[i] = 0.0
    for i in range(bin.link_count):
        mean = cell_mean(arrays, bin.links[i].dataset * region.bins + b)
        bin.own_total[bin.links[i].own] += mean * bin.links[i].derivative

    cdef double count = work.seen.counts[region.first_bin + b], lowest
    cdef Py_ssize_t clip = tables.cells + region.first_bin + b
    if region.clips_total:
        lowest = -total_penalty(region) if work.request.lenient else 0.0
        note_kink(work, region.first_bin + b, clip, lowest, bin.total, bin.owns, 1.0)
        passed = 1.0 if work.out.level[clip] >= 0 else 0.0
    # Without data or a mean, a bin would seem infinitely informative. So would one of empty sources.
    variance += total
    if count == 0 or passed == 0 or not is_poisson:
        variance = max(variance, 1e-3 if passed else 1.0)
    variance = max(variance, 1e-100)
    add_total_square(work, &work.panel.expected, 1.0 / variance)
    if is_poisson and count > 0 and passed > 0:
        add_total_square(work, &work.panel.second, -count / (total * total))
    if work.request.screening:
        work.out.even.bin_information[region.first_bin + b] = max(count / variance, 1.0) / variance
        push(&work.panel.even, size, bin.even, 1.0 / variance, bin.total)
        for i in range(size):
            work.out.even.square[panel.columns[i]] += bin.even[i] * bin.even[i] / variance
            for q in range(bin.owns):
                work.out.even.cross[panel.dense[i] * tables.parameters + bin.own_parameters[q]] += (
                    bin.even[i] * bin.own_total[q] / variance
                )


cdef void add_cell_pairs(
    Work* work, Py_ssize_t samples, const double* matrix, Py_ssize_t stride
) noexcept nogil:
    """Add Jᵀ H J over the panel's columns."""
    cdef Panel* panel = &work.panel
    cdef Bin* bin = &work.bin
    cdef Py_ssize_t size = panel.size, wides = bin.wides, slot, other, d, i
    cdef const double* curved = bin.jacobian
    cdef double weight = 1.0
    for slot in range(bin.cells):
        for i in range(wides):
            other = bin.slot[bin.wide[i]]
            bin.weights[slot * wides + i] = matrix[slot * stride + other] if other >= 0 else 0.0
    if wides > 1 and size and bin.cells:
        combine_rows(bin.curved, bin.weights, bin.cells, bin.jacobian, wides, size)
    for slot in range(bin.cells):
        d = bin.owner[slot]
        if wides == 1:
            weight = bin.weights[slot]
        elif wides:
            curved = bin.curved + slot * size
        if bin.wide_place[d] >= 0:
            if dot(bin.weights + slot * wides, bin.weights + slot * wides, wides) != 0:
                push(&panel.second, size, bin.jacobian + bin.wide_place[d] * size, weight, curved)
        elif d < samples:
            if wides:
                add_multiple(panel.mixed + d * size, weight * bin.along[d], curved, size)
            for other in range(bin.cells):
                i = bin.owner[other]
                if bin.wide_place[i] < 0 and i < samples:
                    panel.pairs[d * samples + i] += (
                        bin.along[d] * matrix[slot * stride + other] * bin.along[i]
                    )


cdef void add_own_pairs(
    Work* work, Py_ssize_t samples, const double* matrix, Py_ssize_t stride
) noexcept nogil:
    """Add Jᵀ H J in the rows of the bin's own parameters."""
    cdef Bin* bin = &work.bin
    cdef Py_ssize_t size = work.panel.size, k, i, slot, d
    cdef double* pulled = bin.weights  # H times the parameter's column of J
    cdef const Link* link
    for k in range(bin.owns):
        clear(pulled, bin.cells)
        for i in range(bin.link_count):
            link = &bin.links[i]
            if link.own == k and bin.slot[link.dataset] >= 0:
                add_multiple(pulled, link.derivative, matrix + bin.slot[link.dataset] * stride, bin.cells)
        for slot in range(bin.cells):
            d = bin.owner[slot]
            if bin.wide_place[d] >= 0:
                add_multiple(
                    bin.own_rows + k * size, pulled[slot], bin.jacobian + bin.wide_place[d] * size, size
                )
            elif d < samples:
                add_factor_gradient(work, bin.own_rows + k * size, pulled[slot] * bin.along[d], d)
        for i in range(bin.link_count):
            link = &bin.links[i]
            if link.own <= k and bin.slot[link.dataset] >= 0:
                entry(&work.out.hessian, bin.own_parameters[k], bin.own_parameters[link.own])[0] += (
                    link.derivative * pulled[bin.slot[link.dataset]]
                )


cdef void add_sample(Work* work, const RegionRow* region, Py_ssize_t d) noexcept nogil:
    """Add the terms in a sample's factor, and in the sum that renormalises it."""
    cdef const Tables* tables = work.tables
    cdef Panel* panel = &work.panel
    cdef Py_ssize_t s = region.first_sample + d, size = panel.size, start = panel.starts[2 * d], i, j, place
    cdef const SampleRow* sample = &tables.samples[s]
    cdef const FormulaRow* norm = &tables.formulas[sample.norm]
    cdef const DerivativeRow* derivative
    cdef double* mixed = panel.mixed + d * size
    cdef double gradient = work.samples.by_factor[s], factor = work.samples.factor[s], part
    for i in range(region.samples):
        if panel.pairs[d * region.samples + i] != 0:
            add_factor_gradient(work, mixed, 0.5 * panel.pairs[d * region.samples + i], i)
    for i in range(norm.second_derivatives):
        derivative = &tables.derivatives[norm.first_second_derivative + i]
        part = gradient * work.samples.rate[s] * derivative_of(work, derivative)
        entry(&work.out.hessian, derivative.parameter, derivative.other)[0] += part
    # With ℓ = log rates, ∇²factor has factor·ℓ″, (∇factor + rates·∇norm) ∇ℓᵀ/2 and its transpose.
    for i in range(sample.first_rate, sample.first_rate + sample.rates):
        place = panel.column[tables.rates[i].parameter]
        part = 0.5 * gradient * work.samples.rate_first[i]
        mixed[place] += part
        crossed_row(panel, place)[place] += 0.5 * gradient * factor * work.samples.rate_second[i]
        for j in range(start, start + norm.derivatives):
            crossed_row(panel, panel.places[j])[place] += part * panel.entries[j]
        if work.request.screening:
            work.out.even.gradient[tables.rates[i].parameter] += gradient * factor * tables.rates[i].even
    for j in range(start, panel.starts[2 * d + 1]):
        add_multiple(crossed_row(panel, panel.places[j]), panel.entries[j], mixed, size)
    for i in range(size if sample.normalised and sample.bases else 0):
        if math.fabs(panel.sums[d * size + i]) > 1e-14:  # shifts that keep the sum leave only rounding
            add_multiple(crossed_row(panel, i), -panel.sums[d * size + i], panel.weighted + d * size, size)


cdef void add_hessian(
    Work* work, const RegionRow* region, const Arrays* arrays, Py_ssize_t slots, const double* x,
    bint is_poisson,
) noexcept nogil:
    """The kernels have had `slots` cells of each bin, which are all unless the region is sparse."""
    cdef const Tables* tables = work.tables
    cdef Bin* bin = &work.bin
    cdef Py_ssize_t additive = region.first_additive  # in the order of their bins
    cdef Py_ssize_t last_additive = additive + region.additives, b, d, i, place
    cdef const SampleRow* sample
    list_entries(work, region)
    for d in range(region.samples + 1):
        bin.wide_place[d], bin.owner[d], bin.slot[d] = -1, d, -1 if region.sparse else d
    for b in range(region.bins):
        bin.cells = work.gathered.filled[b] if region.sparse else slots
        bin.wides = bin.owns = bin.link_count = 0
        for i in range(bin.cells if region.sparse else 0):
            bin.owner[i] = work.gathered.owner[i * region.bins + b]
            bin.slot[bin.owner[i]] = i
        if work.request.screening:
            clear(bin.even, work.panel.size)
        for d in range(region.samples):
            sample = &tables.samples[region.first_sample + d]
            place = tables.places[sample.first_place + b] if sample.morphed else -1
            if place >= 0 or bin.slot[d] >= 0:
                add_cell(work, region, arrays, d, b, place, x)
        while additive < last_additive and tables.additives[additive].bin == b:
            add_additive(work, region, &tables.additives[additive], x)
            additive += 1
        if work.seen.kept[region.first_bin + b]:
            add_total(work, region, arrays, b, is_poisson)
            if not is_poisson:
                add_cell_pairs(work, region.samples, work.local.cell_hessian + b * slots * slots, slots)
                add_own_pairs(work, region.samples, work.local.cell_hessian + b * slots * slots, slots)
        for i in range(bin.owns):
            add_row(
                &work.panel, &work.out.hessian, bin.own_parameters[i], 1.0, bin.own_rows + i * work.panel.size
            )
        for i in range(bin.wides):
            bin.wide_place[bin.wide[i]] = -1
        for i in range(bin.cells if region.sparse else 0):
            bin.slot[bin.owner[i]] = -1
    for d in range(region.samples):
        add_sample(work, region, d)
