# What is left of log Γ after Stirling's formula. Likelihoods are written in it and in deviances, because
# a difference of lgammas is wrong by 3 at a shape of 1e15 (C. Loader, "Fast and accurate computation of
# binomial probabilities", 2000).
#
# Needs: elementary, vectors. Offers: stirling, digamma_rest, poisson_peak, log_factorial, poisson_deviance,
# log_poisson_peak.

cdef extern from *:
    """
    /* B(2n) / (2n (2n − 1)) */
    static const double STIRLING[8] = {
        1.0 / 12.0, -1.0 / 360.0, 1.0 / 1260.0, -1.0 / 1680.0,
        1.0 / 1188.0, -691.0 / 360360.0, 1.0 / 156.0, -3617.0 / 122400.0,
    };
    /* −B(2n) / 2n */
    static const double DIGAMMA[8] = {
        -1.0 / 12.0, 1.0 / 120.0, -1.0 / 252.0, 1.0 / 240.0,
        -1.0 / 132.0, 691.0 / 32760.0, -1.0 / 12.0, 3617.0 / 8160.0,
    };
    /* −(2n − 2) B(2n) / 2n, from n = 2 */
    static const double DIGAMMA_DERIVATIVE[7] = {
        1.0 / 60.0, -1.0 / 63.0, 1.0 / 40.0, -2.0 / 33.0, 691.0 / 3276.0, -1.0, 25319.0 / 4080.0,
    };
    """
    const double STIRLING[8]
    const double DIGAMMA[8]
    const double DIGAMMA_DERIVATIVE[7]


cdef inline vec stirling(vec inverse) noexcept nogil:
    """log Γ(x + 1) − (x + ½) log x + x − ½ log 2π, from 1/x."""
    # The series is good to 1e-16 from x = 8. Below that, step up by 8 with Γ(x + 1) = x Γ(x).
    cdef mask small = less(0.125, inverse)
    if not any_lane(small):
        return inverse * polynomial(inverse * inverse, STIRLING, 8)
    cdef vec x = ONE / larger(inverse, 0.125)
    cdef vec shifted = where(small, ONE / (x + 8.0), inverse)
    cdef vec product = splat(1.0)
    cdef int i
    for i in range(1, 8):
        product *= (x + <double>i) * shifted
    cdef vec step = (x + 0.5) * log1p(8.0 * inverse) - 8.0 - log(product)
    return shifted * polynomial(shifted * shifted, STIRLING, 8) + where(small, step, 0.0)


cdef inline vec digamma_rest(vec inverse, vec* derivative) noexcept nogil:
    """x² (ψ(x) − log x + 1/2x), which tends to −1/12, from 1/x. Set its derivative in 1/x, unless NULL."""
    cdef mask small = less(0.125, inverse)
    cdef bint stepping = any_lane(small)
    cdef vec x = inverse, shifted = inverse
    if stepping:  # as in stirling
        x = ONE / larger(inverse, 0.125)
        shifted = where(small, ONE / (x + 8.0), inverse)
    cdef vec square = shifted * shifted
    cdef vec rest = polynomial(square, DIGAMMA, 8)
    if derivative != NULL:
        derivative[0] = shifted * polynomial(square, DIGAMMA_DERIVATIVE, 7)
    if not stepping:
        return rest

    # Σ 1/(x + i) and Σ 1/(x + i)² come from the derivatives of Π (x + i), with one division.
    cdef vec product = x + 1.0, first = ONE, half_second = splat(0.0), by_x
    cdef int i
    for i in range(2, 8):
        half_second = half_second * (x + <double>i) + first
        first = first * (x + <double>i) + product
        product *= x + <double>i
    product = ONE / product
    first *= product
    cdef vec value = square * rest - 0.5 * (shifted + inverse) + log1p(8.0 * inverse) - first
    if derivative != NULL:
        by_x = square * (0.5 - 2.0 * shifted * rest - square * derivative[0]) + (shifted - inverse)
        by_x += 0.5 * inverse * inverse + first * first - 2.0 * half_second * product
        derivative[0] = where(small, -x * x * x * (x * by_x + 2.0 * value), derivative[0])
    return where(small, x * x * value, rest)


cdef vec poisson_peak(vec x) noexcept nogil:
    """log Pois(x; x) = x log x − x − log Γ(x + 1), for real x ≥ 0."""
    cdef vec inverse = ONE / larger(x, 1e-20)
    return where(less(x, 1e-20), 0.0, 0.5 * (log(inverse) - LOG_TWO_PI) - stirling(inverse))


cdef inline vec log_factorial(vec x) noexcept nogil:
    return x * log(x) - x - poisson_peak(x)


cdef inline vec poisson_deviance(vec k, vec mean, vec excess) noexcept nogil:
    """log Pois(k; mean) − log Pois(k; k), given also excess = mean − k."""
    cdef vec inverse = ONE / larger(k, 1e-100)
    return where(less(k, 1e-100), -mean, k * log1p_minus(mean * inverse, excess * inverse))


def log_poisson_peak(const double[::1] counts):
    """Return log Pois(x; x) for each count x ≥ 0."""
    result = np.zeros(counts.shape[0] + LANES)
    result[:counts.shape[0]] = counts
    cdef double[::1] values = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(counts.shape[0] // LANES + 1):
            store(&values[i * LANES], poisson_peak(load(&values[i * LANES])))
    return result[:counts.shape[0]]
