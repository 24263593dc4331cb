# One step of the minimiser: the minimum of a model of −log L that is quadratic but for its kinks and limits.
#
# On real templates the maximum often lies on kinks, where cells' yields reach 0. Each kink or limit adds
#     max(lowest·level, highest·level) = max over slope in [lowest, highest] of slope·level,
# with `level` linear in the step (Fletcher's Sℓ₁QP; Practical Methods of Optimization, chapter 14). For given
# slopes the step is one solve with the Cholesky factor L, and the slopes solve a small problem in a box. Only
# the hinges that a step would cross enter it.
#
# Needs: simd/, objective.pxd. Offers: Hinge, Solver, evaluate, is_idle, choose_moving, take_moving, assemble,
# factorise_blend, more_damping, is_inside, solve_step, newton_step, correct_step, release_clips, hold_clips,
# rounding, longest_step.

cdef extern from *:
    const double RIDGE "1e-10"  # relative to the diagonal, for parameters that the data cannot tell apart


cdef struct Hinge:
    Py_ssize_t kink         # its place in `at.kinks`, or −1 for a limit
    Py_ssize_t parameter    # of a limit
    double level, lowest, highest, slope
    double reached          # the level after the step
    double change           # of the slope


cdef struct Solver:
    Objective objective
    Request request
    Derivatives* at         # of the last evaluation
    double* low
    double* high
    uint8_t* free
    Py_ssize_t size         # of `moving`
    uint8_t* chosen         # the free parameters that are neither pressed against a limit nor idle
    const int64_t* moving   # those, in the order of the rows of `matrix`
    Bordered matrix         # and then its factor
    double* whitened        # L⁻¹ times the gradient of −log L
    double* pushed          # that with the hinges' changes
    double* step            # over all parameters
    double* trial
    double* vector
    double* spare           # two more
    Hinge* hinges
    Py_ssize_t hinge_count, hinge_capacity
    double* hinge_rows      # L⁻¹ times the gradient of each level
    double* gram
    double* block
    double* block_step
    Py_ssize_t* inside
    uint8_t* hinged         # for each kink, and then each parameter
    Py_ssize_t* held        # the clips that have a `share`
    Py_ssize_t held_count
    double* history         # see glide.pxi
    double glide_goal
    double ceiling          # a minimum above it is of no interest
    # What a step promised at the minimum where the last derivatives were taken; ∞ at any other point.
    double left
    bint screened           # and they have the even parts, with `matrix` the factor of their Hessian


cdef inline double evaluate(Solver* solver, const double* x, Order order) noexcept nogil:
    solver.request.order = order
    if order != LOGL:
        solver.left, solver.screened = INFINITY, False
    return solver.objective.evaluate(solver.objective.model, x, &solver.request, solver.at)


cdef inline bint is_idle(const Solver* solver, Py_ssize_t i) noexcept nogil:
    cdef const Derivatives* at = solver.at
    return at.gradient[i] == 0 and diagonal(&at.hessian, i) == 0 and diagonal(&at.information, i) == 0


cdef void choose_moving(Solver* solver, const double* x) noexcept nogil:
    cdef const Derivatives* at = solver.at
    cdef Py_ssize_t size = solver.objective.parameters, i
    cdef double gradient, room
    cdef bint pressed
    for i in range(size):
        gradient = at.gradient[i]
        # A step may end a rounding error short of a limit, and beside a flat direction stay there.
        room = x[i] - solver.low[i] if gradient < 0 else solver.high[i] - x[i]
        pressed = gradient != 0 and (room <= 0 or (room < 1e-11 and 0.01 < math.fabs(gradient) < 100))
        solver.chosen[i] = solver.free[i] and not (pressed or is_idle(solver, i))
    solver.size = select(&solver.matrix, &at.hessian, solver.chosen)


cdef inline void take_moving(const Solver* solver, const double* whole, double* target) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(solver.size):
        target[i] = whole[solver.moving[i]]


cdef void assemble(Solver* solver, double damping, double ridge) noexcept nogil:
    """Blend the Hessian of −log L with the expected information, which is never negative."""
    cdef const Derivatives* at = solver.at
    cdef Py_ssize_t size = solver.size, whole = solver.objective.parameters, i, k
    cdef double* row = solver.vector
    cdef double* unit = solver.pushed
    cdef double observed, expected
    blend(&solver.matrix, damping, &at.information, damping - 1.0, &at.hessian)
    for i in range(size):
        # The information vanishes for a parameter that enters squared, at 0.
        observed = -diagonal(&at.hessian, solver.moving[i])
        expected = diagonal(&at.information, solver.moving[i])
        unit[i] = expected + max(-observed, 0.0) if expected > 0 else math.fabs(observed)
        if solver.objective.curved[solver.moving[i]]:  # near a turning point of a norm it is far too small
            unit[i] = max(unit[i], observed)
        if unit[i] == 0:
            unit[i] = at.gradient[solver.moving[i]] * at.gradient[solver.moving[i]] + 1e-200
        element(&solver.matrix, i, i)[0] += damping * (unit[i] - expected) + ridge * unit[i]
    # Only along the valleys that it slides in need the matrix be positive. Across them the hinges decide.
    for k in range(at.kink_count):
        if at.kinks[k].distance >= 0:
            continue
        take_moving(solver, at.kink_rows + k * whole, row)
        expected = 0.0
        for i in range(size):
            expected += row[i] * row[i] / unit[i]
        if expected > 0:
            add_square(&solver.matrix, 10.0 / expected, row)


cdef int factorise_blend(Solver* solver, double damping) noexcept nogil:
    cdef double ridge = RIDGE
    cdef int failed
    while True:
        assemble(solver, damping, ridge)
        failed = factorise_bordered(&solver.matrix)
        if not failed or damping < 1 or ridge > 1:
            return failed
        ridge *= 1e3


cdef inline double more_damping(double damping) noexcept nogil:
    return min(max(3.0 * damping, 0.1), 1.0)


cdef void add_hinge(Solver* solver, Hinge hinge) noexcept nogil:
    """Take in a hinge, the gradient of whose level is in `solver.vector`."""
    cdef Py_ssize_t size = solver.size, count = solver.hinge_count, capacity = solver.hinge_capacity, i
    cdef double* row = solver.hinge_rows + count * size
    copy(row, solver.vector, size)
    whiten(&solver.matrix, row, 1)
    for i in range(count + 1):
        solver.gram[count * capacity + i] = dot(row, solver.hinge_rows + i * size, size)
        solver.gram[i * capacity + count] = solver.gram[count * capacity + i]
    hinge.change, hinge.reached = 0.0, hinge.level - dot(row, solver.pushed, size)
    solver.hinges[count] = hinge
    solver.hinge_count += 1


cdef bint add_crossed_hinges(Solver* solver, const double* x) noexcept nogil:
    """Take in the valleys and limits that the step crosses. Return whether there were any."""
    cdef const Derivatives* at = solver.at
    cdef Py_ssize_t whole = solver.objective.parameters, before = solver.hinge_count, i, k
    cdef const Kink* kink
    cdef Hinge hinge
    cdef double reached
    cdef bint crossed
    for k in range(at.kink_count):
        kink = &at.kinks[k]
        if solver.hinged[k] or kink.lowest >= kink.highest or solver.hinge_count == solver.hinge_capacity:
            continue
        reached = kink.level + dot(at.kink_rows + k * whole, solver.step, whole)
        crossed = (reached < 0 and kink.slope > kink.lowest) or (reached > 0 and kink.slope < kink.highest)
        if crossed or kink.distance < 0:
            hinge.kink, hinge.level, hinge.slope = k, kink.level, kink.slope
            hinge.lowest, hinge.highest, solver.hinged[k] = kink.lowest, kink.highest, True
            take_moving(solver, at.kink_rows + k * whole, solver.vector)
            add_hinge(solver, hinge)
    for i in range(solver.size):
        k = solver.moving[i]
        reached = x[k] + solver.step[k]
        if solver.low[k] <= reached <= solver.high[k] or solver.hinged[solver.objective.kink_capacity + k]:
            continue
        if solver.hinge_count == solver.hinge_capacity:
            break
        hinge.kink = -1
        hinge.parameter = k
        hinge.slope = 0.0
        solver.hinged[solver.objective.kink_capacity + k] = True
        if reached < solver.low[k]:
            hinge.level, hinge.lowest, hinge.highest = x[k] - solver.low[k], -INFINITY, 0.0
        else:
            hinge.level, hinge.lowest, hinge.highest = x[k] - solver.high[k], 0.0, INFINITY
        clear(solver.vector, solver.size)
        solver.vector[i] = 1.0
        add_hinge(solver, hinge)
    return solver.hinge_count > before


cdef inline double move_slope(Solver* solver, Py_ssize_t i, double wanted) noexcept nogil:
    """Change one hinge's slope within its range. Return about twice what that is worth."""
    cdef Hinge* hinge = &solver.hinges[i]
    cdef const double* gram = solver.gram + i * solver.hinge_capacity
    cdef double change = min(
        max(hinge.change + wanted, hinge.lowest - hinge.slope), hinge.highest - hinge.slope
    )
    cdef double moved = change - hinge.change
    cdef Py_ssize_t j
    hinge.change = change
    for j in range(solver.hinge_count if moved != 0 else 0):
        solver.hinges[j].reached -= moved * gram[j]
    return moved * moved * gram[i]


cdef inline bint is_inside(const Hinge* hinge) noexcept nogil:
    """Whether the step ends on the hinge."""
    return hinge.lowest - hinge.slope < hinge.change < hinge.highest - hinge.slope


cdef void move_inner_slopes(Solver* solver) noexcept nogil:
    """Solve for the slopes that are inside their ranges, and go that way until one reaches an end."""
    cdef Py_ssize_t count = 0, i, j
    cdef const Hinge* hinge
    cdef const double* gram
    cdef double length = 1.0, end
    for i in range(solver.hinge_count):
        if is_inside(&solver.hinges[i]):
            solver.inside[count], solver.block_step[count] = i, solver.hinges[i].reached
            count += 1
    for i in range(count):
        gram = solver.gram + solver.inside[i] * solver.hinge_capacity
        for j in range(i + 1):
            solver.block[i * count + j] = gram[solver.inside[j]]
        solver.block[i * (count + 1)] *= 1.0 + RIDGE
    if factorise(solver.block, count, count):
        return
    solve_factor(solver.block, count, count, solver.block_step, False)
    solve_factor(solver.block, count, count, solver.block_step, True)
    for i in range(count):
        hinge = &solver.hinges[solver.inside[i]]
        end = hinge.highest if solver.block_step[i] > 0 else hinge.lowest
        if solver.block_step[i] != 0:
            length = min(length, (end - hinge.slope - hinge.change) / solver.block_step[i])
    for i in range(count):
        move_slope(solver, solver.inside[i], (1.0 + 1e-12 * (length < 1)) * length * solver.block_step[i])


cdef void solve_slopes(Solver* solver) noexcept nogil:
    """Find the hinges' slopes, one at a time and now and then together, and from them the step."""
    cdef Py_ssize_t size = solver.size, i, sweep
    cdef double gained, square
    for sweep in range(300 if solver.hinge_count else 0):
        gained = 0.0
        for i in range(solver.hinge_count):
            square = solver.gram[i * (solver.hinge_capacity + 1)]
            if square > 0:
                gained += move_slope(solver, i, solver.hinges[i].reached / square)
        if gained < 1e-18:
            break
        if sweep % 4 == 3:
            move_inner_slopes(solver)
    copy(solver.pushed, solver.whitened, size)
    for i in range(solver.hinge_count):
        add_multiple(solver.pushed, solver.hinges[i].change, solver.hinge_rows + i * size, size)
    copy(solver.vector, solver.pushed, size)
    unwhiten(&solver.matrix, solver.vector)
    for i in range(size):
        solver.step[solver.moving[i]] = -solver.vector[i]


cdef inline double hinge_cost(const Hinge* hinge, double level) noexcept nogil:
    return max(hinge.lowest * level, hinge.highest * level) - hinge.slope * level


cdef double solve_step(Solver* solver, const double* x) noexcept nogil:
    """Find the step for the gradient in `solver.whitened`, and return the fall in −log L that it promises."""
    cdef Py_ssize_t whole = solver.objective.parameters, size = solver.size, i
    whiten(&solver.matrix, solver.whitened, 1)
    clear(solver.step, whole)
    memset(solver.hinged, 0, solver.objective.kink_capacity + whole)
    solver.hinge_count = 0
    solve_slopes(solver)
    while add_crossed_hinges(solver, x):
        solve_slopes(solver)
    # The dual's value, which bounds the fall from above even if the slopes have not quite settled.
    cdef double promised = 0.5 * dot(solver.pushed, solver.pushed, size)
    cdef const Hinge* hinge
    for i in range(solver.hinge_count):
        hinge = &solver.hinges[i]
        promised += (hinge_cost(hinge, hinge.level) if hinge.kink >= 0 else 0.0) - hinge.change * hinge.level
    return promised


cdef double newton_step(Solver* solver, const double* x) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(solver.size):
        solver.whitened[i] = -solver.at.gradient[solver.moving[i]]
    return solve_step(solver, x)


cdef bint correct_step(Solver* solver) noexcept nogil:
    """Solve again with the levels that the last trial really reached. Return whether any hinge is a kink.

    A valley curves, and a step along its tangent climbs its steep side (the Maratos effect).
    """
    cdef const Derivatives* at = solver.at
    cdef Hinge* hinge
    cdef bint any_kink = False
    cdef Py_ssize_t i
    for i in range(solver.hinge_count):
        hinge = &solver.hinges[i]
        if hinge.kink >= 0:
            hinge.reached = at.level[at.kinks[hinge.kink].clip]
            any_kink = True
    if any_kink:
        solve_slopes(solver)
    return any_kink


cdef void release_clips(Solver* solver) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(solver.held_count):
        solver.request.share[solver.held[i]] = 0.0
    solver.held_count = 0


cdef void hold_clips(Solver* solver) noexcept nogil:
    """Have the next gradient and Hessian taken with the slopes of the kinks that the step ended on."""
    cdef const Derivatives* at = solver.at
    cdef const Hinge* hinge
    cdef Py_ssize_t i, clip
    release_clips(solver)
    for i in range(solver.hinge_count):
        hinge = &solver.hinges[i]
        if hinge.kink >= 0 and is_inside(hinge):
            clip = at.kinks[hinge.kink].clip
            solver.request.share[clip] = (
                (hinge.slope + hinge.change - hinge.lowest) / (hinge.highest - hinge.lowest)
            )
            solver.held[solver.held_count] = clip
            solver.held_count += 1


cdef inline double rounding(double cost) noexcept nogil:
    return 1e-12 + 1e-14 * math.fabs(cost)


cdef double longest_step(const Solver* solver, const double* x) noexcept nogil:
    """How many such steps keep each curved parameter near enough for its derivatives to mean anything."""
    cdef double length = 128.0
    cdef Py_ssize_t i, k
    for i in range(solver.size):
        k = solver.moving[i]
        if solver.objective.curved[k] and solver.step[k] != 0:
            length = min(length, 3.0 * max(math.fabs(x[k]), 1.0) / math.fabs(solver.step[k]))
    return length
