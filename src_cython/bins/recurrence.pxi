# Sums of Poisson-gamma counts at a small whole count k, in O(terms × k).
#
# With p = θ/(1 + θ) and c = a/(1 + θ), the coefficients D of the generating function obey
#     W ← p·W + D  for each term,   D ← Σ c·W / i.
# Every quantity is positive, so nothing cancels. A PAIR term passes D through a second such filter first,
# which carries the difference of its two gamma terms as one variable.
#
# The step's growth is divided out beforehand, as a power of two at least max(p, Σc/k). Then D stays between
# 2⁻ᵏ·(shape/k) and 4ᵏ, and the loop needs no rescaling up to LARGEST_RECURRENCE.
#
# Needs: pack, simd/. Offers: Filter, power_above, gamma_recurrence, pair_recurrence.

cdef enum:
    LARGEST_RECURRENCE = 448
    FEW = 4  # terms that fit in the registers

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


cdef inline vec advance(
    Filter* outer, Filter* inner, vec coefficient, vec carried, bint pairs
) noexcept nogil:
    """Feed D to one term. Return `carried` plus the share of the term's old state in the next D."""
    carried += outer.gain * outer.state
    if pairs:
        carried += inner.gain * inner.state
        coefficient = inner.state = inner.p * inner.state + coefficient
    outer.state = outer.p * outer.state + coefficient
    return carried


cdef inline vec run_filters(
    const Pack* pack, Filter* outer, vec total, vec* back, Py_ssize_t rows, bint pairs, bint few
) noexcept nogil:
    """Return D at each lane's k, and unless NULL set back[m] to D at k − m.

    A lane of a smaller count starts later, so that all end together. The new W's share in D is expanded, so
    that D does not wait for it. With `few` terms there is time to spare, and the W before it is expanded too.
    """
    cdef Filter* inner = outer + rows
    cdef double longest = largest_lane(pack.k)
    cdef bint staggered = any_lane(less(pack.k, longest))
    cdef vec count = pack.k - longest, start = splat(-0.0), per_count, first, second, third, fourth, rest
    cdef vec coefficient = where(equal(count, 0.0), 1.0, 0.0), previous = splat(0.0), gains = splat(-0.0)
    cdef Py_ssize_t steps = <Py_ssize_t>longest, i, j
    for j in range(rows if few else 0):
        gains += outer[j].gain
        outer[j].gain *= outer[j].p
    for i in range(1, steps + 1):
        if back != NULL:
            back[steps + 1 - i] = coefficient
        per_count = splat(RECIPROCAL[i])
        if staggered:
            count += 1.0
            per_count, start = ONE / larger(count, 1.0), where(equal(count, 0.0), 1.0, 0.0)
        first = second = third = fourth = splat(-0.0)
        if few:
            for j in range(rows):
                first = advance(outer + j, NULL, previous, first, False)
            rest = first * per_count + rounded((gains * per_count) * previous + start)
        else:
            for j in range(0, rows - 3, 4):  # four sums, so that no multiply-add waits for the last
                first = advance(outer + j, inner + j, coefficient, first, pairs)
                second = advance(outer + j + 1, inner + j + 1, coefficient, second, pairs)
                third = advance(outer + j + 2, inner + j + 2, coefficient, third, pairs)
                fourth = advance(outer + j + 3, inner + j + 3, coefficient, fourth, pairs)
            for j in range(rows - rows % 4, rows):
                first = advance(outer + j, inner + j, coefficient, first, pairs)
            rest = bin_sum(pack, first + (second + (third + fourth))) * per_count + start
        previous, coefficient = coefficient, (total * per_count) * coefficient + rounded(rest)
    for j in range(rows if few else 0):
        outer[j].state = outer[j].p * outer[j].state + previous
    return coefficient


cdef inline vec power_series(vec x, const vec* coefficients, Py_ssize_t size) noexcept nogil:
    """Σ coefficients[m]·xᵐ, in two chains."""
    cdef vec square = x * x, odd = splat(0.0), even = coefficients[size - 1] if size % 2 else splat(0.0)
    cdef Py_ssize_t m
    for m in range(size // 2 - 1, -1, -1):
        even = even * square + coefficients[2 * m]
        odd = odd * square + coefficients[2 * m + 1]
    return odd * x + even


cdef inline vec recurrence_over(
    Pack* pack, Filter* outer, Py_ssize_t rows, bint pairs, bint few
) noexcept nogil:
    cdef Filter* inner = outer + rows
    cdef vec total = splat(-0.0), growth = splat(0.0), scale, lower
    cdef Py_ssize_t j, m
    for j in range(rows):
        scale = pack.scale[j]
        outer[j].keep = ONE / (1.0 + scale)
        outer[j].p = scale * outer[j].keep
        outer[j].gain = pack.mean[j] * outer[j].keep
        if pairs:
            lower = scale * (1.0 - pack.extra[j])
            inner[j].keep = ONE / (1.0 + lower)
            inner[j].p = lower * inner[j].keep
            outer[j].gain *= inner[j].keep
        total += outer[j].gain
        growth = larger(growth, outer[j].p)
    if not few:
        total, growth = bin_sum(pack, total), bin_max(pack, growth)
    cdef vec power = power_above(larger(growth, total * (ONE / larger(pack.k, 1.0))))
    cdef vec shrink = power_of_two(-power)

    # −K(0), while the processor waits for that power.
    cdef vec log_zero = splat(0.0), level
    for j in range(rows):
        scale = pack.scale[j]
        level = where(less(0.0, scale), pack.log_excess, 0.0)
        if pairs:
            level = where(equal(inner[j].p, 0.0), level, 0.0)
            scale = larger(scale * pack.extra[j] * inner[j].keep, 1e-100)
            level = inner[j].keep / scale * (log1p(scale) + level)
        elif few or any_lane(less(0.41, scale)):
            scale = larger(scale, 1e-100)
            level = (ONE / scale) * (log1p(scale) + level)
        else:  # light weights, as most of many are, need no reduction and one division
            level = ONE / (2.0 + scale)
            scale = (scale * level) * (scale * level)
            level = (level + level) * (1.0 + scale * atanh_series(scale))
        pack.shape_gradient[j] = -level
        log_zero += pack.mean[j] * level

    for j in range(rows):
        if pairs:
            inner[j].p *= shrink
            inner[j].gain = outer[j].gain * shrink * inner[j].p
            inner[j].state = splat(0.0)
        outer[j].p *= shrink
        outer[j].gain *= shrink * outer[j].p
        outer[j].state = splat(0.0)

    cdef vec* back = NULL
    cdef vec coefficient
    if pack.wanted > GRADIENTS and not pairs:
        back = <vec*>(<Filter*>pack.work + rows)
        coefficient = run_filters(pack, outer, total * shrink, back, rows, pairs, few)
    else:
        coefficient = run_filters(pack, outer, total * shrink, NULL, rows, pairs, few)
    cdef vec logl = log(coefficient) + (pack.k * power * LOG_TWO - bin_sum(pack, log_zero))
    if pack.wanted == VALUE:
        return logl

    # Under a norm ∂K = (z − 1) ∂K/∂z, whose coefficients are the filters' last states.
    cdef vec unit = shrink / coefficient, series
    for j in range(rows):
        series = outer[j].keep * outer[j].state
        if pairs:
            series -= inner[j].p * inner[j].state / shrink
        pack.gradient[j] = (series * unit - 1.0) * outer[j].keep
        if pairs:
            pack.gradient[j] *= inner[j].keep
    cdef Py_ssize_t longest = <Py_ssize_t>largest_lane(pack.k)
    if back != NULL and pack.wanted == HESSIAN:
        # A second filter in series: z²/(1 − pz)² = Σ (m − 1) pᵐ⁻² zᵐ.
        for m in range(2, longest + 1):
            back[m] *= <double>(m - 1)
        for j in range(rows):
            series = power_series(outer[j].p, back + 2, max(longest - 1, 0))
            series = (series * shrink * outer[j].keep - 2.0 * outer[j].state) * outer[j].keep
            pack.second[j] = (series * unit + 1.0) * outer[j].keep * outer[j].keep
    elif back != NULL:
        # At fixed θ, ∂K/∂a = −log1p(θ)/θ + Σ pᵐ⁻¹ zᵐ / (m (1 + θ)).
        for m in range(1, longest + 1):
            back[m] *= RECIPROCAL[m]
        for j in range(rows):
            pack.shape_gradient[j] += power_series(outer[j].p, back + 1, longest) * unit * outer[j].keep
    return logl


cdef vec gamma_recurrence(Pack* pack) noexcept nogil:
    # With a number of rows that the compiler knows, the filters stay in registers.
    cdef Filter[FEW] few
    if pack.one_bin or not 2 <= pack.rows <= FEW:
        return recurrence_over(pack, <Filter*>pack.work, pack.rows, False, False)
    if pack.rows == 2:
        return recurrence_over(pack, few, 2, False, True)
    if pack.rows == 3:
        return recurrence_over(pack, few, 3, False, True)
    return recurrence_over(pack, few, 4, False, True)


cdef vec pair_recurrence(Pack* pack) noexcept nogil:
    return recurrence_over(pack, <Filter*>pack.work, pack.rows, True, False)
