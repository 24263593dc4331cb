# How the cells' yields change between two values of one parameter, for the errors of yields. Only what that
# parameter moves is worked out again, and no bin's likelihood.
#
# Needs: bins/packing, bins/plan, evaluation, tables, work, yields. Offers: move_cells, list_changes.


cdef bint move_cells(Work* work, const double* x) noexcept nogil:
    """Set the factors of all cells, in a `Work` that has an anchor. Return whether the model allows them."""
    cdef const Tables* tables = work.tables
    cdef const RegionRow* region
    cdef Arrays arrays
    cdef Py_ssize_t r, d
    start_evaluation(work, x, LOGL)
    for r in range(tables.region_count):
        region = &tables.regions[r]
        if not set_factors(work, region, x, LOGL):
            return False
        for d in range(region.samples if region.clips_total else 0):
            if work.local.norms[d] < 0:
                arrays = (<Plan>work.seen.plans[r]).arrays
                arrays.norms, arrays.cell_scale = work.local.norms, work.cells.scale + region.first_cell
                clip_totals(work, region, &arrays)
                break
    return work.refusal == ALLOWED


cdef inline double cell_yield(
    const Work* work, const RegionRow* region, Py_ssize_t s, Py_ssize_t cell, double unit
) noexcept nogil:
    if not region.by_cell:
        return work.samples.factor[s] * unit
    return work.samples.factor[s] * work.cells.scale[cell] * unit + work.cells.known[cell]


cdef Py_ssize_t list_changes(
    const Work* below, const Work* above, const double* units, int64_t* cells, double* changes
) noexcept nogil:
    """List the cells whose yields differ, and by how much. `units` has their yields at a factor of 1."""
    cdef const Tables* tables = below.tables
    cdef const RegionRow* region
    cdef const SampleRow* sample
    cdef Py_ssize_t count = 0, r, s, i, cell
    cdef bint every
    cdef double low, high
    for r in range(tables.region_count):
        region = &tables.regions[r]
        for s in range(region.first_sample, region.first_sample + region.samples):
            sample = &tables.samples[s]
            every = region.additives or below.samples.factor[s] != above.samples.factor[s]
            for i in range(region.bins if every else sample.listed):
                cell = region.first_cell + (s - region.first_sample) * region.bins
                cell += i if every else tables.listed[sample.first_listed + i].bin
                low = cell_yield(below, region, s, cell, units[cell])
                high = cell_yield(above, region, s, cell, units[cell])
                cells[count], changes[count], count = cell, high - low, count + (high != low)
    return count
