# The vertex of the contour in contour.pxi, and each term's K as a function of the distance from it.
#
# Needs: pack, simd/. Offers: Term, Vertex, set_terms, find_vertex, expand_term, term_logarithms,
# term_derivative, fold_light_terms.

cdef extern from *:
    # POWERS terms of the series of log1p(x) are good to 1e-16 up to this |x|².
    const double LIGHT "0.0144"


cdef struct Term:
    # With ω = z/z₀ − 1, a term's K(z) − K(z₀) is −shape·log1p(x), where x is
    #     GAMMA: −qω,    PAIR: −qω/(1 − rω),    LOG_GAMMA: r·log1p(−qω).
    vec q
    vec r
    vec shape
    vec mean            # 0 once the term is split off
    vec scale
    vec reach           # 1/(z − 1) at its first singularity
    vec rate            # ∂K/∂z / a at the vertex
    vec by_mean         # ∂K/∂a at the vertex, at fixed θ
    vec by_logarithm    # its change with −log1p(−qω)
    vec faint           # 1 if it is split off in this pass, −1 if in an earlier one
    vec folded          # 1 if it is in the power sums, in all lanes alike
    Complex[BATCH] logarithm    # log1p(−qω) at the current nodes


cdef struct Vertex:
    vec t
    vec z
    vec excess          # z − 1
    vec distance        # in t, to the first singularity
    vec variance        # K″(t), which is that of the count under the tilt exp(t·count)


cdef inline void set_terms(Pack* pack, Term* terms, Family family) noexcept nogil:
    """Copy the terms, find their singularities, and clear the sums of their derivatives."""
    cdef Py_ssize_t j
    for j in range(pack.rows):
        terms[j].mean = pack.mean[j]
        terms[j].scale = terms[j].reach = pack.scale[j]
        if family == LOG_GAMMA:
            # The inner logarithm reaches −θ/φ before its own branch point.
            terms[j].reach = larger(pack.mean[j] * pack.extra[j], 1e-300)
            terms[j].reach /= expm1_over(-smaller(pack.scale[j] / terms[j].reach, 1e30))
            terms[j].reach = where(less(0.0, pack.scale[j]), larger(terms[j].reach, pack.scale[j]), 0.0)
        terms[j].faint = pack.second[j] = pack.gradient[j] = pack.shape_gradient[j] = splat(0.0)


cdef inline vec term_rate(
    Family family, const Term* term, vec extra, vec excess, vec* log_derivative
) noexcept nogil:
    """Return ∂K/∂z / a at the real z = 1 + excess, and set `log_derivative` to its logarithmic derivative."""
    cdef vec rate = ONE / (1.0 - term.scale * excess), lower, second
    log_derivative[0] = term.scale * rate
    if family == PAIR:
        lower = term.scale * (1.0 - extra)
        second = ONE / (1.0 - lower * excess)
        log_derivative[0] += lower * second
        rate *= second
    elif family == LOG_GAMMA:
        rate /= 1.0 - term.mean * extra * excess * log1p_over(-term.scale * excess)
        log_derivative[0] += term.mean * extra * rate
    return rate


cdef inline Vertex find_vertex(const Pack* pack, const Term* terms, vec k, Family family) noexcept nogil:
    """Solve K′(t) + 1/(distance to the singularity) = k, roughly.

    The added pole keeps the vertex away from a singularity of small shape, which the true saddle would hug.
    The left side is log-convex, so Newton's rule on its logarithm falls to the root from the right.
    """
    cdef vec reach = splat(1e-250), mean = splat(0.0), variance = splat(0.0)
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
    cdef vec first, second, part, log_derivative, pole
    cdef mask moving = less(0.0, k)
    cdef Vertex vertex
    vertex.t = proposal
    for _ in range(100):
        vertex.t = where(moving, smaller(proposal, furthest), vertex.t)
        vertex.z, vertex.excess = exp(vertex.t), expm1(vertex.t)
        first = second = splat(0.0)
        for j in range(pack.rows):
            part = term_rate(family, &terms[j], pack.extra[j], vertex.excess, &log_derivative)
            part *= terms[j].mean * vertex.z
            first += part
            second += part * (1.0 + vertex.z * log_derivative)
        vertex.distance = singularity - vertex.t
        vertex.variance = bin_sum(pack, second)
        pole = ONE / vertex.distance
        first, second = bin_sum(pack, first) + pole, vertex.variance + pole * pole
        moving = less(0.04 * second, (first - k) * (first - k)) & (less(vertex.t, furthest) | less(k, first))
        if not any_lane(moving):
            break
        proposal = vertex.t - log_of(first / k, (first - k) / k) * first / second
    return vertex


cdef inline vec expand_term(Family family, Term* term, vec extra, const Vertex* vertex) noexcept nogil:
    """Write a term about the vertex, and return its K there. Floors of 1e-30 stand for the exact limit."""
    cdef vec excess = vertex.excess, log_derivative, spread, per_zero, value
    cdef vec per_first = ONE / (1.0 - term.scale * excess)
    term.rate = term_rate(family, term, extra, excess, &log_derivative)
    if family == PAIR:
        term.r = term.scale * (1.0 - extra)
        per_zero = ONE / (1.0 - term.r * excess)
        term.r *= vertex.z * per_zero
        term.q = larger(vertex.z * term.scale * extra * term.rate, 1e-30)
        term.shape = term.mean * vertex.z * term.rate / term.q
        return term.mean * excess * per_zero * log1p_over(-term.scale * extra * excess * per_zero)
    term.q = larger(vertex.z * term.scale * per_first, 1e-30)
    term.by_mean = excess * log1p_over(-term.scale * excess)
    term.by_logarithm = vertex.z * per_first / term.q
    term.shape = term.mean * term.by_logarithm
    value = term.mean * term.by_mean
    if family == LOG_GAMMA:
        spread = term.mean * extra
        per_zero = ONE / (1.0 - spread * term.by_mean)
        value *= log1p_over(-spread * term.by_mean)
        term.by_mean *= per_zero
        term.by_logarithm *= per_zero
        term.r = larger(spread * term.by_logarithm, 1e-30)
        term.shape = term.mean * term.by_logarithm / term.r
    return value


cdef inline void term_logarithms(Family family, Term* term, const Complex* omega, Complex* x) noexcept nogil:
    """Set log1p(x) at BATCH nodes, and keep the logarithms that the term's derivatives need."""
    cdef int n
    for n in range(BATCH):
        x[n] = scaled(omega[n], -term.q)
        if family == PAIR:
            x[n] = times(x[n], over_one_plus(scaled(omega[n], -term.r)))
    complex_log1p(x)
    for n in range(BATCH if family != PAIR else 0):
        term.logarithm[n] = complex_of(x[n].re, x[n].im)
    if family == LOG_GAMMA:
        for n in range(BATCH):
            x[n] = scaled(x[n], term.r)
        complex_log1p(x)


cdef inline Complex term_derivative(
    Family family, const Term* term, Complex omega, int node, Complex* by_mean
) noexcept nogil:
    """Return ∂K/∂z over its value at the vertex, and unless NULL set ∂K/∂a at fixed θ."""
    cdef Complex derivative, outer
    if family == PAIR:
        derivative = over_one_plus(scaled(omega, -(term.q + term.r)))
        return times(derivative, over_one_plus(scaled(omega, -term.r)))
    derivative = over_one_plus(scaled(omega, -term.q))
    if by_mean != NULL:
        by_mean[0] = scaled(term.logarithm[node], -term.by_logarithm)
        by_mean.re += term.by_mean
    if family == LOG_GAMMA:
        outer = over_one_plus(scaled(term.logarithm[node], term.r))
        derivative = times(derivative, outer)
        if by_mean != NULL:
            by_mean[0] = times(by_mean[0], outer)
    return derivative


cdef bint fold_light_terms(const Pack* pack, Term* terms, vec radius_squared, vec* sums) noexcept nogil:
    """Sum the GAMMA terms that are light up to that |ω|² as one series, and say if there are any.

    −Σ α log1p(−qω) = Σₘ (Σ α qᵐ) ωᵐ/m takes the place of a complex logarithm for each term and node.
    """
    cdef bint any_folded = False
    cdef vec q, even, odd
    cdef Py_ssize_t j, m
    for j in range(pack.rows):
        terms[j].folded = splat(0.0)
        if any_lane(less(LIGHT, terms[j].q * terms[j].q * radius_squared)):
            continue
        terms[j].folded = ONE
        if not any_folded:
            fill(sums, POWERS, splat(0.0))
        any_folded = True
        q = larger(terms[j].q, 1e-18)  # no subnormal powers
        odd = terms[j].shape * terms[j].q
        even = odd * q
        q *= q
        for m in range(0, POWERS, 2):
            sums[m] += odd
            sums[m + 1] += even
            odd, even = odd * q, even * q
    for m in range(POWERS if any_folded else 0):
        sums[m] *= RECIPROCAL[m + 1]
    return any_folded
