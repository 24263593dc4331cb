# The fits of one toy: with some parameters held at each of several points, and then with them free.
#
# Needs: maxima, newton, step, simd/. Offers: Trials, fit_toy.


cdef struct Trials:
    Py_ssize_t parameter_count, held_count, released_count
    const int64_t* parameters
    const double* held      # a start for each fit that holds the parameters
    const double* released  # more starts for the free fit
    double* x
    double* lowest


cdef double fit_from(Solver* solver, Search* search, double* x) noexcept nogil:
    """Return −log L at the minimum: ∞ if the start cannot give the data, and NaN if the fit failed."""
    cdef Descent descent = minimise(solver, search, x, 0.0)
    if descent.outcome == STALLED:
        descent = minimise(solver, search, x, 1.0)
    descent = confirmed(solver, x, descent)
    return math.NAN if descent.outcome == STALLED else descent.cost


cdef inline void set_free(Solver* solver, const Trials* trials, bint is_free) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(trials.parameter_count):
        solver.free[trials.parameters[i]] = is_free


cdef double fit_toy(
    Solver* solver, Search* search, const Trials* trials, double* costs, double* best
) noexcept nogil:
    """Fill the held fits' `costs`, and the parameters' `best` values. Return the cost of the free fit."""
    cdef Py_ssize_t size = solver.objective.parameters, i, j
    cdef double cost, least = INFINITY
    cdef double* x = trials.x
    cdef bint elsewhere = False
    set_free(solver, trials, False)
    copy(trials.lowest, trials.held, size)
    for i in range(trials.held_count):
        copy(x, trials.held + i * size, size)
        costs[i] = fit_from(solver, search, x)
        if costs[i] < least:
            least = costs[i]
            copy(trials.lowest, x, size)
    set_free(solver, trials, True)
    least = math.NAN
    for i in range(1 + trials.released_count):
        copy(x, trials.released + (i - 1) * size if i else trials.lowest, size)
        cost = fit_from(solver, search, x)
        if cost < least or (cost < INFINITY and least != least):
            elsewhere |= cost < least - DISTINCT
            least = cost
            copy(trials.lowest, x, size)
    for j in range(trials.parameter_count):
        best[j] = trials.lowest[trials.parameters[j]] if least == least else math.NAN
    # A lower minimum may serve the held fits too. Without them, the ratio would be too large.
    set_free(solver, trials, False)
    for i in range(trials.held_count if elsewhere else 0):
        copy(x, trials.lowest, size)
        for j in range(trials.parameter_count):
            x[trials.parameters[j]] = trials.held[i * size + trials.parameters[j]]
        cost = fit_from(solver, search, x)
        if cost < costs[i]:
            costs[i] = cost
    return least
