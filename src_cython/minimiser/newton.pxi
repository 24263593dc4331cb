# The bounded Newton minimiser of −log L: from a start to the nearest minimum.
#
# Far away the Hessian is a poor guide, and need not be positive, so steps are taken on a blend of it and the
# expected information. After each step the blend moves to the one that would have foretold its gain.
#
# Needs: glide, step, simd/, objective.pxd. Offers: Outcome, Descent, try_step, spares_hessians,
# may_hide_maxima, take_matrices, descend.

cdef enum:
    MOST_STEPS = 200
    # From so many dense rows on, a Hessian costs enough to be spared where possible. Among clips that seldom
    # is possible, and only worth trying in a larger model.
    COSTLY = 48
    VERY_COSTLY = 400

cdef extern from *:
    # A step that promises less is the last. It about squares what is left.
    const double GOAL "1e-5"
    # Without a Hessian the last step does not, and its promise is less sure.
    const double GLIDE_GOAL "1e-8"
    # For a covariance: in a nearly flat valley the Hessian depends on the last digits of the point.
    const double POLISHED "1e-13"
    # What may be left where no step leads lower, as among more kinks than a step takes in.
    const double GOOD_ENOUGH "1e-3"


cpdef enum Outcome:
    CONVERGED
    STALLED
    IMPOSSIBLE      # log L is −∞ at the start, or the model refuses it


cdef struct Descent:
    double cost
    double promised
    Outcome outcome


cdef double try_step(Solver* solver, const double* x, double length) noexcept nogil:
    """Put the point that far along the step in `solver.trial`, inside the limits, and return −log L there."""
    cdef Py_ssize_t i, k
    for i in range(solver.objective.parameters):
        solver.trial[i] = x[i] + length * solver.step[i]
        if solver.free[i]:
            solver.trial[i] = min(max(solver.trial[i], solver.low[i]), solver.high[i])
        if not math.isfinite(solver.trial[i]):
            return INFINITY
    for i in range(solver.hinge_count if length == 1 else 0):
        if solver.hinges[i].kink < 0 and solver.hinges[i].change != 0:  # exactly on it, not within rounding
            k = solver.hinges[i].parameter
            solver.trial[k] = solver.low[k] if solver.hinges[i].change < 0 else solver.high[k]
    return -evaluate(solver, solver.trial, LOGL)


cdef double along_step(Solver* solver, const Bordered* matrix) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(solver.objective.parameters):
        solver.vector[i] = solver.step[matrix.order[i]]
    return quadratic_form(matrix, solver.vector)


cdef double next_damping(Solver* solver, double damping, double surplus) noexcept nogil:
    """Choose the blend under which the whole step would have gained `surplus` more than it promised."""
    cdef double observed = -along_step(solver, &solver.at.hessian)
    cdef double expected = along_step(solver, &solver.at.information)
    cdef double found = observed + damping * (expected - observed) - 2.0 * surplus
    if math.fabs(found - observed) < 0.25 * math.fabs(observed) or expected == observed:
        return 0.0
    return min(max((found - observed) / (expected - observed), 0.0), 1.0)


cdef double whole_step(Solver* solver, const double* x, double cost, double promised) noexcept nogil:
    """Try the whole step, and correct it if it falls short in a curved valley. Return the lower cost."""
    cdef Py_ssize_t size = solver.objective.parameters
    cdef double found = try_step(solver, x, 1.0), corrected
    if cost - found > 0.75 * promised or found == INFINITY:
        return found
    cdef double* first_step = solver.spare
    cdef double* first_trial = first_step + size
    copy(first_step, solver.step, size)
    copy(first_trial, solver.trial, size)
    if not correct_step(solver):
        return found
    corrected = try_step(solver, x, 1.0)
    if corrected < min(found, cost):
        return corrected
    copy(solver.step, first_step, size)
    copy(solver.trial, first_trial, size)
    return found


cdef double extend_step(Solver* solver, const double* x, double found, double longest) noexcept nogil:
    """Double the step for as long as that leads lower, as on the way out of a concave region."""
    cdef double length = 1.0, further
    cdef Py_ssize_t size = solver.objective.parameters
    while 2.0 * length <= longest:
        length *= 2.0
        copy(solver.spare, solver.trial, size)
        further = try_step(solver, x, length)
        if not further < found:
            copy(solver.trial, solver.spare, size)
            break
        found = further
    return found


cdef bint leave_saddle(Solver* solver, double* x, double cost, int block) noexcept nogil:
    """Step along the direction in which the leading `block` of the Hessian fails to be positive."""
    cdef Py_ssize_t last = block - 1, i
    assemble(solver, 0.0, RIDGE)
    for i in range(block):
        solver.vector[i] = value_of(element(&solver.matrix, last, i))
    cdef Bordered leading = solver.matrix
    leading.local = min(leading.local, last)
    leading.dense = last - leading.local
    if factorise_bordered(&leading):
        return False
    whiten(&leading, solver.vector, 1)
    cdef double negative = dot(solver.vector, solver.vector, last) - solver.vector[last]
    if not negative > 0:
        return False
    unwhiten(&leading, solver.vector)
    solver.vector[last], solver.hinge_count = -1.0, 0
    clear(solver.step, solver.objective.parameters)
    for i in range(block):
        solver.step[solver.moving[i]] = solver.vector[i] / math.sqrt(negative)
    for i in range(10):
        if try_step(solver, x, (1 - 2 * (i % 2)) * 0.99 * math.pow(0.3, i // 2)) < cost - GOAL:
            copy(x, solver.trial, solver.objective.parameters)
            return True
    return False


cdef bint go_along(Solver* solver, double* x, const double* step, double highest) noexcept nogil:
    """Take a step, and any multiple that leads lower, if it ends below the `highest` cost."""
    cdef Py_ssize_t size = solver.objective.parameters, i
    for i in range(size):
        solver.trial[i] = min(max(x[i] + step[i], solver.low[i]), solver.high[i]) if step[i] != 0 else x[i]
    cdef double found = -evaluate(solver, solver.trial, LOGL)
    if not found < highest:
        return False
    copy(solver.step, step, size)
    solver.hinge_count = 0
    extend_step(solver, x, found, 1e10)
    copy(x, solver.trial, size)
    return True


cdef bint leave_cusps(Solver* solver, double* x) noexcept nogil:
    """Move off each point where log L rises infinitely steeply, as sqrt(mu) can at 0, while it rises.

    Close to such a point the Hessian is so large that a step promises nothing, and would be the last.
    """
    cdef Py_ssize_t size = solver.objective.parameters, i, k
    cdef bint moved = False
    clear(solver.step, size)
    for i in range(solver.size):
        k = solver.moving[i]
        if math.fabs(solver.at.gradient[k]) > 1e100:
            solver.step[k] = math.copysign(1e-10 * max(math.fabs(x[k]), 1.0), solver.at.gradient[k])
            moved = True
    if moved:
        solver.hinge_count = 0
        extend_step(solver, x, try_step(solver, x, 1.0), 1e10)
        copy(x, solver.trial, size)
    return moved


cdef bint leave_barriers(Solver* solver, double* x, double cost) noexcept nogil:
    """Follow a gradient that leads away from a close limit, where a tiny count makes the Hessian huge.

    That holds only as far as the limit is near, so it cannot tell that there is nothing to gain.
    """
    cdef Py_ssize_t size = solver.objective.parameters, i, k
    cdef double gradient, room, length
    for i in range(solver.size):
        k = solver.moving[i]
        gradient = solver.at.gradient[k]
        room = x[k] - solver.low[k] if gradient > 0 else solver.high[k] - x[k]
        length = 1e-6
        while 0 < room < 1e-3 and length < 1 and math.fabs(gradient) > GOOD_ENOUGH:
            clear(solver.vector, size)
            solver.vector[k] = math.copysign(length, gradient)
            if go_along(solver, x, solver.vector, cost - GOOD_ENOUGH / 10):
                return True
            length *= 100.0
    return False


cdef bint leave_corners(Solver* solver, double* x, double cost) noexcept nogil:
    """Move the factors that do nothing while another is on its limit, if that would draw it off there."""
    cdef const Derivatives* at = solver.at
    cdef Py_ssize_t size = solver.objective.parameters, i, j
    cdef double inward, rise, mixed, room
    for i in range(size):
        if not solver.free[i] or solver.low[i] < x[i] < solver.high[i]:
            continue
        inward = 1.0 if x[i] <= solver.low[i] else -1.0
        rise = min(inward * at.gradient[i], 0.0)
        clear(solver.vector, size)
        for j in range(size):
            mixed = inward * value_of(entry(&at.hessian, i, j))
            if j == i or mixed == 0 or not solver.free[j] or not is_idle(solver, j):
                continue
            room = solver.high[j] - x[j] if mixed > 0 else x[j] - solver.low[j]
            room = min(room, max(-3.0 * inward * at.gradient[i] / math.fabs(mixed), 1.0))
            solver.vector[j] = math.copysign(room, mixed)
            rise += room * math.fabs(mixed)
        if rise > GOOD_ENOUGH:
            solver.vector[i] = inward * 1e-2 * GOOD_ENOUGH / rise
            if go_along(solver, x, solver.vector, cost - 1e-3 * GOOD_ENOUGH):
                return True
    return False


cdef inline bint spares_hessians(const Solver* solver) noexcept nogil:
    return solver.at.hessian.dense >= (VERY_COSTLY if solver.at.near_clips else COSTLY)


cdef inline bint may_hide_maxima(const Solver* solver) noexcept nogil:
    return solver.objective.lopsided or solver.at.near_clips


cdef double take_matrices(Solver* solver, const double* x, double damping, bint thrifty) noexcept nogil:
    """Return −log L with its derivatives. If `thrifty`, leave out the matrix that the blend does not have."""
    solver.request.whole_hessian = damping < 1 or not thrifty
    solver.request.whole_information = damping > 0 or not thrifty
    return -evaluate(solver, x, SECOND_ORDER)


cdef Descent descend(Solver* solver, double* x, double damping, double goal, int most_steps) noexcept nogil:
    """Move `x` to a minimum. The derivatives in `solver.at` are then those from before the last step."""
    cdef const Derivatives* at = solver.at
    cdef Py_ssize_t size = solver.objective.parameters
    cdef Descent descent
    cdef double found, expected, length, proposed
    cdef int number, saddle, failed, creeping = 0
    cdef bint tried_hessian, glided = False, thrifty = at.hessian.dense >= COSTLY
    if thrifty:
        evaluate(solver, x, LOGL)
        thrifty = spares_hessians(solver)
    descent.promised, descent.outcome = INFINITY, STALLED
    for number in range(most_steps):
        solver.request.screening = glided and may_hide_maxima(solver)  # this is likely to be the last step
        descent.cost = take_matrices(solver, x, damping, thrifty)
        if not descent.cost < INFINITY:
            descent.cost, descent.outcome = INFINITY, IMPOSSIBLE
            return descent
        choose_moving(solver, x)
        if leave_cusps(solver, x):
            continue
        saddle, tried_hessian = 0, False
        while True:
            if (damping < 1 and not at.hessian.whole) or (damping > 0 and not at.information.whole):
                thrifty = False
                if not take_matrices(solver, x, damping, False) < INFINITY:
                    return descent
            failed = factorise_blend(solver, damping)
            tried_hessian |= damping == 0
            if failed and damping == 1:
                return descent
            if failed:
                saddle, damping = failed if damping == 0 else saddle, more_damping(damping)
                continue
            descent.promised = newton_step(solver, x)
            if descent.promised >= goal or tried_hessian:
                break
            damping = 0.0
        if not descent.promised < INFINITY or (
            descent.promised < 1 and descent.cost - 10.0 * descent.promised > solver.ceiling
        ):
            return descent

        length, expected = longest_step(solver, x), descent.promised
        if length < 1:
            copy_scaled(solver.step, solver.step, size, length)
            solver.hinge_count, expected = 0, expected * length * (2.0 - length)
        solver.request.hessian_follows = (
            damping == 0 and (descent.promised >= goal or may_hide_maxima(solver))
        )
        found = whole_step(solver, x, descent.cost, expected)
        solver.request.hessian_follows = False
        hold_clips(solver)
        if descent.promised < goal:
            # So close to the minimum, the gradient is a better guide than the last digits of the cost.
            if found <= descent.cost + rounding(descent.cost):
                copy(x, solver.trial, size)
                descent.cost = found
            if saddle and leave_saddle(solver, x, descent.cost, saddle):
                continue
            if leave_barriers(solver, x, descent.cost) or leave_corners(solver, x, descent.cost):
                continue
            descent.outcome, solver.left = CONVERGED, descent.promised
            solver.screened = solver.request.screening and damping == 0 and descent.promised < 1e-7
            return descent

        if found < descent.cost + rounding(descent.cost):
            if at.hessian.whole and at.information.whole:
                proposed = next_damping(solver, damping, descent.cost - found - expected)
            elif math.fabs(descent.cost - found - expected) < 0.25 * expected:
                proposed = 0.0
            else:
                proposed, thrifty = damping, False
            if descent.cost - found > 1.4 * expected:
                found = extend_step(solver, x, found, length)
            damping = (
                proposed if damping == 1 or descent.cost - found > expected / 10 else more_damping(damping)
            )
        else:
            length = 1.0
            while not found < descent.cost and length > 1e-12 and not at.interrupted:
                length *= 0.3
                found = try_step(solver, x, length)
            if not found < descent.cost and damping == 1:
                break
            damping = more_damping(max(damping, 0.1)) if length > 0.05 else 1.0
        # On a kink that the model does not know of, steps gain ever less.
        creeping = creeping + 1 if not descent.cost - found > min(1e-2 * descent.promised, GOAL) else 0
        if found < descent.cost + rounding(descent.cost):
            copy(x, solver.trial, size)
            descent.cost = found
        if creeping == 4:
            break
        glided = (
            spares_hessians(solver) and not solver.held_count and evaluate(solver, x, GRADIENT) > -INFINITY
        )
        if glided and glide(solver, NULL, x, &descent.cost, min(goal, solver.glide_goal)):
            damping, thrifty = 0.0, True
        else:
            glided = False
    if descent.promised < GOOD_ENOUGH:
        descent.outcome = CONVERGED
    return descent
