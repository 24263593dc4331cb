# log L of a whole model, region by region: the two functions of minimiser/objective.pxd.
#
# Needs: bins/pack, bins/packing, bins/plan, events/operations, constraints, gradient, hessian, objects,
# panel, shapes, sparse, tables, work, yields, simd/, objective.pxd. Offers: start_evaluation, evaluate,
# take_toy.


cdef double add_region(Work* work, Py_ssize_t r, const double* x, Order order) noexcept nogil:
    cdef const RegionRow* region = &work.tables.regions[r]
    cdef Arrays arrays = (<Plan>work.seen.plans[r]).arrays
    cdef Family family = (<Plan>work.seen.plans[r]).blank.family
    if not set_factors(work, region, x, order):
        return -INFINITY
    if region.reweighted and not set_reweighted_terms(work, region, &arrays):
        return -INFINITY
    arrays.norms, arrays.norm_gradient = work.local.norms, work.local.norm_gradient
    if region.by_cell:
        arrays.cell_scale = work.cells.scale + region.first_cell
    if work.bin_logl != NULL:
        arrays.logl = work.bin_logl + region.first_bin
        clear(arrays.logl, region.bins)
    cdef double paid = clip_totals(work, region, &arrays) if region.clips_total else 0.0
    if work.refusal != ALLOWED:
        return -INFINITY
    if order != LOGL and (region.by_cell or work.bin_logl != NULL or order == SECOND_ORDER):
        arrays.cell_gradient = work.cells.gradient + region.first_cell
        if not region.sparse or work.bin_logl != NULL:
            clear(arrays.cell_gradient, arrays.datasets * region.bins)

    cdef Arrays given = gather_cells(work, region, &arrays, family == PROFILE) if region.sparse else arrays
    cdef Wanted wanted = VALUE if order == LOGL else GRADIENTS
    cdef Py_ssize_t pairs = given.datasets * given.datasets * region.bins
    if order == SECOND_ORDER and family != POISSON:
        if pairs > work.local.cell_pairs:
            with gil:
                (<Workspace>work.owner).take_cell_pairs(pairs)
            if work.refusal != ALLOWED:
                return -INFINITY
        wanted, given.cell_hessian = HESSIAN, work.local.cell_hessian
    if region.reweighted and order != LOGL:
        if wanted == HESSIAN:
            (<Plan>work.seen.plans[r]).sum_bins(&given, HESSIAN, work.local.scratch)
        wanted, given.term_gradient, given.cell_hessian = GRADIENTS, work.local.term_gradient, NULL
        if arrays.offsets == NULL and family != POISSON and family != PROFILE:
            wanted = BOTH_GRADIENTS
            given.shape_gradient = arrays.shape_gradient = work.local.shape_gradient
    cdef double logl = (<Plan>work.seen.plans[r]).sum_bins(&given, wanted, work.local.scratch)
    if order != LOGL:
        if region.sparse:
            scatter_gradient(work, region, &given)
        add_gradient(work, region, &arrays, x)
    if order == SECOND_ORDER:
        if r == 0 or work.tables.regions[r - 1].ends_panel:
            open_panel(work, region)
        add_hessian(work, region, &arrays, given.datasets, x, family == POISSON)
        if region.ends_panel:
            close_panel(work)
    return logl - paid


cdef inline void start_evaluation(Work* work, const double* x, Order order) noexcept nogil:
    work.refusal, work.out.near_clips = ALLOWED, False
    copy(work.registers, x, work.tables.parameters)
    run_scalar(work.tables.code, work.tables.instructions[<int>order], work.registers)
    set_bases(work, x)


cdef double sum_regions(Work* work, const double* x, Order order) noexcept nogil:
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t size = tables.parameters, i
    cdef double logl = 0.0
    start_evaluation(work, x, order)
    if order != LOGL:
        clear(work.out.gradient, size)
    if order == SECOND_ORDER:
        work.out.hessian.whole = work.request.whole_hessian
        work.out.information.whole = work.request.whole_information
        clear_matrix(&work.out.hessian)
        clear_matrix(&work.out.information)
        work.out.kink_count, work.farthest_kink = 0, INFINITY
    if order == SECOND_ORDER and work.request.screening:
        clear(work.out.even.cross, work.out.hessian.dense * size)
        clear(work.out.even.square, size)
        clear(work.out.even.gradient, size)
        clear(work.out.even.closed_gradient, size)
    for i in range(tables.region_count):
        logl += add_region(work, i, x, order)
        if work.refusal != ALLOWED:
            return -INFINITY
    if order != LOGL:
        add_bases(work, order)
    return logl + add_constraints(work, x, order)


cdef bint shifted_gradient(
    Work* work, double* x, Py_ssize_t i, double shift, double* gradient
) noexcept nogil:
    cdef double value = x[i]
    x[i], work.shifted, work.shift = value + shift, i, shift
    cdef bint allowed = sum_regions(work, x, GRADIENT) > -INFINITY
    x[i], work.shifted, work.refusal = value, -1, ALLOWED
    copy(gradient, work.out.gradient, work.tables.parameters)
    return allowed


cdef void add_reweighting_hessian(Work* work, const double* point) noexcept nogil:
    """Fill the rows of the reweightings' parameters, which move a term's mean and scale apart.

    The gradient is differenced with the terms moved along their jets, so no event is visited again.
    """
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t size = tables.parameters, i, j, r
    cdef double* x = work.spare
    cdef double* here = x + size
    cdef double* above = x + 2 * size
    cdef double* below = x + 3 * size
    cdef double step, information
    copy(x, point, size)
    copy(here, work.out.gradient, size)
    for r in range(tables.reweighting_count):
        i = tables.reweighting_parameters[r]
        information = diagonal(&work.out.information, i)
        step = 2e-5 * min(max(math.fabs(x[i]), 1.0), 1.0 / math.sqrt(information + 1e-100))
        step = max(step, 1e-11 * math.fabs(x[i]))
        if not shifted_gradient(work, x, i, step, above):
            step = -step
            shifted_gradient(work, x, i, step, above)
        if shifted_gradient(work, x, i, -step, below):
            for j in range(size):
                entry(&work.out.hessian, i, j)[0] = (above[j] - below[j]) / (2.0 * step)
        else:  # a term would go below 0 on that side
            shifted_gradient(work, x, i, 2.0 * step, below)
            for j in range(size):
                entry(&work.out.hessian, i, j)[0] = (
                    (2 * above[j] - 1.5 * here[j] - 0.5 * below[j]) / step
                )
    copy(work.out.gradient, here, size)


cdef double evaluate(void* model, const double* x, const Request* request, Derivatives* out) noexcept nogil:
    cdef Work* work = <Work*>model
    cdef Order order = request.order
    work.request, work.out, out.refused = request, out, True
    if request.lenient and order != LOGL and time(NULL) != work.listened:  # a fit may take minutes
        with gil:
            (<Workspace>work.owner).hear_signals()
    if out.interrupted:
        work.refusal = INTERRUPTED
        return -INFINITY
    if work.tables.reweighted:
        with gil:
            (<Workspace>work.owner).fetch_jets(x, SECOND_ORDER if request.hessian_follows else order)
        if work.refusal != ALLOWED:
            return -INFINITY
    cdef double logl = sum_regions(work, x, order)
    if order == SECOND_ORDER and logl > -INFINITY:
        add_reweighting_hessian(work, x)
    out.refused, work.logl = work.refusal != ALLOWED, logl
    return logl


cdef void take_toy(void* model, Py_ssize_t toy) noexcept nogil:
    """Write a toy's counts and simulated events over those of an observation whose arrays are its own."""
    cdef Work* work = <Work*>model
    cdef const Tables* tables = work.tables
    cdef const double* counts = work.toys.counts + toy * tables.bins
    cdef const double* events = work.toys.events + toy * tables.cells
    cdef const RegionRow* region
    cdef Arrays* arrays
    cdef Py_ssize_t r, i
    copy(<double*>work.seen.counts, counts, tables.bins)
    work.seen.auxiliary, work.seen.constant = work.toys.auxiliary + toy * tables.constraint_count, 0.0
    for r in range(tables.region_count):
        region, arrays = &tables.regions[r], &(<Plan>work.seen.plans[r]).arrays
        (<Plan>work.seen.plans[r]).recount(counts + region.first_bin)
        for i in range(region.samples * region.bins if region.counts_events else 0):
            if arrays.extra[i] > 0:
                (<double*>arrays.extra)[i] = events[region.first_cell + i]
                (<double*>arrays.mean)[i] = events[region.first_cell + i] * arrays.scale[i]
