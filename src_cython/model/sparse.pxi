# A region of many samples of which each bin has few, as in an unfolding. The kernels get only the cells that
# matter, moved up into the first rows: those with a mean, and of the empty sources of a profile the heaviest,
# since the root never gets to the pole of another.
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


cdef Arrays gather_cells(
    Work* work, const RegionRow* region, const Arrays* arrays, bint has_sources
) noexcept nogil:
    """Give arrays that stand for a region's own. It has at least as many bins as a vector has lanes."""
    cdef Gathered* few = &work.gathered
    cdef Py_ssize_t bins = arrays.bins, rows = 1, d, group, b, i, first, last
    cdef const SampleRow* samples = work.tables.samples + region.first_sample
    cdef double* heaviest = few.gradient
    cdef double* source = few.gradient + bins
    cdef vec weight, found
    cdef mask is_filled, is_heavier
    memset(few.filled, 0, bins * sizeof(Py_ssize_t))
    clear(heaviest, bins)
    for d in range(arrays.datasets):
        first = samples[d].first_bin if d < region.samples else 0
        last = samples[d].last_bin if d < region.samples else bins - 1
        for group in range(first // LANES, last // LANES + 1):
            b = min(group * LANES, bins - LANES)
            weight = load(arrays.scale + d * bins + b) if has_sources else splat(0.0)
            is_filled = less(EMPTY_SOURCE * weight, load(arrays.mean + d * bins + b))
            if any_lane(is_filled):
                found = where(is_filled, 1.0, 0.0)
                for i in range(group * LANES - b, LANES):
                    if lane(found, i) > 0:
                        keep_cell(work, arrays, d, b + i)
            if has_sources:
                weight = where(
                    is_filled, 0.0, arrays.norms[d] * weight * load(arrays.cell_scale + d * bins + b)
                )
                is_heavier = less(load(heaviest + b), weight)
                store(heaviest + b, where(is_heavier, weight, load(heaviest + b)))
                store(source + b, where(is_heavier, <double>d, load(source + b)))
    for b in range(bins):
        if heaviest[b] > 0:
            keep_cell(work, arrays, <Py_ssize_t>source[b], b)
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
