# Shapes: a sample's yields are morph(nominal + Σ shift · basis), where each basis depends on one parameter.
#
# Needs: panel, tables, work, simd/, objective.pxd. Offers: set_bases, morph, add_shape_gradient,
# list_sum_gradient, yield_gradient, add_bases.


cdef inline double spline(
    const PieceRow* piece, Py_ssize_t pieces, double alpha, double* first, double* second
) noexcept nogil:
    while pieces > 1 and piece[1].knot <= alpha:
        piece, pieces = piece + 1, pieces - 1
    cdef const double* c = <const double*>&piece.cubic
    cdef double u = alpha - piece.knot
    first[0], second[0] = (3.0 * c[0] * u + 2.0 * c[1]) * u + c[2], 6.0 * c[0] * u + 2.0 * c[1]
    return ((c[0] * u + c[1]) * u + c[2]) * u + c[3]


cdef void set_bases(Work* work, const double* x) noexcept nogil:
    cdef Bases* bases = &work.bases
    cdef const BasisRow* row
    cdef Py_ssize_t i
    for i in range(work.tables.basis_count):
        row, bases.gradient[i] = &work.tables.basis[i], 0.0
        if row.pieces:
            bases.value[i] = spline(
                work.tables.pieces + row.first_piece, row.pieces, x[row.parameter], &bases.first[i],
                &bases.second[i],
            )
        elif row.blend == 0:
            bases.value[i], bases.first[i] = x[row.parameter], 1.0
        else:
            bases.value[i] = rounded_magnitude(x[row.parameter], row.blend, &bases.first[i], &bases.second[i])


cdef void shift_from_anchor(const Work* work, const SampleRow* sample, double* changes) noexcept nogil:
    """Give what the bases that differ from the anchor's add to each reached cell."""
    cdef const double* shifts = work.tables.shifts + sample.first_shift
    cdef const int32_t* bases = work.tables.bases + sample.first_basis
    cdef Py_ssize_t i, j
    cdef double change
    clear(changes, sample.reached)
    for j in range(sample.bases):
        change = work.bases.value[bases[j]] - work.anchor.bases.value[bases[j]]
        for i in range(sample.reached if change != 0 else 0):
            changes[i] += change * shifts[i * sample.bases + j]


cdef inline void morph(Work* work, Py_ssize_t s, Py_ssize_t first_cell) noexcept nogil:
    """Add a sample's shifts to its nominal yields, and stop or renormalise them."""
    cdef const Tables* tables = work.tables
    cdef const SampleRow* sample = &tables.samples[s]
    cdef const ListedRow* listed = tables.listed + sample.first_listed
    cdef const int32_t* bases = tables.bases + sample.first_basis
    cdef const double* shifts = tables.shifts + sample.first_shift
    cdef double* morphed = work.cells.morphed + first_cell
    cdef double* levels = work.out.level + first_cell
    cdef const double* basis = work.bases.value
    cdef double* gathered = work.bases.gathered
    cdef double level, total = 0.0
    cdef bint near_clips = False
    cdef Py_ssize_t i, size = sample.bases
    cdef double* sums = work.cells.shift + first_cell
    if work.anchor != NULL:
        shift_from_anchor(work, sample, sums)
        add_multiple(sums, 1.0, work.anchor.cells.shift + first_cell, sample.reached)
    else:
        for i in range(size):
            gathered[i] = basis[bases[i]]
        for i in range(sample.reached):
            sums[i] = dot(shifts + i * size, gathered, size)
    for i in range(sample.listed):
        level = listed[i].level + (sums[i] if i < sample.reached else 0.0)
        if sample.logarithmic:
            level = math.exp(min(level, 700.0))
        near_clips |= i < sample.reached and level - sample.floor < 2.0 * listed[i].reach
        levels[listed[i].bin], morphed[listed[i].bin] = level - sample.floor, max(level, sample.floor)
        total += max(level, sample.floor)
    work.samples.morph_sum[s] = total
    work.out.near_clips |= near_clips
    for i in range(sample.listed if sample.normalised and total > 0 else 0):
        morphed[listed[i].bin] *= sample.total / total


cdef inline double morph_derivative(
    const Work* work, const SampleRow* sample, Py_ssize_t cell
) noexcept nogil:
    """The derivative of a cell's clipped yield, before any renormalisation, in the sum of its shifts."""
    cdef double passed = openness(work, cell, work.cells.by_level[cell] < 0)
    return passed * (work.out.level[cell] + sample.floor) if sample.logarithmic else passed


cdef inline void add_shape_gradient(Work* work, Py_ssize_t s, Py_ssize_t first_cell) noexcept nogil:
    """Go on from the derivatives in the morphed yields, which `by_level` holds at first."""
    cdef const SampleRow* sample = &work.tables.samples[s]
    cdef const ListedRow* listed = work.tables.listed + sample.first_listed
    cdef const int32_t* bases = work.tables.bases + sample.first_basis
    cdef double* by_level = work.cells.by_level + first_cell
    cdef double* by_basis = work.bases.gradient
    cdef double* gathered = work.bases.gathered
    cdef double* gradient = gathered + sample.bases
    cdef double average = 0.0, total = work.samples.morph_sum[s]
    cdef Py_ssize_t i, size = sample.bases
    if sample.normalised and total > 0:
        for i in range(sample.listed):
            average += by_level[listed[i].bin] * work.cells.morphed[first_cell + listed[i].bin]
        for i in range(sample.reached):
            by_level[listed[i].bin] = (by_level[listed[i].bin] * sample.total - average) / total
    for i in range(sample.reached):
        gradient[i] = by_level[listed[i].bin] * morph_derivative(work, sample, first_cell + listed[i].bin)
    sum_rows(gathered, gradient, work.tables.shifts + sample.first_shift, sample.reached, size)
    for i in range(size):
        by_basis[bases[i]] += gathered[i]


cdef inline void level_gradient(
    const Work* work, const SampleRow* sample, Py_ssize_t d, Py_ssize_t place, double weight, double* target
) noexcept nogil:
    cdef const double* shifts = work.tables.shifts + sample.first_shift + place * sample.bases
    cdef const Py_ssize_t* places = work.panel.places + work.panel.starts[2 * d + 1]
    cdef const double* entries = work.panel.entries + work.panel.starts[2 * d + 1]
    cdef Py_ssize_t i
    for i in range(sample.bases):
        target[places[i]] += weight * shifts[i] * entries[i]


cdef void list_sum_gradient(Work* work, const RegionRow* region, Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t s = region.first_sample + d, size = work.panel.size, i, cell
    cdef const SampleRow* sample = &work.tables.samples[s]
    cdef double share
    clear(work.panel.sums + d * size, size)
    clear(work.panel.weighted + d * size, size)
    for i in range(sample.reached if work.samples.morph_sum[s] > 0 else 0):
        cell = region.first_cell + d * region.bins + work.tables.listed[sample.first_listed + i].bin
        share = morph_derivative(work, sample, cell) / work.samples.morph_sum[s]
        level_gradient(work, sample, d, i, share, work.panel.sums + d * size)


cdef inline double yield_gradient(
    Work* work, const RegionRow* region, Py_ssize_t d, Py_ssize_t b, Py_ssize_t place
) noexcept nogil:
    """Put the gradient of a cell's morphed yield in `bin.change`. Return its derivative in the shifts."""
    cdef Py_ssize_t s = region.first_sample + d, cell = region.first_cell + d * region.bins + b
    cdef Py_ssize_t size = work.panel.size
    cdef const SampleRow* sample = &work.tables.samples[s]
    cdef double* change = work.bin.change
    cdef double derivative = morph_derivative(work, sample, cell), gain
    clear(change, size)
    if place < sample.reached:
        level_gradient(work, sample, d, place, 1.0, change)
        if sample.logarithmic:
            push(&work.panel.second, size, change, work.cells.by_level[cell] * derivative, change)
        else:
            gain = work.samples.factor[s] * work.cells.bin_product[cell]
            note_kink(work, region.first_bin + b, cell, 0.0, change, 0, gain)
    if sample.normalised and work.samples.morph_sum[s] > 0:
        derivative *= sample.total / work.samples.morph_sum[s]
    if derivative != 1:
        copy_scaled(change, change, size, derivative)
    if sample.normalised:
        add_multiple(change, -work.cells.morphed[cell], work.panel.sums + d * size, size)
    return derivative


cdef void add_bases(Work* work, Order order) noexcept nogil:
    """Go on from the gradient in the bases, once all regions have added to it."""
    cdef Py_ssize_t i, parameter
    for i in range(work.tables.basis_count):
        parameter = work.tables.basis[i].parameter
        work.out.gradient[parameter] += work.bases.gradient[i] * work.bases.first[i]
        if order == SECOND_ORDER:
            entry(&work.out.hessian, parameter, parameter)[0] += work.bases.gradient[i] * work.bases.second[i]
            if work.request.screening and work.tables.basis[i].blend > 0:
                work.out.even.gradient[parameter] += work.bases.gradient[i]
