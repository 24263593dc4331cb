# The minimiser as Python calls it: for one observation, and for many toys in one loop.


cdef struct Fitter:
    Solver solver
    Search search
    double* low
    double* high
    uint8_t* free
    double* start


cdef Fitter* new_fitter(Workspace space) except NULL:
    cdef Memory memory = space.memory
    cdef Py_ssize_t size = space.work.tables.parameters, kinks = space.work.kink_capacity
    cdef Py_ssize_t hinges = kinks + min(size, 300)
    cdef Fitter* fitter = <Fitter*>memory.take(1, sizeof(Fitter))
    fitter.low, fitter.high, fitter.start = memory.doubles(size), memory.doubles(size), memory.doubles(size)
    fitter.free = <uint8_t*>memory.take(size, 1)
    cdef Solver* solver = &fitter.solver
    solver.work, solver.low, solver.high, solver.free = &space.work, fitter.low, fitter.high, fitter.free
    solver.moving, solver.matrix = memory.indices(size), memory.doubles(size * size)
    solver.whitened, solver.pushed = memory.doubles(size), memory.doubles(size)
    solver.step = memory.doubles(size)
    solver.trial, solver.vector = memory.doubles(size), memory.doubles(size)
    solver.hinges, solver.hinge_capacity = <Hinge*>memory.take(hinges, sizeof(Hinge)), hinges
    solver.hinge_rows, solver.gram = memory.doubles(hinges * size), memory.doubles(hinges * hinges)
    solver.block, solver.block_step = memory.doubles(hinges * hinges), memory.doubles(hinges)
    solver.inside, solver.held = memory.indices(hinges), memory.indices(kinks)
    solver.hinged = <uint8_t*>memory.take(kinks + size, 1)
    cdef Search* search = &fitter.search
    search.steps = memory.doubles(MOST_STARTS * size)
    search.mirror_steps = memory.doubles(MOST_MIRRORED * size)
    search.cross, search.pulled = memory.doubles(size * size), memory.doubles(size * size)
    search.lopsided, search.point = memory.indices(size), memory.doubles(size)
    search.gradient = memory.doubles(size)
    search.held, search.shares = memory.indices(kinks), memory.doubles(kinks)
    search.maxima = memory.doubles(MOST_MAXIMA * size)
    return fitter


cdef Fitter* set_fitter(Workspace space, start, free, low, high, double margin) except NULL:
    cdef Py_ssize_t size = space.work.tables.parameters
    if space.solver == NULL:
        space.solver = new_fitter(space)
    cdef Fitter* fitter = <Fitter*>space.solver
    space.read_point(start, fitter.start)
    copy(fitter.low, <double*>address(low, FLOAT, size), size)
    copy(fitter.high, <double*>address(high, FLOAT, size), size)
    memmove(fitter.free, address(free, FLAG, size), size)
    fitter.search.margin = margin
    return fitter


cdef Descent confirmed(Fitter* fitter, const double* x, Descent descent) noexcept nogil:
    """Refuse a minimum at which a bin's total is still negative."""
    cdef Work* work = fitter.solver.work
    cdef Py_ssize_t r
    for r in range(work.tables.region_count if descent.outcome != IMPOSSIBLE else 0):
        if work.tables.regions[r].clips_total and work.tables.regions[r].floor == 0:
            work.lenient = False
            descent.cost = -evaluate(work, x, LOGL)
            descent.outcome = descent.outcome if descent.cost < INFINITY else IMPOSSIBLE
            break
    return descent


cdef tuple derivatives_at_best(Workspace space, Fitter* fitter):
    """Give the Hessian, the information, and for each valley that the minimum lies in its gentler slope."""
    cdef const Solver* solver = &fitter.solver
    cdef const Hinge* hinge
    cdef Py_ssize_t size = space.work.tables.parameters, i
    cdef double slope
    valleys = []
    for i in range(solver.hinge_count):
        hinge = &solver.hinges[i]
        if hinge.kink >= 0 and is_inside(hinge):
            slope = min(hinge.slope + hinge.change - hinge.lowest, hinge.highest - hinge.slope - hinge.change)
            valleys.append(slope * new_array(space.work.kink_rows + hinge.kink * size, size))
    return space.matrix(space.work.hessian), space.matrix(space.work.information), valleys


cdef tuple find_minimum(
    Observation observation, start, free, low, high, bint near, double margin, bint polish
):
    cdef Workspace space = observation.claim(SECOND_ORDER)
    cdef Fitter* fitter = set_fitter(space, start, free, low, high, margin)
    cdef Py_ssize_t size = space.work.tables.parameters, i
    cdef Descent descent, polished
    with nogil:
        descent = minimise(&fitter.solver, &fitter.search, fitter.start, 0.0 if near else 1.0)
        if polish and descent.outcome == CONVERGED:
            # In a nearly flat valley the Hessian depends on the last digits of the point.
            polished = descend(&fitter.solver, fitter.start, 0.0, 1e-13, 6)
            descent.cost = polished.cost
            keep_best(&fitter.solver, &fitter.search)
    derivatives = derivatives_at_best(space, fitter) if polish and descent.outcome == CONVERGED else None
    with nogil:
        release_clips(&fitter.solver)
        descent = confirmed(fitter, fitter.start, descent)
    if space.work.interrupted:
        raise space.error
    found = (
        Outcome(descent.outcome),
        new_array(fitter.start, size),
        -descent.cost,
        descent.promised,
        new_array(fitter.search.gradient, size),
        [
            (-fitter.search.costs[i], new_array(fitter.search.maxima + i * size, size))
            for i in range(fitter.search.found)
        ],
        derivatives,
    )
    space.release()
    return found


cdef void set_toy(Observation toy, Work* work, const double* counts, const double* events) noexcept nogil:
    """Write a toy's counts and simulated events over those of an observation whose arrays are its own."""
    cdef const RegionRow* region
    cdef Arrays* arrays
    cdef Py_ssize_t r, i
    copy(toy.counts, counts, work.tables.bins)
    for r in range(work.tables.region_count):
        region, arrays = &work.tables.regions[r], &(<Plan>work.plans[r]).arrays
        (<Plan>work.plans[r]).recount(counts + region.first_bin)
        for i in range(region.samples * region.bins if region.counts_events else 0):
            if arrays.extra[i] > 0:
                (<double*>arrays.extra)[i] = events[region.first_cell + i]
                (<double*>arrays.mean)[i] = events[region.first_cell + i] * arrays.scale[i]


cdef double fit_toy(Fitter* fitter, double* x) noexcept nogil:
    """Return −log L at the minimum: ∞ if the start cannot give the data, and NaN if the fit failed."""
    cdef Descent descent = minimise(&fitter.solver, &fitter.search, x, 0.0)
    if descent.outcome == STALLED:
        descent = minimise(&fitter.solver, &fitter.search, x, 1.0)
    descent = confirmed(fitter, x, descent)
    return math.NAN if descent.outcome == STALLED else descent.cost


cdef object fit_toys(
    Observation toy, counts, events, auxiliary, free, low, high, Py_ssize_t parameter, held, released
):
    cdef const Tables* tables = &toy.model.tables
    cdef Py_ssize_t toys = len(counts), fits = len(held), starts = len(released), size = tables.parameters
    for plan in toy.plans:
        if (<Plan>plan).blank.family > PROFILE:
            raise ValueError("toys need a kernel whose cost does not depend on the counts")
    cdef const double* toy_counts = <double*>address(counts, FLOAT, toys * tables.bins)
    cdef const double* toy_events = <double*>address(events, FLOAT, toys * tables.cells)
    cdef const double* measured = <double*>address(auxiliary, FLOAT, toys * tables.constraint_count)
    cdef const double* held_starts = <double*>address(held, FLOAT, fits * size)
    cdef const double* free_starts = <double*>address(released, FLOAT, starts * size)
    if not (0 <= parameter < size and fits):
        raise ValueError("toys need a parameter, and a point at which to hold it")
    results = np.empty((toys, fits + 2))
    cdef double* row = <double*>address(results, FLOAT)
    cdef Workspace space = toy.claim(SECOND_ORDER)
    cdef Fitter* fitter = set_fitter(space, held[0], free, low, high, 0.0)
    cdef Work* work = &space.work
    cdef double* x = fitter.start
    cdef double* lowest = space.point
    cdef double cost, least
    cdef Py_ssize_t number, i
    cdef bint elsewhere
    with nogil:
        for number in range(toys):
            set_toy(toy, work, toy_counts + number * tables.bins, toy_events + number * tables.cells)
            work.auxiliary = measured + number * tables.constraint_count
            work.constant, least, fitter.free[parameter] = 0.0, INFINITY, False
            copy(lowest, held_starts, size)
            for i in range(fits):
                copy(x, held_starts + i * size, size)
                row[i] = fit_toy(fitter, x)
                if row[i] < least:
                    least = row[i]
                    copy(lowest, x, size)
            row[fits], row[fits + 1], fitter.free[parameter] = math.NAN, math.NAN, True
            elsewhere = False
            for i in range(1 + starts):
                copy(x, free_starts + (i - 1) * size if i else lowest, size)
                cost = fit_toy(fitter, x)
                if cost < row[fits] or (cost < INFINITY and row[fits] != row[fits]):
                    elsewhere |= cost < row[fits] - DISTINCT
                    row[fits], row[fits + 1] = cost, x[parameter]
                    copy(lowest, x, size)
            # A lower minimum may serve the held fits too. Without them, the ratio would be too large.
            fitter.free[parameter] = False
            for i in range(fits if elsewhere else 0):
                copy(x, lowest, size)
                x[parameter] = held_starts[i * size + parameter]
                cost = fit_toy(fitter, x)
                if cost < row[i]:
                    row[i] = cost
            row += fits + 2
        release_clips(&fitter.solver)
    if work.interrupted:
        raise space.error
    space.release()
    return results
