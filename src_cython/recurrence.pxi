# Sums of Poisson-gamma counts at a small whole count k, in O(terms × k).
#
# With p = θ/(1 + θ) and c = a/(1 + θ), the coefficients D of the generating function obey
#     W ← p·W + D  for each term,   D ← Σ c·W / i.
# Every quantity is positive, so nothing cancels. A PAIR term passes D through a second such filter first,
# which carries the difference of its two gamma terms as one variable.
#
# The step's growth is divided out beforehand, as a power of two at least max(p, Σc/k). Then D stays between
# 2⁻ᵏ·(shape/k) and 4ᵏ, and the loop needs no rescaling up to LARGEST_RECURRENCE.

cdef enum:
    LARGEST_RECURRENCE = 448

cdef double[LARGEST_RECURRENCE + 2] RECIPROCAL
for _count in range(1, LARGEST_RECURRENCE + 2):
    RECIPROCAL[_count] = 1.0 / _count


cdef struct Filter:
    vec p
    vec gain        # c·p
    vec state       # W
    vec keep        # 1/(1 + θ)


cdef inline vec power_above(vec x) noexcept nogil:
    """The n with x ≤ 2ⁿ < 2x, to rounding."""
    return exponent(larger(x, 1e-300) * 1.4142135623730951)


cdef inline vec run_filters(
    const Pack* pack, Filter* outer, Filter* inner, vec total, vec* table, Py_ssize_t rows, bint pairs
) noexcept nogil:
    """Return D at each lane's k. The new W's share in D is expanded, so that D does not wait for it."""
    cdef Py_ssize_t shortest = <Py_ssize_t>(-largest_lane(-pack.k))
    cdef Py_ssize_t longest = <Py_ssize_t>largest_lane(pack.k)
    cdef vec coefficient = splat(1.0), carried, carried_inner, fed, following
    cdef mask running
    cdef Py_ssize_t i, j
    for i in range(1, longest + 1):
        if table != NULL:
            table[i - 1] = coefficient
        running = less(<double>i - 0.5, pack.k)
        carried = carried_inner = splat(-0.0)
        for j in range(rows):
            carried += outer[j].gain * outer[j].state
            fed = coefficient
            if pairs:
                carried_inner += inner[j].gain * inner[j].state
                fed = inner[j].p * inner[j].state + coefficient
                inner[j].state = fed if i <= shortest else where(running, fed, inner[j].state)
            fed = outer[j].p * outer[j].state + fed
            outer[j].state = fed if i <= shortest else where(running, fed, outer[j].state)
        following = (bin_sum(pack, carried + carried_inner) + total * coefficient) * RECIPROCAL[i]
        coefficient = following if i <= shortest else where(running, following, coefficient)
    if table != NULL:
        table[longest] = coefficient
    return coefficient


cdef inline vec recurrence_over(Pack* pack, Filter* outer, Py_ssize_t rows, bint pairs) noexcept nogil:
    cdef Filter* inner = outer + rows
    cdef vec log_zero = splat(0.0), total = splat(0.0), growth = splat(0.0)
    cdef vec scale, floored, both, lower
    cdef Py_ssize_t j, m
    for j in range(rows):
        scale = pack.scale[j]
        floored = larger(scale, 1e-100)
        if pairs:
            lower = scale * (1.0 - pack.extra[j])
            inner[j].keep = ONE / (1.0 + lower)
            inner[j].p = lower * inner[j].keep
            outer[j].keep = ONE / (1.0 + scale)
            floored = larger(scale * pack.extra[j] * inner[j].keep, 1e-100)
            log_zero += pack.mean[j] * inner[j].keep / floored * (
                log1p(floored) + where(less(0.0, scale) & equal(lower, 0.0), pack.log_excess, 0.0)
            )
            outer[j].gain = pack.mean[j] * outer[j].keep * inner[j].keep
        else:
            both = ONE / (floored * (1.0 + floored))  # one division for 1/θ and 1/(1 + θ)
            outer[j].keep = both * floored
            both *= (1.0 + floored) * (log1p(floored) + where(less(0.0, scale), pack.log_excess, 0.0))
            log_zero += pack.mean[j] * both
            if pack.wanted == BOTH_SLOPES:
                pack.shape_slope[j] = -both
            outer[j].gain = pack.mean[j] * outer[j].keep
        outer[j].p = scale * outer[j].keep
        total += outer[j].gain
        growth = larger(growth, outer[j].p)
    total = bin_sum(pack, total)
    cdef Py_ssize_t longest = <Py_ssize_t>largest_lane(pack.k)
    cdef vec power = power_above(larger(bin_max(pack, growth), total / larger(pack.k, 1.0)))
    cdef vec shrink = power_of_two(-power)
    for j in range(rows):
        if pairs:
            inner[j].p *= shrink
            inner[j].gain = outer[j].gain * shrink * inner[j].p
            inner[j].state = splat(0.0)
        outer[j].p *= shrink
        outer[j].gain *= shrink * outer[j].p
        outer[j].state = splat(0.0)

    cdef vec* table = NULL
    cdef vec coefficient
    if pack.wanted > SLOPES and not pairs:
        table = <vec*>(<Filter*>pack.work + rows)
        coefficient = run_filters(pack, outer, inner, total * shrink, table, rows, pairs)
    else:
        coefficient = run_filters(pack, outer, inner, total * shrink, NULL, rows, pairs)

    cdef vec unit = splat(0.0), series
    if pack.wanted != VALUE:
        # Under a norm ∂K = (z − 1) ∂K/∂z, whose coefficients are the filters' last states.
        unit = shrink / coefficient
        for j in range(rows):
            series = outer[j].keep * outer[j].state
            if pairs:
                series -= inner[j].p * inner[j].state / shrink
            pack.slope[j] = (series * unit - 1.0) * outer[j].keep
            if pairs:
                pack.slope[j] *= inner[j].keep
    cdef vec* back
    if table != NULL:
        # At fixed θ, ∂K/∂a = −log1p(θ)/θ + Σ pᵐ⁻¹ zᵐ / (m (1 + θ)).
        back = table + longest + 1
        look_back(table, pack.k, longest, back, 0.0)
    if table != NULL and pack.wanted == HESSIAN:
        for m in range(2, longest + 1):
            back[m] *= <double>(m - 1)
        for j in range(rows):
            series = splat(0.0)
            for m in range(longest, 1, -1):
                series = series * outer[j].p + back[m]
            series = (series * shrink * outer[j].keep - 2.0 * outer[j].state) * outer[j].keep
            pack.second[j] = (series * unit + 1.0) * outer[j].keep * outer[j].keep
    elif table != NULL:
        for m in range(1, longest + 1):
            back[m] *= RECIPROCAL[m]
        for j in range(rows):
            series = splat(0.0)
            for m in range(longest, 0, -1):
                series = series * outer[j].p + back[m]
            pack.shape_slope[j] += series * unit * outer[j].keep
    return log(coefficient) + pack.k * power * LOG_TWO - bin_sum(pack, log_zero)


cdef vec gamma_recurrence(Pack* pack) noexcept nogil:
    # With a number of rows that the compiler knows, the filters stay in registers.
    cdef Filter[4] few
    if pack.rows == 1:
        return recurrence_over(pack, few, 1, False)
    if pack.rows == 2:
        return recurrence_over(pack, few, 2, False)
    if pack.rows == 3:
        return recurrence_over(pack, few, 3, False)
    if pack.rows == 4:
        return recurrence_over(pack, few, 4, False)
    return recurrence_over(pack, <Filter*>pack.work, pack.rows, False)


cdef vec pair_recurrence(Pack* pack) noexcept nogil:
    return recurrence_over(pack, <Filter*>pack.work, pack.rows, True)
