# Steps on the gradient alone, where a Hessian costs as much as dozens of those: L-BFGS on top of an old
# Hessian (Nocedal and Wright, Numerical Optimization, algorithm 7.4). It knows nothing of kinks and limits,
# and gives up at the first sign of one. Newton's method then goes on from where it got to.
#
# Needs: step, simd/. Offers: Guide, glide.

cdef enum:
    MOST_PAIRS = 24


cdef struct Guide:
    # The covariance of a fit nearby, in which the `held` parameters were free. Each has a row of `along`:
    # how all parameters follow it in that fit's profile.
    const double* covariance
    Py_ssize_t held_count
    const int64_t* held
    const double* along


cdef void precondition(Solver* solver, const Guide* guide, double* x) noexcept nogil:
    """Multiply by the inverse of the old Hessian: the guide's, or without one the solver's last."""
    cdef Py_ssize_t size = solver.objective.parameters, i
    if guide == NULL:
        take_moving(solver, x, solver.vector)
        whiten(&solver.matrix, solver.vector, 1)
        unwhiten(&solver.matrix, solver.vector)
        for i in range(solver.size):
            x[solver.moving[i]] = solver.vector[i]
        return
    multiply_symmetric(solver.vector, <double*>guide.covariance, x, size)
    copy(x, solver.vector, size)
    for i in range(guide.held_count):
        add_multiple(x, -solver.vector[guide.held[i]], guide.along + i * size, size)
    for i in range(size):
        x[i] = x[i] if solver.chosen[i] else 0.0


cdef void take_gradient(const Solver* solver, double* target) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(solver.objective.parameters):
        target[i] = solver.at.gradient[i] if solver.chosen[i] else 0.0


cdef bint glide(Solver* solver, const Guide* guide, double* x, double* cost, double goal) noexcept nogil:
    """Move the chosen parameters on from `x`, where the gradient has just been taken and −log L is `cost`.

    Return whether a step promises less than the `goal`. That step is left in `solver.step`.
    """
    cdef Py_ssize_t size = solver.objective.parameters, count = 0, i, j, k, number
    cdef double* gradient = solver.spare
    cdef double* step = solver.step
    cdef double* moves = solver.history
    cdef double* changes = moves + MOST_PAIRS * size
    cdef double[MOST_PAIRS] products, weights
    cdef double promised, found, length, first = 0.0
    cdef int retreats = 0
    take_gradient(solver, gradient)
    for number in range(min(max(solver.at.hessian.dense // 8, 20), 100)):
        copy(step, gradient, size)
        for j in range(count - 1, max(count - MOST_PAIRS, 0) - 1, -1):
            k = j % MOST_PAIRS
            weights[k] = dot(moves + k * size, step, size) / products[k]
            add_multiple(step, -weights[k], changes + k * size, size)
        precondition(solver, guide, step)
        for j in range(max(count - MOST_PAIRS, 0), count):
            k = j % MOST_PAIRS
            add_multiple(
                step, weights[k] - dot(changes + k * size, step, size) / products[k], moves + k * size, size
            )
        promised = 0.5 * dot(gradient, step, size)
        first = promised if number == 0 else first
        if not (promised >= goal and promised <= first * math.pow(0.6, number - 8)):  # done, or too slow
            return 0 <= promised < goal
        length = min(longest_step(solver, x), 1.0)
        while True:
            for i in range(size):
                solver.trial[i] = x[i] + length * step[i]
                if step[i] != 0 and not solver.low[i] < solver.trial[i] < solver.high[i]:
                    return False
            found = -evaluate(solver, solver.trial, GRADIENT)
            if found <= cost[0] + 100.0 * rounding(cost[0]):
                break
            retreats = retreats + 1
            length = length * max(length * promised / (found - cost[0] + 2.0 * length * promised), 0.1)
            if retreats > 3:
                return False
        k, cost[0] = count % MOST_PAIRS, found
        copy(x, solver.trial, size)
        copy_scaled(moves + k * size, step, size, length)
        copy(changes + k * size, gradient, size)
        take_gradient(solver, gradient)
        add_multiple(changes + k * size, -1.0, gradient, size)
        products[k], count = dot(moves + k * size, changes + k * size, size), count + 1
        if not products[k] > 0:
            return False
    return False
