# GAMMA, PAIR and LOG_GAMMA terms at a large count, whole or not, at a cost independent of it:
#     L = ∫ exp(K(t) − kt) dt / 2πi,   z = eᵗ,
# by the trapezoid rule in u on the hyperbola t = t₀ + σ (sin φ (cosh u − 1) + i cos φ sinh u), φ = π/8.
# It leaves the saddle t₀ upwards and bends around the singularities on the real axis, where exp(−kt) damps
# it. From SMALLEST_CONTOUR on, the integrand has died out before Im t reaches π.

cdef enum:
    SMALLEST_CONTOUR = 48

cdef extern from *:
    const double SIN_TILT "0.3826834323650898"
    const double COS_TILT "0.9238795325112867"


cdef struct Term:
    # With ω = expm1(t − t₀) a term's K(t) − K(t₀) is −shape·log1p(x), where x is
    #     GAMMA: −qω,    PAIR: −qω/(1 − rω),    LOG_GAMMA: r·log1p(−qω).
    vec q
    vec r
    vec shape
    vec mean            # 0 once the term is split off
    vec scale
    vec reach           # 1/(z − 1) at its first singularity
    vec rate            # ∂K/∂z / a at t₀
    vec level           # ∂K/∂a at t₀
    vec level_rate      # its change with −log1p(−qω)
    vec faint           # 1 if it is split off in this pass, −1 if in an earlier one
    Complex slope       # the two derivatives of K at the current node
    Complex shape_slope


cdef struct Vertex:
    vec t
    vec z
    vec excess          # z − 1
    vec distance        # to the first singularity
    vec curvature       # K″


cdef inline vec term_rate(Family family, const Term* term, vec extra, vec excess, vec* bend) noexcept nogil:
    """Return ∂K/∂z / a at the real z = 1 + excess, and set `bend` to its logarithmic derivative."""
    cdef vec rate = ONE / (1.0 - term.scale * excess), lower, second
    bend[0] = term.scale * rate
    if family == PAIR:
        lower = term.scale * (1.0 - extra)
        second = ONE / (1.0 - lower * excess)
        bend[0] += lower * second
        rate *= second
    elif family == LOG_GAMMA:
        rate /= 1.0 - term.mean * extra * excess * log1p_over(-term.scale * excess)
        bend[0] += term.mean * extra * rate
    return rate


cdef inline Vertex find_vertex(const Pack* pack, const Term* terms, Family family) noexcept nogil:
    """Solve K′(t) + 1/(distance to the singularity) = k, roughly.

    The added pole keeps the vertex away from a singularity of small shape, which the true saddle would hug.
    The left side is log-convex, so Newton's rule on its logarithm falls to the root from the right.
    """
    cdef vec k = pack.k, reach = splat(1e-250), mean = splat(0.0), variance = splat(0.0)
    cdef Py_ssize_t j, _
    for j in range(pack.rows):
        reach = larger(reach, terms[j].reach)
        mean += terms[j].mean
        variance += terms[j].mean * terms[j].reach
    mean = larger(bin_sum(pack, mean), 1e-250)
    variance = bin_sum(pack, variance) / mean
    cdef vec singularity = log1p(ONE / bin_max(pack, reach))
    cdef vec furthest = singularity - larger(ONE / k, 1e-14 * singularity)
    cdef vec blend = mean + k * variance  # the first guess is the saddle of one matched gamma term
    cdef vec proposal = log_of(k * (1.0 + variance) / blend, (k - mean) / blend)
    cdef vec first, second, part, bend, push
    cdef mask moving = less(0.0, k)
    cdef Vertex vertex
    vertex.t = proposal
    for _ in range(100):
        vertex.t = where(moving, smaller(proposal, furthest), vertex.t)
        vertex.z, vertex.excess = exp(vertex.t), expm1(vertex.t)
        first = second = splat(0.0)
        for j in range(pack.rows):
            part = term_rate(family, &terms[j], pack.extra[j], vertex.excess, &bend)
            part *= terms[j].mean * vertex.z
            first += part
            second += part * (1.0 + vertex.z * bend)
        vertex.distance = singularity - vertex.t
        vertex.curvature = bin_sum(pack, second)
        push = ONE / vertex.distance
        first, second = bin_sum(pack, first) + push, vertex.curvature + push * push
        moving = less(0.04 * second, (first - k) * (first - k)) & (less(vertex.t, furthest) | less(k, first))
        if not any_lane(moving):
            break
        proposal = vertex.t - log_of(first / k, (first - k) / k) * first / second
    return vertex


cdef inline vec expand_term(Family family, Term* term, vec extra, const Vertex* vertex) noexcept nogil:
    """Write a term about the vertex, and return its K there. Floors of 1e-30 stand for the exact limit."""
    cdef vec excess = vertex.excess, bend, spread, per_zero, value
    cdef vec per_first = ONE / (1.0 - term.scale * excess)
    term.rate = term_rate(family, term, extra, excess, &bend)
    if family == PAIR:
        term.r = term.scale * (1.0 - extra)
        per_zero = ONE / (1.0 - term.r * excess)
        term.r *= vertex.z * per_zero
        term.q = larger(vertex.z * term.scale * extra * term.rate, 1e-30)
        term.shape = term.mean * vertex.z * term.rate / term.q
        return term.mean * excess * per_zero * log1p_over(-term.scale * extra * excess * per_zero)
    term.q = larger(vertex.z * term.scale * per_first, 1e-30)
    term.level = excess * log1p_over(-term.scale * excess)
    term.level_rate = vertex.z * per_first / term.q
    term.shape = term.mean * term.level_rate
    value = term.mean * term.level
    if family == LOG_GAMMA:
        spread = term.mean * extra
        per_zero = ONE / (1.0 - spread * term.level)
        value *= log1p_over(-spread * term.level)
        term.level *= per_zero
        term.level_rate *= per_zero
        term.r = larger(spread * term.level_rate, 1e-30)
        term.shape = term.mean * term.level_rate / term.r
    return value


cdef inline Complex term_change(Family family, Wanted wanted, Term* term, Complex omega) noexcept nogil:
    """Return K(t) − K(t₀), and leave in the term its derivatives, the first without the factor z − 1."""
    cdef Complex x = scaled(omega, -term.q), first, other
    if family == PAIR:
        other = over_one_plus(scaled(omega, -term.r))
        x = times(x, other)
        other = times(other, other)
    cdef Complex logarithm = complex_log1p(x)
    if wanted == BOTH_SLOPES and family != PAIR:
        term.shape_slope = scaled(logarithm, -term.level_rate)
        term.shape_slope.re += term.level
    if family == LOG_GAMMA:
        first = scaled(logarithm, term.r)
        logarithm = complex_log1p(first)
    if wanted != VALUE:
        term.slope = scaled(over_one_plus(x), term.rate)
        if family == LOG_GAMMA:
            other = over_one_plus(first)
            if wanted == BOTH_SLOPES:
                term.shape_slope = times(term.shape_slope, other)
        if family != GAMMA:
            term.slope = times(term.slope, other)
    return scaled(logarithm, -term.shape)


cdef inline vec integrate(
    Pack* pack, Term* terms, const Vertex* vertex, vec strength, mask split, vec weight, Family family
) noexcept nogil:
    """Return `weight` times the integral relative to the vertex, and add likewise to the slopes.

    In the lanes of `split` the integrand has expm1 in place of exp for the faint terms.
    """
    # The rule's error is exp(−2π·(π/8)/step) of the integrand's size. Beside a singularity of little
    # strength the integral is far below that size, and needs the finer step and the later stop.
    cdef mask delicate = less(strength, 3.0)
    cdef vec step = where(delicate, 0.0625, 0.078125), negligible = where(delicate, -40.0, -31.0)
    cdef vec width = smaller(splat(5.0) / square_root(vertex.curvature + 1e-300), vertex.distance)
    cdef vec half_step = expm1(0.5 * step)
    half_step = 0.5 * (half_step + half_step / (1.0 + half_step))
    cdef vec step_cosh = 2.0 * half_step * half_step  # less 1, as `cosh` below
    cdef vec step_sinh = 2.0 * half_step * square_root(1.0 + half_step * half_step)
    cdef bint splitting = any_lane(split)
    cdef vec cosh = splat(0.0), sinh = splat(0.0), total = splat(0.0), factor, previous
    cdef Complex shift, omega, change, strong, faint, tangent, node, whole, chosen, moved, whole_change
    cdef mask running = less(0.0, weight), is_faint
    cdef Py_ssize_t j, number
    weight *= step * width * (1.0 / PI)
    for number in range(2000):
        shift = complex_of(width * SIN_TILT * cosh, width * COS_TILT * sinh)
        omega = complex_expm1(shift)
        strong = faint = complex_of(splat(0.0), splat(0.0))
        for j in range(pack.rows):
            change = term_change(family, pack.wanted, &terms[j], omega)
            if splitting:
                is_faint = less(0.0, terms[j].faint)
                faint.re += where(is_faint, change.re, 0.0)
                faint.im += where(is_faint, change.im, 0.0)
                change = complex_of(where(is_faint, 0.0, change.re), where(is_faint, 0.0, change.im))
            strong.re += change.re
            strong.im += change.im
        strong.re = smaller(bin_sum(pack, strong.re) - pack.k * shift.re, 100.0)
        strong.im = bin_sum(pack, strong.im) - pack.k * shift.im
        factor = where(running, weight if number else 0.5 * weight, 0.0)
        tangent = complex_of(factor * SIN_TILT * sinh, factor * COS_TILT * (1.0 + cosh))
        node = times(complex_exp(strong), tangent)
        whole = node
        if splitting:
            change = times(node, complex_expm1(complex_of(bin_sum(pack, faint.re), bin_sum(pack, faint.im))))
            whole = complex_of(node.re + change.re, node.im + change.im)
            node = complex_of(where(split, change.re, node.re), where(split, change.im, node.im))
        total += node.im
        if pack.wanted != VALUE:
            moved = complex_of(vertex.excess + vertex.z * omega.re, vertex.z * omega.im)
            for j in range(pack.rows):
                # A faint term is in no later pass, so this one gives all of its derivative.
                is_faint = less(0.0, terms[j].faint)
                factor = where(less(terms[j].faint, 0.0), 0.0, 1.0)
                chosen = complex_of(where(is_faint, whole.re, node.re), where(is_faint, whole.im, node.im))
                change = times(moved, terms[j].slope)
                whole_change = times(chosen, change)
                pack.slope[j] += factor * whole_change.im
                if pack.wanted == HESSIAN and family == GAMMA:
                    pack.second[j] += factor * times(whole_change, change).im
                if pack.wanted == BOTH_SLOPES and family != PAIR:
                    pack.shape_slope[j] += factor * times(chosen, terms[j].shape_slope).im
        running = running & less(negligible, strong.re + <double>number * step) & less(shift.im, PI)
        if not any_lane(running):
            break
        previous = cosh
        cosh += step_cosh * (1.0 + cosh) + step_sinh * sinh
        sinh += step_cosh * sinh + step_sinh * (1.0 + previous)
    return total


cdef inline vec contour_over(Pack* pack, Family family) noexcept nogil:
    """Return log L.

    If the nearest singularities are faint (a tiny shape, or gen1's very heavy events), the integral is tiny
    beside its integrand. Then exp(K) = exp(K_rest)·(expm1(K_faint) + 1) about the vertex splits it in two:
    the first part is as small as its integral, and the second is the next pass, with a vertex of its own.
    """
    cdef Term* terms = <Term*>pack.work
    cdef Py_ssize_t j, number
    for j in range(pack.rows):
        terms[j].mean = pack.mean[j]
        terms[j].scale = terms[j].reach = pack.scale[j]
        if family == LOG_GAMMA:
            # The inner logarithm reaches −θ/φ before its own branch point.
            terms[j].reach = larger(pack.mean[j] * pack.extra[j], 1e-300)
            terms[j].reach /= expm1_over(-smaller(pack.scale[j] / terms[j].reach, 1e30))
            terms[j].reach = where(less(0.0, pack.scale[j]), larger(terms[j].reach, pack.scale[j]), 0.0)
        terms[j].faint = pack.second[j] = pack.slope[j] = pack.shape_slope[j] = splat(0.0)

    cdef vec total = splat(0.0), banked = splat(0.0), reference = splat(0.0)
    cdef vec height, strength, near, weight, faint_height, left, part
    cdef mask open = less(0.0, pack.k), split, is_near
    cdef Vertex vertex
    for number in range(64):
        vertex = find_vertex(pack, terms, family)
        near = expm1(vertex.t + 3.0 * vertex.distance)
        height = strength = faint_height = left = splat(0.0)
        for j in range(pack.rows):
            part = expand_term(family, &terms[j], pack.extra[j], &vertex)
            is_near = less(1.0, terms[j].reach * near)
            height += part
            faint_height += where(is_near, part, 0.0)
            strength += where(is_near, terms[j].mean * terms[j].rate, 0.0)
            left += where(is_near, 0.0, terms[j].mean)
        height = bin_sum(pack, height) - pack.k * vertex.t + banked
        strength = bin_sum(pack, strength) * vertex.z * vertex.distance
        if number == 0:
            reference = height
        # exp(height) bounds what this pass and all later ones can add (Chernoff).
        weight = exp(smaller(height - reference, 100.0))
        open = open & less(1e-18 * total, weight)
        split = open & less(0.0, strength) & less(strength, 0.02 if number < 63 else 0.0)
        strength = where(less(0.0, strength), strength, INFINITY)
        for j in range(pack.rows):
            terms[j].faint = where(split & less(1.0, terms[j].reach * near), 1.0, terms[j].faint)
        total += integrate(pack, terms, &vertex, strength, split, where(open, weight, 0.0), family)
        open = split & less(0.0, bin_sum(pack, left))
        if not any_lane(open):
            break
        banked += bin_sum(pack, faint_height)
        for j in range(pack.rows):
            is_near = open & less(0.0, terms[j].faint)
            terms[j].faint = where(less(0.0, terms[j].faint), -1.0, terms[j].faint)
            terms[j].mean = where(is_near, 0.0, terms[j].mean)
            terms[j].scale = where(is_near, 0.0, terms[j].scale)
            terms[j].reach = where(is_near, 0.0, terms[j].reach)
    # Only where |log L| is above 1e13, and has no digits left for it, can the sum come out negative.
    total = larger(magnitude(total), 1e-300)
    if pack.wanted != VALUE:
        part = ONE / total
        for j in range(pack.rows):
            pack.slope[j] *= part
            pack.second[j] *= part
            pack.shape_slope[j] *= part
    return reference + log(total)


cdef vec contour(Pack* pack) noexcept nogil:
    if pack.family == GAMMA:
        return contour_over(pack, GAMMA)
    if pack.family == PAIR:
        return contour_over(pack, PAIR)
    return contour_over(pack, LOG_GAMMA)
