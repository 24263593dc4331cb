# Shapes: a sample's yields are morph(nominal + Σ shift · basis), where each basis depends on one parameter.
#
# Needs: panel, tables, work, simd/, objective.pxd. Offers: set_bases, morph, morph_derivative,
# add_shape_gradient, level_gradient, yield_gradient, add_bases.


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


cdef inline void morph(Work* work, Py_ssize_t s, Py_ssize_t first_cell, Py_ssize_t bins) noexcept nogil:
    """Add a sample's shifts to its nominal yields, and stop or renormalise them."""
    cdef const Tables* tables = work.tables
    cdef const SampleRow* sample = &tables.samples[s]
    cdef const int32_t* bases = tables.bases + sample.first_basis
    cdef const double* shifts = tables.shifts + sample.first_shift
    cdef double* morphed = work.cells.morphed + first_cell
    cdef const double* basis = work.bases.value
    cdef double* gathered = work.bases.gathered
    cdef double level, total = 0.0
    cdef Py_ssize_t i, size = sample.bases
    for i in range(size):
        gathered[i] = basis[bases[i]]
    for i in range(bins):
        level = tables.nominal[sample.first_nominal + i].level + dot(shifts + i * size, gathered, size)
        if sample.logarithmic:
            level = math.exp(min(level, 700.0))
        work.out.level[first_cell + i] = level - sample.floor
        morphed[i] = max(level, sample.floor)
        total += morphed[i]
    work.samples.morph_sum[s] = total
    if sample.normalised and total > 0:
        for i in range(bins):
            morphed[i] *= sample.total / total


cdef inline double morph_derivative(
    const Work* work, const SampleRow* sample, Py_ssize_t cell
) noexcept nogil:
    """The derivative of a cell's clipped yield, before any renormalisation, in the sum of its shifts."""
    cdef double passed = openness(work, cell, work.cells.by_level[cell] < 0)
    return passed * (work.out.level[cell] + sample.floor) if sample.logarithmic else passed


cdef inline void add_shape_gradient(
    Work* work, Py_ssize_t s, Py_ssize_t first_cell, Py_ssize_t bins
) noexcept nogil:
    """Go on from the derivatives in the morphed yields, which `by_level` holds at first."""
    cdef const SampleRow* sample = &work.tables.samples[s]
    cdef const double* shifts = work.tables.shifts + sample.first_shift
    cdef const int32_t* bases = work.tables.bases + sample.first_basis
    cdef double* by_level = work.cells.by_level + first_cell
    cdef double* by_basis = work.bases.gradient
    cdef double* gathered = work.bases.gathered
    cdef double* gradient = gathered + sample.bases
    cdef double average
    cdef Py_ssize_t i, size = sample.bases
    if sample.normalised and work.samples.morph_sum[s] > 0:
        average = dot(by_level, work.cells.morphed + first_cell, bins) / sample.total
        for i in range(bins):
            by_level[i] = (by_level[i] - average) * sample.total / work.samples.morph_sum[s]
    for i in range(bins):
        gradient[i] = by_level[i] * morph_derivative(work, sample, first_cell + i)
    sum_rows(gathered, gradient, shifts, bins, size)
    for i in range(size):
        by_basis[bases[i]] += gathered[i]


cdef inline void level_gradient(
    const Work* work, const SampleRow* sample, Py_ssize_t d, Py_ssize_t b, double weight, double* target
) noexcept nogil:
    cdef const double* shifts = work.tables.shifts + sample.first_shift + b * sample.bases
    cdef const Py_ssize_t* places = work.panel.places + work.panel.starts[2 * d + 1]
    cdef const double* entries = work.panel.entries + work.panel.starts[2 * d + 1]
    cdef Py_ssize_t i
    for i in range(sample.bases):
        target[places[i]] += weight * shifts[i] * entries[i]


cdef inline double yield_gradient(
    Work* work, const RegionRow* region, Rows* rows, Py_ssize_t d, Py_ssize_t b
) noexcept nogil:
    """Put the gradient of a cell's morphed yield in `rows.change`. Return its derivative in the shifts."""
    cdef Py_ssize_t s = region.first_sample + d, cell = region.first_cell + d * region.bins + b
    cdef const SampleRow* sample = &work.tables.samples[s]
    cdef double gradient = morph_derivative(work, sample, cell)
    clear(rows.change, rows.size)
    level_gradient(work, sample, d, b, 1.0, rows.change)
    if sample.logarithmic:
        push(&work.panel.second, rows.size, rows.change, work.cells.by_level[cell] * gradient, rows.change)
    else:
        note_kink(
            work, region, b, cell, 0.0, rows.change, work.samples.factor[s] * work.cells.bin_product[cell]
        )
    if sample.normalised and work.samples.morph_sum[s] > 0:
        gradient *= sample.total / work.samples.morph_sum[s]
    if gradient != 1:
        copy_scaled(rows.change, rows.change, rows.size, gradient)
    if sample.normalised:
        add_multiple(rows.change, -work.cells.morphed[cell], rows.sums + d * rows.size, rows.size)
    return gradient


cdef void add_bases(Work* work, Order order) noexcept nogil:
    """Go on from the gradient in the bases, once all regions have added to it."""
    cdef Py_ssize_t i, parameter
    for i in range(work.tables.basis_count):
        parameter = work.tables.basis[i].parameter
        work.out.gradient[parameter] += work.bases.gradient[i] * work.bases.first[i]
        if order == SECOND_ORDER:
            work.out.hessian[parameter * (work.tables.parameters + 1)] += (
                work.bases.gradient[i] * work.bases.second[i]
            )
            if work.request.screening and work.tables.basis[i].blend > 0:
                work.out.even.gradient[parameter] += work.bases.gradient[i]
