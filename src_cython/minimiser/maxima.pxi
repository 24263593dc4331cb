# The search for other maxima than the one that a descent has reached. Two things in the tables make them.
#
# A lopsided systematic moves the bins' means by odd·α + even·|α|, so data that want more of `even` get it
# on either side. Let δ be |α| less its tangent at the present α, and Δ the step in α. With the means linear
# in δ and in all parameters, the profile of −log L in α is
#     (Δ + bδ)²/2s + (e − c)δ²/2 + ρ(δ − |α|″Δ²/2).
# Here C is the covariance and s its entry for α; ρ, e and h are the derivative in δ, the information in δ,
# and that between δ and the parameters; b = (Ch)_α, and c = hᵀCh. Each other dip is a place to start from.
#
# A clipped cell makes a ridge where the data want more of it. Beyond that the gradient is another, and where
# the cell is closed its bin no longer holds the parameters back. Last, a curved parameter that ends on one
# of two limits can be better off at the other.
#
# Needs: glide, newton, step, simd/, objective.pxd. Offers: Search, keep_best, minimise, follow, confirmed.

cdef enum:
    MOST_STARTS = 12
    MOST_MAXIMA = 8
    # With so few parameters a descent is cheap, and the most lopsided ones are tried on all sides together.
    FEW_PARAMETERS = 24
    MOST_MIRRORED = 3

cdef extern from *:
    const double DISTINCT "1e-4"  # in −log L
    const double HOPELESS "10.0"  # above the best, for a start that was foretold to lie below it
    const double FAR "1e9"  # stands for the rise at a start of which nothing is foretold


cdef struct Search:
    double margin           # how far above the best a dip may be foretold to lie, and still be tried
    Py_ssize_t count
    double* steps           # from the best point to each start
    double[MOST_STARTS] rises
    Py_ssize_t mirrored
    double* mirror_steps
    double[MOST_MIRRORED] strengths
    double* rows            # L⁻¹ times the unit vector of each lopsided parameter, and times its h
    Py_ssize_t* lopsided
    double* point
    double* gradient        # of log L at the best point
    Py_ssize_t held_count   # and the clips that are held there
    Py_ssize_t* held
    double* shares
    Py_ssize_t found        # the other maxima
    double* maxima
    double[MOST_MAXIMA] costs


cdef double* place_for(
    double* rows, double* keys, Py_ssize_t* count, Py_ssize_t most, double key, Py_ssize_t size
) noexcept nogil:
    """Make room for a row among the `most` of lowest key, in rising order. Return it, or NULL."""
    cdef Py_ssize_t place = 0
    while place < count[0] and keys[place] <= key:
        place += 1
    if place == most:
        return NULL
    count[0] = min(count[0] + 1, most)
    copy(keys + place + 1, keys + place, count[0] - place - 1)
    copy(rows + (place + 1) * size, rows + place * size, (count[0] - place - 1) * size)
    keys[place] = key
    clear(rows + place * size, size)
    return rows + place * size


cdef inline double* new_start(Solver* solver, Search* search, double rise) noexcept nogil:
    return place_for(
        search.steps, search.rises, &search.count, MOST_STARTS, rise, solver.objective.parameters
    )


cdef double length_beyond(
    Solver* solver, const double* x, const Kink* kink, const double* row, double highest
) noexcept nogil:
    """Shorten a step across a ridge while that leads lower: the gain from a cell soon levels off.

    Return its length, or 0 if it still ends above the `highest` cost, which shows that the forecast is void.
    """
    cdef double rise = math.fabs(dot(row, solver.step, solver.objective.parameters))
    cdef double length = 1.0, cost = try_step(solver, x, 1.0), shorter
    while length > 1e-3 and 0.5 * length * rise > 1.5 * math.fabs(kink.level):
        shorter = try_step(solver, x, 0.5 * length)
        if shorter > cost:
            break
        length, cost = 0.5 * length, shorter
    return length if cost < highest else 0.0


cdef double spread_beyond(const Derivatives* at, const Kink* kink, double spread) noexcept nogil:
    """The variance of a ridge's level on its other side. It is at most what unit constraints alone give."""
    if kink.level <= 0:
        return spread
    cdef double precision = 1.0 / spread - kink.gain * kink.gain * at.even.bin_information[kink.bin]
    return max(spread, 1.0 / max(precision, (kink.distance / kink.level) ** 2))


cdef double fall_beyond(const Derivatives* at, const Kink* kink, double jump, double spread) noexcept nogil:
    """How far −log L may fall beyond a ridge. The climb to it counts less, since it is the less certain."""
    cdef double level = math.fabs(kink.level), beyond = spread_beyond(at, kink, spread)
    cdef double slope = math.fabs(jump) - level / beyond
    return 0.5 * (slope * slope * beyond - 0.7 * level * level / spread) if slope > 0 else 0.0


cdef void propose_ridges(Solver* solver, Search* search, const double* x, double cost) noexcept nogil:
    """Propose the step across each ridge beyond which the model of −log L has a lower minimum."""
    cdef const Derivatives* at = solver.at
    cdef Py_ssize_t whole = solver.objective.parameters, size = solver.size, i, k
    cdef const Kink* kink
    cdef double jump, fall, spread, length
    cdef double* row
    cdef double* start
    for k in range(at.kink_count):
        kink, row = &at.kinks[k], at.kink_rows + k * whole
        if kink.lowest < kink.highest:
            continue
        jump = kink.lowest + kink.highest - 2.0 * kink.slope
        take_moving(solver, row, solver.vector)
        whiten(&solver.matrix, solver.vector, 1)
        spread = dot(solver.vector, solver.vector, size)
        if not (spread > 0 and fall_beyond(at, kink, jump, spread) > DISTINCT):
            continue
        for i in range(size):  # again, with the valleys and limits that may be in the way
            solver.whitened[i] = jump * row[solver.moving[i]] - at.gradient[solver.moving[i]]
        spread = 2.0 * solve_step(solver, x) / (jump * jump)
        fall = fall_beyond(at, kink, jump, spread) if spread > 0 else 0.0
        if not fall > DISTINCT:
            continue
        copy_scaled(solver.step, solver.step, whole, spread_beyond(at, kink, spread) / spread)
        length = length_beyond(solver, x, kink, row, cost + HOPELESS)
        start = new_start(solver, search, -fall) if length > 0 else NULL
        if start != NULL:
            copy_scaled(start, solver.step, whole, length)


cdef void propose_other_limits(Solver* solver, Search* search, const double* x) noexcept nogil:
    cdef Py_ssize_t i
    cdef double width
    cdef double* start
    for i in range(solver.objective.parameters):
        width = solver.high[i] - solver.low[i]
        if not (solver.free[i] and solver.objective.curved[i] and 0 < width < INFINITY):
            continue
        start = new_start(solver, search, FAR) if x[i] == solver.low[i] or x[i] == solver.high[i] else NULL
        if start != NULL:
            start[i] = width if x[i] == solver.low[i] else -width


cdef struct Lopsided:
    double alpha, magnitude, first, second
    double s, b, excess, rho    # `excess` is e − c


cdef inline double off_tangent(const Lopsided* line, double step) noexcept nogil:
    cdef double first, second
    return rounded_magnitude(line.alpha + step, 1.0, &first, &second) - line.magnitude - line.first * step


cdef inline double foretold_rise(const Lopsided* line, double step) noexcept nogil:
    cdef double delta = off_tangent(line, step), along = step + line.b * delta
    return 0.5 * (along * along / line.s + line.excess * delta * delta) + line.rho * (
        delta - 0.5 * line.second * step * step
    )


cdef void foretold_step(
    const Solver* solver, const Lopsided* line, const double* rows, double step, double* target
) noexcept nogil:
    cdef double delta = off_tangent(line, step)
    cdef Py_ssize_t i
    if target == NULL:
        return
    copy_scaled(solver.vector, rows, solver.size, (step + line.b * delta) / line.s)
    add_multiple(solver.vector, -delta, rows + solver.size, solver.size)
    unwhiten(&solver.matrix, solver.vector)
    for i in range(solver.size):
        target[solver.moving[i]] = solver.vector[i]


cdef void propose_dips(
    Solver* solver, Search* search, const Lopsided* line, Py_ssize_t parameter, const double* rows
) noexcept nogil:
    cdef Py_ssize_t side, n
    cdef double reach = max(3.0, math.fabs(line.alpha) + 1.0), step, rise, last, top, spacing
    for side in range(-1, 2, 2):
        last = top = 0.0
        spacing = side * reach / 30.0
        for n in range(1, 61):
            step = n * spacing
            if math.fabs(line.alpha + step) > reach:
                break
            if not solver.low[parameter] <= line.alpha + step <= solver.high[parameter]:
                break
            rise = foretold_rise(line, step)
            if rise >= last and last < top:
                # The higher the ridge in between, the less the forecast can be trusted.
                if last < search.margin + 0.3 * top:
                    foretold_step(solver, line, rows, step - spacing, new_start(solver, search, last))
                break
            last, top = rise, max(top, rise)


cdef void propose_lopsided(Solver* solver, Search* search, const double* x) noexcept nogil:
    cdef const Derivatives* at = solver.at
    cdef Py_ssize_t whole = solver.objective.parameters, size = solver.size, count = 0, i, j, k
    cdef double* rows
    for i in range(solver.matrix.local, size):
        k, rows = solver.moving[i], search.rows + 2 * count * size
        if at.even.square[k] > 1e-2 or math.fabs(at.even.gradient[k]) + at.even.closed_gradient[k] > 0.05:
            clear(rows, size)
            take_moving(solver, at.even.cross + (at.hessian.row[k] - at.hessian.local) * whole, rows + size)
            rows[i], search.lopsided[count], count = 1.0, k, count + 1
    whiten(&solver.matrix, search.rows, 2 * count)

    cdef Lopsided line
    cdef double* start
    cdef double other_side, strength
    search.mirrored = 0
    for j in range(count):
        k, rows = search.lopsided[j], search.rows + 2 * j * size
        line.alpha, line.s, line.b = x[k], dot(rows, rows, size), dot(rows, rows + size, size)
        line.rho = -at.even.gradient[k]
        line.magnitude = rounded_magnitude(line.alpha, 1.0, &line.first, &line.second)
        line.excess = max(at.even.square[k] - dot(rows + size, rows + size, size), 0.0)
        propose_dips(solver, search, &line, k, rows)
        strength = line.excess + line.b * line.b / line.s + math.fabs(line.rho) + at.even.closed_gradient[k]
        if size <= FEW_PARAMETERS and strength > 0.5:
            other_side = -math.copysign(max(math.fabs(line.alpha), 1.0), line.alpha)
            start = place_for(
                search.mirror_steps, search.strengths, &search.mirrored, MOST_MIRRORED, -strength, whole
            )
            foretold_step(solver, &line, rows, other_side - line.alpha, start)
    for i in range(1, 1 << search.mirrored):
        start = new_start(solver, search, FAR)
        for j in range(search.mirrored if start != NULL else 0):
            if i >> j & 1:
                add_multiple(start, 1.0, search.mirror_steps + j * whole, whole)


cdef void note_maximum(Solver* solver, Search* search, const double* x, double cost) noexcept nogil:
    cdef Py_ssize_t whole = solver.objective.parameters, i
    for i in range(search.found):
        if math.fabs(search.costs[i] - cost) < 1e-6:
            return
    cdef double* row = place_for(search.maxima, search.costs, &search.found, MOST_MAXIMA, cost, whole)
    if row != NULL:
        copy(row, x, whole)


cdef void keep_best(Solver* solver, Search* search) noexcept nogil:
    """Keep what the descent that has just ended knows of its minimum."""
    cdef const Derivatives* at = solver.at
    cdef Py_ssize_t size = solver.objective.parameters, i, j
    # The gradient in the held parameters, which is the profile's, moved on over the last step and its kinks.
    copy(search.gradient, at.gradient, size)
    for i in range(size):
        for j in range(0 if solver.free[i] else size):
            if solver.step[j] != 0:
                search.gradient[i] += value_of(entry(&at.hessian, i, j)) * solver.step[j]
    for i in range(solver.hinge_count):
        if solver.hinges[i].kink >= 0:
            add_multiple(
                search.gradient, -solver.hinges[i].change, at.kink_rows + solver.hinges[i].kink * size, size
            )
    search.held_count = solver.held_count
    for i in range(solver.held_count):
        search.held[i], search.shares[i] = solver.held[i], solver.request.share[solver.held[i]]


cdef void return_to_best(Solver* solver, const Search* search) noexcept nogil:
    cdef Py_ssize_t i
    release_clips(solver)
    solver.left, solver.screened = INFINITY, False
    solver.held_count = search.held_count
    for i in range(search.held_count):
        solver.held[i], solver.request.share[search.held[i]] = search.held[i], search.shares[i]


cdef bint screen(Solver* solver, const double* x) noexcept nogil:
    """Take the derivatives with their even parts, and factorise the first blend that is positive."""
    cdef double damping = 0.0
    solver.request.screening = True
    take_matrices(solver, x, 0.0, spares_hessians(solver))
    if solver.at.refused:
        return False
    choose_moving(solver, x)
    while factorise_blend(solver, damping):
        if damping == 1:
            return False
        damping = more_damping(damping)
        if not solver.at.information.whole:
            take_matrices(solver, x, damping, False)
    return True


cdef bint propose_starts(Solver* solver, Search* search, const double* x, double cost) noexcept nogil:
    search.count = 0
    if not (solver.screened or screen(solver, x)):
        return False
    propose_ridges(solver, search, x, cost)
    propose_lopsided(solver, search, x)
    propose_other_limits(solver, search, x)
    return search.count > 0


cdef Descent minimise(Solver* solver, Search* search, double* x, double damping) noexcept nogil:
    """Move `x` to the lowest minimum of −log L that a descent, and the search from there, can find."""
    cdef Py_ssize_t whole = solver.objective.parameters, i, j, _
    release_clips(solver)
    solver.request.lenient, search.found = True, 0
    cdef Descent best = descend(solver, x, damping, GOAL, MOST_STEPS), other
    if best.outcome == IMPOSSIBLE or best.cost > solver.ceiling:
        return best
    keep_best(solver, search)
    cdef bint moved = False
    for i in range(whole if may_hide_maxima(solver) else 0):
        moved |= solver.free[i] != 0
    for _ in range(20):
        if not (moved and propose_starts(solver, search, x, best.cost)):
            break
        moved = False
        for i in range(search.count):
            for j in range(whole):
                search.point[j] = x[j] + search.steps[i * whole + j]
                if solver.free[j]:
                    search.point[j] = min(max(search.point[j], solver.low[j]), solver.high[j])
            release_clips(solver)
            other = descend(solver, search.point, 0.0 if search.rises[i] < FAR else 1.0, GOAL, MOST_STEPS)
            if other.cost < best.cost - DISTINCT or (
                other.outcome == CONVERGED and best.outcome != CONVERGED and other.cost < best.cost + DISTINCT
            ):
                if best.outcome == CONVERGED:
                    note_maximum(solver, search, x, best.cost)
                copy(x, search.point, whole)
                keep_best(solver, search)
                best, moved = other, True
            elif other.outcome == CONVERGED:
                note_maximum(solver, search, search.point, other.cost)
        return_to_best(solver, search)
    return best


cdef bint follow(Solver* solver, Search* search, const Guide* guide, double* x, double* cost) noexcept nogil:
    """Glide from `x` on the covariance of another fit. Return whether that needs no Hessian to confirm it."""
    cdef Py_ssize_t size = solver.objective.parameters, i, k
    release_clips(solver)
    solver.request.lenient, solver.size, search.found = True, 0, 0
    cost[0] = -evaluate(solver, x, GRADIENT)
    if not (cost[0] < INFINITY and spares_hessians(solver)):
        return False
    memmove(solver.chosen, solver.free, size)
    for i in range(guide.held_count):
        solver.chosen[guide.held[i]] = False
    solver.size = select(&solver.matrix, &solver.at.hessian, solver.chosen)
    if not glide(solver, guide, x, cost, solver.glide_goal):
        return False
    if may_hide_maxima(solver) or solver.objective.bent:
        return False
    copy(search.gradient, solver.at.gradient, size)
    for i in range(guide.held_count):
        k = guide.held[i]
        search.gradient[k] = dot(guide.along + i * size, solver.at.gradient, size)  # that of the profile
        if solver.free[k] and x[k] != (solver.low[k] if search.gradient[k] < 0 else solver.high[k]):
            return False
    return True


cdef Descent confirmed(Solver* solver, const double* x, Descent descent) noexcept nogil:
    """Refuse a minimum at which a bin's total is still negative."""
    if solver.objective.forbids_negative and descent.outcome != IMPOSSIBLE:
        solver.request.lenient = False
        descent.cost = -evaluate(solver, x, LOGL)
        descent.outcome = descent.outcome if descent.cost < INFINITY else IMPOSSIBLE
    return descent
