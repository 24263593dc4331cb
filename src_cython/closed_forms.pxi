# The methods that need only a bin's mean and variance. Each returns log L − log Pois(k; k), because the
# second term depends on the data alone and is added from a table.


cdef vec poisson(Pack* pack) noexcept nogil:
    cdef vec mean = bin_total(pack, pack.mean)
    if pack.wanted != VALUE:
        fill(pack.slope, pack.rows, (pack.k - mean) / mean)
    if pack.wanted == BOTH_SLOPES:
        fill(pack.shape_slope, pack.rows, pack.slope[0])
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
    cdef vec per_sumw = ONE / (sumw + b * sumw2)
    cdef vec scale = sumw2 * per_sumw
    cdef vec mean = sumw + (a - b * sumw) * scale
    if b > 0:
        mean = sumw * (sumw * per_sumw) + a * scale
    cdef mask exact = equal(scale, 0.0)
    scale = where(exact, 1e-40 * smaller(mean, 1.0), scale)  # Poisson to every digit

    # The two deviances of the negative binomial. Barlow and Beeston's t = (mean − k)/(mean + kθ).
    cdef vec per_blend = ONE / (mean + k * scale)
    cdef vec t = (mean - k) * per_blend
    cdef vec ratio = (1.0 + scale) * per_blend
    cdef vec per_mean = ONE / mean
    cdef vec per_shape = scale * per_mean
    cdef vec simulation = log_of(mean * ratio, scale * t) / scale
    cdef vec logl = -k * log_of(k * ratio, -t) - mean * simulation
    if pack.family == BOHM_ZECH:
        logl += where(exact, 0.0, 0.5 * (log(per_shape) - LOG_TWO_PI) - stirling(per_shape))
    else:
        logl += where(
            equal(k, 0.0), 0.0, stirling(scale * per_blend) - stirling(per_shape) - 0.5 * log1p(k * per_shape)
        )
    if pack.wanted == VALUE:
        return logl

    # The slopes in the mean, at fixed shape and at fixed scale, and from them that in the variance.
    cdef vec per_scale = ONE / scale
    cdef vec slope = (k - mean) * per_mean / (1.0 + scale)
    cdef vec shape_slope, by_variance
    cdef mask faded
    if pack.family == BOHM_ZECH:
        # The source's own Poisson term does not change under a common norm. For a bin that has faded out,
        # leave it out rather than have it cancel.
        faded = exact | less(mean, 1e-30)
        shape_slope = where(faded, 0.0, -per_mean - digamma_minus_log(per_shape) * per_scale) - simulation
        by_variance = where(faded, 0.0, (slope - shape_slope) * per_scale)
    else:
        shape_slope = digamma_minus_log(scale * per_blend) - digamma_minus_log(per_shape)
        shape_slope = where(equal(k, 0.0), 0.0, shape_slope * per_scale) - simulation
        # Near the Poisson limit the difference cancels, and the first order in θ takes its place.
        faded = less(scale + k * per_shape, 1e-8)
        by_variance = where(
            faded, 0.5 * (slope * slope - k * per_mean * per_mean), (slope - shape_slope) * per_scale
        )
        shape_slope = where(faded, slope - scale * by_variance, shape_slope)
    by_variance *= mean
    cdef vec by_sumw = (shape_slope * (2.0 * sumw - mean) - by_variance * scale) * per_sumw
    cdef vec by_sumw2 = (shape_slope * (a - b * mean) + by_variance * (1.0 - b * scale)) * per_sumw
    for j in range(pack.rows):
        pack.shape_slope[j] = by_sumw + by_sumw2 * (pack.scale[j] + 2.0 * pooled * pack.extra[j])
        pack.slope[j] = pack.shape_slope[j] + by_sumw2 * pack.scale[j]
    return logl
