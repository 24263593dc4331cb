# LOG_GAMMA terms at a small whole count k, as power series in O(terms × k²), with no Stirling numbers.
#
# A term's generating function is f^(−1/extra), with φ = a·extra, p = θ/(1 + θ) and
#     f = 1 + (φ/θ) log(1 + θ(1 − z)) = f₀ (1 − e Σ pᵐ⁻¹ zᵐ/m),   e = φ / (f₀ (1 + θ)).
# With f₀/f = 1 + e Z(z), ∂K/∂z = c (1 + e Z)/(1 − p z) for c = a / (f₀ (1 + θ)). All coefficients are
# positive, and the growth is divided out as in recurrence.pxi.
#
# Needs: pack, recurrence, simd/. Offers: Series, log_gamma_series.

cdef enum:
    LARGEST_SERIES = 64


cdef struct Series:
    vec p
    vec e
    vec unit        # c/a
    vec[LARGEST_SERIES + 1] z


cdef inline vec convolution(const vec* a, const vec* b, Py_ssize_t i) noexcept nogil:
    """Σ a[m]·b[i − m] for 0 < m < i, in four chains, the one that needs the newest b last."""
    cdef vec first = splat(0.0), second = splat(0.0), third = splat(0.0), fourth = splat(0.0)
    cdef Py_ssize_t m = i - 1
    while m > 4:
        first += a[m] * b[i - m]
        second += a[m - 1] * b[i - m + 1]
        third += a[m - 2] * b[i - m + 2]
        fourth += a[m - 3] * b[i - m + 3]
        m -= 4
    first += second + (third + fourth)
    while m > 0:
        first += a[m] * b[i - m]
        m -= 1
    return first


cdef vec log_gamma_series(Pack* pack) noexcept nogil:
    cdef Series* terms = <Series*>pack.work
    cdef vec[LARGEST_SERIES + 2] logarithm, rate, table, back
    cdef Py_ssize_t longest = <Py_ssize_t>largest_lane(pack.k)
    cdef vec log_zero = splat(0.0), total = splat(0.0), growth = splat(0.0)
    cdef vec scale, level, spread, per_zero, keep, running
    cdef Py_ssize_t i, j
    for j in range(pack.rows):
        scale = larger(pack.scale[j], 1e-100)
        level = (log1p(scale) + where(less(0.0, pack.scale[j]), pack.log_excess, 0.0)) / scale
        spread = pack.mean[j] * pack.extra[j]
        log_zero += pack.mean[j] * level * log1p_over(spread * level)
        per_zero, keep = ONE / (1.0 + spread * level), ONE / (1.0 + scale)
        terms[j].unit = per_zero * keep
        terms[j].p = pack.scale[j] * keep
        terms[j].e = spread * terms[j].unit
        pack.shape_gradient[j] = -level * per_zero
        pack.gradient[j] = per_zero
        total += pack.mean[j] * terms[j].unit
        growth = larger(growth, terms[j].p + terms[j].e)
    cdef vec power = power_above(larger(bin_max(pack, growth), bin_sum(pack, total) / larger(pack.k, 1.0)))
    cdef vec shrink = power_of_two(-power)

    # rate[m] is the coefficient of zᵐ in z ∂K/∂z.
    fill(rate, longest + 2, splat(0.0))
    for j in range(pack.rows):
        terms[j].p *= shrink
        terms[j].e *= shrink
        level = splat(1.0)
        running = total = pack.mean[j] * terms[j].unit * shrink
        for i in range(1, longest + 1):
            rate[i] += running
            logarithm[i] = level * RECIPROCAL[i]
            level *= terms[j].p
            terms[j].z[i] = logarithm[i] + terms[j].e * convolution(logarithm, terms[j].z, i)
            running = running * terms[j].p + total * terms[j].e * terms[j].z[i]
    table[0] = splat(1.0)
    for i in range(1, longest + 1):
        rate[i] = bin_sum(pack, rate[i])
        table[i] = (rate[i] + convolution(rate, table, i)) * RECIPROCAL[i]
    look_back(table, pack.k, longest, back, 0.0)

    cdef vec per_coefficient, lower, same, by_shape
    if pack.wanted != VALUE:
        per_coefficient = ONE / back[0]
        for j in range(pack.rows):
            running = splat(1.0)
            lower, same, by_shape = back[1], back[0], splat(0.0)
            for i in range(1, longest + 1):
                running = running * terms[j].p + terms[j].e * terms[j].z[i]
                lower += running * back[i + 1]
                same += running * back[i]
                by_shape += terms[j].z[i] * back[i]
            level = terms[j].unit * per_coefficient
            pack.shape_gradient[j] += by_shape * shrink * level * pack.gradient[j]
            pack.gradient[j] = (lower * shrink - same) * level
    return log(back[0]) + pack.k * power * LOG_TWO - bin_sum(pack, log_zero)
