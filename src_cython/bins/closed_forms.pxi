# The methods that need only a bin's mean and variance. Each returns log L − log Pois(k; k), because the
# second term depends on the data alone and is added from a table.
#
# Needs: pack, simd/. Offers: poisson, matched_moments.


cdef vec poisson(Pack* pack) noexcept nogil:
    cdef vec mean = bin_total(pack, pack.mean)
    if pack.wanted != VALUE:
        fill(pack.gradient, pack.rows, (pack.k - mean) / mean)
    if pack.wanted == BOTH_GRADIENTS:
        fill(pack.shape_gradient, pack.rows, pack.gradient[0])
    cdef vec* entry = pack.hessian
    cdef vec row
    cdef Py_ssize_t i, j
    if pack.wanted == HESSIAN:
        for i in range(pack.rows):
            row = -(pack.k / mean) * (pack.nominal_mean[i] / mean)
            for j in range(i + 1):
                entry[j] = row * pack.nominal_mean[j]
            entry += i + 1
    return poisson_deviance(pack.k, mean, mean - pack.k)


cdef struct Matched:
    # One gamma distribution of mean m, scale θ and shape 1/ε, made from a bin's sums S₁ and S₂.
    vec per_sumw        # 1/S₁
    vec spread          # E = S₂/S₁², which is ε but for ASY
    vec pooled          # Σ a·extra
    vec mean
    vec scale
    vec per_shape       # ε
    vec kept            # 1/(1 + kε)
    vec log_stretch     # log(1 + θt) = log((1 + θ)/(1 + kε))
    mask exact


cdef inline vec by_per_shape(
    const Pack* pack, const Matched* gamma, vec residual, vec keep, vec* second
) noexcept nogil:
    """Return ∂ log L/∂ε at a fixed mean, and set the second derivative unless NULL.

    With u = `residual` and y = εu, the first is −u² (log1p(y) − y)/y² and a part from the gamma functions.
    Both are written so that nothing cancels in the Poisson limit ε → 0.
    """
    cdef vec k = pack.k, kept = gamma.kept, y = gamma.per_shape * residual
    cdef vec stretch = (1.0 + gamma.scale) * kept  # 1/(1 + y)
    cdef mask near = less(-0.29, y) & less(y, 0.41)  # the range of the series in log_of
    cdef vec inverse = ONE / where(near, 2.0 + y, y)
    cdef vec s = y * inverse
    cdef vec series = atanh_series(s * s) * inverse
    cdef vec deviance = where(near, 2.0 * s * series - 1.0, -(gamma.log_stretch + y) * inverse) * inverse

    cdef vec prior_derivative = splat(0.0), posterior_derivative = splat(0.0), posterior, shape, first, bend
    cdef vec prior = digamma_rest(gamma.per_shape, &prior_derivative if second != NULL else NULL)
    cdef mask omitted
    if pack.family == BOHM_ZECH:
        # The source's own Poisson term does not change under a common norm. For a bin that has faded out,
        # leave it out rather than have it cancel.
        omitted = gamma.exact | less(gamma.mean, 1e-30) & equal(k, 0.0)
        shape = ONE / larger(gamma.per_shape, 1e-100)
        first, bend = prior + 0.5 * shape, prior_derivative - 0.5 * shape * shape
    else:
        omitted = equal(k, 0.0)
        posterior = digamma_rest(gamma.per_shape * kept, &posterior_derivative if second != NULL else NULL)
        first = prior - kept * (0.5 * k + kept * posterior)
        bend = k * (0.5 * k + 2.0 * kept * posterior) - kept * kept * posterior_derivative
        bend = prior_derivative + kept * kept * bend
    cdef vec by_y
    if second != NULL:
        by_y = where(near, stretch - 4.0 * series * inverse, -stretch - 2.0 * deviance) * inverse
        second[0] = residual * residual * keep * (2.0 * gamma.mean * deviance - residual * by_y)
        second[0] += where(omitted, 0.0, bend)
    return where(omitted, 0.0, first) - residual * residual * deviance


cdef inline void matched_derivatives(Pack* pack, const Matched* gamma, bint with_hessian) noexcept nogil:
    """Chain the derivatives in log m and ε to those in S = log S₁ and E, and on to the terms.

    ASY has m = S₁ (1 + aE)/(1 + bS₁E) and ε = E/(1 + aE). The others have a = b = 0.
    """
    cdef double a = pack.first_option, b = pack.second_option
    cdef vec k = pack.k, mean = gamma.mean, scale = gamma.scale, spread = gamma.spread, per = gamma.per_sumw
    cdef vec keep = ONE / (1.0 + scale), bend = splat(0.0)
    cdef vec residual = (k - mean) * keep  # ∂ log L/∂ log m
    cdef vec by_eps = by_per_shape(pack, gamma, residual, keep, &bend if with_hessian else NULL)
    cdef vec shrink = ONE, mean_s = ONE, damping = splat(0.0)  # ε/E, ∂ log m/∂S and bS₁/(1 + bS₁E)
    if a > 0:
        shrink = ONE / (1.0 + a * spread)
    if b > 0:
        mean_s = per / (per + b * spread)
        damping = b * mean_s / per
    cdef vec mean_e = a * shrink - damping, eps_e = shrink * shrink
    cdef vec by_e = residual * mean_e + by_eps * eps_e
    cdef vec by_sumw = (residual * mean_s - 2.0 * spread * by_e) * per, by_scale = by_e * per, own_scale
    cdef Py_ssize_t i, j
    for j in range(pack.rows):
        own_scale = by_scale * (pack.scale[j] * per)
        pack.shape_gradient[j] = by_sumw + own_scale + by_scale * (2.0 * per * gamma.pooled * pack.extra[j])
        pack.gradient[j] = pack.shape_gradient[j] + own_scale
    if not with_hessian:
        return

    # The Hessian has rank two in each cell's ∂S/∂φ and ∂E/∂φ, and more from the second derivatives of S₂.
    cdef vec by_mean_mean = -(mean + k * scale) * keep * keep, by_mean_eps = -residual * mean * keep
    cdef vec by_mean_e = by_mean_mean * mean_e + by_mean_eps * eps_e
    cdef vec by_s_s = (mean * scale - k * (1.0 + 2.0 * scale)) * (keep * mean_s) * (keep * mean_s)
    by_s_s -= 2.0 * spread * (residual * mean_s * damping + by_e)
    cdef vec by_s_e = mean_s * (by_mean_e - residual * damping) - 2.0 * by_e
    cdef vec by_e_e = mean_e * (by_mean_e - residual * (a * shrink + damping))
    by_e_e += eps_e * (by_mean_eps * mean_e + bend * eps_e - 2.0 * a * shrink * by_eps)
    cdef vec* share = pack.work
    cdef vec* widening = share + pack.rows
    cdef vec* pooling = widening + pack.rows
    cdef vec* entry = pack.hessian
    cdef vec with_share, with_widening, with_pooling
    for i in range(pack.rows):
        share[i] = pack.nominal_mean[i] * per
        widening[i] = 2.0 * share[i] * ((pack.scale[i] + gamma.pooled * pack.extra[i]) * per - spread)
        pooling[i] = pack.nominal_mean[i] * pack.extra[i]
        with_share = by_s_s * share[i] + by_s_e * widening[i]
        with_widening = by_s_e * share[i] + by_e_e * widening[i]
        with_pooling = 2.0 * by_scale * (per * pooling[i])
        for j in range(i + 1):
            entry[j] = with_share * share[j] + with_widening * widening[j] + with_pooling * pooling[j]
        entry[i] += 2.0 * by_scale * share[i] * pack.nominal_scale[i]
        entry += i + 1


cdef vec matched_moments(Pack* pack) noexcept nogil:
    """One gamma distribution for the bin's mean, integrated over or, for Bohm and Zech, profiled."""
    cdef vec k = pack.k
    cdef vec sumw = splat(0.0), sumw2 = splat(0.0), pooled = splat(0.0)
    cdef Py_ssize_t j
    for j in range(pack.rows):
        sumw += pack.mean[j]
        sumw2 += pack.mean[j] * pack.scale[j]
        pooled += pack.mean[j] * pack.extra[j]
    sumw, pooled = bin_sum(pack, sumw), bin_sum(pack, pooled)
    sumw2 = bin_sum(pack, sumw2) + pooled * pooled

    cdef double a = pack.first_option, b = pack.second_option  # both 0 but for ASY
    cdef vec scale = sumw2 / sumw, damped
    cdef vec mean = sumw + a * scale
    if b > 0:
        damped = ONE / (1.0 + b * scale)
        mean, scale = mean * damped, scale * damped
    cdef mask exact = equal(scale, 0.0)
    cdef vec per_shape = scale / mean
    scale = larger(scale, 1e-40 * smaller(mean, 1.0))  # Poisson to every digit

    # The two deviances of the negative binomial. Barlow and Beeston's t = (mean − k)/(mean + kθ).
    # The three logarithms start together, so that their divisions overlap.
    cdef bint profiled = pack.family == BOHM_ZECH
    cdef vec per_blend = ONE / (mean + k * scale), shape = mean / scale
    cdef vec widened = per_shape if profiled else 1.0 + k * per_shape
    cdef Reduced width = reduce_log(widened, per_shape - 1.0 if profiled else k * per_shape)
    cdef vec t = (mean - k) * per_blend
    cdef Reduced simulation = reduce_log((mean + mean * scale) * per_blend, scale * t)
    cdef Reduced data = reduce_log((k + k * scale) * per_blend, -t)
    cdef vec logl = 0.5 * finish_log(width), log_stretch = finish_log(simulation)
    cdef vec deviances = k * finish_log(data) + shape * log_stretch
    if profiled:
        logl = where(exact, 0.0, logl - 0.5 * LOG_TWO_PI - stirling(per_shape))
    else:
        logl = where(equal(k, 0.0), 0.0, stirling(scale * per_blend) - stirling(per_shape) - logl)
    logl -= deviances
    if pack.wanted == VALUE:
        return logl

    cdef Matched gamma
    gamma.per_sumw, gamma.pooled, gamma.exact = ONE / sumw, pooled, exact
    gamma.spread = sumw2 * gamma.per_sumw * gamma.per_sumw
    gamma.mean, gamma.scale, gamma.per_shape = mean, scale, per_shape
    gamma.kept, gamma.log_stretch = mean * per_blend, log_stretch
    if pack.wanted == HESSIAN:
        matched_derivatives(pack, &gamma, True)
    else:
        matched_derivatives(pack, &gamma, False)
    return logl
