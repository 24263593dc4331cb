# A region of many samples of which each bin has few, as in an unfolding. The kernels get only the cells that
# matter, moved up into the first rows: those with a mean, and at most one of the empty sources of a profile.
# Such a source counts only if the root t gets to its pole at −1/w. That can only be the heaviest one's, and t
# never falls below 1 − count/mean.
#
# Needs: bins/packing, tables, work, yields, simd/. Offers: gather_cells, scatter_gradient, sum_gathered.

cdef extern from *:
    const double EMPTY_SOURCE "1e-45"  # events, at most


cdef inline void keep_cell(Work* work, const Arrays* arrays, Py_ssize_t d, Py_ssize_t b) noexcept nogil:
    cdef Gathered* few = &work.gathered
    cdef Py_ssize_t cell = d * arrays.bins + b, slot = few.filled[b] * arrays.bins + b
    few.owner[slot], few.mean[slot], few.scale[slot] = d, arrays.mean[cell], arrays.scale[cell]
    few.factor[slot] = whole_factor(arrays, d, b)
    few.extra[slot] = 0.0 if arrays.extra == NULL else arrays.extra[cell]
    few.filled[b] += 1


cdef void keep_heaviest_source(
    Work* work, const RegionRow* region, const Arrays* arrays, Py_ssize_t b
) noexcept nogil:
    cdef const SampleRow* samples = work.tables.samples + region.first_sample
    cdef double heaviest = 0.0, weight
    cdef Py_ssize_t source = -1, d
    for d in range(region.samples):
        weight = whole_factor(arrays, d, b) * arrays.scale[d * arrays.bins + b]
        if weight > heaviest and arrays.mean[d * arrays.bins + b] <= EMPTY_SOURCE * samples[d].heaviest:
            heaviest, source = weight, d
    if source >= 0:
        keep_cell(work, arrays, source, b)


cdef Arrays gather_cells(
    Work* work, const RegionRow* region, const Arrays* arrays, bint has_sources
) noexcept nogil:
    """Give arrays that stand for a region's own. It has at least as many bins as a vector has lanes."""
    cdef Gathered* few = &work.gathered
    cdef const SampleRow* samples = work.tables.samples + region.first_sample
    cdef Py_ssize_t bins = arrays.bins, rows = 1, d, group, b, i
    cdef double heaviest = 0.0, least, mean
    cdef const double* means
    memset(few.filled, 0, bins * sizeof(Py_ssize_t))
    for d in range(arrays.datasets):
        means, least = arrays.mean + d * bins, 0.0
        if has_sources and d < region.samples:
            least = EMPTY_SOURCE * samples[d].heaviest
            heaviest = max(heaviest, 1e100 if samples[d].layers else arrays.norms[d] * samples[d].heaviest)
        for group in range((bins + LANES - 1) // LANES):
            b = min(group * LANES, bins - LANES)
            if any_lane(less(least, load(means + b))):
                for i in range(group * LANES, b + LANES):
                    if means[i] > least:
                        keep_cell(work, arrays, d, i)
    for b in range(bins):
        mean = 0.0
        for d in range(few.filled[b] if has_sources else 0):
            mean += few.factor[d * bins + b] * few.mean[d * bins + b]
        if has_sources and heaviest * (work.seen.counts[region.first_bin + b] - mean) >= 0.5 * mean:
            keep_heaviest_source(work, region, arrays, b)
        rows = max(rows, few.filled[b])
    for b in range(bins):
        for d in range(few.filled[b], rows):
            i = d * bins + b
            few.mean[i] = few.scale[i] = few.extra[i] = few.factor[i] = 0.0
    cdef Arrays gathered = arrays[0]
    gathered.datasets, gathered.norms, gathered.cell_scale = rows, few.ones, few.factor
    gathered.mean, gathered.scale = few.mean, few.scale
    gathered.extra = NULL if arrays.extra == NULL else few.extra
    if arrays.cell_gradient != NULL:
        gathered.cell_gradient = few.gradient
        clear(few.gradient, rows * bins)
    return gathered


cdef void scatter_gradient(Work* work, const RegionRow* region, const Arrays* gathered) noexcept nogil:
    """Give the gradient of the gathered and the listed cells, and the known means. No other is ever read."""
    cdef double* target = work.cells.gradient + region.first_cell
    cdef const SampleRow* sample
    cdef Py_ssize_t bins = region.bins, d, b, i
    for d in range(region.samples):
        sample = &work.tables.samples[region.first_sample + d]
        for i in range(sample.first_listed, sample.first_listed + sample.listed):
            target[d * bins + work.tables.listed[i].bin] = 0.0
    clear(target + region.samples * bins, bins * region.has_known)
    for b in range(bins):
        for i in range(work.gathered.filled[b]):
            target[work.gathered.owner[i * bins + b] * bins + b] = gathered.cell_gradient[i * bins + b]


cdef void sum_gathered(Work* work, const RegionRow* region) noexcept nogil:
    """Start each sample's `by_factor` with what its cells' own terms give."""
    cdef double* by_factor = work.samples.by_factor + region.first_sample
    cdef Py_ssize_t bins = region.bins, d, b, i, cell
    clear(by_factor, region.samples)
    for b in range(bins):
        for i in range(work.gathered.filled[b]):
            d = work.gathered.owner[i * bins + b]
            if d < region.samples:
                cell = region.first_cell + d * bins + b
                by_factor[d] += work.cells.gradient[cell] * work.cells.scale[cell]
